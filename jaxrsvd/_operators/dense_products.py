"""Products with a dense array, in the layouts that XLA runs fastest."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.rules import with_this_target
from jaxrsvd._operators.rows import Rows, rows_beside
from jaxrsvd._target.choice import target


def multiply(A: Array, X: Array, transpose: bool, precision: lax.Precision) -> Array:
    """Return A X or Aᵀ X in the type of `X`."""
    product = jax.custom_jvp(functools.partial(_multiply, transpose, precision))
    rule = with_this_target(functools.partial(_multiply_jvp, transpose, precision))
    product.defjvp(rule, symbolic_zeros=True)
    return product(A, X)


def _multiply(transpose: bool, precision: lax.Precision, A: Array, X: Array) -> Array:
    if (A.dtype, X.dtype) == (
        jnp.bfloat16,
        jnp.float32,
    ) and target().multiplies_bfloat16:
        return _by_parts(A, X, transpose, precision)
    if A.dtype == X.dtype or A.ndim > 2:
        return _rounded_product(A, X, transpose, precision)
    return multiply_by_blocks(A, X, transpose, precision)  # A cast would copy A.


def _multiply_jvp(
    transpose: bool, precision: lax.Precision, primals: tuple, tangents: tuple
) -> tuple:
    (A, X), (dA, dX) = primals, tangents
    terms = []
    if not isinstance(dA, SymbolicZero):
        terms.append(plain_product(dA.astype(X.dtype), X, transpose, precision))
    if not isinstance(dX, SymbolicZero):
        # On a CPU, the target's `transpose` has barriers, which keep the backward pass of
        # A X from being the slow `A.T @ Y`. The `.mT` restores the shape.
        dX = dX if transpose else target().transpose(dX).mT
        terms.append(plain_product(A.astype(X.dtype), dX, transpose, precision))
    return multiply(A, X, transpose, precision), sum(terms[1:], terms[0])


def plain_product(
    A: Array, X: Array, transpose: bool, precision: lax.Precision
) -> Array:
    """Return A X or Aᵀ X for arrays of one type, added up in at least float32."""
    if X.shape[-1] == 1 and X.dtype == jnp.complex128:
        # For a single column, XLA on a GPU stores all the terms before it adds them.
        return plain_product(A, X.repeat(2, axis=-1), transpose, precision)[..., :1]
    times = functools.partial(
        jnp.matmul, precision=precision, preferred_element_type=working_dtype(X.dtype)
    )
    if not transpose:
        return times(A, X)
    return target().transpose(times(target().as_rows(X, A), A))


def _rounded_product(
    A: Array, X: Array, transpose: bool, precision: lax.Precision
) -> Array:
    A, X = (target().rounded(M.astype(X.dtype), precision) for M in (A, X))
    return plain_product(A, X, transpose, precision)


def _by_parts(A: Array, X: Array, transpose: bool, precision: lax.Precision) -> Array:
    """Multiply a bfloat16 A without a cast, by splitting X into a sum of bfloat16 parts.

    Three parts hold all the bits of a float32. Lower precisions take only two.
    """
    parts = []
    for _ in range(3 if precision == lax.Precision.HIGHEST else 2):
        # Not `astype`: XLA may skip the rounding in a cast to bfloat16 and back.
        parts.append(lax.reduce_precision(X, exponent_bits=8, mantissa_bits=7))
        X -= parts[-1]
    side_by_side = jnp.concatenate(parts[::-1], axis=-1).astype(A.dtype)
    Y = plain_product(A, side_by_side, transpose, lax.Precision.DEFAULT)
    return functools.reduce(jnp.add, jnp.split(Y, len(parts), axis=-1))


def multiply_by_blocks(
    A: Array,
    X: Array,
    transpose: bool,
    precision: lax.Precision,
    row: Array | float = 0,
    kept: Array | None = None,
) -> Array:
    """Multiply a few rows at a time: cast them, subtract `row`, zero those not `kept`."""
    rows = Rows.of(A, lambda block: block.astype(X.dtype) - row).only(kept)
    if not transpose:
        return rows.map(lambda block: _rounded_product(block, X, False, precision))

    def add(Y: Array, start: Array, block: Array) -> Array:
        return Y + _rounded_product(
            block, rows_beside(X, start, block), True, precision
        )

    return rows.fold(add, jnp.zeros((A.shape[1], X.shape[1]), X.dtype))
