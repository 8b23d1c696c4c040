"""The device's side of a pass over stored rows: a loop that multiplies block by block."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.rules import differentiate_as
from jaxrsvd._linalg.moments import Moments, column_moments
from jaxrsvd._linalg.products import adjoint, matmul
from jaxrsvd._operators.base import Operator, pytree
from jaxrsvd._operators.capabilities import Cost
from jaxrsvd._operators.host import packing
from jaxrsvd._operators.host.callbacks import call_host
from jaxrsvd._operators.host.hosted import Hosted
from jaxrsvd._operators.host.shifted import Shifted
from jaxrsvd._operators.rows import Rows, add_rows, place, rows_beside
from jaxrsvd._target.choice import target


class _ReadInBlocks(Operator):
    """The one-pass methods that plain and shifted stored matrices share."""

    @abc.abstractmethod
    def _parts(self) -> tuple[Hosted, Array | None, Array | None]:
        """Return the stored matrix, the row or column to subtract, and the mask `kept`."""

    def _moments(self, weights: Array, axis: int = 0) -> Moments:
        rows = _rows(self, self.dtype)
        if not axis:
            return rows.moments(weights)

        def measure(block: Array) -> Array:
            means, norms = column_moments(adjoint(block), weights)
            return jnp.stack([means, norms.astype(means.dtype)], axis=1)

        means, norms = rows.map(measure).T
        return Moments(means, norms.real)

    def _both_products(self, X: Array, Y: Array) -> tuple[Array, Array]:
        if not X.dtype == Y.dtype == working_dtype(self.dtype, X.dtype):
            return super()._both_products(X, Y)
        return differentiate_as(Operator._both_products, _both_products, self, X, Y)

    def gram_pass(self, X: Array, others: Array) -> tuple[Array, Array]:
        """Return Y = AX + `others` and AᴴY, from one pass. It has no fast derivative."""

        def add(pair: tuple[Array, Array], start: Array, rows: Array) -> tuple:
            Y = _add_image(pair[0], start, rows, X)
            return Y, pair[1] + _adjoint_term(rows_beside(Y, start, rows), rows)

        Y, Z = _rows(self, X.dtype).fold(add, (others, jnp.zeros_like(X.T)))
        return Y, _adjoint_of(Z)

    def _cost(self) -> Cost:
        return Cost(dear_pass=True, fused=True, column=self.shape[0] * self.shape[1])


@pytree
class Stored(Hosted, _ReadInBlocks):
    """A matrix whose rows a `Reader` delivers."""

    def multiply(self, X: Array, adjoint: bool) -> Array:
        return _product(self, X, adjoint)

    def _parts(self) -> tuple["Stored", None, None]:
        return self, None, None

    def _shifted(
        self, row: Array, kept: Array | None, axis: int = 0
    ) -> tuple[Operator, Array]:
        return ShiftedStored.of(self, row, kept, axis), row

    def _entries(
        self, rows: Array | None = None, columns: Array | None = None
    ) -> Array:
        if rows is None or columns is not None:
            return super()._entries(rows, columns)
        reader, dtype = self.host, self.dtype

        def read(indices: np.ndarray) -> np.ndarray:
            inside = np.clip(indices, 0, reader.shape[0] - 1).tolist()
            rows = [reader.rows(i, i + 1, dtype) for i in inside]
            return packing.pack_on_host(np.concatenate(rows))

        result = packing.packed_like((len(rows), self.shape[1]), dtype)
        return packing.unpack(call_host(reader, read, result, rows), dtype)


@pytree
class ShiftedStored(_ReadInBlocks, Shifted):
    def multiply(self, X: Array, adjoint: bool) -> Array:
        return _product(self, X, adjoint)

    def _parts(self) -> tuple[Hosted, Array, Array | None]:
        return self.operator, self.shift, self.kept


def _rows(A: _ReadInBlocks, dtype: np.dtype) -> Rows:
    """Return the shifted rows. The cursor is a ticket: the reader's number for a pass."""
    stored, shift, kept = A._parts()
    reader, (m, n), read_as = stored.host, A.shape, stored.dtype
    packed = packing.packed_like((reader.height, n), read_as)
    results = jax.ShapeDtypeStruct((), np.int32), packed

    def fetch(ticket: np.ndarray, index: np.ndarray) -> tuple:
        number, block = reader.fetch(int(ticket), int(index), read_as)
        return np.int32(number), packing.pack_on_host(block)

    def read(ticket: Array, index: Array) -> tuple[Array, Array]:
        ticket, bits = call_host(reader, fetch, results, ticket, index)
        rows = packing.unpack(bits, read_as).astype(dtype)
        if shift is None:
            return ticket, rows
        start, is_new = place(index, reader.height, m)

        def beside(X: Array) -> Array:
            return X if len(X) == 1 else rows_beside(X, start, rows)

        is_used = is_new if kept is None else is_new & beside(kept)
        return ticket, jnp.where(is_used, rows - beside(shift).astype(dtype), 0)

    return Rows((m, n), dtype, reader.height, read, jnp.int32(0))


def _add_image(Y: Array, start: Array, rows: Array, X: Array) -> Array:
    return add_rows(Y, start, matmul(rows, X))


def _adjoint_term(Y: Array, rows: Array) -> Array:
    """Return the block's term of YᴴA. Forming AᴴY would transpose the block."""
    return matmul(target().transpose(Y.conj()), rows)


def _adjoint_of(Z: Array) -> Array:
    return target().transpose(Z).conj()


def _product(A: _ReadInBlocks, X: Array, transpose: bool) -> Array:
    if not transpose:
        return _rows(A, X.dtype).map(lambda rows: matmul(rows, X))

    def add(Z: Array, start: Array, rows: Array) -> Array:
        return Z + _adjoint_term(rows_beside(X, start, rows), rows)

    zeros = jnp.zeros((X.shape[1], A.shape[1]), X.dtype)
    return _adjoint_of(_rows(A, X.dtype).fold(add, zeros))


def _both_products(A: _ReadInBlocks, X: Array, Y: Array) -> tuple[Array, Array]:
    def add(pair: tuple[Array, Array], start: Array, rows: Array) -> tuple:
        term = _adjoint_term(rows_beside(Y, start, rows), rows)
        return _add_image(pair[0], start, rows, X), pair[1] + term

    m, n = A.shape
    zeros = jnp.zeros((m, X.shape[1]), X.dtype), jnp.zeros((Y.shape[1], n), X.dtype)
    image, Z = _rows(A, X.dtype).fold(add, zeros)
    return image, _adjoint_of(Z)
