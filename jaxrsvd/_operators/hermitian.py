"""Operators that are their own adjoint."""

import math

import jax.numpy as jnp
from jax import Array

from jaxrsvd._operators.algebra import Wrapper
from jaxrsvd._operators.base import Operator, pytree
from jaxrsvd._operators.capabilities import Cost, Transform


@pytree
class Hermitian(Wrapper):
    """A square operator that is trusted to be Hermitian."""

    @property
    def H(self) -> Operator:
        return self

    def matmat(self, X: Array) -> Array:
        return self.operator.matmat(X)

    def rmatmat(self, Y: Array) -> Array:
        return self.matmat(Y)

    def _transform_rows(self, transform: Transform, axis: int = 0) -> Array | None:
        return self.operator._transform_rows(transform)

    def _both_products(self, X: Array, Y: Array) -> tuple[Array, Array]:
        both = self.matmat(jnp.hstack([X, Y]))
        return both[:, : X.shape[1]], both[:, X.shape[1] :]

    def _cost(self) -> Cost:
        cost = max(self.operator._cost(), self.operator.H._cost())
        # A fused pass needs each part's adjoint. A user's code (column=inf) may lack it.
        return cost._replace(fused=cost.fused and cost.column < math.inf)


def as_hermitian(A: Operator) -> Hermitian:
    """Return `A` as an operator that needs only its forward product."""
    if A.shape[0] != A.shape[1]:
        raise ValueError(
            f"`A` must be Hermitian, and so square, but has shape {A.shape}. For a "
            "general matrix, use an SVD."
        )
    return Hermitian(A)
