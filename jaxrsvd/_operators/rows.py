"""Work through a dense array a few rows at a time, so that no copy of it is made."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._jax.batching import is_sharded
from jaxrsvd._jax.control import fori_loop
from jaxrsvd._target.choice import target

T = TypeVar("T")


def fold_rows(
    add: Callable[[T, Array | int, Array], T],
    total: T,
    A: Array,
    read: Callable[[Array], Array],
    *,
    axis: int = 0,
    copies: int = 1,
) -> T:
    """Call `add(total, start, read(block))` on each block of rows, or of columns.

    The last block overlaps the one before, so that one shape is compiled, and has zeros in
    the rows that it repeats. The reverse derivative with respect to `A` is slow, so callers
    substitute their own.

    Args:
        add: Takes the total so far, the index of the block's first row, and its rows.
        total: A pytree of arrays.
        A: The array.
        read: Turns a block into rows, in the type to compute in.
        axis: The axis along which blocks follow each other.
        copies: How many copies of a block `add` holds at once.
    """
    length, size, (fewest, most) = A.shape[axis], A.size * copies, target().steps
    steps = min(
        max(-(-size // target().block), fewest), most, length // target().least_rows
    )
    # Slices would gather a sharded array.
    if steps < 2 or size <= target().small_array or is_sharded(A):
        return add(total, 0, read(A))
    height = -(-length // steps)

    def rows(index: Array | int) -> tuple[Array, Array]:
        start = jnp.minimum(index * height, length - height).astype(jnp.int32)
        fresh = jnp.arange(height, dtype=jnp.int32) >= index * height - start
        block = read(target().slice(A, start, height, axis))
        return start, jnp.where(fresh[:, None], block, 0)

    steps = -(-length // height)
    if copies == 1:
        return fori_loop(steps, lambda index, total: add(total, *rows(index)), total)
    # Read a step ahead, or XLA fuses the slice into slow, strided reads of A.
    return fori_loop(
        steps, lambda i, it: (add(it[0], *it[1]), rows(i + 1)), (total, rows(0))
    )[0]


def map_rows(
    function: Callable[[Array], Array],
    A: Array,
    read: Callable[[Array], Array],
    *,
    axis: int = 0,
    copies: int = 1,
) -> Array:
    """Apply a linear function that treats each row alone, as `fold_rows` reads them."""

    def write(Y: Array, start: Array | int, rows: Array) -> Array:
        return add_rows(Y, start, function(rows))

    image = jax.eval_shape(lambda A: function(read(A)), A)
    zeros = jnp.zeros(image.shape, image.dtype)
    return fold_rows(write, zeros, A, read, axis=axis, copies=copies)


def add_rows(Y: Array, start: Array | int, rows: Array) -> Array:
    """Add `rows` to those of `Y` from `start` on."""
    if len(rows) == len(Y):
        return Y + rows
    total = lax.dynamic_slice_in_dim(Y, start, len(rows)) + rows
    return lax.dynamic_update_slice_in_dim(Y, total, start, axis=0)
