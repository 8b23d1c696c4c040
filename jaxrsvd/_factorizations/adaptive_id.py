"""An interpolative decomposition to a tolerance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Inexact, Int

from jaxrsvd._factorizations.adaptive import concrete_rank, leading, tolerances
from jaxrsvd._factorizations.arguments import ADAPTIVE, a_key, a_matrix
from jaxrsvd._factorizations.driver import driver
from jaxrsvd._factorizations.interpolative import ColumnID
from jaxrsvd._factorizations.skeleton import fit, interpolate
from jaxrsvd._factorizations.tolerance import CONFIDENCE, ITERATIONS, ROUNDING, SLACK
from jaxrsvd._finders.base import project
from jaxrsvd._finders.default import default_sampler
from jaxrsvd._jax.control import fori_loop, while_loop
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._jax.randomness import independent
from jaxrsvd._jax.rules import with_derivative_of
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._linalg.eigh import ordered_eigh
from jaxrsvd._linalg.lanczos_bound import lanczos_bound
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.pivoting import pivot_columns
from jaxrsvd._linalg.prefix import first
from jaxrsvd._linalg.products import adjoint, matmul, project_out, select_columns
from jaxrsvd._linalg.scaling import magnitude, nan_unless, scale, unscale
from jaxrsvd._operators.convert import MatrixLike
from jaxrsvd._operators.low_rank import LowRank
from jaxrsvd._sketches.independent import Gaussian


@serializable
class AdaptiveColumnID(NamedTuple):
    """A `ColumnID` padded from its rank to `max_rank`, with zero rows in `X`.

    Attributes:
        columns: Distinct indices, of shape (..., max_rank).
        X: Of shape (..., max_rank, n).
        rank: The number of columns in use, which may be 0.
        error: An upper bound on the spectral norm of A - `A[:, columns] @ X`.
        converged: Whether `error` meets the tolerance.
    """

    columns: Int[Array, "... k"]
    X: Inexact[Array, "... k n"]
    rank: Int[Array, "..."]
    error: Float[Array, "..."]
    converged: Bool[Array, "..."]

    def as_operator(self, A: MatrixLike) -> LowRank:
        """Return the approximation of `A` without forming it."""
        return ColumnID(self.columns, self.X).as_operator(A)

    def trim(self) -> ColumnID:
        """Drop the padding, outside `jit`. A batch keeps its largest rank."""
        rank = concrete_rank(self.rank, self.error)
        return ColumnID(leading(self.columns, rank, -1), leading(self.X, rank, -2))


@driver(key=a_key, A=a_matrix, **ADAPTIVE)
def adaptive_column_id(
    key: Array,
    A: MatrixLike,
    *,
    max_rank: int,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
) -> AdaptiveColumnID:
    """Express `A` through as few of its columns as a spectral tolerance needs.

    The error is bounded as in `adaptive_svd`. But the work is that of `column_id` at
    `max_rank` and a little more, so do not set that far too high.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., m, n).
        max_rank: The size that results are padded to, from 1 to min(m, n).
        rtol: The error allowed, relative to the norm of `A`. It may be traced.
        atol: The error allowed, absolute. Given both, the larger applies.

    Returns:
        `columns` and `X` as from `column_id`, padded, and `rank`, `error` and `converged`.

    Examples:
        >>> A = jnp.diag(0.5 ** jnp.arange(100.0))
        >>> print(jaxrsvd.adaptive_column_id(key, A, max_rank=20, rtol=0.1).trim().columns)
        [0 1 2 3]
    """
    constant, (rtol, atol) = lax.stop_gradient(A), tolerances(A, rtol, atol)
    B = adjoint(project(default_sampler(max_rank), key, constant, max_rank)[1])
    pivots, norm = pivot_columns(B, max_rank), _spectral_norm(B)
    tolerance, rounding = (
        jnp.maximum(atol, rtol * norm),
        ROUNDING * epsilon(B.dtype) * norm,
    )
    probes = Gaussian().draw(independent(key), (A.shape[1], CONFIDENCE), A.dtype)

    def attempt(rank: Array) -> AdaptiveColumnID:
        columns, X = interpolate(constant, B, max_rank, pivots, rank)
        E = constant - ColumnID(columns, X).as_operator(constant)
        goal = tolerance - rounding
        error = rounding + lanczos_bound(E.matmat, E.rmatmat, probes, ITERATIONS, goal)
        return AdaptiveColumnID(columns, X, rank, error, error <= tolerance)

    def widen(state: tuple) -> tuple:
        rank = state[1]  # The state is the last attempt, and the next rank to try.
        return attempt(rank), jnp.minimum(rank + 1 + rank // 8, max_rank)

    def unmet(state: tuple) -> Array:
        return (state[0].error > tolerance) & (state[0].rank < max_rank)

    X, huge = jnp.zeros((max_rank, A.shape[1]), A.dtype), jnp.finfo(norm.dtype).max
    initial = AdaptiveColumnID(
        pivots, X, jnp.int32(-1), huge + 0 * norm, jnp.bool_(False)
    )
    least = _least_rank(B, pivots, tolerance / (1 + SLACK))
    columns, X, rank, error, converged = while_loop(unmet, widen, (initial, least))[0]
    X = with_derivative_of(lambda *args: fit(*args)[0], X, A, columns, rank)
    X = nan_unless(jnp.isfinite(error), X)
    return AdaptiveColumnID(columns, X, jnp.maximum(rank, 0), error, converged)


def _least_rank(B: Array, pivots: Array, tolerance: Array) -> Array:
    """Find by bisection the fewest pivots that fit the sketch B = QᴴA to `tolerance`."""
    Q, _ = orthonormalize(select_columns(B, pivots))

    def bisect(_: Array, bracket: tuple) -> tuple:
        middle = (bracket[0] + bracket[1]) // 2
        residual = project_out(scale(Q, first(middle, len(pivots))), B)
        enough = (_spectral_norm(residual) <= tolerance) | (bracket[0] == bracket[1])
        return jnp.where(enough, bracket[0], middle + 1), jnp.where(
            enough, middle, bracket[1]
        )

    bracket = jnp.int32(0), jnp.int32(len(pivots))
    return fori_loop(len(pivots).bit_length(), bisect, bracket)[1]


def _spectral_norm(B: Array) -> Array:
    size = magnitude(B)
    B = unscale(B, size)
    return size * jnp.sqrt(ordered_eigh(matmul(B, adjoint(B)), "largest")[0][0])
