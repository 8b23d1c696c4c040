"""The TPU. Its choices follow JAX's source, and none was timed."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd._jax.control import fori_loop, while_loop
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._target import solvers
from jaxrsvd._target.base import Target
from jaxrsvd._target.solvers import matmul, polished

# Each Jacobi sweep about squares the off-diagonal part, so one or two usually suffice.
MAX_SWEEPS = 8
# Off-diagonal entries up to this many eps of the largest entry may remain, as with LAPACK.
ROUNDINGS = 4


class Tpu(Target):
    """Steering products take three bfloat16 passes. `eigh` is refined to rounding level."""

    def eigh(self, H: Array) -> tuple[Array, Array]:
        return solvers.checked_eigh(_refined_eigh, H)


def _refined_eigh(H: Array) -> tuple[Array, Array]:
    """Add Jacobi sweeps to the TPU's `eigh`, which stops at 1e-6 ‖H‖ in any type."""
    V, n = polished(polished(solvers.eigh(H)[0])), len(H)
    T = matmul(matmul(V.T.conj(), H), V)
    # A row and a column of zeros make the size even, and never rotate.
    T = jnp.pad((T + T.T.conj()) / 2, (0, n % 2))
    V = jnp.pad(V, ((0, 0), (0, n % 2)))

    def sweep(state: tuple) -> tuple:
        pair = fori_loop(len(T) - 1, lambda _, pair: _jacobi_round(*pair), state[:2])
        return *pair, state[2] + 1

    def is_coupled(state: tuple) -> Array:
        sizes = jnp.abs(state[0])
        off = jnp.where(jnp.eye(len(T), dtype=bool), 0, sizes).max()
        limit = ROUNDINGS * epsilon(H.dtype) * sizes.max()
        return (off > limit) & (state[2] < MAX_SWEEPS)

    V = polished(while_loop(is_coupled, sweep, (T, V, jnp.int32(0)))[1][:, :n])
    # Recompute the values, since each rotation has added rounding to the diagonal of T.
    values = (V.conj() * matmul(H, V)).real.sum(axis=0)
    order = jnp.argsort(values)
    return V[:, order], values[order]


def _jacobi_round(T: Array, V: Array) -> tuple[Array, Array]:
    """Rotate each index pair (i, i + n/2) to zero its coupling, then permute round-robin.

    After n - 1 rounds every pair has met, and the indices are back in their original order.
    """
    half, diagonal = len(T) // 2, jnp.diagonal(T).real
    coupling, gap = jnp.diagonal(T, half), (diagonal[half:] - diagonal[:half]) / 2
    divisor = jnp.abs(gap) + jnp.hypot(gap, jnp.abs(coupling))
    divisor = jnp.where(gap < 0, -divisor, jnp.where(divisor == 0, 1, divisor))
    tangent = coupling[None] / divisor[None].astype(T.dtype)
    cosine = lax.rsqrt(1 + tangent * tangent.conj())
    cycle = np.r_[1:half, 2 * half - 1 : half - 1 : -1]
    order = np.arange(2 * half)
    order[cycle] = np.roll(cycle, 1)

    def rotate(M: Array) -> Array:
        left, right = M[:, :half], M[:, half:]
        turned = left - right * tangent.conj(), right + left * tangent
        return jnp.hstack([cosine * columns for columns in turned])[:, order]

    return rotate(rotate(T).T.conj()), rotate(V)


TPU = Tpu(name="tpu", mantissas=(7, 15))
