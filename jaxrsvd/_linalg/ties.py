"""When two singular values or eigenvalues count as equal."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._linalg.scaling import reciprocal


def relative_unit(values: Array) -> Array:
    """Return one over the largest magnitude of sorted values, as a constant."""
    ends = jnp.abs(lax.stop_gradient(values))
    largest = jnp.minimum(
        jnp.maximum(ends[0], ends[-1]), 1 / jnp.finfo(ends.dtype).tiny
    )
    return reciprocal(largest)


def tie_width(values: Array) -> Array:
    """Return the distance within which another value ties, in units of the largest.

    Rounding in the largest value may split a tie. But values that differ in their leading
    digits are distinct, however large another one is.
    """
    eps, sizes = epsilon(values.dtype), jnp.abs(lax.stop_gradient(values))
    return jnp.minimum(NOISE_LEVEL * eps, eps ** (1 / 3) * sizes)


def are_distinct(values: Array, errors: Array | float = 0.0) -> Array:
    """Tell for each pair whether a derivative may divide by its gap, in those units too.

    It may not between two values at rounding level, which all count as zero, nor between
    two that the `errors` of an iteration may have split.
    """
    noise = NOISE_LEVEL * epsilon(values.dtype)
    widths = jnp.where(jnp.abs(values) > noise, tie_width(values), noise)
    widths = jnp.maximum(widths, errors)
    gaps = jnp.abs(values[None, :] - values[:, None])
    return gaps > jnp.maximum(widths[None, :], widths[:, None])
