"""How far Ritz pairs have converged, which decides how they are differentiated.

An iteration splits a repeated value by its own error. The vectors of the copies then rotate
into each other at a rate of one over that error, which says nothing about the matrix. So
values within their error of each other count as tied. On a flat spectrum that would tie
most values, although the derivative there must stay that of the iteration. So tied values
must also be far closer than distinct ones are likely to be.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._derivatives.spans import Spectrum, no_errors
from jaxrsvd._jax.control import when
from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._linalg.eigh import are_distinct, relative_unit, scores_of
from jaxrsvd._linalg.prefix import first
from jaxrsvd._linalg.products import column_dots, matmul, project_out, upper_mask
from jaxrsvd._linalg.scaling import reciprocal, scale, squared
from jaxrsvd._operators.base import Operator

# The *reach* of a Ritz value is its distance from the Rayleigh quotient of its residual r.
# A step along r would improve the value by ‖r‖² / reach. Further steps would add to that,
# so the value's error is taken to be ERROR_FACTOR times as much.
ERROR_FACTOR = 16
# As shares of the reach: the largest residual of a value that may tie, and the widest tie.
TIE_RESIDUAL, TIE_WIDTH = 0.02, 3e-4
# The gap at the rank is seldom small by chance. So a tie there allows a residual of
# CUT_RESIDUAL × the reach, and a width of CUT_WIDTH × the mean spacing of later values.
CUT_RESIDUAL, CUT_WIDTH = 0.1, 0.05


class Convergence(NamedTuple):
    """How far each Ritz pair has converged."""

    residuals: Array  # In units of the largest value. If unmeasured, |value| / 8.
    errors: Array  # The absolute distances within which values tie.
    cuts_tie: Array  # Whether a wanted value ties with an unwanted one.


def convergence(
    A: Operator,
    Q: Array,
    Z: Array,
    spectrum: Spectrum,
    rank: Array | int,
    needed: Array,
    *,
    count: int,
    which: str,
) -> Convergence:
    """Measure the first `count` Ritz pairs of Q, given Z = AᴴQ. Later ones are unconverged.

    That takes one or two products with `A`. So it is skipped, and the result is zero,
    unless it is `needed` or two values are close.
    """
    A, Q, Z = lax.stop_gradient((A, Q, Z))
    unit, singular = relative_unit(spectrum.values), which == "singular"
    values, kept = spectrum.values[:count] * unit, first(rank, count)
    # Leave out the last value, which the `rtol` solver takes from the spectrum's far end.
    beyond, scores = ~kept & first(count - 1, count), scores_of(values, which)
    spread = jnp.where(beyond, scores[rank - 1] - scores, 0).max()
    cut_width = CUT_WIDTH * spread / jnp.maximum(beyond.sum(dtype=values.dtype), 1)

    # Ranked by magnitude, zero values have no derivative. Ranked by sign they are ordinary
    # values, and every value has the same absolute rounding error.
    is_signed, noise = which in ("largest", "smallest"), NOISE_LEVEL * epsilon(Q.dtype)
    pairs = ~upper_mask(count) & ((jnp.abs(values) > noise) | is_signed)[None]

    def ties(errors: Array | float) -> Array:
        return pairs & ~are_distinct(values, errors)

    def cuts_tie(errors: Array) -> Array:
        return jnp.any(ties(errors) & ~kept[:, None] & kept[None])

    def measure(_: Convergence) -> Convergence:
        W = matmul(Z, spectrum.vectors[:, :count])
        R = project_out(Q, images(A, W, values, unit, which)[1])
        residuals = jnp.sqrt(squared(R).sum(axis=0))
        R = scale(R, reciprocal(residuals))
        Y = scale(A.rmatmat(R), unit)
        quotients = jnp.sqrt(column_dots(Y, Y)) if singular else column_dots(R, Y)
        reach = jnp.abs(values - quotients)
        ratio = residuals * reciprocal(reach)
        errors = ERROR_FACTOR * residuals * ratio + noise * is_signed
        narrow = jnp.where(
            ratio <= TIE_RESIDUAL, jnp.minimum(errors, TIE_WIDTH * reach), 0
        )
        wide = jnp.where(ratio <= CUT_RESIDUAL, jnp.clip(cut_width, narrow, errors), 0)
        is_cut, rest = cuts_tie(wide), jnp.abs(spectrum.values[count:]) * unit
        errors = jnp.where(is_cut, wide, narrow) * reciprocal(unit)
        return Convergence(
            jnp.append(residuals, rest / 8), jnp.append(errors, 0 * rest), is_cut
        )

    is_close = ties((values if singular else 2) * TIE_WIDTH).any()
    skipped = Convergence(no_errors(Z), no_errors(Z), jnp.bool_(False))
    return when(needed | is_close | cuts_tie(cut_width), measure, skipped)


def images(
    A: Operator, W: Array, values: Array, unit: Array, which: str
) -> tuple[Array, Array]:
    """Given W = AᴴX, return the right singular vectors V and AV, or for `eigh` AX twice.

    The second result minus X times the values is the residual. AV is a fresh product, since
    rounding spoils the recurrence when one value dominates. `values` and the images are
    scaled by `unit`, and W is not.
    """
    W = scale(W, unit)
    if which != "singular":
        return W, W
    V = scale(W, 1 / jnp.maximum(values, epsilon(W.dtype)))
    return V, scale(A.matmat(V), unit)
