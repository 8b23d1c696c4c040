"""Give each peer its fastest setting that reaches our accuracy."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from benchmarks.race import Call, Contender, Outcome, Result, Rules
from benchmarks.solvers import facebook_pca, propack, pytorch, scikit_learn

Error = Callable[[Any], float]
Setting = dict[str, Any]

NEGLIGIBLE_ERROR = 1e-4
SEEDS = (1, 2, 3)
ITERATIONS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 30, 40)
SOLVERS: dict[str, Any] = {
    "scikit-learn": scikit_learn,
    "torch": pytorch,
    "fbpca": facebook_pca,
    "scipy": propack,
}
METHOD = (
    "A tuned peer runs at its fastest setting that reaches our error, or 1e-4: among "
    "oversampling of 10, the rank and twice the rank, each with the fewest iterations. For "
    "PROPACK it is the loosest tolerance. A peer that never reaches it is in no mean."
)


class NeverAccurateError(Exception):
    """No setting of a peer is as accurate as jaxrsvd."""


def tuned_peers(
    peers: Iterable[str],
    A: Any,
    rank: int,
    ours: Contender,
    rules: Rules,
    solvers: Mapping[str, Any] = SOLVERS,
) -> list[Contender]:
    """Return the selected peers, tuned. One that fails to tune raises when prepared."""
    goal, contenders = goal_of(ours.prepare(), ours.error), []
    for peer in peers:
        if rules.peers is None or peer in rules.peers:
            name = f"tuned {'PROPACK' if peer == 'scipy' else peer}"
            try:
                setting = fastest_setting(peer, A, rank, ours.error, goal, solvers)
                name += "".join(f", {k} {v:.3g}" for k, v in setting.items())
                prepare = partial(solvers[peer], A, rank, **setting)
            except Exception as failure:
                prepare = partial(_raise, failure)
            contenders.append(Contender(name, prepare, ours.error, peer))
    return contenders


def goal_of(ours: Call, error: Error) -> float:
    """Return the error that a peer has to reach."""
    errors = [error(ours(seed)) for seed in SEEDS]
    return max(float(np.median(errors)), NEGLIGIBLE_ERROR)


def fastest_setting(
    peer: str,
    A: Any,
    rank: int,
    error: Error,
    goal: float,
    solvers: Mapping[str, Any] = SOLVERS,
) -> Setting:
    """Return the options of the peer's solver that reach `goal` soonest."""
    best, least = None, math.inf
    for ladder in _ladders(peer, rank, min(A.shape[-2:])):
        for setting in ladder:
            run = partial(_trial, solvers[peer](A, rank, **setting), error)
            # Other work on the machine only ever adds time, so the quickest call counts.
            seconds, reached = run(0)
            if seconds > least and run(0)[0] > least:
                break  # The later settings are slower still.
            if reached > 2 * goal:
                continue  # One seed rules out most settings, at a third of the cost.
            times, errors = zip(*map(run, SEEDS), strict=True)
            if np.median(errors) <= goal:
                if min(times) < least:
                    best, least = setting, min(times)
                break
    if best is None:
        raise NeverAccurateError(f"no setting reaches an error of {goal:.1e}")
    return best


def fastest_tuned(outcomes: Mapping[str, Outcome]) -> tuple[str, float]:
    """Return the name and time of the quickest tuned peer, or NaN if none finished."""
    times = [
        (name.removeprefix("tuned ").partition(",")[0], outcome.seconds)
        for name, outcome in outcomes.items()
        if name.startswith("tuned ") and isinstance(outcome, Result)
    ]
    return min(times, key=lambda pair: pair[1], default=("none", math.nan))


def _trial(call: Call, error: Error, seed: int) -> tuple[float, float]:
    """Return the time and the error of one call."""
    start = time.perf_counter()
    result = call(seed)
    return time.perf_counter() - start, error(result)


def _ladders(peer: str, rank: int, side: int) -> Iterator[list[Setting]]:
    """Yield lists of settings, each from the cheapest up."""
    if peer == "scipy":
        yield [{"tol": 10 ** (-j / 2)} for j in range(1, 9)]
        return
    if peer == "cupy":  # Its tolerance is absolute.
        yield [{"tol": 10.0**j} for j in range(3, -8, -1)]
        return
    for extra in dict.fromkeys(min(p, side - rank) for p in (rank, 2 * rank, 10)):
        yield [{"iterations": q, "oversample": extra} for q in ITERATIONS]


def _raise(failure: Exception) -> Call:
    raise failure
