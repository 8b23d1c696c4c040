"""A basis for Ritz vectors that is a smooth function of the matrix, even where they tie.

Any unitary G leaves XWᴴ = (XG)(WG)ᴴ unchanged. Here G makes XG the Q factor of XWᴴΩ for a
random Ω, so XG depends on the product alone. G mixes only vectors of similar values. So a
column of XG has a large tangent only if its own value is small, and no column of WG does.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._jax.randomness import hashed_uniform
from jaxrsvd._jax.rules import with_jvp
from jaxrsvd._linalg.orthonormalize import orthonormalize, skew_from_below
from jaxrsvd._linalg.products import diagonal, identity, inner, matmul
from jaxrsvd._linalg.scaling import magnitude, reciprocal, scale, squared
from jaxrsvd._linalg.triangular import live_inverse


def smooth_factors(key: Array, X: Array, W: Array) -> tuple[Array, Array]:
    """Return XG and WG, for Ritz vectors `X` and their images `W`."""
    scaled = scale(W, reciprocal(magnitude(W)))
    Omega = hashed_uniform(jax.random.key_data(key), W.shape, salt=2).astype(W.dtype)
    Y, squares = inner(scaled, Omega), squared(lax.stop_gradient(scaled)).sum(axis=0)
    # Vectors of zero values are not rotated, but other tangents may have parts along them.
    is_zero = squares <= (NOISE_LEVEL * epsilon(W.dtype)) ** 2 * squares[0]
    Y -= jnp.where(is_zero[:, None], lax.stop_gradient(Y), 0)
    Y = jnp.where(is_zero[None], identity(len(Y), Y.dtype), Y)
    return _rotated(X, W, Y)[:2]


def _rotated_jvp(primals: tuple, tangents: tuple) -> tuple:
    (X, W, G, R), (dX, dW, dY) = _rotated(*primals), tangents
    # A small diagonal entry of this R is accurate, so the threshold is eps² and not eps.
    change, live = inner(G, dY), diagonal(R).real > epsilon(R.dtype) ** 2
    skew = skew_from_below(matmul(change, live_inverse(R, live)))
    # Avoid W dG, which multiplies the rounding in huge columns of dG by large values.
    dX, dW = matmul(dX, G) + matmul(X, skew), matmul(dW, G) + matmul(W, skew)
    return (X, W, G, R), (dX, dW, matmul(G, skew), change - matmul(skew, R))


@with_jvp(_rotated_jvp)
def _rotated(X: Array, W: Array, Y: Array) -> tuple[Array, Array, Array, Array]:
    G, R = orthonormalize(Y)
    return matmul(X, G), matmul(W, G), G, R
