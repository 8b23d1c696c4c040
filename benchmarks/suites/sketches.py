"""The time to sample a dense matrix with each structured sketch, against a Gaussian."""

import dataclasses
import math
from collections.abc import Iterator, Mapping

import jax
import numpy as np

import jaxrsvd
from benchmarks.race import Call, Contender, Result, Rules, race
from benchmarks.report import bullets, duration, table
from benchmarks.suite import Suite

BASELINE = "Gaussian"
STRUCTURED = {
    "SRFT": jaxrsvd.SRFT(),
    "GivensSRFT": jaxrsvd.GivensSRFT(),
    "SparseSign": jaxrsvd.SparseSign(),
}

METHOD = (
    "Each time is that of a compiled `sketch.sample(key, A, width)`, random draws "
    f"included. A structured sketch's is given as a ratio to the {BASELINE} one's.",
    "All contenders share one thread pool, so this suite does not pause between calls.",
)


@dataclasses.dataclass(frozen=True)
class Case:
    """The side of a square matrix, and the ascending widths to sample it at."""

    size: int
    widths: tuple[int, ...]

    def __str__(self) -> str:
        widths = f"widths {self.widths[0]} to {self.widths[-1]}"
        return f"{self.size} × {self.size}, float32, {widths}"


CASES = {"sample": Case(4096, (80, 160, 320, 640, 1280))}


def run(cases: Mapping[str, Case], rules: Rules) -> Iterator[str]:
    """Yield, for each case, a table of ratios and where each sketch overtakes."""
    yield bullets(METHOD)
    rules = dataclasses.replace(rules, pause=0)
    for name, case in cases.items():
        yield f"### {name}: {case}"
        rng = np.random.default_rng(0)
        A = jaxrsvd.as_operator(rng.random((case.size, case.size), np.float32))
        yield from summary({width: _times(A, width, rules) for width in case.widths})


def summary(times: Mapping[int, Mapping[str, float]]) -> Iterator[str]:
    """Report the seconds that each sketch took, given by ascending width and by name."""
    ratios = {
        name: {width: row[name] / row[BASELINE] for width, row in times.items()}
        for name in STRUCTURED
    }
    rows = [
        [str(width), duration(row[BASELINE])]
        + [f"{ratios[name][width]:.2f}×" for name in STRUCTURED]
        for width, row in times.items()
    ]
    yield table(["Width", BASELINE, *STRUCTURED], rows)
    yield bullets(f"{name} {verdict(ratios[name])}." for name in STRUCTURED)


def verdict(ratios: Mapping[int, float]) -> str:
    """Say from which width on a sketch stays ahead, given its ratio at each.

    Examples:
        >>> verdict({32: 1.5, 64: 0.8})
        'overtakes Gaussian between widths 32 and 64'
    """
    behind = max((width for width, ratio in ratios.items() if ratio >= 1), default=0)
    ahead = [width for width in ratios if width > behind]
    if not ahead:
        return f"does not overtake {BASELINE} by width {behind}"
    if not behind:
        return f"is ahead of {BASELINE} from width {ahead[0]}, the narrowest tried"
    return f"overtakes {BASELINE} between widths {behind} and {ahead[0]}"


def _times(A: jaxrsvd.Operator, width: int, rules: Rules) -> dict[str, float]:
    def contender(name: str, sketch: jaxrsvd.Sketch) -> Contender:
        def prepare() -> Call:
            sample = jax.jit(
                lambda seed, A: sketch.sample(jax.random.key(seed), A, width)
            )
            return lambda seed: sample(seed, A)

        return Contender(name, prepare, error=lambda _: math.nan)  # Only time counts.

    sketches = {BASELINE: jaxrsvd.Gaussian(), **STRUCTURED}
    outcomes = race([contender(*item) for item in sketches.items()], rules)
    return {
        name: outcome.seconds
        for name, outcome in outcomes.items()
        if isinstance(outcome, Result)
    }


SUITE = Suite(CASES, [], run)
