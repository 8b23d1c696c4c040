"""Operators that are their own adjoint."""

import jax.numpy as jnp
from jax import Array

from jaxrsvd._linalg.scaling import scale
from jaxrsvd._operators.algebra import Wrapper
from jaxrsvd._operators.base import Operator, pytree
from jaxrsvd._operators.capabilities import Transform


@pytree
class Hermitian(Wrapper):
    """A square operator, trusted to be Hermitian, minus a multiple of the identity."""

    shift: Array | None = None

    def matmat(self, X: Array) -> Array:
        Y = self.operator.matmat(X)
        return Y if self.shift is None else Y - scale(X, self.shift)

    def rmatmat(self, Y: Array) -> Array:
        return self.matmat(Y)

    def _transform_rows(self, transform: Transform, axis: int = 0) -> Array | None:
        return self.operator._transform_rows(transform) if self.shift is None else None

    def _both_products(self, X: Array, Y: Array) -> tuple[Array, Array]:
        both = self.matmat(jnp.hstack([X, Y]))
        return both[:, : X.shape[1]], both[:, X.shape[1] :]

    def _round_trip(
        self, X: Array, back: Array, offset: Array | None = None, first: int = 0
    ) -> tuple[Array, Array]:
        if not self._fuses_round_trip():
            return super()._round_trip(X, back, offset, first)
        A = self.operator if self.operator._fuses_round_trip() else self.operator.H
        return A._round_trip(X, back, offset, first)

    def _fuses_round_trip(self, axis: int = 0) -> bool:
        return self.shift is None and any(map(self.operator._fuses_round_trip, (0, 1)))

    def _steered(self, cheap: Array) -> Operator | None:
        inner = self.operator._steered(cheap) if self.shift is None else None
        return inner and Hermitian(inner)


def as_hermitian(A: Operator) -> Hermitian:
    """Return `A` as an operator that needs only its forward product."""
    if A.shape[0] != A.shape[1]:
        raise ValueError(
            f"`A` must be Hermitian, and so square, but has shape {A.shape}. For a "
            "general matrix, use an SVD."
        )
    return Hermitian(A)
