"""The default `svd`, against a release and against its own Stage A (the basis) alone."""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.matrices import UnavailableError
from benchmarks.race import Rules
from benchmarks.report import bullets, duration, table
from benchmarks.solvers import singular_value_error
from benchmarks.suite import Case, Suite
from benchmarks.suites import dense
from benchmarks.suites.first_call import RELEASE, ROOT, against_release

CASES = {f"ending-{name}": case for name, case in dense.CASES.items()}
METHOD = (
    "Each cell gives a ratio after a pause, and then for calls back to back, with a "
    "product of the user's between them. That product is not timed.",
    f"Four processes take turns: the checkout, commit {RELEASE}, Stage A of the checkout "
    "alone, and the checkout with `OPENBLAS_NUM_THREADS=1`.",
)
HEADER = [
    "Case",
    "Time",
    f"Gain over {RELEASE}",
    "Over Stage A",
    "Gain with one thread",
]


def _ask(worker: Any) -> list:
    print(file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def _measure(case: Case, release: Path, rounds: int) -> tuple[np.ndarray, list[float]]:
    """Return each process's median times, paused and back to back, and two errors.

    The errors are those of the checkout and of the release.
    """
    matrix = case.load()
    with contextlib.ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "A.npy")
        np.save(path, matrix.A)

        def start(source: Path, part: str, **settings: str) -> subprocess.Popen:
            script = ROOT / "benchmarks" / "repeats.py"
            worker = subprocess.Popen(
                [sys.executable, "-P", str(script), str(path), str(case.rank), part],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | settings | {"PYTHONPATH": str(source)},
                text=True,
            )
            return stack.enter_context(worker)

        workers = [
            start(ROOT, "whole"),
            start(release, "whole"),
            start(ROOT, "stage A"),
            start(ROOT, "whole", OPENBLAS_NUM_THREADS="1"),
        ]
        first = [_ask(worker) for worker in workers]  # They compile meanwhile.
        times = [[_ask(worker)[:2] for worker in workers] for _ in range(rounds)]
    exact = matrix.S[: case.rank]
    errors = [singular_value_error(exact, (None, answer[2])) for answer in first[:2]]
    return np.median(times, axis=0), errors


def _cells(ratios: Any) -> list[str]:
    return [f"{paused:.2f}×; {in_a_row:.2f}×" for paused, in_a_row in ratios]


@against_release
def run(cases: Mapping[str, Case], rules: Rules, release: Path) -> Iterator[str]:
    """Tabulate each case, and the geometric means."""
    yield bullets(METHOD)
    rows, ratios = [], []
    for name, case in cases.items():
        try:
            (now, then, alone, quiet), errors = _measure(case, release, 2 * rules.seeds)
        except UnavailableError as error:
            yield f"Skipped {name}, because its data is not available: {error}"
            continue
        ratios.append([then / now, now / alone, now / quiet])
        accuracy = "{:.0e} (was {:.0e})".format(*errors)
        rows.append([name, duration(now[0]), *_cells(ratios[-1]), accuracy])
    if rows:
        means = np.apply_along_axis(statistics.geometric_mean, 0, ratios)
        yield table(
            [*HEADER, "Error"], [*rows, ["Geometric mean", "", *_cells(means), ""]]
        )


SUITE = Suite(CASES, [], run)
