"""Small least-squares problems."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._jax.rules import self_adjoint_solve
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.products import adjoint, hermitian_part, inner, matmul
from jaxrsvd._linalg.scaling import magnitude, reciprocal, scale
from jaxrsvd._linalg.svd import small_svd
from jaxrsvd._linalg.triangular import live_solve


def least_squares(C: Array, D: Array) -> Array:
    """Return the X that minimizes ‖CX - D‖, for `C` with no more columns than rows."""
    Q, R = orthonormalize(C)
    return live_solve(R, inner(Q, D))


def hermitian_least_squares(C: Array, D: Array) -> Array:
    """Return the Hermitian B that minimizes the Frobenius norm of BC - D, for a wide C."""
    unit = reciprocal(magnitude(C))
    C, D = scale(C, unit), scale(D, unit)
    _, S, U = small_svd(adjoint(lax.stop_gradient(C)))
    sums = S[:, None] ** 2 + S[None, :] ** 2
    resolved = sums > (NOISE_LEVEL * epsilon(C.dtype) * S[0]) ** 2
    weights = reciprocal(sums, resolved).astype(C.dtype)

    def normal(B: Array) -> Array:
        return matmul(B, C, adjoint(C)) + matmul(C, inner(C, B))

    def solve(E: Array) -> Array:
        return matmul(U, matmul(adjoint(U), E, U) * weights, adjoint(U))

    # The normal equations square the condition of C, so refine the solution once.
    B = jnp.zeros((len(C), len(C)), C.dtype)
    for _ in range(2):
        residual = 2 * hermitian_part(matmul(D - matmul(B, C), adjoint(C)))
        B = B + self_adjoint_solve(normal, residual, solve)
    return B
