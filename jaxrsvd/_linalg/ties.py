"""When two singular values or eigenvalues count as equal."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._linalg.scaling import reciprocal
from jaxrsvd._linalg.squares import upper_mask


def relative_unit(values: Array) -> Array:
    """Return one over the largest magnitude of sorted values, as a constant."""
    ends = jnp.abs(lax.stop_gradient(values))
    largest = jnp.minimum(
        jnp.maximum(ends[0], ends[-1]), 1 / jnp.finfo(ends.dtype).tiny
    )
    return reciprocal(largest)


def tie_width(values: Array, errors: Array | float = 0.0) -> Array:
    """Return the distance within which another value ties. All is in units of the largest.

    The `errors` of an iteration may split a tie, and so may rounding in the largest value.
    But rounding never joins values that differ in their leading digits.
    """
    eps, sizes = epsilon(values.dtype), jnp.abs(lax.stop_gradient(values))
    return jnp.maximum(jnp.minimum(NOISE_LEVEL * eps, eps ** (1 / 3) * sizes), errors)


def are_distinct(values: Array, errors: Array | float = 0.0) -> Array:
    """Tell for each pair whether a derivative may divide by its gap, in those units too.

    It may not between two values at rounding level, which all count as zero.
    """
    noise = NOISE_LEVEL * epsilon(values.dtype)
    widths = jnp.where(jnp.abs(values) > noise, tie_width(values, errors), noise)
    gaps = jnp.abs(values[None, :] - values[:, None])
    return gaps > jnp.maximum(widths[None, :], widths[:, None])


def tied_pairs(values: Array, errors: Array | float) -> Array:
    """Mark (i, j) where a value ties with an earlier one that does not count as zero."""
    is_nonzero = jnp.abs(values) > NOISE_LEVEL * epsilon(values.dtype)
    return ~are_distinct(values, errors) & ~upper_mask(len(values)) & is_nonzero[None]
