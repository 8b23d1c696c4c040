"""Dense products at full precision, and helpers for small square matrices.

On a CPU, XLA spends tens of milliseconds on each kernel that it compiles. The usual forms
of `diagonal`, `upper_triangle` and their like take three or four kernels each.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxrsvd._jax.batching import is_sharded
from jaxrsvd._target.choice import target


def matmul(*factors: Array) -> Array:
    """Multiply matrices from left to right."""
    multiply = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    return functools.reduce(multiply, factors)


def adjoint(X: Array) -> Array:
    return X.mT.conj()


def inner(X: Array, Y: Array) -> Array:
    """Return XᴴY."""
    if X.ndim != 2 or Y.ndim != 2:
        return matmul(adjoint(X), Y)
    # Contract the rows directly, so that reverse mode stores no transposed copy of X.
    axes = ((0,), (0,)), ((), ())
    return lax.dot_general(X.conj(), Y, axes, precision=lax.Precision.HIGHEST)


def hermitian_part(H: Array) -> Array:
    return H / 2 + adjoint(H) / 2


def column_dots(X: Array, Y: Array) -> Array:
    """Return the real part of the diagonal of XᴴY."""
    return (X.conj() * Y).real.sum(axis=0)


def project_out(Q: Array, Y: Array) -> Array:
    """Remove from `Y` its part in the span of the orthonormal columns of `Q`."""
    return Y - matmul(Q, inner(Q, Y))


def select_columns(X: Array, indices: Array) -> Array:
    """Return `X[:, indices]`, by a product if `X` is sharded, to avoid an all-gather."""
    if not is_sharded(X):
        return X.at[:, indices].get(mode="clip", wrap_negative_indices=False)
    return matmul(X, jax.nn.one_hot(indices, X.shape[1], dtype=X.dtype, axis=0))


def wide_inner(X: Array, Y: Array) -> Array:
    """Return XᴴY for a wide Y, where storing Xᴴ first may be faster."""
    return matmul(target().transpose(X).conj(), Y)


def diagonal(M: Array) -> Array:
    """Return the diagonal by a slice, which unlike a gather needs no kernel."""
    return M.ravel()[:: len(M) + 1]


def upper_mask(size: int) -> Array:
    """Return a mask of the upper triangle, with the diagonal."""
    if size <= target().largest_constant:
        return jnp.asarray(np.tri(size, dtype=bool).T)
    return jnp.tri(size, dtype=bool).T


def upper_triangle(M: Array) -> Array:
    return jnp.where(upper_mask(len(M)), M, 0)


def max_and_sum(
    first: Array, second: Array, axis: int | None = None
) -> tuple[Array, Array]:
    """Return the largest entry of one small real array, and the sum of another.

    They are first broadcast to one shape, and have no derivative. XLA compiles a joint
    reduction to one kernel, but splits a plain one into three.
    """
    first, second = jnp.broadcast_arrays(*lax.stop_gradient((first, second)))
    return lax.reduce(
        (first, second),
        (jnp.finfo(first.dtype).min, jnp.zeros((), second.dtype)),
        lambda a, b: (lax.max(a[0], b[0]), lax.add(a[1], b[1])),
        tuple(range(first.ndim)) if axis is None else (axis,),
    )


def small_max(X: Array, axis: int | None = None) -> Array:
    """Return the largest entry of a small real array, or NaN unless all are finite.

    Adding the sum of X - X makes this a joint reduction, which compiles to one kernel.
    """
    return jnp.add(*max_and_sum(X, X - X, axis))


def small_sum(X: Array, axis: int | None = None) -> Array:
    """Return the sum of a small real array in one kernel, as `small_max` does."""
    return jnp.add(*max_and_sum(X - X, X, axis))


def identity(size: int, dtype: DTypeLike) -> Array:
    """Return the identity, if small as a constant, which needs no kernel."""
    return (
        jnp.asarray(np.eye(size, dtype=dtype))
        if size <= target().largest_constant
        else jnp.eye(size, dtype=dtype)
    )
