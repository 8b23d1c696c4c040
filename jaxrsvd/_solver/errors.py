"""Estimate the errors in Ritz values from the norms of their residuals.

Everything is in units of the largest value. A *score* is a value as its order sees it: the
higher, the more wanted. Ritz values only ever score too low.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxrsvd._linalg.eigh import scores_of
from jaxrsvd._linalg.scaling import reciprocal

# A gap is measured across this many values, which is fewer than any block holds.
WINDOW = 6
# More than a block of Ritz values within a spread hide none this many spreads above them.
SPREADS = 4


def ritz_errors(
    scores: Array, residuals: Array, spreads: Array, dilution: float
) -> Array:
    """Return r²/gap where the gap is resolved, and otherwise `dilution` times r.

    A block separates as many values as it has columns, so the gap that matters is to the
    value a window further on. It counts only beyond that value's own residual. With no
    gap the Ritz vector may mix a whole plateau. A higher value then has a small share, and
    shows in the residual only by the root of that share.

    On a long plateau new copies keep arriving, and rounding mixes their residuals into all.
    But a hidden value would have come with them, so their `spreads` bound the error too.
    """
    bounds = SPREADS * spreads
    gaps = scores - _further(scores + jnp.minimum(residuals, bounds))
    errors = residuals / jnp.maximum(gaps * reciprocal(residuals), 1 / dilution)
    return jnp.minimum(errors, bounds)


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
    gaps = (scores - _further(scores, 2 * WINDOW))[: len(residuals)]
    return residuals / jnp.maximum(gaps * reciprocal(residuals), 1)


def dilution(size: int, width: int) -> float:
    """Return how much a random block understates one direction among `size`."""
    return 2 * math.sqrt(size / width)


def is_crowded(scores: Array, residuals: Array, allowed: Array) -> Array:
    """Tell where a window of values cannot be told apart, so that more may hide there."""
    blur = 4 * (residuals + _further(residuals)) + allowed / 4
    return scores - _further(scores) <= blur


def _further(x: Array, places: int = WINDOW) -> Array:
    """Return the entry so many places on, or the last."""
    places = min(places, len(x) - 1)
    return jnp.concatenate([x[places:], jnp.broadcast_to(x[-1], (places,))])
