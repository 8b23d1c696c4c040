"""A dense array as an operator, multiplied in the layouts that XLA runs fastest."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd._kernels.dtypes import working_dtype
from jaxrsvd._kernels.products import stored_transpose
from jaxrsvd._operators.base import Operator, pytree, static

# Entries of a narrow matrix that are cast at once: few enough to stay in cache.
CAST_BLOCK = 2**20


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


def multiply(A: Array, X: Array, transpose: bool, precision: lax.Precision) -> Array:
    """Return A X or Aᵀ X in the type of `X`."""
    if A.dtype == X.dtype or A.ndim > 2 or A.size <= CAST_BLOCK:
        return _cast_product(A, X, transpose, precision)
    return _narrow_product(A, X, transpose, precision)


def _product(A: Array, X: Array, transpose: bool, precision: lax.Precision) -> Array:
    dot = functools.partial(
        jnp.matmul, precision=precision, preferred_element_type=working_dtype(X.dtype)
    )
    rows = stored_transpose(X)
    return stored_transpose(dot(rows, A)) if transpose else dot(A, rows.mT)


def _cast_product(
    A: Array, X: Array, transpose: bool, precision: lax.Precision
) -> Array:
    return _product(A.astype(X.dtype), X, transpose, precision)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _narrow_product(
    A: Array, X: Array, transpose: bool, precision: lax.Precision
) -> Array:
    if A.dtype == jnp.bfloat16 and X.dtype == jnp.float32:
        # Three bfloat16 pieces hold a float32 exactly, and their products are native.
        pieces = []
        for _ in range(3 if precision == lax.Precision.HIGHEST else 1):
            pieces.append(lax.reduce_precision(X, exponent_bits=8, mantissa_bits=7))
            X = X - pieces[-1]
        Y = _product(A, jnp.hstack(pieces).astype(A.dtype), transpose, precision)
        return Y.reshape(len(Y), len(pieces), -1).sum(axis=1)
    options = {"transpose": transpose, "precision": precision}
    # Accelerators fuse the cast into the product; a CPU would make a copy of A.
    return lax.platform_dependent(
        A,
        X,
        cpu=functools.partial(_product_by_blocks, **options),
        default=functools.partial(_cast_product, **options),
    )


@_narrow_product.defjvp
def _narrow_product_jvp(
    transpose: bool, precision: lax.Precision, primals: tuple, tangents: tuple
) -> tuple:
    product = functools.partial(_cast_product, transpose=transpose, precision=precision)
    return jax.jvp(product, primals, tangents)


def _product_by_blocks(
    A: Array, X: Array, transpose: bool, precision: lax.Precision
) -> Array:
    """Multiply a few rows at a time, casting only those."""
    m, n = A.shape
    height = max(CAST_BLOCK // n, 1)

    def add_rows(Y: Array, start: Array | int, count: int) -> Array:
        rows = lax.dynamic_slice_in_dim(A, start, count)
        if transpose:
            part = lax.dynamic_slice_in_dim(X, start, count)
            return Y + _cast_product(rows, part, True, precision)
        part = _cast_product(rows, X, False, precision)
        return lax.dynamic_update_slice_in_dim(Y, part, start, axis=0)

    Y = jnp.zeros((n if transpose else m, X.shape[1]), X.dtype)
    Y = lax.fori_loop(0, m // height, lambda i, Y: add_rows(Y, i * height, height), Y)
    return add_rows(Y, m - m % height, m % height)
