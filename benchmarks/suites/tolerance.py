"""Iteration to a tolerance, against PROPACK and ARPACK at equal accuracy."""

import dataclasses
import statistics
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.sparse.linalg import eigsh, svds

import jaxrsvd
from benchmarks import problems
from benchmarks.matrices import UnavailableError, gpt2_weight, retina, synthetic
from benchmarks.race import Call, Contender, Result, Rules, race
from benchmarks.report import bullets, duration, table
from benchmarks.suite import Suite

RTOL = {"float32": 1e-4, "float64": 1e-6}
METHOD = (
    "`rtol` is 1e-4 in float32 and 1e-6 in float64. Each peer runs at its loosest "
    "tolerance, in half decades, whose values are within `rtol` for two seeds.",
    "Every library gets the matrix in its own type, converted off the clock.",
    '"Products alone" repeats the comparison for our products with the matrix, in blocks '
    "of 8, and nothing else.",
)


class Job(NamedTuple):
    """Our call, each peer's as a function of tolerance and seed, and the true values."""

    ours: Callable[..., Any]
    A: Any
    peers: Mapping[str, Callable[[float, int], Any]]
    values: np.ndarray


@dataclasses.dataclass(frozen=True)
class Case:
    """A problem that is built on demand."""

    about: str
    rank: int
    dtype: str
    build: Callable[[int, str], Job]

    def __str__(self) -> str:
        return f"{self.about}, {self.dtype}, rank {self.rank}"


def _svd(A: Any, S: np.ndarray, rank: int, dtype: str) -> Job:
    A = A.astype(dtype)

    def peer(solver: str, tol: float, seed: int) -> Any:
        return svds(A, rank, tol=tol, solver=solver, random_state=seed)[1]

    peers = {name: partial(peer, name.lower()) for name in ("PROPACK", "ARPACK")}
    return Job(jaxrsvd.svd, jaxrsvd.as_operator(A), peers, S[:rank])


def _photograph(rank: int, dtype: str) -> Job:
    return _svd(*retina(), rank, dtype)


def _power_law(rank: int, dtype: str) -> Job:
    return _svd(*synthetic((5000, 2500), lambda j: j**-0.5, dtype), rank, dtype)


def _weight(rank: int, dtype: str) -> Job:
    return _svd(*gpt2_weight("h.3.mlp.c_fc"), rank, dtype)._replace(
        ours=jaxrsvd.low_rank
    )


def _words(rank: int, dtype: str) -> Job:
    A = problems.counts((40_000, 20_000), 60)
    return _svd(A, problems.leading_values("words", A, rank), rank, dtype)


def _eigh(ours: Any, A: Any, values: np.ndarray, which: str) -> Job:
    def peer(tol: float, seed: int) -> Any:
        start = np.random.default_rng(seed).standard_normal(A.shape[0], A.dtype)
        code = {"largest": "LA", "magnitude": "LM"}[which]
        return eigsh(A, len(values), which=code, tol=tol, v0=start)[0]

    function = partial(jaxrsvd.eigh, which=which)
    return Job(function, jaxrsvd.as_operator(ours), {"ARPACK": peer}, values)


def _hermitian(name: str, size: int, rank: int, dtype: str) -> Job:
    A = getattr(problems, name)(size)
    values = problems.leading_values(name, A, rank, "LA")
    A = A.astype(dtype)
    return _eigh(A, A, values, "largest")


def _hessian(rank: int, dtype: str) -> Job:
    exact = problems.hessian_for_scipy(*problems.network("float64"))
    values = problems.leading_values("hessian", exact, rank, "LM")
    model = problems.network(dtype)
    ours, theirs = jaxrsvd.hessian_operator(*model), problems.hessian_for_scipy(*model)
    return _eigh(ours, theirs, values, "magnitude")


def _cells(rank: int, dtype: str) -> Job:
    X = problems.counts((30_000, 2000), 300).log1p()
    values = problems.leading_values("cells", problems.centred(X), rank)
    X = X.astype(dtype)

    def peer(tol: float, seed: int) -> Any:
        from sklearn.decomposition import PCA

        model = PCA(rank, svd_solver="arpack", tol=tol, random_state=seed)
        return model.fit(X).singular_values_

    return Job(jaxrsvd.pca, jaxrsvd.as_operator(X), {"scikit-learn": peer}, values)


