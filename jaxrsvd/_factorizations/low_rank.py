"""A pair of thin factors, and conversions from any pair (section 3.3.3 of Halko et al.)."""

from typing import Literal, Unpack, overload

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Inexact

from jaxrsvd._checks import check_rank
from jaxrsvd._derivatives.gauge import smooth_factors
from jaxrsvd._factorizations.arguments import (
    ITERATION,
    a_key,
    a_matrix,
    a_panel,
    a_rank,
    a_tolerance,
    optional,
)
from jaxrsvd._factorizations.basis import Options, find_basis
from jaxrsvd._factorizations.driver import driver
from jaxrsvd._factorizations.interpolative import ColumnID
from jaxrsvd._factorizations.qr import QR, projected_qr
from jaxrsvd._factorizations.skeleton import interpolate
from jaxrsvd._factorizations.svd import SVD, projected_svd
from jaxrsvd._finders.base import Finder
from jaxrsvd._finders.rayleigh_ritz import rayleigh_ritz
from jaxrsvd._finders.start import Start
from jaxrsvd._jax.dtypes import real_dtype
from jaxrsvd._jax.rules import differentiate_as
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.products import adjoint, identity, matmul
from jaxrsvd._linalg.scaling import magnitude, scale, unscale
from jaxrsvd._linalg.triangular import triangular_inverse
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.convert import MatrixLike
from jaxrsvd._operators.low_rank import LowRank
from jaxrsvd._solver.info import Info

Left = Inexact[Array, "... m l"]
Right = Inexact[Array, "... l n"]
# Rounding raises a zero singular value to less than this many eps of the largest.
ROUNDINGS = 8


@overload
def low_rank(
    key: Array,
    A: MatrixLike,
    rank: int,
    *,
    full_output: Literal[False] = False,
    **options: Unpack[Options],
) -> LowRank: ...
@overload
def low_rank(
    key: Array,
    A: MatrixLike,
    rank: int,
    *,
    full_output: Literal[True],
    **options: Unpack[Options],
) -> tuple[LowRank, Info]: ...
@driver(key=a_key, A=a_matrix, rank=a_rank, **ITERATION)
def low_rank(
    key: Array,
    A: MatrixLike,
    rank: int,
    *,
    finder: Finder | None = None,
    rtol: ArrayLike | None = None,
    max_steps: ArrayLike = 500,
    start: LowRank | None = None,
    full_output: bool = False,
) -> LowRank | tuple[LowRank, Info]:
    """Return the truncated SVD of `A` as a product of two thin factors.

    The factors depend smoothly on `A` even where singular values tie, which single
    singular vectors do not. By default it iterates to `rtol=1e-4`, unless each product
    reads a file or computes a kernel.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., m, n).
        rank: The inner dimension, from 1 to min(m, n).
        finder: A method for fixed work, in place of iterating to a tolerance.
        rtol: The relative accuracy of each singular value, as for `svd`.
        max_steps: The most restarts, as for `svd`.
        start: An earlier result for a nearby matrix, as for `svd`.
        full_output: Return `(result, info)`, as for `svd`.

    Returns:
        An operator with A ≈ `left @ right`. The columns of `left` are orthonormal, a random
        rotation of the leading left singular vectors that mixes those of like values.

    Examples:
        >>> W = jaxrsvd.low_rank(key, jnp.ones((9, 4)), 1)
        >>> print(W.left.shape, W.right.shape, W.to_dense()[0])
        (9, 1) (1, 4) [1. 1. 1. 1.]
    """
    earlier = Start.read(
        start, LowRank, A, left=lambda W: W.left, right=lambda W: adjoint(W.right)
    )
    basis = find_basis(
        key, A, rank, finder, rtol, max_steps, earlier, full_output, is_truncation=True
    )
    left, W = smooth_factors(key, *basis.of_columns())
    right = adjoint(W)
    if rank == A.shape[1] < A.shape[0]:
        left, right = differentiate_as(_as_exact, lambda _, *pair: pair, A, left, right)
    result = LowRank(left, right)
    return result if basis.info is None else (result, basis.info)


@driver(key=a_key, A=a_matrix, rank=a_rank, atol=a_tolerance)
def low_rank_above(
    key: Array, A: MatrixLike, rank: int, atol: ArrayLike, finder: Finder | None
) -> LowRank:
    """Like `low_rank`, but zero singular values up to `atol` before mixing the vectors."""
    floor = lax.stop_gradient(jnp.asarray(atol, real_dtype(A.dtype)))
    basis = find_basis(key, A, rank, finder, floor=floor, is_truncation=True)
    Q, Z = basis.of_columns()
    left, W = smooth_factors(key, Q if basis.of_rows else orthonormalize(Q)[0], Z)
    return LowRank(left, adjoint(W))


