"""The column order of a pivoted QR factorization, on any device.

JAX's own has no TPU lowering and does not export for CUDA.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._kernels.products import matmul
from jaxrsvd._kernels.scaling import reciprocal, rescale, scale, squared

# Columns within this fraction of the largest count as tied, and the first one wins.
# Otherwise rounding would pick one under jit and another under vmap.
TIE = 1e-3


def pivot_columns(B: Array, count: int) -> Array:
    """Pick distinct columns, each the farthest from the span of those before it."""

    def pick(state: tuple, _: None) -> tuple[tuple, Array]:
        rows, free = state
        squares = jnp.where(free, squared(rows).sum(axis=1), -1)
        pivot = jnp.argmax(free & ~(squares < (1 - TIE) * squares.max()))
        q = scale(rows[pivot], jnp.sqrt(reciprocal(squares[pivot])))
        rows = rows - matmul(rows, q.conj())[:, None] * q[None, :]
        return (rows, free.at[pivot].set(False)), pivot.astype(jnp.int32)

    start = rescale(lax.stop_gradient(B)).T, jnp.ones(B.shape[1], bool)
    return lax.scan(pick, start, length=count)[1]


def complete_permutation(first: Array, length: int) -> Array:
    """Follow distinct indices by all the others, in ascending order."""
    free = jnp.ones(length, bool).at[first].set(False)
    (rest,) = jnp.nonzero(free, size=length - len(first))
    return jnp.concatenate([first, rest.astype(first.dtype)])
