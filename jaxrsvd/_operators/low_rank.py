"""A product of two thin factors."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._jax.transfer import snapshot
from jaxrsvd._linalg.products import adjoint, matmul
from jaxrsvd._operators.base import Operator, pytree
from jaxrsvd._operators.capabilities import Cost


@serializable
@pytree
class LowRank(Operator):
    """The matrix `left @ right`, kept as its factors.

    It is a pytree of the two factors, so it can stand for a weight matrix in a model:
    `x @ W` works with any leading axes in `x`, and optimizers update the factors.

    Attributes:
        left: Of shape (..., m, rank).
        right: Of shape (..., rank, n).

    Examples:
        >>> W = jaxrsvd.LowRank(jnp.ones((3, 1)), jnp.ones((1, 2)))
        >>> print(jnp.ones(3) @ W)
        [3. 3.]
    """

    left: Array
    right: Array

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.left.shape[-2], self.right.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        """The floating type of its products."""
        return working_dtype(self.left.dtype, self.right.dtype)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the factors."""
        return self.left.shape[:-2]

    @property
    def rank(self) -> int:
        """The inner dimension of the factors."""
        return self.left.shape[-1]

    def astype(self, dtype: DTypeLike) -> Self:
        """Return the same matrix with both factors in another type."""
        left, right = self.left.astype(dtype), self.right.astype(dtype)
        return dataclasses.replace(self, left=left, right=right)

    def matmat(self, X: Array) -> Array:
        """Return A X for a block of columns."""
        left, right = self._factors(X.dtype)
        return matmul(left, matmul(right, X))

    def rmatmat(self, Y: Array) -> Array:
        """Return AᴴY for a block of columns."""
        left, right = self._factors(Y.dtype)
        # For `x @ W` these transposes cancel. Transposing the factors would copy them.
        return adjoint(matmul(adjoint(Y), left, right))

    def to_dense(self) -> Array:
        """Return the entries as an array."""
        return matmul(*self._factors(self.dtype))

    def as_operator(self) -> "LowRank":
        """Return `self`, to match the `as_operator` method of factorization results."""
        return self

    def __repr__(self) -> str:
        if all(getattr(part, "ndim", 0) >= 2 for part in (self.left, self.right)):
            return super().__repr__()
        # An optimizer's state may hold anything in the places of the factors.
        return f"{type(self).__name__}(left={self.left!r}, right={self.right!r})"

    def _cost(self) -> Cost:
        return Cost(column=sum(self.shape) * self.left.shape[-1])

    def _factors(self, dtype: np.dtype) -> tuple[Array, Array]:
        left, right = snapshot((self.left, self.right))
        return jnp.asarray(left, dtype), jnp.asarray(right, dtype)
