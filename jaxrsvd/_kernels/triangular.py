"""Solves with the triangle of a QR factorization that may be rank-deficient."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._kernels.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._kernels.scaling import magnitude, reciprocal, sanitize, scale


def live_columns(R: Array, size: Array | None = None, level: float = 0) -> Array:
    """Tell which columns add more than `level`, and rounding, relative to `size`."""
    size = magnitude(R) if size is None else size
    return jnp.diag(R).real > max(level, NOISE_LEVEL * epsilon(R.dtype)) * size


def live_solve(R: Array, B: Array, live: Array | None = None) -> Array:
    """Solve R X = B in the live rows and columns, and leave zeros in the other rows."""
    live = live_columns(R) if live is None else live
    unit = reciprocal(magnitude(R))
    identity = jnp.eye(len(R), dtype=R.dtype)
    R, _ = sanitize(jnp.where(live[:, None] & live[None, :], scale(R, unit), identity))
    B = scale(B, unit) * live[:, None].astype(B.dtype)  # A product keeps NaN.
    return lax.linalg.triangular_solve(R, B, left_side=True)


def live_inverse(R: Array, live: Array | None = None) -> Array:
    """Invert the live rows and columns, and leave zeros in the rest."""
    return live_solve(R, jnp.eye(len(R), dtype=R.dtype), live)
