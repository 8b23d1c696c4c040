"""Tell the principal components that hold variance from those that hold only rounding.

A singular value within a few eps of the largest is usually noise. But if the largest comes
from a few rows or columns, as in data of mixed units, the others keep their digits.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._jax.control import when
from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._linalg.products import inner, matmul
from jaxrsvd._linalg.scaling import column_norms, reciprocal, scale, squared
from jaxrsvd._linalg.squares import upper_mask
from jaxrsvd._operators.base import Operator

# Scores this many times as long as their singular value are mostly rounding.
EXCESS = 1.25


def above_cancellation(S: Array, V: Array, row: Array, rows: int) -> Array:
    """Tell which values exceed the rounding from subtracting `row` after each product."""
    S, V, row = lax.stop_gradient((S, V, row))
    size = column_norms(V * row.T) * rows**0.5
    return NOISE_LEVEL * epsilon(S.dtype) * size < S


def resolve(A: Operator, U: Array, S: Array, V: Array) -> tuple[Array, Array]:
    """Return a correction to V, and which values can be divided by. Both are constants.

    It takes two more products with `A`, but only if a value is near rounding level.
    """
    A, U, S, V = lax.stop_gradient((A, U, S, V))
    noise, values = NOISE_LEVEL * epsilon(S.dtype), S * reciprocal(S[0])

    def measure(_: object) -> tuple[Array, Array]:
        # One rounding in a vector lets a large component leak into the scores of a small
        # one. Scores are orthogonal in exact arithmetic, so the leak can be taken out.
        scores = scale(A.matmat(V), reciprocal(S[0]))
        leaks = scale(inner(U, scores).T, reciprocal(values)).T
        above = ~upper_mask(len(S)).T
        leaks = jnp.where(above & (jnp.abs(leaks) < noise), leaks, 0)
        correction = matmul(V, -leaks)
        # Adding it rounds the vectors again, so only a product shows what is left.
        lengths = squared(scale(A.matmat(V + correction), reciprocal(S[0]))).sum(axis=0)
        # Each entry of A is rounded at the size of the components that meet in it.
        left, right = jnp.abs(U), jnp.abs(V)
        sizes = (inner(left, left) * inner(right, right) * values[None]).sum(axis=1)
        faithful = (lengths < (EXCESS * values) ** 2) & (values > noise * sizes)
        return correction, (values > noise) | (faithful & (values > noise**2))

    doubtful = (values[-1] < 8 * noise) & (S[0] > 0)
    return when(doubtful, measure, (jnp.zeros_like(V), values > noise))
