"""The default `svd` of a dense matrix, against peers at their defaults and tuned."""

import math
import statistics
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxrsvd
from benchmarks import matrices, solvers, tuning
from benchmarks.matrices import Matrix, UnavailableError, synthetic
from benchmarks.program import temporary_bytes
from benchmarks.race import Contender, Outcome, Result, Rules, race
from benchmarks.report import bullets, duration, standings, table
from benchmarks.suite import Case, Suite

OURS, BASELINE = "jaxrsvd", "scikit-learn randomized_svd"
DEFAULTS = (
    (OURS, solvers.ours, None),
    ("jaxrsvd, NumPy input", solvers.ours_as_given, None),
    (BASELINE, solvers.scikit_learn, "scikit-learn"),
    ("torch.svd_lowrank", solvers.pytorch, "torch"),
)

METHOD = (
    "Each library gets the matrix in its own array type, made before the clock starts. "
    'The row "jaxrsvd, NumPy input" includes the copy to a JAX array; its first call '
    "can reuse the program compiled for the row above.",
    tuning.METHOD,
    "fbpca computes in double precision whatever it is given, so it races only there.",
    "Error is the largest relative error in the singular values, against the "
    "prescribed spectrum or, for real data, LAPACK in double precision.",
)


def slow_decay(m: int, n: int, rank: int, dtype: str = "float32") -> Case:
    """Make a case of a random matrix whose values follow a power law."""
    load = partial(synthetic, (m, n), lambda j: j**-0.5, dtype)
    return Case(f"{m} × {n}, {dtype}, σⱼ = j^-½", rank, load)


def _weight(shape: str, name: str, rank: int) -> Case:
    load = partial(matrices.gpt2_weight, name)
    return Case(f"{shape}, float32, {name} of DistilGPT2", rank, load)


CASES = {
    "square": slow_decay(4096, 4096, 50),
    "tall": slow_decay(20_000, 1000, 50, "float64"),
    "small": slow_decay(1000, 1000, 20),
    "fast-decay": Case(
        "4096 × 4096, float32, σⱼ = 0.9ʲ",
        50,
        partial(synthetic, (4096, 4096), lambda j: 0.9**j),
    ),
    "retina": Case(
        "1411 × 1411, float32, skimage.data.retina in grey", 50, matrices.retina
    ),
    "attention": _weight("768 × 2304", "h.2.attn.c_attn", 32),
    "expansion": _weight("768 × 3072", "h.3.mlp.c_fc", 64),
    "projection": _weight("3072 × 768", "h.4.mlp.c_proj", 128),
    "embedding": _weight("50257 × 768", "wte", 64),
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
    """One case's figures for the summary. A ratio is NaN if its peer did not finish."""

    ours: Result
    baseline: Result | None
    tuned: tuple[str, float]
    bare_seconds: float
    temporaries: float

    @property
    def ratios(self) -> tuple[float, float, float]:
        """Time ratios: scikit-learn / ours, best tuned peer / ours, ours / products."""
        baseline, own = (
            self.baseline.seconds if self.baseline else math.nan,
            self.ours.seconds,
        )
        return baseline / own, self.tuned[1] / own, own / self.bare_seconds


def run(cases: Mapping[str, Case], rules: Rules) -> Iterator[str]:
    """Race each case and yield its table, then a summary."""
    yield bullets(METHOD)
    scores = {}
    for name, case in cases.items():
        yield f"### {name}: {case}"
        try:
            matrix = case.load()
        except UnavailableError as error:
            yield f"Skipped, because its data is not available: {error}"
            continue
        with jax.enable_x64(np.finfo(matrix.A.dtype).bits == 64):
            outcomes, scores[name] = _measure(matrix, case.rank, rules)
        yield standings(outcomes)
    if scores:
        yield "### Summary"
        yield summary(scores)


def _measure(
    matrix: Matrix, rank: int, rules: Rules
) -> tuple[dict[str, Outcome], Score]:
    A, S = matrix
    error = partial(solvers.singular_value_error, S[:rank])
    lineup = [
        Contender(name, partial(solver, A, rank), error, peer)
        for name, solver, peer in DEFAULTS
    ]
    is_double = np.finfo(A.dtype).bits == 64
    peers = [peer for peer in tuning.SOLVERS if peer != "fbpca" or is_double]
    lineup += tuning.tuned_peers(peers, A, rank, lineup[0], rules)
    lineup.append(solvers.products_alone(A, rank))
    outcomes = race(lineup, rules)
    results = {
        name: outcome
        for name, outcome in outcomes.items()
        if isinstance(outcome, Result)
    }
    memory = temporary_bytes(partial(jaxrsvd.svd, rank=rank), jax.random.key(0), A)
    return outcomes, Score(
        results[OURS],
        results.get(BASELINE),
        tuning.fastest_tuned(outcomes),
        results[solvers.BARE].seconds,
        memory / A.nbytes,
    )


def summary(scores: Mapping[str, Score]) -> str:
    """Tabulate the cases, and the geometric means over those in which each peer ran."""

    def times(ratio: float) -> str:
        return "-" if math.isnan(ratio) else f"{ratio:.2f}×"

    header = ["Case", "scikit-learn", "Best tuned peer", "Over products", "Time"]
    header += ["First call", "Error", "scikit-learn's", "Peer", "Temporaries / A"]
    rows = [
        [
            name,
            *map(times, score.ratios),
            duration(score.ours.seconds),
            duration(score.ours.first_call),
            f"{score.ours.error:.0e}",
            f"{score.baseline.error:.0e}" if score.baseline else "-",
            score.tuned[0],
            f"{score.temporaries:.2f}",
        ]
        for name, score in scores.items()
    ]
    columns = zip(*(score.ratios for score in scores.values()), strict=True)
    known = ([ratio for ratio in column if not math.isnan(ratio)] for column in columns)
    means = [
        f"{times(statistics.geometric_mean(ratios))} of {len(ratios)}"
        if ratios
        else "-"
        for ratios in known
    ]
    return table(header, [*rows, ["Geometric mean", *means, *6 * [""]]])


SUITE = Suite(CASES, list(tuning.SOLVERS), run)
