"""The residuals of Ritz pairs, and estimates of their rounding errors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._linalg.eigh import relative_unit
from jaxrsvd._linalg.products import column_dots, diagonal, inner, matmul
from jaxrsvd._linalg.scaling import scale, squared
from jaxrsvd._solver.info import allowed_errors
from jaxrsvd._solver.problems import KrylovBasis, Problem


class Residuals(NamedTuple):
    """The residuals of the first Ritz pairs, in units of the largest eigenvalue.

    Attributes:
        R: The residuals, as columns.
        norms: Their norms, in the problem's inner product.
        noise: The norms that rounding alone might give them.
    """

    R: Array
    norms: Array
    noise: Array


class RitzValues(NamedTuple):
    """The input of the stopping test, in terms of the values that `rtol` refers to.

    Attributes:
        values: All the Ritz values, most wanted first.
        residuals: The norms of the first residuals, in units of the largest value.
        noise: The norms that rounding alone might give them.
        is_cancelled: Whether cancellation has cost a wanted value too many digits.
    """

    values: Array
    residuals: Array
    noise: Array
    is_cancelled: Array


def measure(
    problem: Problem, basis: KrylovBasis, eigenvalues: Array, V: Array, count: int
) -> Residuals:
    """Return the residuals of the first `count` Ritz vectors QV."""
    Q, unit = basis.Q.panel, relative_unit(eigenvalues)
    # W is the matrix times Q, so these are the matrix times the Ritz vectors.
    images = matmul(basis.W.panel, scale(V[:, :count], unit))
    inside = inner(Q, images)
    outside = images - problem.metric(matmul(Q, inside))
    R = problem.inverse_metric(outside)
    # In exact arithmetic, an image has no component along the other Ritz vectors. So those
    # components sample the rounding error, and scaled to all rows they estimate its norm.
    others = V[:, count:]
    leaks = squared(inner(others, inside)).sum(axis=0)
    noise = 2 * jnp.sqrt(leaks * len(Q) / others.shape[1])
    return Residuals(R, jnp.sqrt(jnp.abs(column_dots(outside, R))), noise)


def ritz_values(
    problem: Problem,
    T: Array,
    eigenvalues: Array,
    V: Array,
    residuals: Residuals,
    rank: int,
    rtol: Array,
) -> RitzValues:
    """Package the Ritz values of T and their residuals, unsquared if `is_squared`."""
    values, (_, norms, noise) = problem.values(eigenvalues), residuals
    if not problem.is_squared:
        return RitzValues(values, norms, noise, jnp.bool_(False))

    unit, eps = relative_unit(eigenvalues), epsilon(T.dtype)
    sizes = jnp.sqrt(jnp.maximum(eigenvalues[: len(norms)] * unit, eps**2))
    # A Ritz vector's image combines the images of the basis, and inherits their rounding.
    # The image of a column q has an error of about eps (‖AAᴴq‖ + √share ‖Aᴴq‖), where
    # share = columns / rows of the basis. The two norms come from the column of T for q.
    T, share = scale(T, unit), len(T) / len(residuals.R)
    variances = squared(T).sum(axis=0) + share * jnp.abs(diagonal(T))
    rounding = eps * jnp.sqrt(matmul(variances[None], squared(V[:, :rank]))[0])
    allowed = allowed_errors(sizes[:rank], rtol)
    # `rounding` is an error in σ². An error δ in σ changes σ² by about δ (σ + δ).
    is_cancelled = jnp.any(rounding > allowed * (sizes[:rank] + allowed))
    # These are the residuals of the vectors (u, v)/√2 for the matrix [[0, A], [Aᴴ, 0]].
    return RitzValues(values, norms / (2**0.5 * sizes), noise / sizes, is_cancelled)