_SINGULAR = {
    "photograph": ("svd of a 1411 × 1411 photograph", _photograph),
    "power-law": ("svd of 5000 × 2500, σⱼ = j^-½", _power_law),
    "words": ("svd of 40000 × 20000 word counts", _words),
}
CASES = {
    **{
        f"rtol-{name}-{rank}": Case(about, rank, dtype, build)
        for name, (about, build) in _SINGULAR.items()
        for rank, dtype in ((10, "float32"), (40, "float64"), (100, "float32"))
    },
    "rtol-weight": Case("low_rank of 768 × 3072 of DistilGPT2", 32, "float32", _weight),
    "rtol-kernel": Case(
        "eigh of a Gaussian kernel on 4000 points",
        30,
        "float64",
        partial(_hermitian, "kernel", 4000),
    ),
    "rtol-graph": Case(
        "eigh of a graph of 20000 nodes",
        20,
        "float64",
        partial(_hermitian, "adjacency", 20_000),
    ),
    "rtol-hessian": Case("eigh of a Hessian in 25856 weights", 20, "float32", _hessian),
    "rtol-cells": Case("pca of 30000 × 2000 sparse counts", 50, "float32", _cells),
}


def _error(exact: np.ndarray, values: Any) -> float:
    return float(np.abs(np.sort(np.abs(np.asarray(values)))[::-1] / exact - 1).max())


def _values(result: Any) -> Any:
    if isinstance(result, jaxrsvd.LowRank):  # Its left factor is orthonormal.
        return np.linalg.svdvals(np.asarray(result.right, float))
    names = ("S", "eigenvalues", "singular_values")
    return next(getattr(result, name) for name in names if hasattr(result, name))


def _loosest(
    solve: Callable[[float, int], Any], exact: np.ndarray, rtol: float
) -> Call:
    """Return the peer at the loosest tolerance that meets `rtol`."""
    for tol in 10 ** -np.arange(0.5, 8, 0.5):
        if all(_error(exact, solve(tol, seed)) <= rtol for seed in (1, 2)):
            return partial(solve, tol)
    raise ValueError("it never reaches rtol")


@partial(jax.jit, static_argnames="hermitian")
def _products_alone(A: Any, columns: int, hermitian: bool) -> jax.Array:
    def multiply(_: int, X: jax.Array) -> jax.Array:
        for product in (A.matmat,) if hermitian else (A.matmat, A.rmatmat):
            X = jax.lax.optimization_barrier(product(X))  # XLA would change its layout.
            X /= abs(X).max()
        return X

    steps = columns // (8 if hermitian else 16)
    return jax.lax.fori_loop(0, steps, multiply, np.ones((A.shape[1], 8), A.dtype))


def _row(case: Case, rules: Rules) -> tuple[list[str], float | None]:
    job, rtol = case.build(case.rank, case.dtype), RTOL[case.dtype]

    def call(seed: int) -> Any:
        key = jax.random.key(seed)
        return job.ours(key, job.A, case.rank, rtol=rtol, full_output=True)

    error = partial(_error, job.values)
    products, hermitian = int(call(1)[1].products), case.about.startswith("eigh")
    alone = partial(_products_alone, job.A, products, hermitian)
    lineup = [
        Contender("jaxrsvd", lambda: call, lambda result: error(_values(result[0]))),
        Contender("products", lambda: lambda _: alone(), lambda _: 0),
    ]
    for name, solve in job.peers.items():
        peer = name if name == "scikit-learn" else "scipy"
        lineup.append(
            Contender(name, partial(_loosest, solve, job.values, rtol), error, peer)
        )
    (_, own), (_, bare), *peers = race(lineup, rules).items()
    assert isinstance(own, Result) and isinstance(bare, Result)
    times = {
        name: outcome.seconds for name, outcome in peers if isinstance(outcome, Result)
    }
    best = min(times, key=times.__getitem__, default=None)
    lead = times[best] / own.seconds if best else None
    return [
        duration(own.seconds),
        f"{own.error:.0e}",
        str(products),
        f"{lead:.2f}× ({best})" if best else "no peer ran",
        f"{times[best] / bare.seconds:.2f}×" if best else "",
    ], lead


def run(cases: Mapping[str, Case], rules: Rules) -> Iterator[str]:
    """Tabulate each case as it ends, and then the mean lead for each function."""
    yield bullets(METHOD)
    header = ["Case", "jaxrsvd", "Error", "Products", "Faster peer"]
    header += ["Products alone"]
    leads: dict[str, list[float]] = {}
    for name, case in cases.items():
        try:
            with jax.enable_x64():
                cells, lead = _row(case, rules)
        except UnavailableError as error:
            yield f"`{name}` is skipped: {error}"
            continue
        yield table(header, [[name, *cells]])
        if lead:
            leads.setdefault(case.about.split()[0], []).append(lead)
    yield bullets(
        f"`{function}`: {statistics.geometric_mean(ratios):.2f}× in the geometric mean"
        for function, ratios in leads.items()
    )


SUITE = Suite(CASES, ["scikit-learn", "scipy"], run)
