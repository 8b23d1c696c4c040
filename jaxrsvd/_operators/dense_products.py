"""Products with a dense array, in the layouts that XLA runs fastest."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxrsvd._linalg.products import stored_transpose
from jaxrsvd._operators.row_blocks import fold_rows, map_rows

# Storing the transpose of a panel selects a kernel that first repacks A. In float32 that
# does not pay if A has this many rows per column, nor for a panel up to this wide.
TALL, NARROW = 4, 96


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def multiply(A: Array, X: Array, transpose: bool, precision: lax.Precision) -> Array:
    """Return A X or Aᵀ X in the type of `X`."""
    if A.dtype == X.dtype or A.ndim > 2:
        return _product(A, X, transpose, precision)
    return multiply_by_blocks(A, X, transpose, precision)  # A cast would copy A.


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
    is_slender = X.shape[-1] <= NARROW or A.shape[-2] >= TALL * A.shape[-1]
    rows = X.mT if is_slender and X.dtype == jnp.float32 else stored_transpose(X)
    return stored_transpose(jnp.matmul(rows, A, precision=precision))


def multiply_by_blocks(
    A: Array,
    X: Array,
    transpose: bool,
    precision: lax.Precision,
    row: Array | float = 0,
) -> Array:
    """Multiply a few rows at a time, casting only those and subtracting `row` from each."""

    def read(rows: Array) -> Array:
        return rows.astype(X.dtype) - row

    def add(Y: Array, start: Array | int, rows: Array) -> Array:
        own = lax.dynamic_slice_in_dim(X, start, len(rows))
        return Y + _product(rows, own, True, precision)

    if transpose:
        return fold_rows(add, jnp.zeros((A.shape[1], X.shape[1]), X.dtype), A, read)
    return map_rows(lambda rows: _product(rows, X, False, precision), A, read)
