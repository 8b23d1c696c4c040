"""Orthonormalize in the inner product xᴴMy of a positive definite M.

Every step commutes with a diagonal scaling of M, so the units of its rows do not matter.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._jax.control import any_in_batch, while_loop
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._jax.randomness import hashed_uniform
from jaxrsvd._linalg.orthonormalize import MAX_ROUNDS, NEAR_IDENTITY
from jaxrsvd._linalg.prefix import Prefix
from jaxrsvd._linalg.products import diagonal, hermitian_part, identity, inner, matmul
from jaxrsvd._linalg.scaling import magnitude, nan_unless, scale, squared, unscale
from jaxrsvd._linalg.triangular import cholesky


def whitening(G: Array, shift: Array | float = 0) -> Array:
    """Return T with TᴴGT = I to rounding, or NaN if G is plainly indefinite.

    A `shift`, relative to the diagonal, lets a nearly singular G be factored.
    """
    units = lax.rsqrt(diagonal(G).real)
    cosines = hermitian_part(scale(scale(G, units).T, units).T)
    ridge = scale(identity(len(G), G.dtype), 2 * epsilon(G.dtype) + shift)
    return scale(cholesky(cosines + ridge)[1].T, units).T


def orthonormalize_in(metric: Callable[[Array], Array], X: Array, Q: Prefix) -> Array:
    """Return an M-orthonormal basis for the part of `X` outside the span of `Q`.

    This is repeated Cholesky QR. The result is NaN if M proves not to be definite.
    """
    eye, eps = identity(X.shape[1], X.dtype), epsilon(X.dtype)

    def orthonormal_round(state: tuple) -> tuple:
        X, number, _ = state
        X -= Q.matmul(Q.inner(metric(X)))
        # Rounding supplies new directions at a breakdown, but a zero column needs noise.
        noise = hashed_uniform(jnp.stack([number, Q.width]), X.shape).astype(X.dtype)
        X = jnp.where(magnitude(X, axis=0)[None] == 0, noise, X)
        G = inner(X, metric(X))
        is_done = (number > 0) & (squared(G - eye).sum() <= NEAR_IDENTITY)
        X = matmul(
            X, whitening(G, jnp.where(is_done, 0, eps**0.75).astype(X.real.dtype))
        )
        X = jnp.where(is_done, X, X * (1 + eps * noise))
        return X, number + 1, is_done | jnp.isnan(X[0, 0])

    def is_unfinished(state: tuple) -> Array:
        return any_in_batch(~state[2]) & (state[1] < MAX_ROUNDS)

    start = unscale(X, magnitude(X, axis=0)), jnp.int32(0), jnp.bool_(False)
    X, _, is_done = while_loop(is_unfinished, orthonormal_round, start)
    return nan_unless(is_done, X)
