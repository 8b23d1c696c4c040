"""Small dense decompositions that take any scale, and give NaN where LAPACK might hang.

They have no derivative rules: only functions that have their own may call them.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd._jax.batching import one_at_a_time
from jaxrsvd._jax.control import while_loop
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._jax.opaque import opaque
from jaxrsvd._linalg.products import adjoint, inner, matmul
from jaxrsvd._linalg.scaling import magnitude, scale, unscale, zero_or_nan
from jaxrsvd._linalg.squares import diagonal, identity
from jaxrsvd._linalg.ties import relative_unit, tie_width

# It returns vectors, then values, and perhaps more vectors.
Decomposition = Callable[[Array], tuple]

ATTEMPTS = 5
# Up to this width the QR algorithm is little slower than divide and conquer. It needs no
# second attempt and no polish.
QR_ALGORITHM_WIDTH = 64


@one_at_a_time
def small_svd(M: Array) -> tuple[Array, Array, Array]:
    """Return U, S and V with `M` = U S Vᴴ, for no more columns than rows."""

    def svd(M: Array, algorithm: lax.linalg.SvdAlgorithm | None = None) -> tuple:
        # Passing the transpose would spare a copy, but LAPACK is slower on a wide matrix.
        U, S, Vh = lax.linalg.svd(M, full_matrices=False, algorithm=algorithm)
        return U, S, adjoint(Vh)

    def on_cpu(M: Array) -> tuple:
        if M.shape[1] <= QR_ALGORITHM_WIDTH:
            return _guarded(
                lambda M: svd(M, lax.linalg.SvdAlgorithm.QR), M, zero_or_nan(M)
            )
        U, S, V = _with_retries(svd, M)
        return _polish(U), S, _polish(V)

    wide = M.shape[1] > QR_ALGORITHM_WIDTH
    return opaque(functools.partial(_scaled, svd), cpu=on_cpu, exportable=wide)(M)


def ordered_eigh(H: Array, which: str) -> tuple[Array, Array]:
    """Return the eigenpairs of a Hermitian matrix, most wanted first."""
    sign = -1 if which == "largest" else 1

    def eigh(H: Array) -> tuple:  # The adjoint has LAPACK's layout, and needs no copy.
        vectors, values = lax.linalg.eigh(sign * adjoint(H), symmetrize_input=False)
        return vectors, sign * values

    on_cpu = functools.partial(_with_retries, eigh)
    vectors, values = one_at_a_time(
        opaque(functools.partial(_scaled, eigh), cpu=on_cpu)
    )(H)
    if which != "magnitude":
        return values, vectors
    # Of λ and -λ the positive one leads, despite rounding.
    relative = values * relative_unit(values)
    order = jnp.argsort(
        -jnp.abs(relative) - jnp.where(values > 0, tie_width(relative), 0)
    )
    return values[order], vectors[:, order]


def householder_qr(Y: Array) -> tuple[Array, Array]:
    """Return the thin QR factors, with a non-negative diagonal in R."""
    Q, R = lax.linalg.qr(Y, full_matrices=False)
    signs = jnp.where(diagonal(R).real < 0, -1, 1) + zero_or_nan(Y)
    signs = scale(identity(len(R), R.dtype), signs)
    return matmul(Q, signs), matmul(signs, R)


def _guarded(decompose: Decomposition, M: Array, fault: Array) -> tuple:
    """Give NaN at a fault, and keep it from LAPACK, which can loop on an infinity."""
    factors = decompose(jnp.where(fault == 0, M, 0))
    return tuple(factor + fault.astype(factor.dtype) for factor in factors)


def _scaled(decompose: Decomposition, M: Array) -> tuple:
    """LAPACK scales its input by itself, but the solvers of other devices may not."""
    size = magnitude(M)
    vectors, values, *others = _guarded(decompose, unscale(M, size), zero_or_nan(M))
    return vectors, values * size, *others


def _with_retries(decompose: Decomposition, M: Array) -> tuple:
    """On tight clusters divide and conquer may give up. Other roundings get through."""
    fault, eps = zero_or_nan(M), epsilon(M.dtype)
    rows, columns = ((np.arange(n) % 3 - 1).astype(M.dtype) for n in M.shape)

    def attempt(state: tuple) -> tuple:
        steps = state[0].astype(M.dtype) * eps * rows[:, None]
        rounded = M + M * steps * columns[None]
        return state[0] + 1, _guarded(decompose, rounded, fault)

    def wanting(state: tuple) -> Array:
        count, (_, values, *_) = state
        return (count == 0) | (jnp.isnan(values[0]) & (count < ATTEMPTS))

    blank = tuple(jnp.zeros(f.shape, f.dtype) for f in jax.eval_shape(decompose, M))
    return while_loop(wanting, attempt, (jnp.int32(0), blank))[1]


def _polish(U: Array) -> Array:
    """Restore the orthogonality that a tight cluster can cost, by a Newton step."""
    return matmul(U, 1.5 * identity(U.shape[1], U.dtype) - inner(U, U) / 2)
