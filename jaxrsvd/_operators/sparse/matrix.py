"""A sparse matrix as an operator, with CSR indices for A and for its transpose."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._jax.sparse import coordinates
from jaxrsvd._jax.transfer import snapshot, to_device
from jaxrsvd._linalg.moments import Moments
from jaxrsvd._linalg.scaling import reciprocal, root, scale, squared
from jaxrsvd._operators.base import Operator, pytree
from jaxrsvd._operators.capabilities import Cost
from jaxrsvd._operators.sparse.csr import Pattern, csr_product
from jaxrsvd._target.choice import target

T = TypeVar("T")
Order = tuple[Array, Pattern]  # Values, and a pattern that indexes them.

MAX_INDEX = np.iinfo(np.int32).max
# `presorted` keeps two more copies of the values. Above this nnz they take too much memory.
MAX_PRESORTED = 2**27
# Indexing options for a permutation. They spare XLA a copy of the indices.
_PERMUTATION: dict[str, Any] = {
    "unique_indices": True,
    "mode": "promise_in_bounds",
    "wrap_negative_indices": False,
}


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
        by_rows, by_columns = self.orders()
        return _multiply(by_rows, by_columns, X)

    def rmatmat(self, Y: Array) -> Array:
        by_rows, by_columns = self.orders()
        return _multiply(by_columns, by_rows, Y.conj()).conj()

    def orders(self) -> tuple[Order, Order]:
        """Return the values and the pattern for a product, and for the transposed one."""
        return (self.values, self.by_rows), (self.values, self.by_columns)

    def _cost(self) -> Cost:
        return Cost(column=self.values.shape[-1], converges=True)

    def _entries(
        self, rows: Array | None = None, columns: Array | None = None
    ) -> Array:
        if columns is None:
            return (
                Sparse(self.values, self.by_columns, self.by_rows)
                ._entries(None, rows)
                .T
            )
        if rows is not None or not target().scatters_in_order:
            return super()._entries(rows, columns)
        (m, n), width, pattern = self.shape, len(columns), self.by_rows
        slots = jnp.full(n, width).at[columns].set(jnp.arange(width))
        panel = jnp.zeros((m, width), self.dtype).at[
            pattern.rows, slots[pattern.columns]
        ]
        return panel.add(self.values[pattern.positions].astype(self.dtype), mode="drop")

    def _diagonal(self) -> Array:
        rows, pattern = self.by_rows.rows, self.by_rows
        values = jnp.where(rows == pattern.columns, self.values[pattern.positions], 0)
        return _sum_by(rows, self.shape[0], values.astype(self.dtype))

    def _moments(self, weights: Array, axis: int = 0) -> Moments:
        (values, is_first), pattern = self._merged(), self.by_columns
        if axis:
            order = _scattered(jnp.arange(len(values)), pattern.positions)
            pattern = self.by_rows
            values, is_first = (
                x[order[pattern.positions]] for x in (values.conj(), is_first)
            )
        # `pattern` is that of the transpose, so its rows are the columns to measure.
        columns, count = pattern.rows, len(pattern.pointers) - 1
        own, total = jnp.where(is_first, weights[pattern.columns, 0], 0), weights.sum()

        def average(terms: Array) -> Array:
            weighted = own.astype(terms.dtype) * terms
            sums = _row_sums(weighted, pattern.pointers, columns)
            return scale(sums[None], reciprocal(total))[0]

        # Work with the deviations of the stored entries and of the implicit zeros from a
        # rough mean, scaled by each column's mean magnitude.
        rough, size = lax.stop_gradient((average(values), average(jnp.abs(values))))
        size = jnp.where(size == 0, 1, size)
        unit = reciprocal(size).astype(self.dtype)
        stored, implicit = (values - rough[columns]) * unit[columns], -rough * unit
        filled = _sum_by(columns, count, (own > 0).astype(jnp.int32))
        is_full = filled == (weights > 0).sum(dtype=jnp.int32)
        # The share of the weight on each column's implicit zeros: exactly 0 if it is full.
        share = (total - _row_sums(own, pattern.pointers, columns)) * reciprocal(total)
        share -= lax.stop_gradient(jnp.where(is_full, share, 0))
        offset = average(stored) + share.astype(self.dtype) * implicit
        variances = (
            average(squared(stored)) + share * squared(implicit) - squared(offset)
        )
        norms = size * root(jnp.where(variances < 0, 0, variances) * total)
        return Moments(rough + offset * size.astype(self.dtype), norms)

    def _shifted(
        self, row: Array, kept: Array | None, axis: int = 0
    ) -> tuple[Operator, Array] | None:
        if axis or row.dtype != self.dtype:
            return None
        (values, is_used), pattern = self._merged(), self.by_columns
        height = self.shape[0] if kept is None else kept.sum(dtype=jnp.int32)
        if kept is not None:
            is_used &= kept[pattern.columns, 0]
        # Shift only columns with no implicit zero. Any other has a standard deviation of
        # at least |mean|/√m, so centring it after the product cancels few digits.
        counts = _sum_by(pattern.rows, self.shape[1], is_used.astype(jnp.int32))
        is_full = counts == height
        row = jnp.where(is_full[None], row, 0)
        values = jnp.where(is_used, values - row[0, pattern.rows], 0)
        values = _scattered(values, pattern.positions)
        return presorted(Sparse(values, self.by_rows, self.by_columns)), row

    def _merged(self) -> tuple[Array, Array]:
        """Return the values by columns, duplicates summed into the first, and a mask.

        The mask marks the first entry at each position. The others become zero.
        """
        pattern = self.by_columns  # In (column, row) order, so duplicates are adjacent.
        steps = (
            jnp.diff(index, prepend=jnp.int32(-1)) != 0
            for index in (pattern.rows, pattern.columns)
        )
        first = jnp.logical_or(*steps)
        values = self.values[pattern.positions].astype(self.dtype)
        runs = jnp.cumsum(first, dtype=jnp.int32) - 1
        return jnp.where(first, _sum_by(runs, len(runs), values)[runs], 0), first


@pytree
class _Presorted(Sparse):
    """A `Sparse` that also holds its values sorted by rows and by columns."""

    in_rows: Array
    in_columns: Array

    def orders(self) -> tuple[Order, Order]:
        by_rows, by_columns = self.by_rows.in_order(), self.by_columns.in_order()
        return (self.in_rows, by_rows), (self.in_columns, by_columns)


def presorted(tree: T) -> T:
    """Permute the values of each sparse operator in a pytree, once for all its products."""

    def sort(A: Any) -> Any:
        if type(A) is not Sparse or A.batch_shape or len(A.values) > MAX_PRESORTED:
            return A
        patterns = A.by_rows, A.by_columns
        ordered = (
            A.values.at[order.positions].get(**_PERMUTATION) for order in patterns
        )
        return _Presorted(A.values, *patterns, *ordered)

    return jax.tree.map(sort, tree, is_leaf=lambda node: isinstance(node, Sparse))


def _multiply(own: Order, transposed: Order, X: Array) -> Array:
    (values, pattern), (mirrored, other) = own, transposed
    if values.ndim > 1:
        X = jnp.broadcast_to(X, (*values.shape[:-1], *X.shape[-2:]))
        return jax.vmap(_multiply)(own, transposed, X)
    return csr_product(
        values.astype(X.dtype), mirrored.astype(X.dtype), X, pattern, other
    )


def _scattered(values: Array, positions: Array) -> Array:
    return jnp.zeros_like(values).at[positions].set(values, **_PERMUTATION)


def _sum_by(groups: Array, count: int, values: Array) -> Array:
    """Sum the values of each group, in a fixed order. The groups ascend."""
    if target().scatters_in_order or not jnp.issubdtype(values.dtype, jnp.inexact):
        return jnp.zeros(count, values.dtype).at[groups].add(values)
    pointers = jnp.searchsorted(groups, jnp.arange(count + 1, dtype=jnp.int32))
    return _row_sums(values, pointers.astype(jnp.int32), groups)


def _row_sums(values: Array, pointers: Array, rows: Array) -> Array:
    """Sum each CSR row with `csr_product`, which keeps long sums accurate."""
    by_rows = Pattern(pointers, jnp.zeros_like(rows), rows[:0])
    by_columns = Pattern(jnp.array([0, len(rows)], pointers.dtype), rows, rows[:0])
    one = jnp.ones((1, 1), values.dtype)
    return csr_product(values, values, one, by_rows, by_columns)[:, 0]


def from_scipy(A: Any) -> Sparse:
    """Convert any SciPy sparse matrix, and leave it unchanged."""
    _check_size(A.shape, A.nnz)
    # Cast first, so that duplicate entries of a small integer type cannot wrap around.
    dtype = A.dtype if A.dtype.char in "dD" else working_dtype(A.dtype)
    if A.format == "coo":
        A = scipy.sparse.coo_array((A.data.astype(dtype), A.coords), shape=A.shape)
    A = scipy.sparse.csr_array(A)
    if A.nnz == 0:
        A = scipy.sparse.csr_array(([0.0], ([0], [0])), shape=A.shape)
    A.check_format()  # The native kernels would read out of bounds.
    positions = np.arange(A.nnz, dtype=np.int32)
    patterns = _host_patterns(A.indptr, A.indices, positions, A.shape)
    return Sparse(to_device(A.data.astype(dtype, copy=False), "`A`"), *patterns)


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
    # SciPy's counting sort is many times faster than XLA's sort. With entry i placed at
    # (i, rows[i]), `tocsc` groups the entries by row.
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
