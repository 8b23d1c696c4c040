"""Adjoints, multiples, sums and products of operators, which are never formed.

The adjoint of a combination is built as the combination of the adjoints. So the optional
methods of the parts (see `capabilities.py`) serve Aᴴ as well as A.
"""

import abc
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd._jax.dtypes import real_dtype, working_dtype
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._linalg.moments import Moments
from jaxrsvd._linalg.products import adjoint
from jaxrsvd._linalg.scaling import scale
from jaxrsvd._operators.base import Operator, pytree, static
from jaxrsvd._operators.capabilities import Cost, Transform

Read = Callable[[Operator], Array]


@pytree
class Wrapper(Operator):
    """An operator that takes its shapes and type from another."""

    operator: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def dtype(self) -> np.dtype:
        return self.operator.dtype

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.operator.batch_shape

    def _cost(self) -> Cost:
        return self.operator._cost()._replace(fused=False)

    def _layout(self) -> tuple:
        return self.operator._layout()


@serializable
@pytree
class Adjoint(Wrapper):
    """The conjugate transpose of an operator."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[::-1]

    @property
    def H(self) -> Operator:
        return self.operator

    def matmat(self, X: Array) -> Array:
        return self.operator.rmatmat(X)

    def rmatmat(self, Y: Array) -> Array:
        return self.operator.matmat(Y)

    def _entries(
        self, rows: Array | None = None, columns: Array | None = None
    ) -> Array:
        return adjoint(self.operator._entries(columns, rows))

    def _moments(self, weights: Array, axis: int = 0) -> Moments | None:
        return self.operator._moments(weights, 1 - axis)

    def _shifted(
        self, row: Array, kept: Array | None, axis: int = 0
    ) -> tuple[Operator, Array] | None:
        result = self.operator._shifted(row, kept, 1 - axis)
        return result and (result[0].H, result[1])

    def _transform_rows(self, transform: Transform, axis: int = 0) -> Array | None:
        return self.operator._transform_rows(transform, 1 - axis)

    def _both_products(self, X: Array, Y: Array) -> tuple[Array, Array]:
        return self.operator._both_products(Y, X)[::-1]

    def _layout(self) -> tuple:
        *batch, rows, columns = self.operator._layout()
        return *batch, columns, rows


class _Entrywise(Wrapper):
    """An operator whose entry (i, j) depends only on the entries (i, j) of its parts."""

    @abc.abstractmethod
    def _combine(self, read: Read) -> Array:
        """Apply `read`, which extracts entries, to each part, and combine the results."""

    def _entries(
        self, rows: Array | None = None, columns: Array | None = None
    ) -> Array:
        return self._combine(lambda A: A._entries(rows, columns))

    def _diagonal(self) -> Array:
        return self._combine(lambda A: A._diagonal())

    def _cost(self) -> Cost:
        return self.operator._cost()


@serializable
@pytree
class Conjugate(_Entrywise):
    @property
    def H(self) -> Operator:
        return Conjugate(self.operator.H)

    def matmat(self, X: Array) -> Array:
        return self.operator.matmat(X.conj()).conj()

    def rmatmat(self, Y: Array) -> Array:
        return self.operator.rmatmat(Y.conj()).conj()

    def _combine(self, read: Read) -> Array:
        return read(self.operator).conj()


@serializable
@pytree
class Scaled(_Entrywise):
    factor: Array

    @property
    def dtype(self) -> np.dtype:
        return self.factor.dtype

    @property
    def H(self) -> Operator:
        return Scaled(self.operator.H, self.factor.conj())

    def matmat(self, X: Array) -> Array:
        return _times(self.operator.matmat(X), self.factor)

    def rmatmat(self, Y: Array) -> Array:
        return _times(self.operator.rmatmat(Y), self.factor.conj())

    def _combine(self, read: Read) -> Array:
        return read(self.operator).astype(self.dtype) * self.factor

    def _moments(self, weights: Array, axis: int = 0) -> Moments | None:
        real = real_dtype(self.operator.dtype)
        if (moments := self.operator._moments(weights.astype(real), axis)) is None:
            return None
        factor, size = self.factor.conj() if axis else self.factor, jnp.abs(self.factor)
        means, norms = (
            moments.means.astype(self.dtype),
            moments.norms.astype(size.dtype),
        )
        return Moments(factor * means, size * norms)

    def _both_products(self, X: Array, Y: Array) -> tuple[Array, Array]:
        right, left = self.operator._both_products(X, Y)
        return _times(right, self.factor), _times(left, self.factor.conj())


@serializable
@pytree
class Sum(_Entrywise):
    other: Operator

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.operator.dtype, self.other.dtype)

    @property
    def H(self) -> Operator:
        return Sum(self.operator.H, self.other.H)

    def matmat(self, X: Array) -> Array:
        return self.operator.matmat(X) + self.other.matmat(X)

    def rmatmat(self, Y: Array) -> Array:
        return self.operator.rmatmat(Y) + self.other.rmatmat(Y)

    def _combine(self, read: Read) -> Array:
        one, other = read(self.operator), read(self.other)
        return one.astype(self.dtype) + other.astype(self.dtype)

    def _cost(self) -> Cost:
        cheap, dear = sorted((self.other._cost(), self.operator._cost()))
        return dear.plus(cheap)

    def _both_products(self, X: Array, Y: Array) -> tuple[Array, Array]:
        X, Y = (B.astype(working_dtype(self.dtype, B.dtype)) for B in (X, Y))
        one, other = self.operator._both_products(X, Y), self.other._both_products(X, Y)
        return one[0] + other[0], one[1] + other[1]


@serializable
@pytree
class Product(Wrapper):
    """The product `operator @ other`."""

    other: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[0], self.other.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.operator.dtype, self.other.dtype)

    @property
    def H(self) -> Operator:
        return Product(self.other.H, self.operator.H)

    def matmat(self, X: Array) -> Array:
        return self.operator.matmat(self.other.matmat(X))

    def rmatmat(self, Y: Array) -> Array:
        return self.other.rmatmat(self.operator.rmatmat(Y))

    def _cost(self) -> Cost:
        # For A = BC, AᴴA = CᴴBᴴBC, so only the two products with B can share a pass.
        return self.operator._cost().plus(self.other._cost())

    def _layout(self) -> tuple:
        (*batch, rows, _), columns = self.operator._layout(), self.other._layout()[-1]
        return *batch, rows, None if columns == rows else columns


@serializable
@pytree
class ScaledIdentity(Operator):
    factor: Array
    size: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    @property
    def dtype(self) -> np.dtype:
        return self.factor.dtype

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.factor.shape

    def matmat(self, X: Array) -> Array:
        return _times(jnp.broadcast_to(X, self.batch_shape + X.shape[-2:]), self.factor)

    def rmatmat(self, Y: Array) -> Array:
        return self.matmat(Y.conj()).conj()

    def _cost(self) -> Cost:
        return Cost(column=self.size)

    def _entries(
        self, rows: Array | None = None, columns: Array | None = None
    ) -> Array:
        if rows is None or columns is None:
            return super()._entries(rows, columns)
        return jnp.where(rows[:, None] == columns[None], self.factor, 0)

    def _diagonal(self) -> Array:
        return jnp.full(self.size, self.factor)


@pytree
class Diagonal(Operator):
    """A diagonal matrix, whose real entries are given as a column."""

    entries: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entries), len(self.entries)

    @property
    def dtype(self) -> np.dtype:
        return self.entries.dtype

    def matmat(self, X: Array) -> Array:
        return self.entries.astype(X.dtype) * X

    def rmatmat(self, Y: Array) -> Array:
        return self.matmat(Y)

    def _cost(self) -> Cost:
        return Cost(column=len(self.entries))


def _times(X: Array, factor: Array) -> Array:
    return scale(X, factor[..., None] if factor.ndim else factor)
