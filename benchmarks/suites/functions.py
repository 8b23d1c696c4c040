"""Batches, PCA and `adaptive_svd`, each against the usual peer."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.linalg.interpolative

import jaxrsvd
from benchmarks import solvers, tuning
from benchmarks.matrices import Matrix, residual_norm, synthetic
from benchmarks.race import Call, Contender, Rules, race
from benchmarks.report import standings
from benchmarks.suite import Case, Suite

ADAPTIVE_RTOL, ADAPTIVE_MAX_RANK = 1e-6, 512


def _stack() -> Matrix:
    """Shuffle the rows and columns of one matrix, which keeps its singular values."""
    (A, S), rng = synthetic((256, 256), lambda j: j**-0.5), np.random.default_rng(0)
    members = [A[rng.permutation(256)][:, rng.permutation(256)] for _ in range(256)]
    return Matrix(np.ascontiguousarray(members), S)


def _batch(A: np.ndarray, S: np.ndarray, rank: int, rules: Rules) -> list[Contender]:
    def error(factors: Any) -> float:
        return float(
            np.median(np.abs(np.asarray(factors[1]) / S[:rank] - 1).max(axis=1))
        )

    finder = jaxrsvd.SubspaceIteration(2, 10)
    default = Contender("jaxrsvd, default", partial(solvers.ours, A, rank), error)
    same = partial(solvers.pytorch, A, rank, finder.iterations, finder.oversample)
    return [
        Contender("jaxrsvd", partial(solvers.ours, A, rank, finder=finder), error),
        solvers.products_alone(A, rank, finder),
        Contender("torch.svd_lowrank", same, error, "torch"),
        default,
        *tuning.tuned_peers(["torch"], A, rank, default, rules),
    ]


def _data() -> Matrix:
    """Add a mean of a few standard deviations, and find the centred values by LAPACK."""
    A, _ = synthetic((50_000, 2000), lambda j: j**-0.5)
    A += 3 * A.std()
    mean, gram = A.mean(axis=0, dtype=float), np.zeros((2000, 2000))
    for rows in np.array_split(A, 25):
        gram += (rows - mean).T @ (rows - mean)
    return Matrix(A, np.sqrt(np.linalg.eigvalsh(gram)[::-1]))


def _pca(X: np.ndarray, S: np.ndarray, rank: int, _: Rules) -> list[Contender]:
    def ours() -> Call:
        array = jax.block_until_ready(jax.device_put(X))
        return lambda seed: jaxrsvd.pca(jax.random.key(seed), array, rank)

    def theirs(solver: str) -> Call:
        from sklearn.decomposition import PCA

        def fit(seed: int) -> Any:
            model = PCA(rank, svd_solver=solver, random_state=seed).fit(X)
            return model.components_, model.explained_variance_

        return fit

    def error(model: Any) -> float:
        values = np.sqrt(np.asarray(model[1], float) * (len(X) - 1))
        return solvers.singular_value_error(S[:rank], (None, values))

    return [
        Contender("jaxrsvd.pca", ours, error),
        *(
            Contender(
                f"scikit-learn PCA, {solver}",
                partial(theirs, solver),
                error,
                "scikit-learn",
            )
            for solver in ("auto", "randomized", "covariance_eigh")
        ),
    ]


def _adaptive(A: np.ndarray, S: np.ndarray, rank: int, _: Rules) -> list[Contender]:
    def ours() -> Call:
        array = jax.block_until_ready(jax.device_put(A))
        options: dict = {"max_rank": rank, "rtol": ADAPTIVE_RTOL}
        return lambda seed: jaxrsvd.adaptive_svd(jax.random.key(seed), array, **options)

    def theirs(seed: int) -> Any:
        U, values, V = scipy.linalg.interpolative.svd(A, ADAPTIVE_RTOL, rng=seed)
        return U, values, V.T

    def error(result: Any) -> float:
        U, values, Vh = map(np.asarray, result[:3])
        return residual_norm(A, U * values, Vh) / S[0]

    return [
        Contender("jaxrsvd.adaptive_svd", ours, error),
        Contender("SciPy interpolative.svd", lambda: theirs, error, "scipy"),
    ]


# Each case, and its contenders.
RACES = {
    "batch": (
        Case("256 matrices of 256 × 256, float32, 2 iterations", 10, _stack),
        _batch,
    ),
    "pca": (Case("50000 × 2000, float32, σⱼ = j^-½ plus a mean", 50, _data), _pca),
    "adaptive": (
        Case(
            f"2048 × 2048, float64, σⱼ = 0.9ʲ, spectral error {ADAPTIVE_RTOL:.0e}",
            ADAPTIVE_MAX_RANK,
            partial(synthetic, (2048, 2048), lambda j: 0.9**j, "float64"),
        ),
        _adaptive,
    ),
}


def run(cases: Mapping[str, Case], rules: Rules) -> Iterator[str]:
    """Race each case."""
    for name, case in cases.items():
        yield f"### {name}: {case}"
        A, S = case.load()
        with jax.enable_x64(np.finfo(A.dtype).bits == 64):
            outcomes = race(RACES[name][1](A, S, case.rank, rules), rules)
        yield standings(outcomes)


SUITE = Suite(
    {name: case for name, (case, _) in RACES.items()},
    ["scikit-learn", "scipy", "torch"],
    run,
)
