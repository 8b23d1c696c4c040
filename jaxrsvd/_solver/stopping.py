"""Estimate the errors of Ritz values, and decide when the solver has finished.

Small residuals show that the Ritz values are near true ones, but not that none is missing:
a block of b columns finds at most b copies of a repeated value. When values cluster like
that, the solver *probes*: it restarts from the wanted vectors and a fresh random block, and
goes on until the next value has converged below them. If it finds one, it probes again.

Errors are in units of the largest value. A *score* is a value as the problem ranks it: the
higher, the more wanted. By interlacing, a Ritz value never scores above the true value.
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
# The gap of value i is measured to value i + WINDOW, or a nearer one in a narrow block.
WINDOW = 6
# The *spread* of a Ritz value is its distance to an unwanted one that lies more than a
# block past the rank. Its error is taken to be at most this many spreads.
SPREADS = 4
# In multiples of eps × the largest value: the error that is not worth reducing, the
# residual that cannot be reduced, and the rounding error that restarts may accumulate.
NEGLIGIBLE, IRREDUCIBLE, RESTART_NOISE = 0.25, 4, 4 * ROUNDINGS
# Steps without progress before stopping: PATIENCE if the `face_value` errors meet the
# tolerance, LONG_PATIENCE if only the `denoised` ones do. `_estimates` defines both.
PATIENCE, LONG_PATIENCE = 2, 20
# A step makes progress if it cuts the least error so far to this fraction.
PROGRESS = 0.75


class History(NamedTuple):
    """What the stopping test remembers of earlier steps.

    Attributes:
        probing: Whether a probe has begun.
        before: The wanted values when the latest probe began.
        best: The largest ratio of an error to its goal, at the last step with progress.
        idle: The number of steps since then. A probe resets both this and `best`.
    """

    probing: Array
    before: Array
    best: Array
    idle: Array


class Verdict(NamedTuple):
    """What the residuals say of the wanted values.

    Attributes:
        errors: A cautious error estimate for each value.
        unconverged: Whether each value's own error estimate is still above its goal.
        finished: The values have converged or stalled, so only a probe could change them.
        needs_probe: A value may be missing, which would put the errors above `rtol`.
    """

    errors: Array
    unconverged: Array
    finished: Array
    needs_probe: Array


def judge(
    problem: Problem, ritz: RitzValues, history: History, rtol: Array, width: int
) -> tuple[Verdict, History]:
    """Judge the Ritz values of a basis that was built from blocks of this width."""
    rank, unit = len(history.before), relative_unit(ritz.values)
    ritz, eps = ritz._replace(values=ritz.values * unit), epsilon(unit.dtype)
    sizes, rounding = jnp.abs(ritz.values[:rank]), ROUNDINGS * eps
    allowed = allowed_errors(sizes, rtol)
    # The true magnitude may be smaller by the error. Zeros get an absolute goal.
    goals = jnp.maximum(rtol / (1 + rtol) * sizes, NEGLIGIBLE * eps)
    goals = jnp.where(sizes <= rounding, rounding, goals)

    individual = _estimates(problem, ritz, history, width)
    estimates = _with_rivals(problem, ritz, history, individual)
    cautious, face_value, _ = estimates
    ratios = estimates / jnp.stack([goals, allowed, allowed])
    worst, worst_face_value, worst_denoised = ratios.max(axis=1)
    improved = worst < PROGRESS * history.best
    idle = jnp.where(improved, 0, history.idle + 1)
    stalled = (worst_face_value <= 1) & (idle >= PATIENCE)
    stalled |= (worst_denoised <= 1) & (idle > LONG_PATIENCE)
    finished = ((worst <= 1) | stalled) & ~ritz.is_cancelled

    missed = _missing_values(
        problem, ritz, history.before * unit, history.probing, rtol, width
    )
    # Noisy products perturb each value, whatever its residual, by about the component of
    # the noise along one direction. For singular values, the final product adds more.
    noise = 1.5 * ritz.noise[:rank] / problem.A.shape[0] ** 0.5
    noise = jnp.where(noise > 2 * rounding, noise * (3 if problem.is_squared else 1), 0)
    errors = jnp.maximum(
        jnp.where(stalled, face_value, cautious), jnp.maximum(noise, missed)
    )
    verdict = Verdict(
        errors, individual[0, :rank] > goals, finished, jnp.any(missed > allowed)
    )

    # Any step that follows a finished one begins a probe, so reset the history for it.
    best = jnp.where(improved, worst, history.best)
    return verdict, History(
        probing=history.probing | finished,
        before=jnp.where(
            finished, ritz.values[:rank] * reciprocal(unit), history.before
        ),
        best=jnp.where(finished, jnp.finfo(best.dtype).max, best),
        idle=jnp.where(finished, 0, idle),
    )


def _estimates(
    problem: Problem, ritz: RitzValues, history: History, width: int
) -> Array:
    """Return three rows of error estimates, which differ on residuals at rounding level.

    Such a residual hides no eigenvalue, so it needs no safety factor. Row `cautious` drops
    the factor only where a residual cannot be reduced. Row `face_value` drops it for every
    residual at rounding level, and row `denoised` counts those residuals as zero.
    """
    residuals, eps = ritz.residuals, epsilon(ritz.values.dtype)
    rank, checked = len(history.before), len(residuals)
    scores = problem.scores(ritz.values[:checked])
    spreads = _spreads(problem, ritz.values, rank, width + GUARDS)[:checked]
    safe = _ritz_errors(scores, residuals, spreads, width, problem.A.shape[0])
    plain = jnp.minimum(safe, jnp.minimum(residuals, spreads))
    is_small = plain <= RESTART_NOISE * eps
    is_noise = is_small | (residuals <= ritz.noise)
    # A small residual that survives many restarts is noise, and hardly moves its value.
    is_stuck = is_small & (history.idle >= LONG_PATIENCE)
    plain = jnp.where(is_stuck, plain * (ROUNDINGS / RESTART_NOISE), plain)
    cautious = jnp.where(residuals <= IRREDUCIBLE * eps, plain, safe)
    face_value, denoised = (
        jnp.where(is_noise, plain, safe),
        jnp.where(is_noise, 0, safe),
    )
    return jnp.stack([cautious, face_value, denoised])


def _with_rivals(
    problem: Problem, ritz: RitzValues, history: History, estimates: Array
) -> Array:
    """Raise the estimates where the next unwanted value may yet overtake a wanted one."""
    rank, checked = len(history.before), len(ritz.residuals)
    values, is_next = ritz.values[:checked], np.arange(checked) == rank
    scores = problem.scores(values)[None]
    rivals = _first_of_each_sign(values, rank) if problem.has_two_ends else is_next
    # Outside a probe the next value need not converge, so its possible rise is capped.
    capped = jnp.minimum(estimates, 2 * ritz.residuals[None])
    rise = jnp.where((history.probing & is_next)[None], estimates, capped)
    highest = jnp.where(rivals[None], scores + rise, scores[0, -1]).max(axis=1)
    return jnp.maximum(estimates[:, :rank], highest[:, None] - scores[:, :rank])


def _missing_values(
    problem: Problem,
    ritz: RitzValues,
    before: Array,
    probing: Array,
    rtol: Array,
    width: int,
) -> Array:
    """Bound the errors from a missed copy of a value, which would shift all later values.

    Before a probe, a copy may be missing wherever a block's worth of values cluster. After
    one, another may be missing if the probe raised a value above what it was `before`.
    """
    rank, values = len(before), ritz.values[: len(ritz.residuals)]
    scores, before = problem.scores(values), problem.scores(before)
    allowed = allowed_errors(jnp.abs(values), rtol)
    # Whether the probe pushed a formerly wanted value out of the first `rank`.
    displaced = scores[rank] >= before[-1] - ROUNDINGS * epsilon(scores.dtype)
    risen = displaced & (scores[:rank] > before + allowed[:rank])
    crowded = _is_crowded(scores, ritz.residuals, allowed, width)[:rank]
    hidden = jnp.where(probing, risen, crowded & (np.arange(rank) < rank - width))
    return jnp.where(hidden, scores[:rank], scores[rank - 1]).max() - scores[:rank]


def rough_errors(scores: Array, residuals: Array) -> Array:
    """Estimate errors as r²/gap with no safety factor, from the wanted residuals alone."""
    gaps = scores - _ahead(scores, 2 * WINDOW)
    return _over_gap(residuals, gaps[: len(residuals)], 1)


def order_with_both_ends(values: Array, rank: int, count: int) -> Array:
    """Return an order in which the first `count` hold an unwanted value of each sign.

    When values rank by magnitude, a wanted value may lie at the end that converges later.
    """
    index = np.arange(len(values), dtype=np.int32)
    other = jnp.argmax(_first_of_each_sign(values, rank) & (index > rank))
    other = other.astype(jnp.int32)
    order = jnp.where(index == count - 1, jnp.maximum(other, index), index)
    return jnp.where((index >= count) & (index <= other), index - 1, order)


def _ritz_errors(
    scores: Array, residuals: Array, spreads: Array, width: int, rows: int
) -> Array:
    """Return r²/gap where the gap is resolved, and otherwise r times a safety factor.

    A block separates as many values as it has columns, so the gap is measured to the value
    `_window` places on, less that value's own residual. With no gap, a Ritz vector may mix
    a whole cluster. A higher eigenvalue with a small weight w in it then adds only √w times
    its distance to the residual r, hence the safety factor.

    In a large cluster, new copies keep entering the basis, and rounding keeps all the
    residuals large. A higher eigenvalue would have entered too, so `spreads` also bound the
    error.
    """
    # Any one direction has a component of only about √(width / rows) in a random block.
    bounds, safety = SPREADS * spreads, 2 * math.sqrt(rows / width)
    gaps = scores - _ahead(scores + jnp.minimum(residuals, bounds), _window(width))
    return jnp.minimum(_over_gap(residuals, gaps, safety), bounds)


def _spreads(problem: Problem, values: Array, rank: int, count: int) -> Array:
    """Return each score's distance to the `count`-th unwanted one at the same end."""
    scores = problem.scores(values)
    if not problem.has_two_ends:
        return jnp.abs(scores - scores[rank + count - 1])
    signs = jnp.stack([values[rank:] < 0, values[rank:] >= 0])
    is_last = signs & (jnp.cumsum(signs, axis=1, dtype=jnp.int32) == count)
    # An end with too few unwanted values gets -1, so that its spreads are at least 1.
    negative, positive = jnp.where(is_last, scores[None, rank:], -1).max(axis=1)
    return jnp.abs(scores - jnp.where(values < 0, negative, positive))


def _first_of_each_sign(values: Array, rank: int) -> Array:
    """Mark the first unwanted value of each sign."""
    index = np.arange(len(values), dtype=np.int32)
    opposite = (index > rank) & ((values < 0) != (values[rank] < 0))
    return (index == rank) | (index == jnp.where(opposite, index, len(values)).min())


def _is_crowded(scores: Array, residuals: Array, allowed: Array, width: int) -> Array:
    """Mark where a window of Ritz values is one cluster, which may hide more copies."""
    uncertainty = 4 * (residuals + _ahead(residuals, _window(width))) + allowed / 4
    return scores - _ahead(scores, _window(width)) <= uncertainty


def _over_gap(residuals: Array, gaps: Array, most: float) -> Array:
    """Return r²/gap, but no more than `most` times r."""
    return residuals / jnp.maximum(gaps * reciprocal(residuals), 1 / most)


def _window(width: int) -> int:
    return min(WINDOW, width - 1)


def _ahead(x: Array, places: int) -> Array:
    """Return x[i + places] for each i, with the index clamped to the last entry."""
    places = min(places, len(x) - 1)
    return jnp.concatenate([x[places:], jnp.broadcast_to(x[-1], (places,))])
