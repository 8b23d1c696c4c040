"""The pivoted QR factorization."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Inexact, Int

from jaxrsvd._factorizations.arguments import a_key, a_matrix, a_rank
from jaxrsvd._factorizations.basis import find_basis
from jaxrsvd._factorizations.driver import driver
from jaxrsvd._finders.base import Finder
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.pivoting import complete_permutation, pivot_columns
from jaxrsvd._linalg.products import adjoint, inner, matmul
from jaxrsvd._operators.convert import MatrixLike
from jaxrsvd._operators.low_rank import LowRank


@serializable
class QR(NamedTuple):
    """A truncated, pivoted QR factorization, `A[:, permutation]` ≈ `Q @ R`.

    Attributes:
        Q: Orthonormal columns, of shape (..., m, rank).
        R: Upper triangular, of shape (..., rank, n). Its diagonal is real, non-negative
            and descends, except among columns whose norms are within 0.1% of each other.
        permutation: The pivots, then the other columns in ascending order.
    """

    Q: Inexact[Array, "... m k"]
    R: Inexact[Array, "... k n"]
    permutation: Int[Array, "... n"]

    def as_operator(self) -> LowRank:
        """Return the approximation, with its columns in their original order."""
        order = jnp.argsort(self.permutation)[..., None, :]
        return LowRank(self.Q, jnp.take_along_axis(self.R, order, axis=-1))


@driver(key=a_key, A=a_matrix, rank=a_rank)
def qr(key: Array, A: MatrixLike, rank: int, *, finder: Finder | None = None) -> QR:
    """Compute a pivoted QR factorization of the best rank-`rank` approximation found.

    Its error is near the least for the rank, and so less than that of pivoted QR stopped
    early. In return the pivot columns are reproduced to that error, not exactly:
    `column_id` keeps them as they are.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., m, n).
        rank: The number of columns of `Q`, from 1 to min(m, n).
        finder: The method of Stage A. By default the fixed work of `svd`.

    Returns:
        `Q`, `R` and `permutation`, with `A[:, permutation]` ≈ `Q @ R`.

    Examples:
        >>> Q, R, permutation = jaxrsvd.qr(key, jnp.array([[3, 6], [4, 8]]), 1)
        >>> print(Q[:, 0], R, permutation)
        [0.6 0.8] [[10.  5.]] [1 0]
    """
    Q, Z = find_basis(key, A, rank, finder, may_converge=False).of_columns()
    return projected_qr(Q, adjoint(Z))


def projected_qr(Q: Array, B: Array) -> QR:
    """Return the pivoted QR factorization of QB, for orthonormal columns `Q`."""
    rank, n = B.shape
    permutation = complete_permutation(pivot_columns(B, rank), n)
    rotation, triangle = orthonormalize(B[:, permutation[:rank]])
    R = jnp.hstack([triangle, inner(rotation, B[:, permutation[rank:]])])
    return QR(matmul(Q, rotation), R, permutation)
