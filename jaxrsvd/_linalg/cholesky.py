"""The Cholesky factor of a small matrix, and the inverse of a triangle."""

from jax import Array, lax

from jaxrsvd._jax.rules import with_jvp
from jaxrsvd._linalg.products import adjoint, matmul
from jaxrsvd._linalg.squares import identity, upper_triangle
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
        # `lax.linalg.cholesky` masks the other triangle in a kernel that compiles slowly.
        R = upper_triangle(lax.linalg.cholesky_p.bind(G.T).T)
        return R, invert(R)

    return one_at_a_time(factor)(G)
