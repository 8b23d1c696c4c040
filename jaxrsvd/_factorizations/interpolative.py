"""Interpolative decompositions: a few columns or rows, and bounded combinations of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Inexact, Int

from jaxrsvd._factorizations.arguments import a_key, a_matrix, a_rank
from jaxrsvd._factorizations.driver import driver
from jaxrsvd._factorizations.skeleton import interpolate, interpolate_panel
from jaxrsvd._finders.base import Finder, choose_finder, project
from jaxrsvd._finders.default import default_sampler
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.products import adjoint, inner, matmul
from jaxrsvd._linalg.scaling import equilibrate, magnitude
from jaxrsvd._linalg.triangular import live_columns, live_solve
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.convert import MatrixLike, as_operator
from jaxrsvd._operators.low_rank import LowRank


@serializable
class ColumnID(NamedTuple):
    """A ≈ `A[:, columns] @ X`.

    Attributes:
        columns: Distinct indices, of shape (..., rank).
        X: Of shape (..., rank, n). No entry exceeds 2 in magnitude, and `X[:, columns]`
            is the identity.
    """

    columns: Int[Array, "... k"]
    X: Inexact[Array, "... k n"]

    def as_operator(self, A: MatrixLike) -> LowRank:
        """Return the approximation of `A` without forming it."""
        A = _with_shape(A, None, self.X.shape[-1])
        return LowRank(_columns(A, self.columns), self.X)


@serializable
class RowID(NamedTuple):
    """A ≈ `X @ A[rows]`.

    Attributes:
        rows: Distinct indices, of shape (..., rank).
        X: Of shape (..., m, rank). No entry exceeds 2 in magnitude, and `X[rows]` is the
            identity.
    """

    rows: Int[Array, "... k"]
    X: Inexact[Array, "... m k"]

    def as_operator(self, A: MatrixLike) -> LowRank:
        """Return the approximation of `A` without forming it."""
        A = _with_shape(A, self.X.shape[-2], None)
        return LowRank(self.X, adjoint(_columns(A.H, self.rows)))


@serializable
class TwoSidedID(NamedTuple):
    """A ≈ `left @ A[rows][:, columns] @ right`.

    Attributes:
        rows: Distinct indices, of shape (..., rank).
        columns: Likewise.
        left: Of shape (..., m, rank), bounded like the `X` of a `RowID`.
        right: Of shape (..., rank, n), bounded like the `X` of a `ColumnID`.
    """

    rows: Int[Array, "... k"]
    columns: Int[Array, "... k"]
    left: Inexact[Array, "... m k"]
    right: Inexact[Array, "... k n"]

    def as_operator(self, A: MatrixLike) -> LowRank:
        """Return the approximation of `A` without forming it."""
        C = _columns(
            _with_shape(A, self.left.shape[-2], self.right.shape[-1]), self.columns
        )
        core = jnp.take_along_axis(C, self.rows[..., None], axis=-2)
        return LowRank(matmul(self.left, core), self.right)


@serializable
class CUR(NamedTuple):
    """A ≈ `A[:, columns] @ U @ A[rows]`.

    Attributes:
        columns: Distinct indices, of shape (..., rank).
        U: Of shape (..., rank, rank).
        rows: Distinct indices, of shape (..., rank).
    """

    columns: Int[Array, "... k"]
    U: Inexact[Array, "... k k"]
    rows: Int[Array, "... k"]

    def as_operator(self, A: MatrixLike) -> LowRank:
        """Return the approximation of `A` without forming it."""
        A = as_operator(A)
        left = matmul(_columns(A, self.columns), self.U)
        return LowRank(left, adjoint(_columns(A.H, self.rows)))


@driver(key=a_key, A=a_matrix, rank=a_rank)
def column_id(
    key: Array, A: MatrixLike, rank: int, *, finder: Finder | None = None
) -> ColumnID:
    """Express `A` through `rank` of its own columns.

    The columns are picked from a sketch of `A`, and `X` is then their least-squares fit to
    `A` itself. That costs one more product, and one for each swap that the bound on `X`
    calls for, which is seldom any. Columns beyond the numerical rank get zero weights.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., m, n).
        rank: The number of columns, from 1 to min(m, n).
        finder: The method of Stage A. By default, one subspace iteration.

    Returns:
        `columns` and `X`, with A ≈ `A[:, columns] @ X`.

    Examples:
        >>> columns, X = jaxrsvd.column_id(key, jnp.array([[1, 4, 2], [2, 8, 4]]), 1)
        >>> print(columns, X)
        [1] [[0.25 1.   0.5 ]]
    """
    finder = choose_finder(finder, default_sampler(rank))
    _, Z = project(finder, key, jax.lax.stop_gradient(A), rank)
    return ColumnID(*interpolate(A, adjoint(Z), rank))


@driver(key=a_key, A=a_matrix, rank=a_rank)
def row_id(
    key: Array, A: MatrixLike, rank: int, *, finder: Finder | None = None
) -> RowID:
    """Express `A` through `rank` of its own rows, as `column_id` does through columns.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., m, n).
        rank: The number of rows, from 1 to min(m, n).
        finder: The method of Stage A. By default, one subspace iteration.

    Returns:
        `rows` and `X`, with A ≈ `X @ A[rows]`.

    Examples:
        >>> rows, X = jaxrsvd.row_id(key, jnp.array([[1, 4, 2], [2, 8, 4]]), 1)
        >>> print(rows, X[:, 0])
        [1] [0.5 1. ]
    """
    rows, X = column_id(key, A.H, rank, finder=finder)
    return RowID(rows, adjoint(X))


@driver(key=a_key, A=a_matrix, rank=a_rank)
def two_sided_id(
    key: Array, A: MatrixLike, rank: int, *, finder: Finder | None = None
) -> TwoSidedID:
    """Express `A` through a square submatrix, with the error of `column_id`.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., m, n).
        rank: The size of the submatrix, from 1 to min(m, n).
        finder: The method of Stage A. By default, one subspace iteration.

    Returns:
        `rows`, `columns`, `left` and `right`: A ≈ `left @ A[rows][:, columns] @ right`.

    Examples:
        >>> result = jaxrsvd.two_sided_id(key, jnp.array([[1, 4, 2], [2, 8, 4]]), 1)
        >>> print(result.rows, result.columns)
        [1] [1]
    """
    columns, right = column_id(key, A, rank, finder=finder)
    # Scaling the columns does not change their row interpolation.
    C = equilibrate(A._entries(columns=columns))
    rows, left = interpolate_panel(adjoint(C), rank)
    return TwoSidedID(rows, columns, adjoint(left), right)


@driver(key=a_key, A=a_matrix, rank=a_rank)
def cur(key: Array, A: MatrixLike, rank: int, *, finder: Finder | None = None) -> CUR:
    """Express `A` through `rank` of its columns and as many of its rows.

    `U` grows as 1/σ, and rounding in the product of the three factors grows with it. So
    rows that add less than about √eps of the norm get no weight, and the error does not
    fall below that level. `two_sided_id` has no such floor.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., m, n).
        rank: The number of columns and of rows, from 1 to min(m, n).
        finder: The method of Stage A. By default, one subspace iteration.

    Returns:
        `columns`, `U` and `rows`, with A ≈ `A[:, columns] @ U @ A[rows]`. They are the
        indices of `two_sided_id`, and `U` is the least-squares fit.

    Examples:
        >>> print(*jaxrsvd.cur(key, jnp.array([[1, 4, 2], [2, 8, 4]]), 1))
        [1] [[0.125]] [1]
    """
    rows, columns, _, X = two_sided_id(key, A, rank, finder=finder)
    W, R = orthonormalize(adjoint(A._entries(rows=rows)))
    live = live_columns(R, magnitude(R), level=epsilon(R.dtype) ** 0.5 / 8)
    return CUR(columns, adjoint(live_solve(R, inner(W, adjoint(X)), live)), rows)


def _with_shape(A: MatrixLike, m: int | None, n: int | None) -> Operator:
    A = as_operator(A)
    if m not in (None, A.shape[0]) or n not in (None, A.shape[1]):
        raise ValueError(
            f"`A` must be the matrix that was factored, of shape ({m or 'm'}, "
            f"{n or 'n'}), but has shape {A.shape}."
        )
    return A


def _columns(A: Operator, indices: Array) -> Array:
    """Return `A[:, indices]`, mapped over the batch axes of either argument."""
    if indices.ndim == 1 and not A.batch_shape:
        return A._entries(columns=indices)
    axes = (0 if A.batch_shape else None, 0 if indices.ndim > 1 else None)
    return jax.vmap(_columns, axes)(A, indices)
