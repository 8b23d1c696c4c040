"""A matrix from `open_matrix` (a stored matrix) that is centred as it is read."""

import abc
import functools
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.rules import differentiate_as
from jaxrsvd._linalg.products import adjoint
from jaxrsvd._operators.algebra import Diagonal, Wrapper
from jaxrsvd._operators.base import Operator, pytree
from jaxrsvd._operators.host.hosted import Hosted
from jaxrsvd._operators.low_rank import LowRank


@pytree
class Shifted(Wrapper):
    """A stored matrix minus a row or a column, with zeros where `kept` is false."""

    operator: Hosted
    shift: Array
    kept: Array | None

    @classmethod
    def of(cls, A: Hosted, row: Array, kept: Array | None, axis: int) -> Self:
        """Take the arguments of `_shifted`, and transpose them to match the stored rows."""
        if not axis:
            return cls(A, row, kept)
        return cls(A, adjoint(row), None if kept is None else kept.T)

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.operator.dtype, self.shift.dtype)

    @abc.abstractmethod
    def multiply(self, X: Array, adjoint: bool) -> Array:
        """Multiply in one pass that shifts the entries. It need not be differentiable."""

    def matmat(self, X: Array) -> Array:
        fast = functools.partial(type(self).multiply, adjoint=False)
        return differentiate_as(lambda A, X: A._lazy().matmat(X), fast, self, X)

    def rmatmat(self, Y: Array) -> Array:
        fast = functools.partial(type(self).multiply, adjoint=True)
        return differentiate_as(lambda A, Y: A._lazy().rmatmat(Y), fast, self, Y)

    def _lazy(self) -> Operator:
        """Return the same matrix as a differentiable sum, shifted after each product."""
        (m, n), ones = self.shape, functools.partial(jnp.ones, dtype=self.shift.dtype)
        if by_rows := self.shift.shape == (1, n):
            shifted = self.operator - LowRank(ones((m, 1)), self.shift)
        else:
            shifted = self.operator - LowRank(self.shift, ones((1, n)))
        if self.kept is None:
            return shifted
        mask = Diagonal(self.kept.reshape(-1, 1).astype(self.shift.real.dtype))
        return mask @ shifted if by_rows else shifted @ mask
