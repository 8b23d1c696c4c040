"""A matrix from `open_matrix` whose blocks of rows are SciPy sparse arrays.

A block's number of entries is not known ahead, so it has no static shape for a device.
SciPy multiplies each block on the host, and one callback makes a whole pass. Sums are in
double precision, so a float32 result loses no digits to long sums or a large mean.
"""

import abc
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.rules import differentiate_as
from jaxrsvd._linalg.moments import Moments
from jaxrsvd._operators.base import Operator, pytree
from jaxrsvd._operators.capabilities import Cost, measured_moments
from jaxrsvd._operators.host import packing
from jaxrsvd._operators.host.callbacks import call_host
from jaxrsvd._operators.host.hosted import Hosted
from jaxrsvd._operators.host.reader import SparseReader
from jaxrsvd._operators.host.shifted import Shifted


class _SparseRows(Operator):
    """The one-pass methods that plain and shifted sparse stored matrices share."""

    @abc.abstractmethod
    def _parts(self) -> tuple[SparseReader, Array, Array | None]:
        """Return the reader, the row or column to subtract, and the mask `kept`."""

    def _cost(self) -> Cost:
        return Cost(dear_pass=True, fused=True, column=self.shape[0] * self.shape[1])

    def _both_products(self, X: Array, Y: Array) -> tuple[Array, Array]:
        X, Y = (B.astype(working_dtype(self.dtype, X.dtype, Y.dtype)) for B in (X, Y))
        return differentiate_as(Operator._both_products, _both, self, X, Y)

    def _moments(self, weights: Array, axis: int = 0) -> Moments:
        def by_products(A: Operator, weights: Array) -> Moments:
            return measured_moments(A.H if axis else A, weights)

        def fast(A: _SparseRows, weights: Array) -> Moments:
            shape, dtypes = (A.shape[1 - axis],), (A.dtype, weights.dtype)
            results = [jax.ShapeDtypeStruct(shape, dtype) for dtype in dtypes]
            measure = functools.partial(_moments, axis=axis)
            return Moments(*_on_host(A, measure, results, weights[:, 0]))

        return differentiate_as(by_products, fast, self, weights)

    def gram_pass(self, X: Array, others: Array) -> tuple[Array, Array]:
        """Return Y = AX + `others` and AᴴY, from one pass. It has no derivative."""
        return _on_host(self, _gram_pass, [others, X], X, others)


@pytree
class SparseStored(Hosted, _SparseRows):
    """A matrix whose rows a `SparseReader` delivers."""

    def multiply(self, X: Array, adjoint: bool) -> Array:
        return _product(self, X, adjoint)

    def _parts(self) -> tuple[SparseReader, Array, None]:
        return self.host, jnp.zeros((1, self.shape[1]), self.dtype), None

    def _shifted(
        self, row: Array, kept: Array | None, axis: int = 0
    ) -> tuple[Operator, Array]:
        return ShiftedSparse.of(self, row, kept, axis), row


@pytree
class ShiftedSparse(_SparseRows, Shifted):
    def multiply(self, X: Array, adjoint: bool) -> Array:
        return _product(self, X, adjoint)

    def _parts(self) -> tuple[SparseReader, Array, Array | None]:
        return self.operator.host, self.shift, self.kept


def _product(A: _SparseRows, X: Array, adjoint: bool) -> Array:
    empty = jnp.zeros((A.shape[adjoint], 0), X.dtype)
    return (_both(A, empty, X) if adjoint else _both(A, X, empty))[adjoint]


def _both(A: _SparseRows, X: Array, Y: Array) -> Any:
    shapes = (len(Y), X.shape[1]), (len(X), Y.shape[1])
    results = [jax.ShapeDtypeStruct(shape, X.dtype) for shape in shapes]
    return _on_host(A, _both_products, results, X, Y)


def _on_host(
    A: _SparseRows, function: Callable, results: list, *arrays: Array
) -> tuple:
    """Return `function(blocks, *arrays)`, a tuple of arrays like `results`."""
    reader, shift, kept = A._parts()
    mask = jnp.ones((1, 1), np.float32) if kept is None else kept.astype(np.float32)
    arrays = shift, mask, *arrays
    out_types, in_types = ([X.dtype for X in group] for group in (results, arrays))

    def call(*packed: np.ndarray) -> list:
        shift, mask, *rest = map(packing.unpack_on_host, packed, in_types)
        with np.errstate(all="ignore"):  # Infinity in gives NaN out.
            found = function(_blocks(reader, shift, mask), *rest)
            return list(map(packing.pack_on_host, map(np.asarray, found, out_types)))

    shapes = [packing.packed_like(X.shape, X.dtype) for X in results]
    packed = call_host(reader, call, shapes, *map(packing.pack, arrays))
    return tuple(map(packing.unpack, packed, out_types))


