"""Small dense decompositions that take any scale and never hang.

They have no derivative rules of their own: only kernels that do may call them.
"""

import jax.numpy as jnp
from jax import Array

from jaxrsvd._kernels.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._kernels.scaling import magnitude, nan_unless, reciprocal, sanitize, scale


def small_svd(M: Array) -> tuple[Array, Array, Array]:
    """Return the SVD of a square, or NaN if it is not finite."""
    M, size, finite = _normalize(M)
    U, S, Vh = jnp.linalg.svd(M, full_matrices=False)
    return nan_unless(finite, U), nan_unless(finite, S * size), nan_unless(finite, Vh)


def ordered_eigh(H: Array, which: str) -> tuple[Array, Array]:
    """Return the eigenpairs of a Hermitian matrix, most wanted first, or NaN likewise."""
    H, size, finite = _normalize(H)
    values, vectors = jnp.linalg.eigh(H)
    if which == "largest":
        values, vectors = values[::-1], vectors[:, ::-1]
    elif which == "magnitude":  # Of λ and -λ the positive one leads, despite rounding.
        bonus = jnp.where(values > 0, NOISE_LEVEL * epsilon(H.dtype), 0) * magnitude(
            values
        )
        order = jnp.argsort(-jnp.abs(values) - bonus)
        values, vectors = values[order], vectors[:, order]
    return nan_unless(finite, values * size), nan_unless(finite, vectors)


def _normalize(M: Array) -> tuple[Array, Array, Array]:
    M, finite = sanitize(M)
    size = magnitude(M)
    return scale(M, reciprocal(size)), size, finite
