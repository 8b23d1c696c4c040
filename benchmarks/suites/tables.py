"""The command's reader of tables, against `numpy.loadtxt` on the same file."""

import dataclasses
import multiprocessing
import re
import tempfile
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import cache
from benchmarks.race import Call, Contender, Result, Rules, race
from benchmarks.report import bullets, standings
from benchmarks.suite import Suite
from jaxrsvd._command.read import read_matrix

LOADTXT, READER = "numpy.loadtxt", "python -m jaxrsvd"


@dataclasses.dataclass(frozen=True)
class TableCase:
    """A CSV of about 100 MB, with or without a header and a column of labels."""

    shape: tuple[int, int]
    digits: int
    labelled: bool = False

    def __str__(self) -> str:
        m, n = self.shape
        extras = ", with a header and labels" if self.labelled else ""
        return f"{m:,} × {n:,}, CSV with {self.digits} decimals{extras}"

    def matrix(self) -> np.ndarray:
        """Return the numbers of the table."""
        return np.random.default_rng(0).standard_normal(self.shape).round(self.digits)

    def write(self, path: Path) -> None:
        """Write the table."""
        A, formats, header = self.matrix(), [f"%.{self.digits}f"] * self.shape[1], ""
        if self.labelled:
            header = "".join(f",x{j}" for j in range(self.shape[1]))
            A, formats = np.column_stack([np.arange(len(A)), A]), ["row%d", *formats]
        np.savetxt(path, A, formats, delimiter=",", header=header, comments="")


CASES = {
    "csv": TableCase((50_000, 100), 17),
    "csv-labelled": TableCase((500_000, 20), 6, labelled=True),
    "csv-narrow": TableCase((3_500_000, 3), 6),
    "csv-wide": TableCase((100, 100_000), 6),
}


def _prepare(name: str, case: TableCase, path: Path) -> Call:
    if name == READER:
        return lambda _: read_matrix(str(path))[0]
    columns = range(1, case.shape[1] + 1) if case.labelled else None
    skip = int(case.labelled)
    return lambda _: np.loadtxt(path, delimiter=",", skiprows=skip, usecols=columns)


def _added_bytes(name: str, case: TableCase, path: Path) -> int:
    """Read the file, and return how far that raises this process's memory."""

    def status(field: str) -> int:
        text = Path("/proc/self/status").read_text()
        return 1024 * int(re.findall(rf"{field}:\s*(\d+) kB", text)[0])

    before = status("VmRSS")
    _prepare(name, case, path)(0)
    return status("VmHWM") - before


def _describe_memory(case: TableCase, path: Path) -> str:
    if not Path("/proc/self/status").exists():
        return "The peak memory was not measured, because that needs Linux."
    peaks = {}
    for name in (LOADTXT, READER):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            peaks[name] = fresh.submit(_added_bytes, name, case, path).result()
    matrices = peaks[READER] / (8 * case.shape[0] * case.shape[1])
    return (
        f"Peak added memory, fresh process: {peaks[READER] / peaks[LOADTXT]:.2f}× that of "
        f"{LOADTXT}, and {matrices:.2f}× the matrix."
    )


def _measure(case: TableCase, path: Path, rules: Rules) -> Iterator[str]:
    A = case.matrix()
    contenders = [
        Contender(
            name, partial(_prepare, name, case, path), lambda B: np.abs(B - A).max()
        )
        for name in (LOADTXT, READER)
    ]
    outcomes = race(contenders, rules)
    yield standings(outcomes)
    theirs, ours = (end.seconds for end in outcomes.values() if isinstance(end, Result))
    yield bullets(
        [
            f"Time for {path.stat().st_size / 1e6:.0f} MB: {ours / theirs:.2f}× that of "
            f"{LOADTXT}.",
            _describe_memory(case, path),
        ]
    )


def run(cases: Mapping[str, TableCase], rules: Rules) -> Iterator[str]:
    """Write each file, measure it, and delete it."""
    yield bullets(
        [
            "Only the reading is timed. Error is the largest error of an entry.",
            f"{LOADTXT} is told the layout. The file is in the system's cache.",
        ]
    )
    cache.folder().mkdir(parents=True, exist_ok=True)
    for name, case in cases.items():
        yield f"### {name}: {case}"
        with tempfile.TemporaryDirectory(dir=cache.folder()) as folder:
            case.write(path := Path(folder, "A.csv"))
            yield from _measure(case, path, rules)


SUITE = Suite(CASES, [], run)