class _Block(NamedTuple):
    """The rows at `place` of the shifted matrix: `entries - column @ row`."""

    place: slice
    entries: Any
    column: np.ndarray
    row: np.ndarray

    def times(self, X: np.ndarray) -> np.ndarray:
        return self.entries @ X - self.column * (self.row @ X)

    def adjoint_times(self, Y: np.ndarray) -> np.ndarray:
        Y = Y.conj()
        return (self.entries.T @ Y - self.row.T * (self.column.T @ Y)).conj()


def _blocks(
    reader: SparseReader, shift: np.ndarray, mask: np.ndarray
) -> Iterator[_Block]:
    """Make one pass. The shift and the mask are each a row or a column."""
    (m, n), double = reader.shape, np.promote_types(shift.dtype, float)
    column, row = (mask, shift) if shift.shape == (1, n) else (shift, mask)
    column, row = np.broadcast_to(column, (m, 1)), np.broadcast_to(row, (1, n))
    for place, entries in reader.each(double):
        if not mask.all():
            rows = place.start + np.repeat(
                np.arange(entries.shape[0]), np.diff(entries.indptr)
            )
            is_kept = np.broadcast_to(mask, (m, n))[rows, entries.indices] > 0
            entries.data = np.where(is_kept, entries.data, 0)
        yield _Block(place, entries, column[place].astype(double), row.astype(double))


def _both_products(blocks: Iterator[_Block], X: np.ndarray, Y: np.ndarray) -> tuple:
    image, Z = np.empty((len(Y), X.shape[1]), X.dtype), np.zeros((len(X), Y.shape[1]))
    for block in blocks:
        image[block.place] = block.times(X)
        Z = Z + block.adjoint_times(Y[block.place])
    return image, Z


def _gram_pass(blocks: Iterator[_Block], X: np.ndarray, others: np.ndarray) -> tuple:
    Y, Z = others.copy(), np.zeros(X.shape)
    for block in blocks:
        Y[block.place] += block.times(X)
        Z = Z + block.adjoint_times(Y[block.place])
    return Y, Z


def _moments(blocks: Iterator[_Block], weights: np.ndarray, axis: int) -> tuple:
    """Return the moments of the columns, or with `axis=1` those of the adjoint."""
    weights = weights.astype(float)
    if axis:
        parts = [
            _block_moments(B.entries.conj().T, weights, B.column.conj()) for B in blocks
        ]
        return tuple(map(np.concatenate, zip(*parts, strict=True)))
    means, norms, total = 0.0, 0.0, 0.0
    for block in blocks:
        if added := weights[block.place].sum():
            mean, norm = _block_moments(block.entries, weights[block.place], block.row)
            step, share = mean - means, added / (total + added)
            norms = np.hypot(
                np.hypot(norms, norm), np.abs(step) * (total * share) ** 0.5
            )
            means, total = means + share * step, total + added
    return means, norms


def _block_moments(block: Any, weights: np.ndarray, shift: np.ndarray) -> tuple:
    block = block.tocsr(copy=True)
    block.sum_duplicates()
    sums = functools.partial(np.bincount, block.indices, minlength=block.shape[1])
    own, total = np.repeat(weights, np.diff(block.indptr)), weights.sum()
    sizes = sums(own * np.abs(block.data)) / total
    sizes = np.where(sizes == 0, 1, sizes)  # In these units no square overflows.
    # The weight on each column's implicit zeros. `own` has each stored entry's weight.
    implicit = np.where(
        sums(own > 0) < np.count_nonzero(weights), total - sums(own), 0
    ).clip(0)
    # A second sum corrects the mean, so that a constant column has no spread.
    means, shifted = block.T @ weights / total, block.copy()
    shifted.data = block.data - means[block.indices]
    means = means + (shifted.T @ weights - implicit * means) / total
    deviations = (block.data - means[block.indices]) / sizes[block.indices]
    squares = (
        sums(own * np.abs(deviations) ** 2) + implicit * np.abs(means / sizes) ** 2
    )
    return means - shift.ravel(), sizes * np.sqrt(squares)
