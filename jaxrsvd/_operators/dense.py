"""A dense array as an operator, multiplied in the layouts that XLA runs fastest."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxrsvd._kernels.dtypes import working_dtype
from jaxrsvd._kernels.products import stored_transpose
from jaxrsvd._operators.base import Operator, pytree, static

# Entries of a narrow matrix that are cast at once: few enough to stay in cache.
CAST_BLOCK = 2**20
# From this many rows per column on, storing a transposed panel costs more than it saves.
TALL = 4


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


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def multiply(A: Array, X: Array, transpose: bool, precision: lax.Precision) -> Array:
    """Return A X or Aᵀ X in the type of `X`."""
    product = functools.partial(_product, transpose=transpose, precision=precision)
    if A.dtype == X.dtype or A.ndim > 2 or A.size <= CAST_BLOCK:
        return product(A, X)
    # Accelerators fuse the cast into the product; a CPU would make a copy of A.
    by_blocks = functools.partial(
        _product_by_blocks, transpose=transpose, precision=precision
    )
    return lax.platform_dependent(A, X, cpu=by_blocks, default=product)


@functools.partial(multiply.defjvp, symbolic_zeros=True)
def _multiply_jvp(
    transpose: bool, precision: lax.Precision, primals: tuple, tangents: tuple
) -> tuple:
    (A, X), (dA, dX) = primals, tangents
    terms = []
    if not isinstance(dA, SymbolicZero):
        terms.append(_product(dA, X, transpose, precision))
    if not isinstance(dX, SymbolicZero):
        # Without the detour, the backward pass of A X would be the slow `A.T @ Y`.
        dX = dX if transpose else stored_transpose(dX).mT
        terms.append(_product(A, dX, transpose, precision))
    return multiply(A, X, transpose, precision), sum(terms[1:], terms[0])


def _product(A: Array, X: Array, transpose: bool, precision: lax.Precision) -> Array:
    A = A.astype(X.dtype)
    if not transpose:
        return jnp.matmul(A, X, precision=precision)
    rows = X.mT if A.shape[-2] >= TALL * A.shape[-1] else stored_transpose(X)
    return stored_transpose(jnp.matmul(rows, A, precision=precision))


def _product_by_blocks(
    A: Array, X: Array, transpose: bool, precision: lax.Precision
) -> Array:
    """Multiply a few rows at a time, casting only those."""
    m, n = A.shape
    height = max(CAST_BLOCK // n, 1)

    def add_rows(Y: Array, start: Array | int, count: int) -> Array:
        rows = _slice_rows(A, start, count)
        if transpose:
            part = lax.dynamic_slice_in_dim(X, start, count)
            return Y + _product(rows, part, True, precision)
        part = _product(rows, X, False, precision)
        return lax.dynamic_update_slice_in_dim(Y, part, start, axis=0)

    Y = jnp.zeros((n if transpose else m, X.shape[1]), X.dtype)
    Y = lax.fori_loop(0, m // height, lambda i, Y: add_rows(Y, i * height, height), Y)
    return add_rows(Y, m - m % height, m % height)


def _slice_rows(A: Array, start: Array | int, count: int) -> Array:
    if A.dtype != jnp.bfloat16:
        return lax.dynamic_slice_in_dim(A, start, count)
    # To slice bfloat16 XLA casts all of it, so slice its bits. The barrier keeps them
    # from being copied ahead of the loop.
    A, start = lax.optimization_barrier((A, start))
    bits = lax.dynamic_slice_in_dim(A.view(jnp.uint16), start, count)
    return bits.view(jnp.bfloat16)
