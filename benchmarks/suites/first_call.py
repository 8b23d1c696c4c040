"""The time to a first result, against a released commit, each in a fresh process."""

import dataclasses
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from benchmarks import cache
from benchmarks.race import Rules
from benchmarks.report import bullets, duration, table
from benchmarks.suite import Suite

RELEASE = "a5b27e7"
ROOT = Path(__file__).parents[2]
ROUNDS = 3
STAGES = ("Trace", "Lower", "Compile", "Run")

METHOD = (
    f"Each time is from a fresh process with no compilation cache, and is the median of "
    f"{ROUNDS}. The checkout and commit {RELEASE} take turns.",
    "The clock starts once JAX and the library are imported and the matrix is on the "
    "device. Temporaries are as XLA reports them.",
)


@dataclasses.dataclass(frozen=True)
class Call:
    """An expression in `key`, a float32 matrix `A` and the modules `jax` and `jaxrsvd`."""

    expression: str
    shape: tuple[int, int] = (1500, 1000)

    def __str__(self) -> str:
        return f"`{self.expression}` on {self.shape[0]} × {self.shape[1]}"


_SQUARE = (1000, 1000)  # A square case gets a positive semidefinite matrix.
_NUCLEAR = "jax.grad(lambda A: jaxrsvd.svd(key, A, {}).S.sum())(A)"
CASES = {
    "first-svd": Call("jaxrsvd.svd(key, A, 20)"),
    "first-svd-large": Call("jaxrsvd.svd(key, A, 50)", (4096, 4096)),
    "first-svd-small": Call("jaxrsvd.svd(key, A, 5)", (100, 50)),
    "first-svd-rtol": Call("jaxrsvd.svd(key, A, 20, rtol=1e-4)"),
    "first-eigh": Call("jaxrsvd.eigh(key, A, 20)", _SQUARE),
    "first-nystrom": Call("jaxrsvd.nystrom(key, A, 20)", _SQUARE),
    "first-pca": Call("jaxrsvd.pca(key, A, 20)"),
    "first-low-rank": Call("jaxrsvd.low_rank(key, A, 20)"),
    "first-column-id": Call("jaxrsvd.column_id(key, A, 20)"),
    "first-adaptive": Call("jaxrsvd.adaptive_svd(key, A, max_rank=100, rtol=0.2)"),
    "first-svd-gradient": Call(_NUCLEAR.format(20)),
    "first-svd-gradient-large": Call(_NUCLEAR.format(16), (4096, 4096)),
    "first-low-rank-gradient": Call(
        "jax.grad(lambda A: (jaxrsvd.low_rank(key, A, 20).to_dense() ** 2).sum())(A)"
    ),
    "first-hessian": Call(
        "jax.hessian(lambda t: jaxrsvd.svd(key, t[0] * A + t[1], 20).S.sum())(A[0, :2])"
    ),
}


def released_source() -> Path:
    """Return a folder that holds the package as it was at the release."""
    folder = cache.folder() / f"jaxrsvd-{RELEASE}"
    if not folder.exists():
        command = ["git", "archive", RELEASE, "jaxrsvd"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return folder


def against_release(run: Callable[..., Iterator[str]]) -> Callable[..., Iterator[str]]:
    """Pass a suite the source of the release too, or say why it is skipped."""

    def with_source(cases: Mapping, rules: Rules) -> Iterator[str]:
        try:
            release = released_source()
        except (OSError, subprocess.CalledProcessError):
            yield f"Skipped, because it needs git and a clone that holds commit {RELEASE}."
        else:
            yield from run(cases, rules, release)

    return with_source


def measure(call: Call, source: Path) -> dict[str, float]:
    """Time the stages of a first call, with the package that `source` holds."""
    script = str(ROOT / "benchmarks" / "stages.py")
    settings = {"PYTHONPATH": str(source), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-P", script, call.expression, *map(str, call.shape)]
    return json.loads(subprocess.check_output(command, env=os.environ | settings))


def _row(name: str, call: Call, release: Path) -> list[str]:
    rounds = [(measure(call, ROOT), measure(call, release)) for _ in range(ROUNDS)]
    now, then = (
        {field: statistics.median(run[field] for run in runs) for field in runs[0]}
        for runs in zip(*rounds, strict=True)
    )
    times = (
        f"{duration(now[field])} ({now[field] / then[field]:.2f}×)"
        for field in ("Total", *STAGES)
    )
    return [name, *times, f"{now['Temporaries']:.2f} (was {then['Temporaries']:.2f})"]


@against_release
def run(cases: Mapping[str, Call], rules: Rules, release: Path) -> Iterator[str]:
    """Tabulate each case, with its ratio to the release in brackets."""
    yield bullets(METHOD)
    header = ["Case", "First call", *STAGES, "Temporaries / A"]
    yield table(header, [_row(name, call, release) for name, call in cases.items()])


SUITE = Suite(CASES, [], run)
