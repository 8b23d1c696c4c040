"""Guards around a device's dense solvers, which may hang, give up, or be inexact.

None has a derivative rule, so every caller must have a rule of its own.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd._jax.batching import is_sharded, with_vmap
from jaxrsvd._jax.control import while_loop
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._jax.rules import opaque

T = TypeVar("T")
# An `eigh` or SVD that returns (vectors, values), or (U, S, Vh).
Decomposition = Callable[[Array], tuple]

MAX_ATTEMPTS = 5

matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def one_at_a_time(function: Callable[[Array], T]) -> Callable[[Array], T]:
    """Make `vmap` loop over a LAPACK call where a batched one could hang.

    Before version 0.11.2, jaxlib spreads a batch over the thread pool that the call itself
    runs on, and waits. Two such calls at once on two cores then wait for each other.
    """
    if jax.__version_info__ >= (0, 11, 2):
        return function

    def in_turn(stack: Array) -> T:
        # A loop would gather a sharded batch.
        loop = None if is_sharded(stack) else functools.partial(lax.map, wrapped)
        return opaque(jax.vmap(function), cpu=loop)(stack)

    wrapped = with_vmap(function, in_turn)
    return wrapped


def plain_eigh(H: Array) -> tuple[Array, Array]:
    """Call the solver on the adjoint, which has LAPACK's layout and needs no copy."""
    return lax.linalg.eigh(H.T.conj(), symmetrize_input=False)


# The eigenvectors and eigenvalues of a finite matrix whose largest entry is about 1.
eigh = one_at_a_time(opaque(plain_eigh, cpu=lambda H: with_retries(plain_eigh, H)))


def checked_eigh(decompose: Decomposition, H: Array) -> tuple[Array, Array]:
    """Decompose a matrix of any scale, and make the vectors orthonormal."""
    V, values = scaled(decompose, H)
    return polished(polished(V)), values


def scaled_qr(Y: Array) -> tuple[Array, Array]:
    """Return the Householder QR, scaling first since the solver may square the entries."""
    size = _largest_entry(Y).astype(Y.dtype)
    Q, R = lax.linalg.qr(Y / size, full_matrices=False)
    return Q, R * size


def scaled(decompose: Decomposition, M: Array) -> tuple:
    """Decompose `M` / max|M|. LAPACK scales its input, but other solvers may not."""
    size = _largest_entry(M)
    vectors, values, *others = guarded(decompose, M / size.astype(M.dtype), M)
    return vectors, values * size, *others


def guarded(decompose: Decomposition, M: Array, source: Array) -> tuple:
    """Decompose `M`, or return NaN if `source` is not finite, on which LAPACK can hang."""
    zero_or_nan = (source - source).sum().real
    factors = decompose(jnp.where(zero_or_nan == 0, M, 0))
    return tuple(factor + zero_or_nan.astype(factor.dtype) for factor in factors)


def with_retries(decompose: Decomposition, M: Array) -> tuple:
    """Retry on `M` perturbed by a few eps if divide and conquer fails on a cluster."""
    rows, columns = ((np.arange(n) % 3 - 1).astype(M.dtype) for n in M.shape)

    def attempt(state: tuple) -> tuple:
        noise = state[0].astype(M.dtype) * epsilon(M.dtype) * rows[:, None]
        return state[0] + 1, guarded(decompose, M + M * noise * columns[None], M)

    def needs_attempt(state: tuple) -> Array:
        count, (_, values, *_) = state
        return (count == 0) | (jnp.isnan(values[0]) & (count < MAX_ATTEMPTS))

    blank = tuple(jnp.zeros(f.shape, f.dtype) for f in jax.eval_shape(decompose, M))
    return while_loop(needs_attempt, attempt, (jnp.int32(0), blank))[1]


def polished(U: Array) -> Array:
    """Take a Newton-Schulz step, which cuts a loss of orthogonality from δ to O(δ²)."""
    return 1.5 * U - matmul(U, matmul(U.T.conj(), U)) / 2


def _largest_entry(M: Array) -> Array:
    tiny = jnp.finfo(M.dtype).tiny
    return jnp.clip(jnp.abs(M).max(), tiny, 1 / tiny)
