"""Products with the first columns of a panel, when their number is traced."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd._jax.control import fori_loop
from jaxrsvd._linalg.products import inner, matmul
from jaxrsvd._target.choice import target

T = TypeVar("T")


def first(count: Array | int, length: int) -> Array:
    """Return a mask of the first `count` of `length` places."""
    return jnp.asarray(np.arange(length, dtype=np.int32) < count)


class Prefix(NamedTuple):
    """A panel that is zero from column `width` on. Products may skip those columns."""

    panel: Array
    width: Any = None  # None if all columns are in use.

    def append(self, block: Array) -> "Prefix":
        """Write `block` after the columns in use."""
        panel = lax.dynamic_update_slice_in_dim(self.panel, block, self.width, axis=1)
        return Prefix(panel, self.width + block.shape[1])

    def inner(self, X: Array) -> Array:
        """Return the adjoint of the panel times `X`."""

        def write(C: Array, chunk: Array, start: Array | int) -> Array:
            return lax.dynamic_update_slice_in_dim(C, inner(chunk, X), start, axis=0)

        zeros = jnp.zeros((self.panel.shape[1], X.shape[1]), X.dtype)
        return self._fold(write, zeros, X.shape[1])

    def matmul(self, C: Array) -> Array:
        """Return the panel times `C`."""

        def add(state: tuple, chunk: Array, start: Array | int) -> tuple:
            Y, rest = state  # Used rows are zeroed, since the last chunks may overlap.
            rows = lax.dynamic_slice_in_dim(rest, start, chunk.shape[1])
            rest = lax.dynamic_update_slice_in_dim(rest, 0 * rows, start, axis=0)
            return Y + matmul(chunk, rows), rest

        zeros = jnp.zeros((len(self.panel), C.shape[1]), C.dtype)
        return self._fold(add, (zeros, C), C.shape[1])[0]

    def project_out(self, X: Array) -> Array:
        """Remove from `X` its part in the span of orthonormal columns."""

        def remove(X: Array, chunk: Array, _: Array | int = 0) -> Array:
            # XᴴQ is faster than QᴴX, if Q is the wider.
            return X - matmul(chunk, target().transpose(inner(X, chunk)).conj())

        if self.is_deep(X.shape[1]):  # Slicing chunks would cost more than the zeros.
            return remove(X, self.panel)
        return self._fold(remove, X, X.shape[1])

    def is_deep(self, width: int) -> bool:
        """Tell whether reading the panel is the main cost for a block of this `width`."""
        return self.width is not None and target().is_deep(self.panel, width)

    def last(self, count: int) -> Array:
        """Return the last `count` columns in use, padded with zeros if there are fewer."""
        start = jnp.maximum(self.width - count, 0)
        return lax.dynamic_slice_in_dim(self.panel, start, count, axis=1)

    def _fold(self, update: Callable[..., T], result: T, columns: int) -> T:
        """Call `update(result, chunk, start)` on chunks, the last of which may overlap."""
        padded, width = self.panel.shape[1], self.width
        size = target().chunk(self.panel, columns)
        if width is None or size is None:
            return update(result, self.panel, 0)

        def step(index: Array, result: T) -> T:
            start = jnp.minimum(index * size, padded - size)
            chunk = lax.dynamic_slice_in_dim(self.panel, start, size, axis=1)
            return update(result, chunk, start)

        return fori_loop(-(-width // size), step, result)
