"""Small triangular matrices: Cholesky factors, inverses, and rank-deficient solves."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._jax.rules import with_jvp
from jaxrsvd._linalg.products import adjoint, diagonal, identity, matmul, upper_triangle
from jaxrsvd._linalg.scaling import magnitude, unscale
from jaxrsvd._target.choice import target
from jaxrsvd._target.solvers import one_at_a_time


def _inverse_jvp(primals: tuple, tangents: tuple) -> tuple:
    inverse = triangular_inverse(*primals)
    return inverse, -matmul(inverse, upper_triangle(*tangents), inverse)


@with_jvp(_inverse_jvp)
def triangular_inverse(R: Array) -> Array:
    """Invert an upper triangle whose entries are of size about 1 or less."""
    return one_at_a_time(target().invert)(R)


def _cholesky_jvp(primals: tuple, tangents: tuple) -> tuple:
    R, inverse = cholesky(*primals)
    change = matmul(adjoint(inverse), *tangents, inverse)
    half = upper_triangle(change) - change * identity(len(R), R.dtype) / 2
    return (R, inverse), (matmul(half, R), -matmul(inverse, half))


@with_jvp(_cholesky_jvp)
def cholesky(G: Array) -> tuple[Array, Array]:
    """Return the upper triangle R with RᴴR = G, and its inverse, or else NaN."""
    invert = target().invert

    def factor(G: Array) -> tuple[Array, Array]:
        R = lax.linalg.cholesky(G.T, symmetrize_input=False).T
        return R, invert(R)

    return one_at_a_time(factor)(G)


def live_columns(R: Array, size: Array | None = None, level: float = 0) -> Array:
    """Mark the *live* (numerically independent) columns of a triangular factor.

    Their diagonal entries exceed `level` × `size`, where `level` is at least rounding
    level. By default `size` is each column's own, so columns may be in any units.
    """
    if size is None:
        size = magnitude(R, axis=0)
        size = jnp.maximum(size, epsilon(R.dtype) * size.max())
    return diagonal(R).real > max(level, NOISE_LEVEL * epsilon(R.dtype)) * size


def live_inverse(R: Array, live: Array | None = None) -> Array:
    """Invert the live rows and columns of a triangle, and leave zeros in the rest."""
    live = live_columns(R) if live is None else live
    both = live[:, None] & live[None, :]
    R = jnp.where(both, R, identity(len(R), R.dtype))
    return jnp.where(both, triangular_inverse(R), 0)


def live_solve(R: Array, B: Array, live: Array | None = None) -> Array:
    """Solve R X = B in the live rows and columns, and leave zeros in the other rows."""
    R, B = unscale(R, magnitude(R)), unscale(B, magnitude(R))
    return refined_solve(R, live_inverse(R, live), B)


def refined_solve(R: Array, inverse: Array, B: Array) -> Array:
    """Multiply by the inverse and refine once, which is as accurate as a slower solve."""
    X = matmul(inverse, B)
    return X + matmul(inverse, B - matmul(R, X))
