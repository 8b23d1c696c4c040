"""`svd` of a file through `open_matrix`, against the same matrix in memory."""

import dataclasses
import multiprocessing
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import jax
import numpy as np
import scipy.fft
from numpy.lib import format as npy

import jaxrsvd
from benchmarks import cache
from benchmarks.race import Call, Contender, Result, Rules, race
from benchmarks.report import bullets, standings
from benchmarks.suite import Suite

MEMORY, DISK = "jaxrsvd.svd in memory", "jaxrsvd.svd on disk"
ROWS_AT_ONCE = 1024


@dataclasses.dataclass(frozen=True)
class FileCase:
    """A tall float32 file with σⱼ = j^-½, and the rank to factor it at."""

    shape: tuple[int, int]
    rank: int

    def __str__(self) -> str:
        m, n = self.shape
        return f"{m:,} × {n}, float32 .npy, σⱼ = j^-½, rank {self.rank}"

    @property
    def spectrum(self) -> np.ndarray:
        """All the singular values."""
        return np.arange(1.0, self.shape[1] + 1) ** -0.5

    def write(self, path: Path) -> None:
        """Write U diag(S) Vᵀ, a few rows at a time.

        U is a stack of diagonal matrices whose squares add up to the identity, and V is a
        cosine transform with random signs. Both have orthonormal columns, and the product
        is dense.

        Examples:
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     FileCase((11, 4), 1).write(path := Path(folder, "A.npy"))
            ...     print(np.linalg.svdvals(np.load(path)) ** -2)
            [1. 2. 3. 4.]
        """
        (m, n), rng = self.shape, np.random.default_rng(0)
        columns, weights = np.arange(m) % n, rng.standard_normal(m)
        weights *= (self.spectrum / np.sqrt(np.bincount(columns, weights**2)))[columns]
        signs = rng.choice([-1.0, 1.0], n)
        Vt = scipy.fft.dct(np.diag(signs), axis=0, norm="ortho", overwrite_x=True)
        header = {"descr": "<f4", "fortran_order": False, "shape": self.shape}
        with path.open("wb") as file:
            npy.write_array_header_1_0(file, header)
            for start in range(0, m, ROWS_AT_ONCE):
                rows = slice(start, start + ROWS_AT_ONCE)
                (weights[rows, None] * Vt[columns[rows]]).astype("<f4").tofile(file)


CASES = {"eigenfaces": FileCase((98_304, 7254), 100)}


def _prepare(path: Path, rank: int, on_disk: bool) -> Call:
    A = jaxrsvd.open_matrix(path) if on_disk else jax.device_put(np.load(path))
    jax.block_until_ready(A)
    return lambda seed: jaxrsvd.svd(jax.random.key(seed), A, rank)


def _error(case: FileCase, result: jaxrsvd.SVD) -> float:
    return float(np.abs(np.asarray(result.S) / case.spectrum[: case.rank] - 1).max())


def _peak_bytes(path: Path, rank: int) -> int | None:
    """Factor the file, and return the most memory that this process has held."""
    # Not `getrusage`, whose peak a new process inherits from its parent.
    if not (status := Path("/proc/self/status")).exists():
        return None
    jax.block_until_ready(_prepare(path, rank, on_disk=True)(0))
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+) kB", status.read_text())[0])


def _measure(case: FileCase, path: Path, rules: Rules) -> Iterator[str]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        peak = fresh.submit(_peak_bytes, path, case.rank).result()
    contenders = [
        Contender(
            name,
            partial(_prepare, path, case.rank, name == DISK),
            partial(_error, case),
        )
        for name in (MEMORY, DISK)
    ]
    outcomes = race(contenders, rules)
    yield standings(outcomes)
    memory, disk = (
        outcome.seconds for outcome in outcomes.values() if isinstance(outcome, Result)
    )
    yield bullets(
        [
            f"Time: {disk / memory:.2f}× that in memory.",
            "The peak memory was not measured, because that needs Linux."
            if peak is None
            else f"Peak resident memory, fresh process: {peak / 1e9:.2f} GB.",
        ]
    )


def run(cases: Mapping[str, FileCase], rules: Rules) -> Iterator[str]:
    """Write each file, measure it, and delete it."""
    yield bullets(
        [
            "Error is the largest relative error of a singular value.",
            "Both use the default finder. The file is in the system's cache, and loading "
            "it for the run in memory is off the clock.",
        ]
    )
    cache.folder().mkdir(parents=True, exist_ok=True)
    for name, case in cases.items():
        yield f"### {name}: {case}"
        size = 4 * case.shape[0] * case.shape[1]
        if shutil.disk_usage(cache.folder()).free < 1.1 * size:
            yield f"Skipped: it needs {size / 1e9:.1f} GB free in {cache.folder()}."
            continue
        with tempfile.TemporaryDirectory(dir=cache.folder()) as folder:
            case.write(path := Path(folder, "A.npy"))
            yield from _measure(case, path, rules)


SUITE = Suite(CASES, [], run)
