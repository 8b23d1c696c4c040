"""A dense array as an operator."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd._jax.batching import is_sharded
from jaxrsvd._jax.control import any_in_batch, vary, varying_axes
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.rules import differentiate_as
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._linalg.moments import Moments, column_moments
from jaxrsvd._linalg.products import adjoint
from jaxrsvd._operators.algebra import Wrapper
from jaxrsvd._operators.base import Operator, pytree, static
from jaxrsvd._operators.capabilities import Cost, Transform
from jaxrsvd._operators.dense_products import multiply, multiply_by_blocks
from jaxrsvd._operators.rows import Rows, masked
from jaxrsvd._operators.two_sided import two_sided_product
from jaxrsvd._target.choice import target

# A sketch's fast transform, such as an FFT, holds about this many copies of its block.
TRANSFORM_COPIES = 4


@serializable
@pytree
class Dense(Operator):
    """An array in its stored type, which is never copied, cast or transposed whole."""

    array: Array
    precision: lax.Precision = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[-2], self.array.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.array.dtype)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.array.shape[:-2]

    def matmat(self, X: Array) -> Array:
        return multiply(self.array, X, False, self.precision)

    def rmatmat(self, Y: Array) -> Array:
        Y = target().batched_like(Y, self.array)
        return multiply(self.array, Y.conj(), True, self.precision).conj()

    def to_dense(self) -> Array:
        return self.array.astype(self.dtype)

    def _cost(self) -> Cost:
        return Cost(column=self.shape[0] * self.shape[1], dense=True)

    def _entries(
        self, rows: Array | None = None, columns: Array | None = None
    ) -> Array:
        if is_sharded(self.array):  # Indexing would gather it.
            return super()._entries(rows, columns)
        if rows is None or columns is None:
            part = self.array[:, columns] if rows is None else self.array[rows]
        else:
            part = self.array[rows[:, None], columns[None]]
        return part.astype(self.dtype)

    def _diagonal(self) -> Array:
        return jnp.diagonal(self.array).astype(self.dtype)

    def _moments(self, weights: Array, axis: int = 0) -> Moments:
        return _moments(self.array, jnp.zeros((1, 1), self.dtype), None, weights, axis)

    def _shifted(
        self, row: Array, kept: Array | None, axis: int = 0
    ) -> tuple[Operator, Array] | None:
        is_plain = (row == 0).all() & (kept is None or kept.all())
        return None if axis else (ShiftedDense(self, row, kept, is_plain), row)

    def _transform_rows(self, transform: Transform, axis: int = 0) -> Array | None:
        if self.batch_shape or is_sharded(self.array):
            return None

        def read(block: Array) -> Array:
            return (adjoint(block) if axis else block).astype(self.dtype)

        A = lax.stop_gradient(self.array)
        return Rows.of(A, read, axis, TRANSFORM_COPIES).map(transform)

    def _both_products(self, X: Array, Y: Array) -> tuple[Array, Array]:
        if self.batch_shape or not X.dtype == Y.dtype == self.array.dtype:
            return super()._both_products(X, Y)
        right, left = two_sided_product(self.array, X, Y.conj(), self.precision)
        return right, left.conj()


@serializable
@pytree
class ExactDense(Dense):
    """A `Dense` whose user asked for "highest", which rules out cheaper products."""


@pytree
class ShiftedDense(Wrapper):
    """A `Dense` with a constant row subtracted from each of its rows as they are read.

    Rows that are not `kept` become zero. Shifting copies each block. `is_plain` says that
    the row is zero and all rows are kept, so that a product can use the array directly.
    """

    operator: Dense
    row: Array
    kept: Array | None
    is_plain: Array

    @property
    def dtype(self) -> np.dtype:
        return self.row.dtype

    def matmat(self, X: Array) -> Array:
        return self._multiply(X, False)

    def rmatmat(self, Y: Array) -> Array:
        Y = target().batched_like(Y, self.operator.array)
        return self._multiply(Y.conj(), True).conj()

    def to_dense(self) -> Array:
        return masked(self.operator.array.astype(self.dtype) - self.row, self.kept)

    def _moments(self, weights: Array, axis: int = 0) -> Moments | None:
        A = self.operator.array
        return None if axis else _moments(A, self.row, self.kept, weights, 0)

    def _both_products(self, X: Array, Y: Array) -> tuple[Array, Array]:
        # Only gradients call this. They treat `row` as a constant.
        return Dense(self.to_dense(), self.operator.precision)._both_products(X, Y)

    def _multiply(self, X: Array, transpose: bool) -> Array:
        precision = self.operator.precision

        def whole(A: ShiftedDense, X: Array) -> Array:
            return multiply(A.to_dense().astype(X.dtype), X, transpose, precision)

        def without_a_copy(A: ShiftedDense, X: Array) -> Array:
            array, row = A.operator.array, A.row.astype(X.dtype)
            X = vary(X, varying_axes(A))
            return lax.cond(
                any_in_batch(~A.is_plain),
                lambda: multiply_by_blocks(array, X, transpose, precision, row, A.kept),
                lambda: multiply(array, X, transpose, precision),
            )

        return differentiate_as(whole, without_a_copy, self, X)


def _moments(
    A: Array, row: Array, kept: Array | None, weights: Array, axis: int
) -> Moments:
    """Return the moments of the columns of A, or of its adjoint, minus `row`."""

    def read(block: Array, row: Array) -> Array:
        return (adjoint(block) if axis else block).astype(row.dtype) - row

    def whole(A: Array, row: Array, kept: Array | None, weights: Array) -> Moments:
        return column_moments(masked(read(A, row), kept), weights)

    def by_blocks(A: Array, row: Array, kept: Array | None, weights: Array) -> Moments:
        rows = Rows.of(A, lambda block: read(block, row), axis)
        return rows.only(kept).moments(weights)

    # With complex entries XLA would not fuse: it stores the deviations, as large as A.
    is_fused = target().fuses_reductions and not jnp.iscomplexobj(A)
    if is_fused or A.size <= target().small_array:
        return whole(A, row, kept, weights)
    return differentiate_as(whole, by_blocks, A, row, kept, weights)
