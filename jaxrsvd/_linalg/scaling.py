"""Scaling that keeps squares in range, and guards for values that are not finite."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrsvd._linalg.products import small_max


def scale(X: Array, factor: ArrayLike) -> Array:
    """Multiply by a scalar, or each column by an entry of a vector."""
    factor = jnp.asarray(factor).astype(X.dtype)
    return X * (factor[..., None, :] if factor.ndim else factor)


def reciprocal(x: Array, where: Array | bool = True) -> Array:
    """Return 1/x where asked, and 0 elsewhere and where x is 0.

    A subnormal number counts as 0. A GPU keeps such numbers, whose reciprocals overflow.
    """
    is_zero = jnp.abs(x) < jnp.finfo(jnp.result_type(x)).tiny
    where = where & ~is_zero
    return jnp.where(where, 1 / jnp.where(where, x, 1), 0)


def magnitude(X: Array, axis: int | None = None) -> Array:
    """Return the largest absolute value, with no derivative, capped at 1/tiny."""
    largest = jnp.max(jnp.abs(lax.stop_gradient(X)), axis=axis)
    return jnp.minimum(largest, 1 / jnp.finfo(largest.dtype).tiny)


def unscale(X: Array, size: Array) -> Array:
    """Divide by a size, or each column by its own. Zeros stay zeros."""
    size = jnp.broadcast_to(size, X.shape)
    return X / jnp.maximum(size, jnp.finfo(size.dtype).tiny).astype(X.dtype)


def rescale(X: Array) -> Array:
    """Scale so that the largest entry has size 1."""
    return unscale(X, magnitude(X))


def equilibrate(X: Array) -> Array:
    """Divide each column by its largest magnitude, or by eps max|X| if that is more."""
    sizes = magnitude(X, axis=0)
    return unscale(X, jnp.maximum(sizes, jnp.finfo(X.dtype).eps * small_max(sizes)))


def squared(X: Array) -> Array:
    """Return the squared absolute values, with a derivative that is smooth at 0."""
    return (X * X.conj()).real


def root(x: Array) -> Array:
    """Return the square root, with a derivative of 0 at 0."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def euclidean_norm(X: Array, axis: int | None = None) -> Array:
    """Return the root of the sum of squares, without overflow or underflow."""
    size = magnitude(X, axis)
    squares = squared(unscale(X, size)).sum(axis)
    return size * jnp.sqrt(jnp.where(size == 0, 1 + squares, squares))


def probed_norm(Y: Array) -> Array:
    """Estimate the Frobenius norm of A from Y = AΩ, where Ω has entries of variance 1."""
    return euclidean_norm(Y) / Y.shape[1] ** 0.5


def column_norms(X: Array) -> Array:
    return euclidean_norm(X, axis=0)


def nan_unless(valid: Array, X: Array) -> Array:
    """Return `X`, or NaN in place of its entries and their derivatives."""
    # A square root, because a NaN constant would trip `jax_debug_nans` on healthy input.
    flag = jnp.sqrt(jnp.where(valid, 1, -1).astype(jnp.float32))
    return X * flag.astype(X.dtype)


def zero_or_nan(M: Array) -> Array:
    """Return 0 if `M` is finite, and else NaN."""
    return (M - M).sum().real
