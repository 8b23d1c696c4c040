"""The product with the Gram matrix AᴴA, for which a file is read only once."""

import jax.numpy as jnp
from jax import Array

from jaxrsvd._linalg.scaling import magnitude, scale
from jaxrsvd._operators.algebra import Conjugate, Product, Scaled, Sum
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.centring import Standardized
from jaxrsvd._operators.hermitian import Hermitian


def gram_product(A: Operator, X: Array, unit: Array) -> tuple[Array, Array]:
    """Return AX and AᴴAX, both times the scalar `unit`, which keeps AᴴAX in range."""
    if A._cost().fused:
        zeros = jnp.zeros((A.shape[0], X.shape[1]), X.dtype)
        return _in_one_pass(A, scale(X, unit), zeros)
    Y = scale(A.matmat(X), unit)
    return Y, A.rmatmat(Y)


def gram_unit(image: Array) -> Array:
    """Choose `unit` from `image`, any product AX, so that AᴴAX stays in range."""
    size, least = magnitude(image), 1000 * jnp.finfo(image.dtype).tiny
    return 1 / jnp.maximum(size * jnp.minimum(size, 1), least)


def _in_one_pass(A: Operator, X: Array, others: Array) -> tuple[Array, Array]:
    """Return Y = AX + `others` and AᴴY, where `others` are the other terms of a sum."""
    match A:
        case Sum():
            cheap, fused = sorted((A.other, A.operator), key=lambda part: part._cost())
            Y, Z = _in_one_pass(fused, X, others + cheap.matmat(X))
            return Y, Z + cheap.rmatmat(Y)
        case Product():
            Y, Z = _in_one_pass(A.operator, A.other.matmat(X), others)
            return Y, A.other.rmatmat(Z)
        case Scaled():
            Y, Z = _in_one_pass(A.operator, scale(X, A.factor), others)
            return Y, scale(Z, A.factor.conj())
        case Conjugate():
            Y, Z = _in_one_pass(A.operator, X.conj(), others.conj())
            return Y.conj(), Z.conj()
        case Hermitian() | Standardized():
            inner = A.operator if A.operator._cost().fused else A.operator.H
            return _in_one_pass(inner, X, others)
    return A.gram_pass(X, others)  # type: ignore[attr-defined]  # A is a stored matrix.
