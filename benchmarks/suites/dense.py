"""The default `svd` of a dense matrix, against each peer at its own defaults."""

import math
import statistics
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxrsvd
from benchmarks import matrices, solvers
from benchmarks.matrices import Matrix, UnavailableError, synthetic
from benchmarks.program import measure_program
from benchmarks.race import Contender, Outcome, Result, Rules, race
from benchmarks.report import bullets, duration, standings, table
from benchmarks.suite import Case, Suite
from benchmarks.targets import verdict

MIN_MEAN, MIN_EACH = 4.5, 2.5  # Leads over scikit-learn: the mean, and in each case.
MAX_ERROR_RATIO = 1.25  # To scikit-learn's error, in each case...
NEGLIGIBLE_ERROR = 1e-4  # ...unless ours is below this.
MAX_TEMPORARIES = 0.5  # As a fraction of the size of A...
MEMORY_CASE = "square"  # ...in this case.
MAX_COMPILE_SECONDS = 2

OURS = "jaxrsvd"
BASELINE = "scikit-learn randomized_svd"
SOLVERS = (
    (OURS, solvers.ours, None),
    ("jaxrsvd, NumPy input", solvers.ours_as_given, None),
    (BASELINE, solvers.scikit_learn, "scikit-learn"),
    ("torch.svd_lowrank", solvers.pytorch, "torch"),
    ("fbpca.pca", solvers.facebook_pca, "fbpca"),
    ("SciPy svds (PROPACK)", solvers.propack, "scipy"),
)

METHOD = (
    "Each library gets the matrix in its own array type, made before the clock starts. "
    'The row "jaxrsvd, NumPy input" includes the copy to a JAX array; its first call '
    "can reuse the program compiled for the row above.",
    "Every library runs at its default settings, given the rank and a seed "
    "(torch: `q=rank`; fbpca: `raw=True`, for no centring).",
    "Error is the largest relative error in the singular values, against the "
    "prescribed spectrum or, for real data, LAPACK in double precision.",
)


def _slow_decay(m: int, n: int, rank: int, dtype: str = "float32") -> Case:
    load = partial(synthetic, (m, n), lambda j: j**-0.5, dtype)
    return Case(f"{m} × {n}, {dtype}, σⱼ = j^-½", rank, load)


CASES = {
    "square": _slow_decay(4096, 4096, 50),
    "square-float64": _slow_decay(4096, 4096, 50, "float64"),
    "high-rank": _slow_decay(4096, 4096, 200),
    "fast-decay": Case(
        "4096 × 4096, float32, σⱼ = 0.9ʲ",
        50,
        partial(synthetic, (4096, 4096), lambda j: 0.9**j),
    ),
    "tall": _slow_decay(50_000, 1000, 50),
    "wide": _slow_decay(1000, 50_000, 50),
    "small": _slow_decay(1000, 1000, 20),
    "retina": Case(
        "1411 × 1411, float32, skimage.data.retina in grey", 50, matrices.retina
    ),
    "embedding": Case(
        "50257 × 768, float32, token embedding of distilbert/distilgpt2",
        64,
        matrices.token_embedding,
    ),
}


def case_from_file(path: Path, rank: int) -> Case:
    """Make a case of a user's `.npy` matrix.

    Raises:
        OSError: The file cannot be read.
        ValueError: It holds no finite matrix, or `rank` does not suit the matrix.
    """
    matrix = A, S = matrices.from_file(path)
    # The relative error in a value at rounding level would be noise.
    limit = np.count_nonzero(10 * np.finfo(A.dtype).eps * S[0] < S)
    if not 1 <= rank <= limit:
        raise ValueError(
            f"--rank must be between 1 and the numerical rank of {path}, "
            f"which is {limit}; got {rank}"
        )
    return Case(f"{A.shape[0]} × {A.shape[1]}, {A.dtype}", rank, lambda: matrix)


class Score(NamedTuple):
    """What the summary needs of one case.

    Attributes:
        ours: The result of jaxrsvd on a JAX array.
        baseline: The result of scikit-learn, if it ran.
        compile_seconds: The time to compile our program.
        temporaries: Its temporary memory as a fraction of the size of the matrix.
    """

    ours: Result
    baseline: Result | None
    compile_seconds: float
    temporaries: float

    @property
    def speedup(self) -> float:
        """The baseline's time over ours."""
        return self.baseline.seconds / self.ours.seconds if self.baseline else math.nan

    @property
    def error_ratio(self) -> float:
        """Our error over the baseline's."""
        if self.baseline is None:
            return math.nan
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.divide(self.ours.error, self.baseline.error))

    @property
    def accurate(self) -> bool:
        """Whether our error meets the target."""
        return self.ours.error < NEGLIGIBLE_ERROR or self.error_ratio <= MAX_ERROR_RATIO


