"""A dense array as an operator."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd._jax.batching import is_sharded
from jaxrsvd._jax.control import any_in_batch
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.rules import differentiate_as, push_forward, with_jvp
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._linalg.products import adjoint
from jaxrsvd._linalg.scaling import column_norms, euclidean_norm
from jaxrsvd._operators.algebra import Wrapper
from jaxrsvd._operators.base import Operator, pytree, static
from jaxrsvd._operators.capabilities import Cost, Transform
from jaxrsvd._operators.dense_products import multiply, multiply_by_blocks
from jaxrsvd._operators.rows import Rows
from jaxrsvd._operators.two_sided import two_sided_product
from jaxrsvd._target.choice import target

# A fast transform holds about this many copies of its block.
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
        return multiply(self.array, Y.conj(), True, self.precision).conj()

    def to_dense(self) -> Array:
        return self.array.astype(self.dtype)

    def _cost(self) -> Cost:
        return Cost(column=self.shape[0] * self.shape[1])

    def _take_columns(self, indices: Array) -> Array:
        if is_sharded(self.array):  # Indexing would gather it.
            return super()._take_columns(indices)
        return self.array[:, indices].astype(self.dtype)

    def _take_rows(self, indices: Array) -> Array:
        if is_sharded(self.array):
            return super()._take_rows(indices)
        return self.array[indices].astype(self.dtype)

    def _submatrix(self, indices: Array) -> Array:
        if is_sharded(self.array):
            return super()._submatrix(indices)
        return self.array[indices[:, None], indices[None]].astype(self.dtype)

    def _diagonal(self) -> Array:
        return jnp.diagonal(self.array).astype(self.dtype)

    def _frobenius_norm(self) -> Array:
        return _norm(self.array, jnp.zeros((1, 1), self.dtype))

    def _column_norms(self, roots: Array, mean: Array, axis: int = 0) -> Array | None:
        return None if axis else _column_norms(self.array, roots, mean)

    def _shifted(self, row: Array, axis: int = 0) -> tuple[Operator, Array] | None:
        return None if axis else (ShiftedDense(self, row), row)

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

    def _steered(self, cheap: Array) -> Operator:
        return Steered(self, coarse, cheap) if (coarse := self._coarse()) else self

    def _coarse(self) -> "Dense | None":
        """Return the array at the precision that may steer, if that is any lower."""
        is_full = self.precision == lax.Precision.HIGHEST != target().steering
        is_single = jnp.finfo(self.dtype).bits == 32
        return Dense(self.array, target().steering) if is_full and is_single else None


@serializable
@pytree
class ExactDense(Dense):
    """A `Dense` whose user has asked for full precision in every product."""

    def _coarse(self) -> None:
        return None


@pytree
class ShiftedDense(Wrapper):
    """A `Dense` with a constant row subtracted from each of its rows as they are read."""

    operator: Dense
    row: Array

    @property
    def dtype(self) -> np.dtype:
        return self.row.dtype

    def matmat(self, X: Array) -> Array:
        return self._multiply(X, False)

    def rmatmat(self, Y: Array) -> Array:
        return self._multiply(Y.conj(), True).conj()

    def _frobenius_norm(self) -> Array:
        return _norm(self.operator.array, self.row)

    def _column_norms(self, roots: Array, mean: Array, axis: int = 0) -> Array | None:
        return (
            None if axis else _column_norms(self.operator.array, roots, self.row, mean)
        )

    def _both_products(self, X: Array, Y: Array) -> tuple[Array, Array]:
        # Only a gradient asks for this, and the row is a constant to it.
        entries = self.operator.array.astype(self.dtype) - self.row
        return Dense(entries, self.operator.precision)._both_products(X, Y)

    def _steered(self, cheap: Array) -> Operator:
        coarse = self.operator._coarse()
        return Steered(self, ShiftedDense(coarse, self.row), cheap) if coarse else self

    def _multiply(self, X: Array, transpose: bool) -> Array:
        precision = self.operator.precision

        def whole(A: Array, X: Array, row: Array) -> Array:
            return multiply(A.astype(X.dtype) - row, X, transpose, precision)

        def by_blocks(A: Array, X: Array, row: Array) -> Array:
            return multiply_by_blocks(A, X, transpose, precision, row)

        row = self.row.astype(X.dtype)
        return differentiate_as(whole, by_blocks, self.operator.array, X, row)


@pytree
class Steered(Wrapper):
    """For products that only steer a basis: `coarse` while `cheap` holds, else `operator`.

    Only the product branches, so the rest of a step is compiled once. A batch is cheap if
    all its members are. The derivative is always that of `operator`.
    """

    coarse: Operator
    cheap: Array

    def matmat(self, X: Array) -> Array:
        return _steered_product(self, X, adjoint=False)

    def rmatmat(self, Y: Array) -> Array:
        return _steered_product(self, Y, adjoint=True)


def _times(A: Operator, X: Array, *, adjoint: bool) -> Array:
    return A.rmatmat(X) if adjoint else A.matmat(X)


def _steered_jvp(primals: tuple, tangents: tuple, *, adjoint: bool) -> tuple:
    (A, X), (dA, dX) = primals, tangents
    exact = functools.partial(_times, adjoint=adjoint)
    _, change = push_forward(exact, (A.operator, X), (dA.operator, dX))
    return _steered_product(A, X, adjoint=adjoint), change


@with_jvp(_steered_jvp, symbolic_zeros=True)
def _steered_product(A: Steered, X: Array, *, adjoint: bool) -> Array:
    return lax.cond(
        any_in_batch(~A.cheap),
        lambda: _times(A.operator, X, adjoint=adjoint),
        lambda: _times(A.coarse, X, adjoint=adjoint),
    )


def _column_norms(A: Array, roots: Array, *rows: Array) -> Array:
    """Subtract each of `rows` in turn, multiply by `roots`, and measure the columns."""

    def less(A: Array, rows: tuple) -> Array:
        return functools.reduce(jnp.subtract, rows, A.astype(rows[0].dtype))

    def whole(A: Array, roots: Array, rows: tuple) -> Array:
        return column_norms(roots.astype(rows[0].dtype) * less(A, rows))

    def by_blocks(A: Array, roots: Array, rows: tuple) -> Array:
        return Rows.of(A, lambda block: less(block, rows)).column_norms(roots)

    return differentiate_as(whole, by_blocks, A, roots, rows)


def _norm(A: Array, row: Array) -> Array:
    """Return the Frobenius norm of `A` with `row` subtracted from each row."""

    def whole(A: Array, row: Array) -> Array:
        return euclidean_norm(A.astype(row.dtype) - row)

    def by_blocks(A: Array, row: Array) -> Array:
        if A.size <= target().small_array:
            return whole(A, row)
        return Rows.of(A, lambda block: block.astype(row.dtype) - row).norm()

    return differentiate_as(whole, by_blocks, A, row)
