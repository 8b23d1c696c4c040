"""Operations on small squares, written to compile quickly.

On a CPU, XLA spends tens of milliseconds on each kernel that it compiles. The usual
forms of these operations take three or four kernels each.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxrsvd._target.choice import target


def diagonal(M: Array) -> Array:
    """Return the diagonal by a slice, which unlike a gather fuses with its users."""
    return M.ravel()[:: len(M) + 1]


def upper_mask(size: int) -> Array:
    """Mark the diagonal and what lies above it."""
    if size <= target().largest_constant:
        return jnp.asarray(np.tri(size, dtype=bool).T)
    return jnp.tri(size, dtype=bool).T


def upper_triangle(M: Array) -> Array:
    """Do `jnp.triu`."""
    return jnp.where(upper_mask(len(M)), M, 0)


def max_and_sum(first: Array, second: Array) -> tuple[Array, Array]:
    """Return the largest entry of one real array, at least 0, and the sum of another."""
    first, second = jnp.broadcast_arrays(first, second)
    zero = jnp.zeros((), first.dtype)
    return lax.reduce(
        (first, second),
        (zero, zero),
        lambda a, b: (lax.max(a[0], b[0]), lax.add(a[1], b[1])),
        tuple(range(first.ndim)),
    )


def identity(size: int, dtype: DTypeLike) -> Array:
    """Do `jnp.eye`."""
    return (
        jnp.asarray(np.eye(size, dtype=dtype))
        if size <= target().largest_constant
        else jnp.eye(size, dtype=dtype)
    )
