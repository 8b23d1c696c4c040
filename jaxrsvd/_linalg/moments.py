"""Weighted means and centred norms of columns, with no cancellation at a large mean."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrsvd._linalg.scaling import column_norms, reciprocal, root


class Moments(NamedTuple):
    """For each column x, its weighted mean μ and the root of Σ wᵢ |xᵢ - μ|²."""

    means: Array
    norms: Array


def column_moments(X: Array, weights: Array) -> Moments:
    """Return the moments of an array, given a column with the weight of each row."""
    # `sum` adds pairwise. A matrix product adds in order, and drifts on a constant column.
    means = ((weights * reciprocal(weights.sum())).astype(X.dtype) * X).sum(axis=0)
    return Moments(
        means, column_norms(root(weights).astype(X.dtype) * (X - means[None]))
    )


def pooled(first: Moments, second: Moments, totals: tuple[Array, Array]) -> Moments:
    """Join the moments of two sets of rows, whose weights add up to `totals`."""
    share = totals[1] * reciprocal(totals[0] + totals[1])
    step = second.means - first.means
    between = step * root(totals[0] * share).astype(step.dtype)
    norms = [norm.astype(step.dtype) for norm in (first.norms, second.norms)]
    means = first.means + step * share.astype(step.dtype)
    return Moments(means, column_norms(jnp.stack([*norms, between])))
