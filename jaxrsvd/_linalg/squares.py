"""Operations on small squares, written to compile quickly.

On a CPU, XLA spends tens of milliseconds on each kernel that it compiles. The usual
forms of these operations take three or four kernels each.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

# Up to this size a fixed square goes into the program as a constant, and needs no kernel.
LARGEST_CONSTANT = 256


def diagonal(M: Array) -> Array:
    """Return the diagonal by a slice, which unlike a gather fuses with its users."""
    return M.ravel()[:: len(M) + 1]


def upper_mask(size: int) -> Array:
    """Mark the diagonal and what lies above it."""
    if size <= LARGEST_CONSTANT:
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
        if size <= LARGEST_CONSTANT
        else jnp.eye(size, dtype=dtype)
    )
