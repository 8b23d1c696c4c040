"""Subtract the mean row from an operator, without a copy and without cancelling."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._linalg.products import adjoint
from jaxrsvd._linalg.scaling import reciprocal, scale, squared
from jaxrsvd._operators.algebra import Wrapper
from jaxrsvd._operators.base import Operator, pytree, static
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
        return Centring(
            Centred(X, False), jnp.zeros_like(rest), rest, _norm_about(X, rest)
        )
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


def shift_entries(X: Operator, row: Array) -> tuple[Operator, Array]:
    """Subtract from the entries as much of `row` as can be, and return that constant."""
    row = lax.stop_gradient(row)
    return X._shifted(row) or (X, jnp.zeros_like(row))


def minus_row(X: Operator, row: Array) -> Operator:
    """Subtract `row` from each row of `X`, after each product."""
    return X - LowRank(jnp.ones((X.shape[0], 1), row.dtype), row)


def _mean_row(X: Operator) -> Array:
    return adjoint(X.rmatmat(jnp.full((X.shape[0], 1), 1 / X.shape[0], X.dtype)))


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
    return norm * jnp.where(share > 0, jnp.sqrt(jnp.where(share > 0, share, 1)), 0)
