"""Race a series of cases, and sum up our lead over the fastest peer."""

import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence

import jax
import numpy as np

from benchmarks.matrices import UnavailableError
from benchmarks.race import Contender, Outcome, Result, Rules, race
from benchmarks.report import bullets, standings
from benchmarks.suite import Case
from benchmarks.targets import fastest_peer, verdict

Lineup = Callable[[np.ndarray, np.ndarray, int], Sequence[Contender]]


def race_each(
    cases: Mapping[str, Case],
    lineup: Lineup,
    rules: Rules,
    min_mean: float,
    min_each: float | None = None,
    total: int = 1,
    remarks: Callable[[Mapping[str, Outcome]], list[str]] = lambda _: [],
) -> Iterator[str]:
    """Yield the table of each case, then the verdicts.

    Args:
        cases: The cases to run.
        lineup: Gives the contenders for a matrix, its values and a rank, ours first.
        rules: How to race.
        min_mean: The target for the geometric mean of the leads.
        min_each: The target for the least of them, if there is one.
        total: How many cases the targets are set for.
        remarks: Further verdicts on one race.
    """
    leads = {}
    for name, case in cases.items():
        yield f"### {name}: {case}"
        try:
            A, S = case.load()
        except UnavailableError as error:
            yield f"Skipped, because its data is not available: {error}"
            continue
        with jax.enable_x64(np.finfo(A.dtype).bits == 64):
            contenders = lineup(A, S, case.rank)
            outcomes = race(contenders, rules)
        yield standings(outcomes)
        if lines := remarks(outcomes):
            yield bullets(lines)
        best = outcomes.get(
            fastest_peer(outcomes, [c.name for c in contenders if c.peer])
        )
        if isinstance(ours := outcomes[contenders[0].name], Result) and isinstance(
            best, Result
        ):
            leads[name] = best.seconds / ours.seconds
    yield bullets(_verdicts(leads, min_mean, min_each, total))


def _verdicts(
    leads: Mapping[str, float], min_mean: float, min_each: float | None, total: int
) -> Iterator[str]:
    if not leads:
        yield "No target was checked, because no peer ran."
        return
    scope = "" if len(leads) == total else f" on {len(leads)} of its {total} cases"
    mean, least = statistics.geometric_mean(leads.values()), min(leads.values())
    yield (
        f"Speed: {mean:.2f}× the fastest peer's{', as a geometric mean' * (total > 1)}. "
        f"The target of {min_mean:g}× {verdict(mean >= min_mean)}{scope}."
    )
    if min_each is not None:
        yield (
            f"The least lead is {least:.2f}×, on {min(leads, key=leads.__getitem__)}. The "
            f"target of {min_each:g}× {verdict(least >= min_each)}{scope}."
        )
