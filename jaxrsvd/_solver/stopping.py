"""Estimate the errors of Ritz values, and decide when the solver has finished.

Small residuals show that the Ritz values are near true ones, but not that none is missing:
a block of b columns sees at most b copies of a value. When values crowd like that, the
solver *probes*. It keeps the wanted vectors alone, draws fresh columns, and goes on until
the next value has settled below them. If the probe found something, another follows.

Errors are in units of the largest value. A *score* is a value as the problem ranks it: the
higher, the more wanted. A Ritz value only ever scores too low.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._linalg.eigh import relative_unit
from jaxrsvd._linalg.scaling import reciprocal
from jaxrsvd._solver.info import ROUNDINGS, allowed_errors
from jaxrsvd._solver.problems import Problem
from jaxrsvd._solver.residuals import RitzValues

# The fewest Ritz vectors past the rank whose residuals are measured.
GUARDS = 8
# A gap is measured across this many values, and across fewer than a block holds.
WINDOW = 6
# If more than a block of Ritz values lie within some spread, no value hides this many
# spreads above them.
SPREADS = 4
# The error, in roundings of the largest value, that is not worth reducing.
NEGLIGIBLE = 0.25
# Steps without progress before residuals at rounding level count as final: if the errors
# are within the tolerance by then, and if they are not.
PATIENCE, LONG_PATIENCE = 2, 20
# A residual of so many roundings of the largest value cannot be made smaller.
EXACT = 4
# Residuals up to this multiple of the error that rounding allows may be all rounding.
RESTART_NOISE = 4
# A step makes progress if it leaves this fraction of the least error so far.
PROGRESS = 0.75


class History(NamedTuple):
    """What a verdict needs of earlier steps.

    Attributes:
        probing: Whether fresh columns have been drawn beside converged vectors.
        before: The values of those vectors at that time.
        best: The least error since, as a multiple of its goal.
        idle: The steps since that error last fell.
    """

    probing: Array
    before: Array
    best: Array
    idle: Array


class Verdict(NamedTuple):
    """What the residuals say of the wanted values.

    Attributes:
        errors: An estimate for each, on the high side.
        unsettled: Whether its vector needs more work.
        finished: More steps from these vectors would be of no use.
        doubtful: Values may be missing, so a probe is due.
    """

    errors: Array
    unsettled: Array
    finished: Array
    doubtful: Array


def judge(
    problem: Problem, ritz: RitzValues, history: History, rtol: Array, width: int
) -> tuple[Verdict, History]:
    """Judge the Ritz values of a basis that was built from blocks of this width."""
    residuals, noise, rows = ritz.residuals, ritz.noise, problem.A.shape[0]
    unit = relative_unit(ritz.values)
    rank, checked, eps = len(history.before), len(residuals), epsilon(unit.dtype)
    spreads = _spreads(problem, ritz.values * unit, rank, width + GUARDS)[:checked]
    values, index = ritz.values[:checked] * unit, np.arange(checked)
    scores, sizes = problem.scores(values), jnp.abs(values)
    allowed, rounding = allowed_errors(sizes, rtol), ROUNDINGS * eps
    rivals = (
        _first_of_each_sign(values, rank) if problem.has_two_ends else index == rank
    )

    # Three estimates: the usual one, one that trusts residuals at rounding level, which
    # hide no value and need no safety factor, and one that ignores those altogether.
    own = _ritz_errors(scores, residuals, spreads, width, rows)
    plain = jnp.minimum(own, jnp.minimum(residuals, spreads))
    is_small, is_long = plain <= RESTART_NOISE * rounding, history.idle >= LONG_PATIENCE
    is_noise = (residuals <= noise) | is_small
    # Restarts add up rounding in a random direction, which hardly moves a value.
    plain = jnp.where(is_long & is_small, plain / RESTART_NOISE, plain)
    usual = jnp.where(residuals <= EXACT * eps, plain, own)
    estimates = jnp.stack(
        [usual, jnp.where(is_noise, plain, own), jnp.where(is_noise, 0, own)]
    )

    # The next unwanted value may yet rise above the wanted ones.
    is_probed = (history.probing & (index == rank))[None]
    rise = jnp.where(is_probed, estimates, jnp.minimum(estimates, 2 * residuals[None]))
    highest = jnp.where(rivals[None], scores[None] + rise, scores[-1]).max(
        1, keepdims=True
    )
    estimates = jnp.maximum(estimates[:, :rank], highest - scores[None, :rank])

    # Has the iteration converged, or stalled at rounding level?
    goals = jnp.maximum(rtol * sizes[:rank], NEGLIGIBLE * eps)
    goals = jnp.where(
        sizes[:rank] <= rounding, rounding, goals
    )  # A zero has no digits.
    limits = jnp.stack([goals, allowed[:rank], allowed[:rank]])
    worst, worst_trusting, worst_ignoring = (estimates / limits).max(axis=1)
    improved = worst < PROGRESS * history.best
    idle = jnp.where(improved, 0, history.idle + 1)
    stalled = (worst_trusting <= 1) & (idle >= PATIENCE)
    stalled |= (worst_ignoring <= 1) & is_long & ~improved
    errors = jnp.where(stalled, estimates[1], estimates[0])
    finished = ((worst <= 1) | stalled) & ~ritz.is_cancelled

    # May values be missing? After a probe, if it raised one. Before, if a block's worth
    # of them crowd together. A missing copy would push each later value up to its own.
    before = problem.scores(history.before * unit)
    displaced = scores[rank] >= before[-1] - rounding
    risen = displaced & (scores[:rank] > before + allowed[:rank])
    crowded = _is_crowded(scores, residuals, allowed, width) & (index < rank - width)
    hidden = jnp.where(history.probing, risen, crowded[:rank])
    doubts = jnp.where(hidden, scores[:rank], scores[rank - 1]).max() - scores[:rank]

    # Products that are noisier than the type move each value, whatever its residual.
    jitter = 1.5 * noise[:rank] / rows**0.5
    errors = jnp.maximum(errors, jnp.where(jitter > 2 * rounding, jitter, 0))
    verdict = Verdict(
        errors=jnp.maximum(errors, doubts),
        unsettled=own[:rank] > goals,
        finished=finished,
        doubtful=jnp.any(doubts > allowed[:rank]),
    )
    # If the iteration goes on although it has finished, a probe begins.
    best = jnp.where(improved, worst, history.best)
    return verdict, History(
        probing=history.probing | finished,
        before=jnp.where(finished, ritz.values[:rank], history.before),
        best=jnp.where(finished, jnp.finfo(best.dtype).max, best),
        idle=jnp.where(finished, 0, idle),
    )


def rough_errors(scores: Array, residuals: Array) -> Array:
    """Estimate errors as r²/gap with no safety factor, from the wanted residuals alone."""
    gaps = scores - _further(scores, 2 * WINDOW)
    return _over_gap(residuals, gaps[: len(residuals)], 1)


def order_with_both_ends(values: Array, rank: int, count: int) -> Array:
    """Return an order in which the first `count` hold an unwanted value of each sign.

    When values rank by magnitude, the end that converges more slowly may yet win.
    """
    index = np.arange(len(values), dtype=np.int32)
    other = jnp.argmax(_first_of_each_sign(values, rank) & (index > rank))
    other = other.astype(jnp.int32)
    order = jnp.where(index == count - 1, jnp.maximum(other, index), index)
    return jnp.where((index >= count) & (index <= other), index - 1, order)


def _ritz_errors(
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
    # A random block understates one direction among so many rows by about this factor.
    bounds, safety = SPREADS * spreads, 2 * math.sqrt(rows / width)
    gaps = scores - _further(scores + jnp.minimum(residuals, bounds), _window(width))
    return jnp.minimum(_over_gap(residuals, gaps, safety), bounds)


def _spreads(problem: Problem, values: Array, rank: int, count: int) -> Array:
    """Return how far each value lies above unwanted value number `count` of its end."""
    scores = problem.scores(values)
    if not problem.has_two_ends:
        return jnp.abs(scores - scores[rank + count - 1])
    signs = jnp.stack([values[rank:] < 0, values[rank:] >= 0])
    is_last = signs & (jnp.cumsum(signs, axis=1, dtype=jnp.int32) == count)
    negative, positive = jnp.where(is_last, scores[None, rank:], -1).max(axis=1)
    return jnp.abs(scores - jnp.where(values < 0, negative, positive))


def _first_of_each_sign(values: Array, rank: int) -> Array:
    """Mark the first unwanted value of each sign."""
    index = np.arange(len(values), dtype=np.int32)
    opposite = (index > rank) & ((values < 0) != (values[rank] < 0))
    return (index == rank) | (index == jnp.where(opposite, index, len(values)).min())


def _is_crowded(scores: Array, residuals: Array, allowed: Array, width: int) -> Array:
    """Tell where a window of values cannot be told apart, so that more may hide there."""
    blur = 4 * (residuals + _further(residuals, _window(width))) + allowed / 4
    return scores - _further(scores, _window(width)) <= blur


def _over_gap(residuals: Array, gaps: Array, most: float) -> Array:
    """Return r²/gap, but no more than `most` times r."""
    return residuals / jnp.maximum(gaps * reciprocal(residuals), 1 / most)


def _window(width: int) -> int:
    return min(WINDOW, width - 1)


def _further(x: Array, places: int) -> Array:
    """Return for each entry the one so many places on, or else the last."""
    places = min(places, len(x) - 1)
    return jnp.concatenate([x[places:], jnp.broadcast_to(x[-1], (places,))])
