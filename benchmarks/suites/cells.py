"""A PCA of single-cell counts from an `.h5ad` file, and the peak memory that it takes."""

import dataclasses
import multiprocessing
import tempfile
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
import scipy.sparse

import jaxrsvd
from benchmarks.race import Rules
from benchmarks.report import duration, table
from benchmarks.suite import Suite


@dataclasses.dataclass(frozen=True)
class Case:
    """Counts with a fixed number of entries in each row."""

    shape: tuple[int, int]
    per_row: int
    rank: int

    def __str__(self) -> str:
        m, n = self.shape
        return f"{m:,} × {n:,} with {m * self.per_row:,} entries, rank {self.rank}"


def _write(case: Case, path: str) -> int:
    """Write the file, and return the bytes of the matrix when loaded."""
    import anndata

    (m, n), rng, stride = (
        case.shape,
        np.random.default_rng(0),
        case.shape[1] // case.per_row,
    )
    columns = rng.integers(stride, size=(m, case.per_row), dtype=np.int32)
    columns += stride * np.arange(case.per_row, dtype=np.int32)
    counts = 1 + rng.poisson(8 / (1 + columns % 97)).astype(np.float32).ravel()
    pointers = case.per_row * np.arange(m + 1, dtype=np.int32)
    X = scipy.sparse.csr_matrix((counts, columns.ravel(), pointers), (m, n))
    anndata.AnnData(X).write_h5ad(path)
    return X.data.nbytes + X.indices.nbytes + X.indptr.nbytes


def _resident(field: str) -> int:
    """Return the process's present (VmRSS) or peak (VmHWM) memory in bytes, on Linux."""
    return 1024 * int(
        Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]
    )


def _fit(rank: int, path: str) -> tuple[float, int, int]:
    """Return the time, the memory before the call, and the peak."""
    import anndata

    X, key = (
        jaxrsvd.open_matrix(anndata.read_h5ad(path, backed="r").X),
        jax.random.key(0),
    )
    before, start = _resident("VmRSS"), time.perf_counter()
    jax.block_until_ready(jaxrsvd.pca(key, X, rank, scale=True))
    return time.perf_counter() - start, before, _resident("VmHWM")


def run(cases: Mapping[str, Case], _: Rules) -> Iterator[str]:
    """Write and fit each case, each in a fresh process."""
    context = multiprocessing.get_context("spawn")
    for name, case in cases.items():
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
        ):
            loaded = pool.submit(_write, case, f"{folder}/X.h5ad").result()
            seconds, before, peak = pool.submit(
                _fit, case.rank, f"{folder}/X.h5ad"
            ).result()
        sizes = (f"{size / 1e6:.0f} MB" for size in (loaded, before, peak - before))
        header = [
            "Case",
            "Time",
            "Loaded matrix",
            "Python before the call",
            "Added peak",
        ]
        yield table(header, [[name, duration(seconds), *sizes]])


SUITE = Suite({"h5ad": Case((200_000, 20_000), 500, 50)}, [], run)
