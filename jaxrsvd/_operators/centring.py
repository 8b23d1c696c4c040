"""Subtract a row from every row of an operator, without a copy and without cancelling."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._kernels.products import adjoint
from jaxrsvd._operators.base import Adjoint, Operator
from jaxrsvd._operators.dense import Dense, ShiftedDense
from jaxrsvd._operators.entries import take_rows
from jaxrsvd._operators.low_rank import LowRank
from jaxrsvd._operators.sparse import Sparse
from jaxrsvd._operators.stored import AnyStored, subtract


def mean_row(X: Operator) -> Array:
    """Return the mean of the rows, of shape (1, n)."""
    return adjoint(X.rmatmat(jnp.full((X.shape[0], 1), 1 / X.shape[0], X.dtype)))


def shift_entries(X: Operator, row: Array) -> tuple[Operator, Array]:
    """Subtract from the stored entries as much of `row` as can be, and return that part.

    A product with X minus one with the mean cancels when the mean is large beside the
    spread. Subtracting first does not. The part is a constant to derivatives.
    """
    row = lax.stop_gradient(row)
    match X:
        case Dense():
            return ShiftedDense(X, row), row
        case Sparse() if row.dtype == X.dtype:
            return _shift_full_columns(X, row)
    shifted = _minus_row_as_read(X, row)
    return (shifted, row) if shifted else (X, jnp.zeros_like(row))


def shift_near_mean(X: Operator) -> tuple[Operator, Array, Array]:
    """Do `shift_entries` by the mean, and return the rest of the mean too.

    The sum starts from the first row, so the two parts hold more digits than one could.
    """
    first = take_rows(lax.stop_gradient(X), jnp.zeros(1, jnp.int32))
    shifted, origin = shift_entries(X, first)
    offset = mean_row(shifted)
    shifted, shift = shift_entries(X, origin + offset)
    # The barrier keeps XLA from cancelling the rounding that this is meant to catch.
    return shifted, shift, (origin - lax.optimization_barrier(shift)) + offset


def minus_row(X: Operator, row: Array) -> Operator:
    """Subtract `row` from each row of `X`, lazily."""
    ones = jnp.ones((X.shape[0], 1), row.dtype)
    return _minus_row_as_read(X, row) or X - LowRank(ones, row)


def _minus_row_as_read(X: Operator, row: Array) -> Operator | None:
    """Subtract within the passes over a stored matrix, which then stay fused."""
    if isinstance(X, AnyStored):
        return subtract(X, row)
    if isinstance(X, Adjoint) and isinstance(X.operator, AnyStored):
        return subtract(X.operator, adjoint(row)).H
    return None


def _shift_full_columns(X: Sparse, row: Array) -> tuple[Operator, Array]:
    """A column with a zero in it has a spread of at least its mean over √m."""
    (m, n), (values, first) = X.shape, X.merged()
    columns, positions = X.by_columns.rows, X.by_columns.positions
    counts = jnp.zeros(n, jnp.int32).at[columns].add(first.astype(jnp.int32))
    row = jnp.where(counts[None] == m, row, 0)
    values = jnp.where(first, values - row[0, columns], 0)
    values = jnp.zeros_like(values).at[positions].add(values)
    return Sparse(values, X.by_rows, X.by_columns), row
