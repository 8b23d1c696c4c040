"""Decide when the solver has finished.

Small residuals show that the Ritz values are near true ones, but not that none is missing.
A block of b columns sees at most b copies of a value, and a warm start sees nothing new. In
those cases the solver *probes*: it keeps the wanted vectors alone, draws fresh columns, and
goes on until the next value has settled below them. If the probe found something,
another follows.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._linalg.eigh import scores_of
from jaxrsvd._linalg.ties import relative_unit
from jaxrsvd._solver.errors import (
    dilution,
    is_crowded,
    ritz_errors,
    spreads_to,
)
from jaxrsvd._solver.info import ROUNDINGS, allowed_errors
from jaxrsvd._solver.plan import GUARDS, Plan
from jaxrsvd._solver.ritz import Residuals, ends

# The error, in roundings of the largest value, that is not worth reducing.
NEGLIGIBLE = 0.25
# Steps without progress before residuals at rounding level count as final: if the promise
# is kept by then, and if it is not.
PATIENCE, LONG_PATIENCE = 2, 20
# A step makes progress if it leaves this fraction of the least error so far.
PROGRESS = 0.75


class History(NamedTuple):
    """What a verdict needs of earlier steps.

    Attributes:
        probing: Whether fresh columns have been drawn beside known vectors.
        before: The values of those vectors at that time.
        best: The least error since, as a multiple of its goal.
        idle: The steps since it last fell.
    """

    probing: Array
    before: Array
    best: Array
    idle: Array

    @classmethod
    def begin(cls, values: Array, probing: bool) -> Self:
        """Start a search, or a probe beside vectors with these values."""
        best = jnp.asarray(np.finfo(values.dtype).max)
        return cls(jnp.bool_(probing), values, best, jnp.int32(0))


class Verdict(NamedTuple):
    """The errors of the wanted values, which of them need work, and what comes next."""

    errors: Array
    unsettled: Array
    finished: Array  # More steps from these vectors would be of no use.
    doubtful: Array  # Values may be missing.


def judge(
    values: Array,
    measured: Residuals,
    history: History,
    rtol: Array,
    plan: Plan,
    which: str,
) -> tuple[Verdict, History]:
    """Judge all the Ritz values of a basis by the residuals of the first ones."""
    (_, residuals, noise), unit = measured, relative_unit(values)
    k, eps = plan.rank, epsilon(values.dtype)
    spreads = spreads_to(values * unit, which, k, plan.width + GUARDS)[: plan.checked]
    values = values[: plan.checked]
    scores, sizes = scores_of(values * unit, which), jnp.abs(values * unit)
    allowed, rounding = allowed_errors(sizes, rtol), ROUNDINGS * eps
    goals = jnp.maximum(rtol * sizes[:k], NEGLIGIBLE * eps)
    index = np.arange(plan.checked)
    next_ones = ends(values, k) if which == "magnitude" else index == k

    def overtaken(errors: Array) -> Array:
        """Allow for an unwanted value that has yet to rise above the wanted ones."""
        strict = history.probing & (index == k)
        rise = jnp.where(strict, errors, jnp.minimum(errors, 2 * residuals))
        highest = jnp.where(next_ones, scores + rise, scores[-1]).max()
        return jnp.maximum(errors[:k], highest - scores[:k])

    own = ritz_errors(scores, residuals, spreads, dilution(plan.rows, plan.width))
    errors = overtaken(own)
    worst = (errors / goals).max()
    improved = worst < PROGRESS * history.best
    idle = jnp.where(improved, 0, history.idle + 1)

    # A residual of rounding errors hides nothing, so it needs no allowance for dilution.
    plain = jnp.minimum(own, jnp.minimum(residuals, spreads))
    is_noise = (residuals <= noise) | (plain <= 4 * rounding)
    final = overtaken(jnp.where(is_noise, plain, own))
    kept = jnp.all(final <= allowed[:k])
    hopeless = jnp.all(overtaken(jnp.where(is_noise, 0, own)) <= allowed[:k])
    stalled = (kept & (idle >= PATIENCE)) | (hopeless & (idle >= LONG_PATIENCE))
    errors = jnp.where(stalled, final, errors)

    before = scores_of(history.before * unit, which)
    displaced = scores[k] >= before[-1] - rounding
    risen = displaced & (scores[:k] > before + allowed[:k])
    crowded = is_crowded(scores, residuals, allowed)[:k] & (index[:k] < k - plan.width)
    hidden = jnp.where(history.probing, risen, crowded)
    doubts = jnp.where(hidden, scores[:k], scores[k - 1]).max() - scores[:k]

    # Products that are noisier than the type move each value, whatever its residual.
    jitter = 1.5 * noise[:k] / plan.rows**0.5
    errors = jnp.maximum(errors, jnp.where(jitter > 2 * rounding, jitter, 0))
    verdict = Verdict(
        errors=jnp.maximum(errors, doubts),
        unsettled=own[:k] > goals,
        finished=(worst <= 1) | stalled,
        doubtful=jnp.any(doubts > allowed[:k]),
    )
    best = jnp.where(improved, worst, history.best)
    return verdict, history._replace(best=best, idle=idle)