@driver(left=a_panel, right=a_panel, rank=optional(a_rank))
def svd_from_factors(left: Left, right: Right, rank: int | None = None) -> SVD:
    """Compute the SVD of `left @ right` without forming it.

    Args:
        left: Any factor, of shape (..., m, l).
        right: Any factor, of shape (..., l, n).
        rank: How many values to keep. By default min(m, l, n), which loses nothing.

    Returns:
        `U`, `S` and `Vh`.

    Examples:
        >>> print(jaxrsvd.svd_from_factors(jnp.ones((9, 1)), jnp.ones((1, 4))).S)
        [6.]
    """
    A, Q, Z, rank = _project(left, right, rank)
    basis = rayleigh_ritz(A, Q, Z, rank=rank)
    return projected_svd(basis.Q, basis.Z, basis.Q.shape[1])


@driver(left=a_panel, right=a_panel, rank=optional(a_rank))
def qr_from_factors(left: Left, right: Right, rank: int | None = None) -> QR:
    """Compute the pivoted QR factorization of `left @ right` without forming it.

    Args:
        left: Any factor, of shape (..., m, l).
        right: Any factor, of shape (..., l, n).
        rank: The rank to truncate to first. By default min(m, l, n), which loses nothing.

    Returns:
        `Q`, `R` and `permutation`.

    Examples:
        >>> print(jaxrsvd.qr_from_factors(jnp.ones((9, 1)), jnp.array([[1, 2]])).R)
        [[6. 3.]]
    """
    A, Q, Z, rank = _project(left, right, rank)
    basis = rayleigh_ritz(A, Q, Z, rank=rank)
    return projected_qr(basis.Q, adjoint(basis.Z))


@driver(left=a_panel, right=a_panel, rank=optional(a_rank))
def column_id_from_factors(
    left: Left, right: Right, rank: int | None = None
) -> ColumnID:
    """Compute the interpolative decomposition of `left @ right` without forming it.

    If the product is within ε of a matrix `A`, the same columns of `A` and the same `X`
    give an error of at most (1 + ‖X‖)ε, at the default rank.

    Args:
        left: Any factor, of shape (..., m, l).
        right: Any factor, of shape (..., l, n).
        rank: The number of columns. By default min(m, l, n), which loses nothing.

    Returns:
        `columns` and `X`.

    Examples:
        >>> print(*jaxrsvd.column_id_from_factors(jnp.ones((9, 1)), jnp.array([[1, 2]])))
        [1] [[0.5 1. ]]
    """
    A, _, Z, rank = _project(left, right, rank)
    return ColumnID(*interpolate(A, adjoint(Z), rank))


def _as_exact(A: Operator, left: Array, right: Array) -> tuple[Array, Array]:
    """Give the full-rank factors of a tall `A` tangents such that d(left right) = dA.

    If `right` is singular, no finite tangent of an orthonormal `left` satisfies that. So
    its singular values are first raised by a few eps of the largest.
    """
    V, R = orthonormalize(lax.stop_gradient(adjoint(right)))
    size, limits = magnitude(R), jnp.finfo(R.dtype)
    floor = jnp.where(size > 0, ROUNDINGS * limits.eps * size, limits.tiny**0.25)
    right += scale(adjoint(V), floor)
    R = unscale(R + scale(identity(len(R), R.dtype), floor), size + floor)
    inverse, dense = matmul(V, adjoint(triangular_inverse(R))), A.to_dense()
    for _ in range(2):  # Newton step k makes the k-th derivative exact.
        residual = unscale(dense - matmul(left, right), size + floor)
        left += matmul(residual - lax.stop_gradient(residual), inverse)
    return left, right


def _project(
    left: Array, right: Array, rank: int | None
) -> tuple[LowRank, Array, Array, int]:
    """Return the product A, a basis Q for its range, AᴴQ, and the rank to keep."""
    if left.shape[1] != len(right):
        raise ValueError(
            f"`left` needs as many columns as `right` has rows, but their shapes are "
            f"{left.shape} and {right.shape}."
        )
    rank = (
        min(*left.shape, *right.shape)
        if rank is None
        else check_rank(rank, right.shape)
    )
    A = LowRank(left, right)
    Q, _ = orthonormalize(left[:, : len(left)].astype(A.dtype))  # Q is at most square.
    return A, Q, A.rmatmat(Q), rank
