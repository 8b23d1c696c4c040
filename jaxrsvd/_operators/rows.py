"""Work through a matrix a block of rows at a time, so that no copy of it is made.

`Rows` serves arrays and files, which are too large to pad. Its reverse derivative is slow,
so callers supply another rule. `map_tiles` serves entries computed from a list of points
or indices. It pads the list, and has a fast reverse derivative.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd._jax.batching import is_sharded
from jaxrsvd._jax.control import fori_loop
from jaxrsvd._linalg.moments import Moments, column_moments, pooled
from jaxrsvd._target.choice import target

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Rows:
    """A source of blocks of one height, so that one shape is compiled.

    The last block overlaps the one before, and has zeros in the rows that it repeats.

    Attributes:
        shape: The shape of the matrix.
        dtype: The type of a block.
        height: The number of rows in a block.
        read: Takes a cursor and the index of a block. Returns a new cursor, and the block.
        cursor: The first state of `read`, such as a prefetched block.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    height: int
    read: Callable[[Any, Array], tuple[Any, Array]]
    cursor: Any = None

    @classmethod
    def of(
        cls, A: Array, convert: Callable[[Array], Array], axis: int = 0, copies: int = 1
    ) -> Self:
        """Return the row blocks of an array in memory.

        Args:
            A: The array.
            convert: Turns a slice into rows, in the type to compute in.
            axis: The axis of `A` to slice.
            copies: How many copies of a block the caller holds at once.
        """
        whole, size, tuned = jax.eval_shape(convert, A), A.size * copies, target()
        (length, _), (fewest, most) = whole.shape, tuned.steps
        steps = max(-(-size // tuned.block), fewest)
        steps = min(steps, most, length // tuned.least_rows)
        # Slices would gather a sharded array.
        if steps < 2 or size <= tuned.small_array or is_sharded(A):
            return cls(whole.shape, whole.dtype, length, lambda *_: (None, convert(A)))
        height = -(-length // steps)

        def block(index: Array | int) -> Array:
            start, is_new = place(index, height, length)
            return jnp.where(is_new, convert(tuned.slice(A, start, height, axis)), 0)

        if copies == 1:
            return cls(whole.shape, whole.dtype, height, lambda _, i: (None, block(i)))
        # Prefetch the next block, or XLA fuses the slice into slow, strided reads of A.
        return cls(
            whole.shape,
            whole.dtype,
            height,
            lambda ahead, i: (block(i + 1), ahead),
            block(0),
        )

    def only(self, kept: Array | None) -> Self:
        """Zero the rows where the boolean column `kept` is false."""

        def read(cursor: Any, index: Array) -> tuple[Any, Array]:
            cursor, block = self.read(cursor, index)
            start, _ = place(index, self.height, self.shape[0])
            return cursor, masked(block, rows_beside(kept, start, block))  # type: ignore[arg-type]

        return self if kept is None else dataclasses.replace(self, read=read)

    def fold(self, add: Callable[[T, Array, Array], T], total: T) -> T:
        """Call `add(total, start, block)` on each block, whose first row is `start`."""

        def step(index: Array, state: tuple[Any, T]) -> tuple[Any, T]:
            cursor, block = self.read(state[0], index)
            start, _ = place(index, self.height, self.shape[0])
            return cursor, add(state[1], start, block)

        count, state = -(-self.shape[0] // self.height), (self.cursor, total)
        if count == 1:
            return step(jnp.int32(0), state)[1]
        return fori_loop(count, step, state)[1]

    def map(self, function: Callable[[Array], Array]) -> Array:
        """Apply a function that acts on each row separately, and maps zero rows to zero."""
        image = jax.eval_shape(function, jax.ShapeDtypeStruct(self.shape, self.dtype))
        zeros = jnp.zeros(image.shape, image.dtype)
        return self.fold(lambda Y, start, X: add_rows(Y, start, function(X)), zeros)

    def moments(self, weights: Array) -> Moments:
        """Return the moments of the columns, given a column with the weight of each row."""

        def add(state: tuple, start: Array, block: Array) -> tuple:
            moments, total, done = state
            is_new = start + jnp.arange(len(block), dtype=jnp.int32)[:, None] >= done
            own = jnp.where(is_new, rows_beside(weights, start, block), 0)
            moments = pooled(moments, column_moments(block, own), (total, own.sum()))
            return moments, total + own.sum(), start + len(block)

        norms = jnp.zeros(self.shape[1], weights.dtype)
        initial = Moments(norms.astype(self.dtype), norms), norms[0], jnp.int32(0)
        return self.fold(add, initial)[0]


def masked(X: Array, kept: Array | None) -> Array:
    """Return `X` with zeros where `kept`, a column or a row, is false. None keeps all."""
    return X if kept is None else jnp.where(kept, X, 0)


def place(index: Array | int, height: int, length: int) -> tuple[Array, Array]:
    """Return a block's start index, and a mask of its rows not in the previous block."""
    start = jnp.minimum(index * height, length - height).astype(jnp.int32)
    return start, (jnp.arange(height, dtype=jnp.int32) >= index * height - start)[
        :, None
    ]


def rows_beside(Y: Array, start: Array, block: Array) -> Array:
    """Return the rows of `Y` with the same indices as `block`, which begins at `start`."""
    return Y if len(block) == len(Y) else lax.dynamic_slice_in_dim(Y, start, len(block))


def add_rows(Y: Array, start: Array | int, rows: Array) -> Array:
    """Return `Y` with `rows` added from row `start` on."""
    if len(rows) == len(Y):
        return Y + rows
    total = lax.dynamic_slice_in_dim(Y, start, len(rows)) + rows
    return lax.dynamic_update_slice_in_dim(Y, total, start, axis=0)


def tiles(X: Array, most: int, mode: str = "edge") -> Array:
    """Cut the first axis into equal tiles of up to `most` entries, padded by `mode`."""
    count = -(-len(X) // most)
    padding = [(0, -len(X) % count)] + [(0, 0)] * (X.ndim - 1)
    return jnp.pad(X, padding, mode).reshape(count, -(-len(X) // count), *X.shape[1:])


def map_tiles(function: Callable[..., T], most: int, *lists: Array) -> T:
    """Map `function` over tiles of up to `most` entries. A derivative recomputes each."""
    each = jax.checkpoint(lambda tile: function(*tile))
    results = lax.map(each, [tiles(X, max(most, 1)) for X in lists])
    return jax.tree.map(lambda Y: lax.collapse(Y, 0, 2)[: len(lists[0])], results)
