"""Decide when the solver has finished.

Small residuals show that the Ritz values are near true ones, but not that none is missing.
A block of b columns sees at most b copies of a value, and a warm start sees nothing new. In
those cases the solver *probes*: it keeps the wanted vectors alone, draws fresh columns, and
goes on until the next value has settled below them. If the probe found something,
another follows.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd._derivatives.convergence import images
from jaxrsvd._derivatives.spans import Spectrum
from jaxrsvd._finders.info import (
    ROUNDINGS,
    allowed_errors,
    is_crowded,
    ritz_errors,
    spreads_to,
)
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._linalg.eigh import relative_unit, scores_of
from jaxrsvd._linalg.products import inner, matmul
from jaxrsvd._linalg.scaling import squared
from jaxrsvd._operators.base import Operator

# The fewest Ritz vectors past the rank whose residuals are measured.
GUARDS = 8
# The error, in roundings of the largest value, that is not worth reducing.
NEGLIGIBLE = 0.25
# Steps without progress before residuals at rounding level count as final: if the promise
# is kept by then, and if it is not.
PATIENCE, LONG_PATIENCE = 2, 20
# A step makes progress if it leaves this fraction of the least error so far.
PROGRESS = 0.75


class Residuals(NamedTuple):
    """The residuals of Ritz pairs, in units of the largest value.

    Attributes:
        seeds: The columns from which a Krylov step leads to them.
        norms: Their lengths.
        noise: The lengths that rounding alone might give them.
    """

    seeds: Array
    norms: Array
    noise: Array


def ends(values: Array, rank: int) -> Array:
    """Mark the first unwanted value of each sign."""
    index = np.arange(len(values), dtype=np.int32)
    opposite = (index > rank) & ((values < 0) != (values[rank] < 0))
    return (index == rank) | (index == jnp.where(opposite, index, len(values)).min())


def measure(
    A: Operator, Q: Array, Z: Array, spectrum: Spectrum, count: int, which: str
) -> Residuals:
    """Return the residuals of the first `count` Ritz pairs of Q."""
    unit = relative_unit(spectrum.values)
    values, V = spectrum.values[:count] * unit, spectrum.vectors[:, :count]
    right, Y = images(A, matmul(Z, V), values, unit, which)
    inside = inner(Q, Y)
    R = Y - matmul(Q, inside)
    # A residual is orthogonal to the other Ritz vectors, except for its rounding errors.
    others = spectrum.vectors[:, count:]
    noise = _lengths(inner(others, inside)) * 2 * math.sqrt(len(Q) / others.shape[1])
    if which == "singular":  # A root has half the relative error of its square.
        return Residuals(right, _lengths(R) / 2**0.5, noise)
    return Residuals(R, _lengths(R), noise)


def _lengths(X: Array) -> Array:
    return jnp.sqrt(squared(X).sum(axis=0))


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
    def begin(cls, values: Array, probing: Array | bool) -> Self:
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
    width: int,
    rows: int,
    which: str,
) -> tuple[Verdict, History]:
    """Judge all the Ritz values of a basis by the residuals of the first ones."""
    (_, residuals, noise), unit = measured, relative_unit(values)
    k, checked, eps = len(history.before), len(residuals), epsilon(values.dtype)
    spreads = spreads_to(values * unit, which, k, width + GUARDS)[:checked]
    values = values[:checked]
    scores, sizes = scores_of(values * unit, which), jnp.abs(values * unit)
    allowed, rounding = allowed_errors(sizes, rtol), ROUNDINGS * eps
    goals = jnp.maximum(rtol * sizes[:k], NEGLIGIBLE * eps)
    index = np.arange(checked)
    next_ones = ends(values, k) if which == "magnitude" else index == k

    def overtaken(errors: Array) -> Array:
        """Allow for an unwanted value that has yet to rise above the wanted ones."""
        strict = history.probing & (index == k)
        rise = jnp.where(strict, errors, jnp.minimum(errors, 2 * residuals))
        highest = jnp.where(next_ones, scores + rise, scores[-1]).max()
        return jnp.maximum(errors[:k], highest - scores[:k])

    own = ritz_errors(scores, residuals, spreads, width, rows)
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
    crowded = is_crowded(scores, residuals, allowed, width)[:k] & (
        index[:k] < k - width
    )
    hidden = jnp.where(history.probing, risen, crowded)
    doubts = jnp.where(hidden, scores[:k], scores[k - 1]).max() - scores[:k]

    # Products that are noisier than the type move each value, whatever its residual.
    jitter = 1.5 * noise[:k] / rows**0.5
    errors = jnp.maximum(errors, jnp.where(jitter > 2 * rounding, jitter, 0))
    verdict = Verdict(
        errors=jnp.maximum(errors, doubts),
        unsettled=own[:k] > goals,
        finished=(worst <= 1) | stalled,
        doubtful=jnp.any(doubts > allowed[:k]),
    )
    best = jnp.where(improved, worst, history.best)
    return verdict, history._replace(best=best, idle=idle)
