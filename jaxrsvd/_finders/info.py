"""How accurate Ritz values are: estimates from their residuals, and the `Info` on them.

Everything is in units of the largest value. A *score* is a value as its order sees it: the
higher, the more wanted. Ritz values only ever score too low.
"""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrsvd._derivatives.convergence import images
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._linalg.eigh import scores_of
from jaxrsvd._linalg.products import project_out
from jaxrsvd._linalg.scaling import column_norms, reciprocal
from jaxrsvd._operators.base import Operator

# A converged value is within `rtol` of the true one, or this many eps of the largest.
ROUNDINGS = 16
# A gap is measured across this many values, and across fewer than a block holds.
WINDOW = 6
# More than a block of Ritz values within a spread hide none this many spreads above them.
SPREADS = 4


class Status(enum.IntEnum):
    """The codes of `Info.status`.

    Attributes:
        CONVERGED: `error` is at most `rtol`.
        OUT_OF_STEPS: More work would help. Raise `max_steps`, or give an `rtol`.
        LIMITED_BY_ROUNDING: More work would not help, but a wider type would.
        NOT_FINITE: A product with the matrix held NaN or infinity.
        NOT_HERMITIAN: `eigh` was given a matrix that is plainly not Hermitian.

    Examples:
        >>> _, info = jaxrsvd.svd(key, jnp.full((9, 4), jnp.nan), 1, full_output=True)
        >>> print(info.status == jaxrsvd.Status.NOT_FINITE)
        True
    """

    CONVERGED = 0
    OUT_OF_STEPS = 1
    LIMITED_BY_ROUNDING = 2
    NOT_FINITE = 3
    NOT_HERMITIAN = 4


@serializable
class Info(NamedTuple):
    """How accurate the values of a result are, as `full_output=True` reports it.

    Attributes:
        converged: Whether each value is within `rtol` of the true one, or within 16 eps of
            the largest. Without `rtol`, only the second counts.
        error: An estimate of the largest relative error in a value. It leaves out values
            that are zero to within those 16 eps.
        products: The columns multiplied by the matrix or its adjoint. It leaves out those
            inside a finder of your own, and those for the mean and variance in `pca`.
        status: A code of `Status`. `reason` gives its name.

    Examples:
        >>> A = jnp.diag(jnp.linspace(1, 0.5, 300))
        >>> _, info = jaxrsvd.svd(key, A, 3, rtol=1e-4, full_output=True)
        >>> print(info.converged, info.error <= 1e-4, info.reason)
        True True CONVERGED
    """

    converged: Bool[Array, "..."]
    error: Float[Array, "..."]
    products: Int[Array, "..."]
    status: Int[Array, "..."]

    @property
    def reason(self) -> str | np.ndarray:
        """The name of `status`, or an array of names for a batch. Use it outside `jit`."""
        names = np.array([status.name for status in Status])[np.asarray(self.status)]
        return names if names.ndim else str(names)


def allowed_errors(sizes: Array, rtol: Array) -> Array:
    """Return the errors that the promise allows, for values in units of the largest."""
    return jnp.maximum(rtol * sizes, ROUNDINGS * epsilon(sizes.dtype))


def report(
    sizes: Array,
    errors: Array,
    rtol: Array,
    products: Array | int,
    hermitian: Array | bool,
    stalled: Array | bool = False,
) -> Info:
    """Judge values of these magnitudes and errors, both in units of the largest."""
    eps = epsilon(sizes.dtype)
    is_zero = jnp.maximum(sizes, errors) <= ROUNDINGS * eps
    rounding = eps * (1 + 7 * sizes)  # One in the largest value, and a few in its own.
    relative = jnp.maximum(errors, rounding) * reciprocal(jnp.maximum(sizes, eps))
    error = jnp.where(is_zero, 0, relative).max()
    converged = hermitian & jnp.all(errors <= allowed_errors(sizes, rtol))
    status = jnp.int32(Status.OUT_OF_STEPS)
    for holds, code in (
        (converged | stalled, Status.LIMITED_BY_ROUNDING),
        (error <= rtol, Status.CONVERGED),
        (jnp.logical_not(hermitian), Status.NOT_HERMITIAN),
        (jnp.isnan(error), Status.NOT_FINITE),
    ):
        status = jnp.where(holds, jnp.int32(code), status)
    return Info(converged, error, jnp.asarray(products, jnp.int32), status)


def residual_norms(
    A: Operator, Q: Array, W: Array, values: Array, unit: Array, which: str
) -> Array:
    """Measure the Ritz vectors of Q that have the images W, and these unscaled values."""
    return column_norms(project_out(Q, images(A, W, values * unit, unit, which)[1]))


def ritz_errors(
    scores: Array, residuals: Array, spreads: Array, width: int, rows: int
) -> Array:
    """Return r²/gap where the gap is resolved, and otherwise a multiple of r.

    A block separates as many values as it has columns, so the gap that matters is to the
    value a window further on. It counts only beyond that value's own residual. With no
    gap the Ritz vector may mix a whole plateau. A higher value then has a small share, and
    shows in the residual only by the root of that share.

    On a long plateau new copies keep arriving, and rounding mixes their residuals into all.
    But a hidden value would have come with them, so their `spreads` bound the error too.
    """
    # A random block understates one direction among so many rows by about this much.
    bounds, dilution = SPREADS * spreads, 2 * math.sqrt(rows / width)
    gaps = scores - _further(scores + jnp.minimum(residuals, bounds), _window(width))
    return jnp.minimum(_over_gap(residuals, gaps, dilution), bounds)


def spreads_to(values: Array, which: str, rank: int, count: int) -> Array:
    """Return how far each value lies above the unwanted one at place `count` of its end."""
    scores = scores_of(values, which)
    if which != "magnitude":
        return jnp.abs(scores - scores[rank + count - 1])
    signs = jnp.stack([values[rank:] < 0, values[rank:] >= 0])
    places = jnp.cumsum(signs, axis=1, dtype=jnp.int32)
    negative, positive = jnp.where(
        signs & (places == count), scores[None, rank:], -1
    ).max(axis=1)
    return jnp.abs(scores - jnp.where(values < 0, negative, positive))


def rough_errors(scores: Array, residuals: Array) -> Array:
    """Do `ritz_errors` with no caution, where only the wanted residuals are known."""
    gaps = scores - _further(scores, 2 * WINDOW)
    return _over_gap(residuals, gaps[: len(residuals)], 1)


def _over_gap(residuals: Array, gaps: Array, most: float) -> Array:
    """Return r²/gap, but no more than `most` times r."""
    return residuals / jnp.maximum(gaps * reciprocal(residuals), 1 / most)


def is_crowded(scores: Array, residuals: Array, allowed: Array, width: int) -> Array:
    """Tell where a window of values cannot be told apart, so that more may hide there."""
    blur = 4 * (residuals + _further(residuals, _window(width))) + allowed / 4
    return scores - _further(scores, _window(width)) <= blur


def _window(width: int) -> int:
    return min(WINDOW, width - 1)


def _further(x: Array, places: int) -> Array:
    """Return the entry so many places on, or the last."""
    places = min(places, len(x) - 1)
    return jnp.concatenate([x[places:], jnp.broadcast_to(x[-1], (places,))])