def run(cases: Mapping[str, Case], rules: Rules) -> Iterator[str]:
    """Race each case and yield its table, then a summary against the targets."""
    yield bullets(METHOD)
    scores = {}
    for name, case in cases.items():
        yield f"### {name}: {case}"
        try:
            matrix = case.load()
        except UnavailableError as error:
            yield f"Skipped, because its data is not available: {error}"
            continue
        outcomes, scores[name] = _measure(matrix, case.rank, rules)
        yield standings(outcomes)
    if scores:
        yield "### Summary"
        yield summary(scores)
        yield bullets(verdicts(scores))


def _measure(
    matrix: Matrix, rank: int, rules: Rules
) -> tuple[dict[str, Outcome], Score]:
    A, S = matrix
    error = partial(solvers.singular_value_error, S[:rank])
    contenders = [
        Contender(name, partial(solver, A, rank), error, peer)
        for name, solver, peer in SOLVERS
    ]
    with jax.enable_x64(np.finfo(A.dtype).bits == 64):
        outcomes = race(contenders, rules)
        program = measure_program(
            lambda key, A: jaxrsvd.svd(key, A, rank),
            jax.random.key(0),
            jax.ShapeDtypeStruct(A.shape, A.dtype),
        )
    results = {name: it for name, it in outcomes.items() if isinstance(it, Result)}
    return outcomes, Score(
        results[OURS],
        results.get(BASELINE),
        program.compile_seconds,
        program.temporary_bytes / A.nbytes,
    )


def summary(scores: Mapping[str, Score]) -> str:
    """Tabulate each case against scikit-learn."""
    header = [
        "Case",
        "Speed-up over scikit-learn",
        "Error",
        "Error / scikit-learn's",
        "Compile",
        "Temporaries / A",
    ]
    rows = [
        [
            name,
            f"{score.speedup:.2f}×" if score.baseline else "-",
            f"{score.ours.error:.1e}",
            f"{score.error_ratio:.3g}" if score.baseline else "-",
            duration(score.compile_seconds),
            f"{score.temporaries:.3f}",
        ]
        for name, score in scores.items()
    ]
    return table(header, rows)


def verdicts(scores: Mapping[str, Score]) -> Iterator[str]:
    """Say whether each target holds. A part of the suite never passes for the whole."""
    compared = {name: score for name, score in scores.items() if score.baseline}
    covered = len(compared.keys() & CASES.keys())
    if compared:
        scope = "" if covered == len(CASES) else " on the cases that ran"
        mean = statistics.geometric_mean(it.speedup for it in compared.values())
        least = min(it.speedup for it in compared.values())
        yield (
            f"Speed: {mean:.2f}× scikit-learn's as a geometric mean, and at least "
            f"{least:.2f}×. The target of {MIN_MEAN}×, and at least {MIN_EACH}×, "
            f"{verdict(mean >= MIN_MEAN and least >= MIN_EACH)}{scope}."
        )
        misses = ", ".join(name for name, it in compared.items() if not it.accurate)
        yield (
            f"Error: the target of at most {MAX_ERROR_RATIO}× scikit-learn's, or below "
            f"{NEGLIGIBLE_ERROR:.0e}, {verdict(not misses)}"
            f"{f' on {misses}' if misses else scope}."
        )
    if MEMORY_CASE in scores:
        fraction = scores[MEMORY_CASE].temporaries
        yield (
            f"Memory: temporaries are {fraction:.3f} of A on {MEMORY_CASE}. The target "
            f"of under {MAX_TEMPORARIES} {verdict(fraction < MAX_TEMPORARIES)}."
        )
    slowest = max(it.compile_seconds for it in scores.values())
    yield (
        f"Compiling takes up to {duration(slowest)}. The target of under "
        f"{MAX_COMPILE_SECONDS} s {verdict(slowest < MAX_COMPILE_SECONDS)}."
    )
    if covered < len(CASES):
        yield (
            f"The targets are set for the whole suite; this run compared {covered} of "
            f"its {len(CASES)} cases with scikit-learn."
        )


SUITE = Suite(CASES, [peer for _, _, peer in SOLVERS if peer], run)
