"""Adjoints, multiples, sums and products of operators, which are never formed."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._linalg.products import adjoint
from jaxrsvd._linalg.scaling import equilibrate, scale
from jaxrsvd._operators.base import Operator, pytree, static
from jaxrsvd._operators.capabilities import Transform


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

    def _prefers_wide_blocks(self) -> bool:
        return self.operator._prefers_wide_blocks()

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

    def _take_columns(self, indices: Array) -> Array:
        return adjoint(self.operator._take_rows(indices))

    def _take_rows(self, indices: Array) -> Array:
        return adjoint(self.operator._take_columns(indices))

    def _frobenius_norm(self) -> Array | None:
        return self.operator._frobenius_norm()

    def _mean_and_norm(self, axis: int = 0) -> tuple[Array, Array] | None:
        return self.operator._mean_and_norm(1 - axis)

    def _shifted(self, row: Array, axis: int = 0) -> tuple[Operator, Array] | None:
        result = self.operator._shifted(row, 1 - axis)
        return result and (result[0].H, result[1])

    def _transform_rows(self, transform: Transform, axis: int = 0) -> Array | None:
        return self.operator._transform_rows(transform, 1 - axis)

    def _both_products(self, X: Array, Y: Array) -> tuple[Array, Array]:
        return self.operator._both_products(Y, X)[::-1]

    def _fuses_round_trip(self, axis: int = 0) -> bool:
        return self.operator._fuses_round_trip(1 - axis)

    def _steered(self, cheap: Array) -> Operator | None:
        return (inner := self.operator._steered(cheap)) and inner.H

    def _layout(self) -> tuple:
        *batch, rows, columns = self.operator._layout()
        return *batch, columns, rows


@serializable
@pytree
class Conjugate(Wrapper):
    """The entrywise conjugate of an operator."""

    def matmat(self, X: Array) -> Array:
        return self.operator.matmat(X.conj()).conj()

    def rmatmat(self, Y: Array) -> Array:
        return self.operator.rmatmat(Y.conj()).conj()


@serializable
@pytree
class Scaled(Wrapper):
    """An operator times a scalar."""

    factor: Array

    @property
    def dtype(self) -> np.dtype:
        return self.factor.dtype

    def matmat(self, X: Array) -> Array:
        return _times(self.operator.matmat(X), self.factor)

    def rmatmat(self, Y: Array) -> Array:
        return _times(self.operator.rmatmat(Y), self.factor.conj())

    def _take_columns(self, indices: Array) -> Array:
        return self.operator._take_columns(indices).astype(self.dtype) * self.factor

    def _submatrix(self, indices: Array) -> Array:
        return self.operator._submatrix(indices).astype(self.dtype) * self.factor

    def _diagonal(self) -> Array:
        return self.operator._diagonal().astype(self.dtype) * self.factor

    def _frobenius_norm(self) -> Array | None:
        norm, factor = self.operator._frobenius_norm(), jnp.abs(self.factor)
        return None if norm is None else factor * norm.astype(factor.dtype)


def _times(X: Array, factor: Array) -> Array:
    return scale(X, factor[..., None] if factor.ndim else factor)


@serializable
@pytree
class ScaledIdentity(Operator):
    """A scalar times the identity."""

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

    def _submatrix(self, indices: Array) -> Array:
        return jnp.where(indices[:, None] == indices[None], self.factor, 0)

    def _diagonal(self) -> Array:
        return jnp.full(self.size, self.factor)


@serializable
@pytree
class Sum(Wrapper):
    """The sum of two operators."""

    other: Operator

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.operator.dtype, self.other.dtype)

    def matmat(self, X: Array) -> Array:
        return self.operator.matmat(X) + self.other.matmat(X)

    def rmatmat(self, Y: Array) -> Array:
        return self.operator.rmatmat(Y) + self.other.rmatmat(Y)

    def _take_columns(self, indices: Array) -> Array:
        return self._add(lambda A: A._take_columns(indices))

    def _submatrix(self, indices: Array) -> Array:
        return self._add(lambda A: A._submatrix(indices))

    def _diagonal(self) -> Array:
        return self._add(lambda A: A._diagonal())

    def _add(self, read: Callable[[Operator], Array]) -> Array:
        return read(self.operator).astype(self.dtype) + read(self.other).astype(
            self.dtype
        )

    def _round_trip(
        self, X: Array, back: Array, offset: Array | None = None, first: int = 0
    ) -> tuple[Array, Array]:
        if not self._fuses_round_trip() or X.dtype != self.dtype:
            return super()._round_trip(X, back, offset, first)
        extra = self.other.matmat(X)
        Y, Z = self.operator._round_trip(
            X, back, extra if offset is None else extra + offset, first
        )
        return Y, Z + self.other.rmatmat(equilibrate(Y[:, first:]))

    def _fuses_round_trip(self, axis: int = 0) -> bool:
        # A sum is how a residual, or any other update of a file, arrives.
        same_kind = np.dtype(self.operator.dtype).kind == self.dtype.kind
        return axis == 0 and same_kind and self.operator._fuses_round_trip()


@serializable
@pytree
class Product(Wrapper):
    """The product of two operators."""

    other: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[0], self.other.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.operator.dtype, self.other.dtype)

    def matmat(self, X: Array) -> Array:
        return self.operator.matmat(self.other.matmat(X))

    def rmatmat(self, Y: Array) -> Array:
        return self.other.rmatmat(self.operator.rmatmat(Y))

    def _layout(self) -> tuple:
        (*batch, rows, _), columns = self.operator._layout(), self.other._layout()[-1]
        return *batch, rows, None if columns == rows else columns
