"""Error against time, growth with the rows, and where a dense SVD takes over.

If matplotlib is installed, error against time is drawn in the cache's `tradeoff.png`.
"""

import importlib.util
from collections.abc import Iterator, Mapping
from functools import partial

import jax
import numpy as np

import jaxrsvd
from benchmarks import solvers
from benchmarks.cache import folder
from benchmarks.matrices import synthetic
from benchmarks.program import temporary_bytes
from benchmarks.race import Contender, Outcome, Result, Rules, race
from benchmarks.report import bullets, standings
from benchmarks.suite import Case, Suite
from benchmarks.suites import dense
from benchmarks.tuning import SOLVERS

ITERATIONS = {"scikit-learn": (1, 3, 6), "torch": (1, 3, 6, 10)}
CASES = {
    "error-against-time": dense.CASES["square"],
    "ten-times-the-rows": dense.slow_decay(50_000, 1000, 50),
    "against-dense-svd": dense.CASES["small"],
}


def _error_against_time(case: Case, rules: Rules) -> Iterator[str]:
    (A, S), rank = case.load(), case.rank
    error = partial(solvers.singular_value_error, S[:rank])
    settings: dict[str, dict] = {
        "1 iteration": {"finder": jaxrsvd.TunedKrylov(1)},
        "2 iterations": {"finder": jaxrsvd.TunedKrylov(2)},
        "default": {},
        "rtol 1e-5": {"rtol": 1e-5},
    }
    lineup = [
        Contender(f"jaxrsvd, {label}", partial(solvers.ours, A, rank, **options), error)
        for label, options in settings.items()
    ]
    for peer, counts in ITERATIONS.items():
        for q in counts:
            prepare = partial(SOLVERS[peer], A, rank, q, oversample=rank)
            lineup.append(Contender(f"{peer}, {q} iterations", prepare, error, peer))
    for tol in (0.3, 0.01):
        prepare = partial(solvers.propack, A, rank, tol)
        lineup.append(Contender(f"PROPACK, tol {tol}", prepare, error, "scipy"))
    outcomes = race(lineup, rules)
    yield standings(outcomes)
    if importlib.util.find_spec("matplotlib"):
        _draw(outcomes, str(case))


def _draw(outcomes: Mapping[str, Outcome], title: str) -> None:
    from matplotlib.figure import Figure

    curves: dict[str, list] = {}
    for name, outcome in outcomes.items():
        if isinstance(outcome, Result):
            curves.setdefault(name.partition(",")[0], []).append(
                (outcome.seconds, outcome.error)
            )
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    ax = figure.subplots()
    for library, points in curves.items():
        ax.semilogy(*zip(*points, strict=True), "o-", label=library)
    ax.set(xlabel="Time (s)", ylabel="Largest relative error in S", title=title, xlim=0)
    ax.legend()
    figure.savefig(folder() / "tradeoff.png", dpi=110)


def _growth(case: Case, rules: Rules) -> Iterator[str]:
    tall = case.load()
    m, n = tall.A.shape
    matrices = synthetic((m // 10, n), lambda j: tall.S), tall
    lineup = [
        Contender(
            f"{len(A)} rows",
            partial(solvers.ours, A, case.rank),
            partial(solvers.singular_value_error, S[: case.rank]),
        )
        for A, S in matrices
    ]
    yield standings(race(lineup, rules))
    less, more = (
        temporary_bytes(partial(jaxrsvd.svd, rank=case.rank), jax.random.key(0), A)
        for A, _ in matrices
    )
    yield bullets([f"Temporaries grow {more / less:.1f}×, to {more / 1e6:.0f} MB."])


def _against_dense(case: Case, rules: Rules) -> Iterator[str]:
    A, S = case.load()

    def error(factors: tuple) -> float:
        return solvers.singular_value_error(S[: len(factors[1])], factors)

    array, full = jax.device_put(A), jax.jit(jax.numpy.linalg.svd)
    lineup = [Contender("jnp.linalg.svd", lambda: lambda _: full(array), error)]
    for rank in np.array([0.1, 0.2, 0.4]) * len(S):
        prepare = partial(solvers.ours, A, int(rank))
        lineup.append(Contender(f"jaxrsvd, rank {rank:.0f}", prepare, error))
    yield standings(race(lineup, rules))


def run(cases: Mapping[str, Case], rules: Rules) -> Iterator[str]:
    """Run each study."""
    studies = dict(
        zip(CASES, (_error_against_time, _growth, _against_dense), strict=True)
    )
    for name, case in cases.items():
        yield f"### {name}: {case}"
        yield from studies[name](case, rules)


SUITE = Suite(CASES, [*ITERATIONS, "scipy"], run)
