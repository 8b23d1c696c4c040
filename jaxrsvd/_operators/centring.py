"""Subtract the mean row from an operator, without a copy and without cancelling."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon, real_dtype
from jaxrsvd._jax.rules import differentiate_as
from jaxrsvd._linalg.products import adjoint
from jaxrsvd._linalg.scaling import euclidean_norm, reciprocal, root, scale, squared
from jaxrsvd._operators.algebra import Diagonal, Wrapper
from jaxrsvd._operators.base import Operator, pytree, static
from jaxrsvd._operators.capabilities import measured_columns
from jaxrsvd._operators.low_rank import LowRank


class Centring(NamedTuple):
    """Data minus their mean, which is `shift + rest`.

    Attributes:
        operator: The centred data.
        shift: The part of the mean that is subtracted from the entries, of shape (1, n).
        rest: The part that is subtracted afterwards, and so may cancel.
        norm: The Frobenius norm of the centred data, if their entries are at hand.
    """

    operator: Operator
    shift: Array
    rest: Array
    norm: Array | None


@pytree
class Centred(Wrapper):
    """An operator followed by the projector that removes the mean of each column.

    Attributes:
        is_shifted: Whether its entries have lost most of that mean already.
    """

    is_shifted: bool = static()

    def matmat(self, X: Array) -> Array:
        return _without_mean(self.operator.matmat(X))

    def rmatmat(self, Y: Array) -> Array:
        return self.operator.rmatmat(_without_mean(Y))

    def _both_products(self, X: Array, Y: Array) -> tuple[Array, Array]:
        right, left = self.operator._both_products(X, _without_mean(Y))
        return _without_mean(right), left

    def _steered(self, cheap: Array) -> Operator | None:
        inner = self.operator._steered(cheap) if self.is_shifted else None
        return inner and Centred(inner, True)


def centre(X: Operator) -> Centring:
    """Centre the rows of `X`.

    A first sum finds the mean up to its own rounding. A second sums what is left once that
    is subtracted, so the two hold more digits than one could, whatever any row holds.
    """
    rough = _mean_row(lax.stop_gradient(X))
    if (shifting := X._shifted(rough)) is None:
        rest = _mean_row(X)
        is_fused = X._cost().fused or X.H._cost().fused  # Only a sum keeps it so.
        centred = minus_row(X, rest) if is_fused else Centred(X, False)
        return Centring(centred, jnp.zeros_like(rest), rest, _norm_about(X, rest))
    shifted, origin = shifting
    if (
        moments := shifted._mean_and_norm()
    ):  # Passes are costly, and have to stay fused.
        rest, norm = moments
        return Centring(shifted._shifted(rest)[0], origin, rest, _less(norm, rest, X))
    offset = _mean_row(shifted)
    shifted, shift = shift_entries(X, origin + offset)
    # The barrier keeps XLA from cancelling the rounding that this is meant to catch.
    rest = (origin - lax.optimization_barrier(shift)) + offset
    return Centring(Centred(shifted, True), shift, rest, _norm_about(shifted, rest))


def standardize(
    X: Operator, weights: Array | None, divisors: Array | bool
) -> tuple[Centring, Array]:
    """Do `centre` with weighted rows, and divide the columns. Also return the divisors.

    Each row is multiplied by the root of its weight. `rest` is that of the undivided data.

    Args:
        X: The data.
        weights: A column that says how often each row counts, or None for once.
        divisors: A column of them, False for none, or True for the standard deviations. A
            constant column then becomes zero, with a divisor of 1.
    """
    (m, n), real = X.shape, real_dtype(X.dtype)
    counts = jnp.ones((m, 1), real) if weights is None else weights.astype(real)
    total, roots = counts.sum(), root(counts)
    shares = (counts / total).astype(X.dtype)
    shifted, shift = shift_entries(X, adjoint(lax.stop_gradient(X).rmatmat(shares)))
    rest = adjoint(differentiate_as(_same_sum, _sum, shifted, shares))
    norms, operator = shifted._column_norms(roots, rest), minus_row(shifted, rest)
    if weights is not None:
        operator = Diagonal(roots) @ operator

    if divisors is True:
        norms = measured_columns(shifted, roots, rest) if norms is None else norms
        noise = NOISE_LEVEL * epsilon(real) * jnp.abs(rest[0]) * jnp.sqrt(total)
        spreads, varies = norms / jnp.sqrt(freedom(total)), ~(norms <= noise)
        scales, factors = jnp.where(varies, spreads, 1), reciprocal(spreads, varies)
    else:
        scales = jnp.ones(n, real) if divisors is False else divisors[:, 0].astype(real)
        factors = 1 / scales
    if divisors is not False:
        operator = operator @ Diagonal(factors[:, None])
    norm = None if norms is None else euclidean_norm(norms * factors)
    return Centring(operator, shift, rest, norm), scales


def freedom(samples: Array | int) -> Array | int:
    """Return the divisor of a variance: one less than the samples, if they are several."""
    if isinstance(samples, int):
        return max(samples - 1, 1)
    return jnp.where(samples > 1, samples - 1, 1)


def shift_entries(X: Operator, row: Array) -> tuple[Operator, Array]:
    """Subtract from the entries as much of `row` as can be, and return that constant."""
    row = lax.stop_gradient(row)
    return X._shifted(row) or (X, jnp.zeros_like(row))


def minus_row(X: Operator, row: Array) -> Operator:
    """Subtract `row` from each row of `X`, after each product."""
    return X - LowRank(jnp.ones((X.shape[0], 1), row.dtype), row)


def _mean_row(X: Operator) -> Array:
    return adjoint(X.rmatmat(jnp.full((X.shape[0], 1), 1 / X.shape[0], X.dtype)))


def _sum(X: Operator, shares: Array) -> Array:
    return X.rmatmat(shares)


def _same_sum(X: Operator, shares: Array) -> Array:
    """Do `_sum` with the digits of a plain call, on which a constant column depends."""
    moving = _sum(X, shares)
    return _sum(*lax.stop_gradient((X, shares))) + (moving - lax.stop_gradient(moving))


def _without_mean(Y: Array) -> Array:
    return Y - (Y / len(Y)).sum(axis=0, keepdims=True)


def _norm_about(X: Operator, mean: Array) -> Array | None:
    """Return the Frobenius norm of `X` without its mean, if its entries are at hand."""
    if (norm := X._centred_norm(mean)) is not None:
        return norm
    norm = X._frobenius_norm()
    return None if norm is None else _less(norm, mean, X)


def _less(norm: Array, mean: Array, X: Operator) -> Array:
    share = 1 - X.shape[0] * squared(scale(mean, reciprocal(norm))).sum()
    return norm * root(jnp.where(share > 0, share, 0))
