"""A sparse matrix as an operator, in CSR form both ways."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._jax.sparse import coordinates
from jaxrsvd._jax.transfer import snapshot, to_device
from jaxrsvd._linalg.scaling import (
    euclidean_norm,
    magnitude,
    reciprocal,
    root,
    scale,
    squared,
)
from jaxrsvd._operators.base import Operator, pytree
from jaxrsvd._operators.capabilities import Cost
from jaxrsvd._operators.sparse.csr import Pattern, csr_product
from jaxrsvd._target.choice import target

MAX_INDEX = np.iinfo(np.int32).max


@serializable
@pytree
class Sparse(Operator):
    """One array of values, indexed by rows and by columns. Duplicates add up."""

    values: Array
    by_rows: Pattern
    by_columns: Pattern

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.by_rows.pointers, self.by_columns.pointers
        return rows.shape[-1] - 1, columns.shape[-1] - 1

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.values.dtype)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.values.shape[:-1]

    def matmat(self, X: Array) -> Array:
        return _multiply(self.values, X, self.by_rows, self.by_columns)

    def rmatmat(self, Y: Array) -> Array:
        return _multiply(self.values.conj(), Y, self.by_columns, self.by_rows)

    def _cost(self) -> Cost:
        return Cost(column=self.values.shape[-1])

    def _take_columns(self, indices: Array) -> Array:
        if not target().scatters_in_order:
            return super()._take_columns(indices)
        (m, n), width, pattern = self.shape, len(indices), self.by_rows
        slots = jnp.full(n, width).at[indices].set(jnp.arange(width))
        panel = jnp.zeros((m, width), self.dtype).at[
            pattern.rows, slots[pattern.columns]
        ]
        return panel.add(self.values[pattern.positions].astype(self.dtype), mode="drop")

    def _take_rows(self, indices: Array) -> Array:
        return (
            Sparse(self.values, self.by_columns, self.by_rows)._take_columns(indices).T
        )

    def _diagonal(self) -> Array:
        rows, pattern = self.by_rows.rows, self.by_rows
        values = jnp.where(rows == pattern.columns, self.values[pattern.positions], 0)
        return _sum_by(rows, self.shape[0], values.astype(self.dtype))

    def _frobenius_norm(self) -> Array:
        return euclidean_norm(self._merged()[0])

    def _centred_norm(self, mean: Array) -> Array:
        values, first = self._merged()
        entries = jnp.where(first, values - _spread(self.by_columns.rows, mean[0]), 0)
        zeros = (self.shape[0] - self._column_counts(first)).astype(mean.real.dtype)
        return euclidean_norm(jnp.append(entries, scale(mean, jnp.sqrt(zeros))))

    def _column_norms(self, roots: Array, mean: Array, axis: int = 0) -> Array | None:
        if axis:
            return None
        (values, first), pattern, n = self._merged(), self.by_columns, self.shape[1]
        groups, unit = pattern.rows, reciprocal(magnitude(values) + magnitude(mean))
        entries = scale(values.astype(mean.dtype) - _spread(groups, mean[0]), unit)
        weights = jnp.where(first, roots[pattern.columns, 0] ** 2, 0)
        total = (roots**2).sum()
        zeros = total - _sum_by(groups, n, weights)
        zeros = jnp.where(self._column_counts(first) < len(roots), zeros, 0)
        squares = _sum_by(groups, n, weights * squared(entries))
        squares += jnp.maximum(zeros, 0) * squared(scale(mean[0], unit))
        return root(squares) * reciprocal(unit)

    def _shifted(self, row: Array, axis: int = 0) -> tuple[Operator, Array] | None:
        if axis or row.dtype != self.dtype:
            return None
        # Only full columns: one with a zero has a spread of at least its mean over √m.
        values, first = self._merged()
        row = jnp.where(self._column_counts(first)[None] == self.shape[0], row, 0)
        values = jnp.where(first, values - row[0, self.by_columns.rows], 0)
        values = jnp.zeros_like(values).at[self.by_columns.positions].add(values)
        return Sparse(values, self.by_rows, self.by_columns), row

    def _column_counts(self, first: Array) -> Array:
        counts = jnp.zeros(self.shape[1], jnp.int32)
        return counts.at[self.by_columns.rows].add(first.astype(jnp.int32))

    def _merged(self) -> tuple[Array, Array]:
        """Return the values by columns, duplicates added to the first, and its mask."""
        pattern = self.by_columns  # Sorted both ways, so duplicates are adjacent.
        steps = (
            jnp.diff(index, prepend=jnp.int32(-1)) != 0
            for index in (pattern.rows, pattern.columns)
        )
        first = jnp.logical_or(*steps)
        values = self.values[pattern.positions].astype(self.dtype)
        runs = jnp.cumsum(first, dtype=jnp.int32) - 1
        return jnp.where(first, _sum_by(runs, len(runs), values)[runs], 0), first


def _sum_by(groups: Array, count: int, values: Array) -> Array:
    """Sum the values of each group, in a fixed order. The groups ascend."""
    if target().scatters_in_order:
        return jnp.zeros(count, values.dtype).at[groups].add(values)
    return _membership(groups, count, values.dtype).matvec(values)


def _spread(groups: Array, values: Array) -> Array:
    """Return `values[groups]`, whose gradient adds in a fixed order."""
    if target().scatters_in_order:
        return values[groups]
    return _membership(groups, len(values), values.dtype).rmatvec(values)


def _membership(groups: Array, count: int, dtype: np.dtype) -> Sparse:
    """Return the matrix with a one in row `groups[j]` of each column j."""
    edges = jnp.arange(len(groups) + 1, dtype=jnp.int32)
    pointers = jnp.searchsorted(groups, jnp.arange(count + 1, dtype=jnp.int32))
    by_rows = Pattern(pointers.astype(jnp.int32), edges[:-1], edges[:-1])
    return Sparse(
        jnp.ones(len(groups), dtype), by_rows, Pattern(edges, groups, edges[:-1])
    )


def _multiply(values: Array, X: Array, own: Pattern, transposed: Pattern) -> Array:
    if values.ndim == 1:
        return csr_product(values.astype(X.dtype), X, own, transposed)
    X = jnp.broadcast_to(X, (*values.shape[:-1], *X.shape[-2:]))
    return jax.vmap(_multiply)(values, X, own, transposed)


def from_scipy(A: Any) -> Sparse:
    """Convert any SciPy sparse matrix, and leave it unchanged."""
    _check_size(A.shape, A.nnz)
    # Cast first, so that duplicate entries of a small integer type cannot wrap around.
    dtype = working_dtype(A.dtype)
    if A.format == "coo":
        A = scipy.sparse.coo_array((A.data.astype(dtype), A.coords), shape=A.shape)
    A = scipy.sparse.csr_array(A)
    if A.nnz == 0:
        A = scipy.sparse.csr_array(([0.0], ([0], [0])), shape=A.shape)
    A.check_format()  # The native kernels would read out of bounds.
    positions = np.arange(A.nnz, dtype=np.int32)
    patterns = _host_patterns(A.indptr, A.indices, positions, A.shape)
    return Sparse(to_device(A.data.astype(dtype, copy=False)), *patterns)


def from_jax(A: Any) -> Sparse:
    """Convert a BCOO or BCSR array, traced or not."""
    _check_size(A.shape[-2:], A.nse)
    convert = functools.partial(_from_coordinates, shape=A.shape[-2:])
    for _ in A.shape[:-2]:
        convert = jax.vmap(convert)
    return convert(*coordinates(snapshot(A)))


def _check_size(shape: tuple[int, ...], entries: int) -> None:
    if max(*shape, entries) >= MAX_INDEX:
        raise ValueError(
            f"A sparse `A` needs fewer than {MAX_INDEX} rows, columns and entries, but "
            f"has shape {shape} and {entries} entries."
        )


def _from_coordinates(
    values: Array, rows: Array, columns: Array, shape: tuple[int, int]
) -> Sparse:
    if len(values) == 0:
        values, rows, columns = (jnp.zeros(1, a.dtype) for a in (values, rows, columns))
    # Negative indices count from the end, and padding lies outside the matrix.
    rows, columns = rows.astype(jnp.int32), columns.astype(jnp.int32)
    rows = jnp.where(rows < 0, rows + shape[0], rows)
    columns = jnp.where(columns < 0, columns + shape[1], columns)
    inside = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
    rows, columns = jnp.where(inside, rows, 0), jnp.where(inside, columns, 0)
    values = jnp.where(inside, values.astype(working_dtype(values.dtype)), 0)
    if isinstance(rows, jax.core.Tracer):
        return Sparse(values, *_traced_patterns(rows, columns, shape))
    # SciPy's counting sort is many times faster than XLA's sort.
    positions = np.arange(len(values) + 1, dtype=np.int32)
    entries = scipy.sparse.csr_array(
        (np.asarray(columns), np.asarray(rows), positions), (len(values), shape[0])
    ).tocsc()
    patterns = _host_patterns(entries.indptr, entries.data, entries.indices, shape)
    return Sparse(values, *patterns)


def _host_patterns(
    pointers: np.ndarray, columns: np.ndarray, positions: np.ndarray, shape: tuple
) -> tuple[Pattern, Pattern]:
    def pattern(*arrays: np.ndarray) -> Pattern:
        return Pattern(*(to_device(a.astype(np.int32, copy=False)) for a in arrays))

    flipped = scipy.sparse.csr_array((positions, columns, pointers), shape).tocsc()
    return (
        pattern(pointers, columns, positions),
        pattern(flipped.indptr, flipped.indices, flipped.data),
    )


def _traced_patterns(
    rows: Array, columns: Array, shape: tuple[int, int]
) -> tuple[Pattern, Pattern]:
    def pattern(major: Array, minor: Array, count: int) -> Pattern:
        positions = jnp.arange(len(major), dtype=jnp.int32)
        major, minor, positions = jax.lax.sort((major, minor, positions), num_keys=2)
        pointers = jnp.searchsorted(major, jnp.arange(count + 1, dtype=jnp.int32))
        return Pattern(pointers.astype(jnp.int32), minor, positions)

    return pattern(rows, columns, shape[0]), pattern(columns, rows, shape[1])


def cyclic_diagonals(values: Array, shifts: Array) -> Sparse:
    """Return a stack of square tiles, each with a few diagonals that wrap around.

    Row r of tile t has `values[t, r, j]` in column `(r + shifts[t, j]) % width`. Every
    row and every column is equally full, so neither pattern needs a sort.
    """
    tiles, width, count = values.shape
    tile, index, diagonal = jnp.indices(values.shape, jnp.int32, sparse=True)
    columns = (index + shifts[:, None]) % width
    rows = tile * width + (index - shifts[:, None]) % width

    def pattern(indices: Array, positions: Array, lines: int) -> Pattern:
        pointers = jnp.arange(lines + 1, dtype=jnp.int32) * (values.size // lines)
        return Pattern(pointers, indices.ravel(), positions.ravel())

    return Sparse(
        values.ravel(),
        pattern(columns, jnp.arange(values.size, dtype=jnp.int32), tiles * width),
        pattern(rows.swapaxes(0, 1), (rows * count + diagonal).swapaxes(0, 1), width),
    )
