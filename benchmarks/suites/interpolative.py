"""`column_id` against SciPy's interpolative decomposition."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.linalg.interpolative

import jaxrsvd
from benchmarks.matrices import residual_norm, synthetic
from benchmarks.race import Call, Contender, Rules, race
from benchmarks.report import bullets, standings
from benchmarks.suite import Case, Suite

OURS, PEER = "jaxrsvd.column_id", "SciPy interp_decomp"

CASES = {
    "column-id": Case(
        "2048 × 2048, float64, σⱼ = 0.9ʲ",
        100,
        partial(synthetic, (2048, 2048), lambda j: 0.9**j, "float64"),
    )
}


def _ours(A: np.ndarray, rank: int) -> Call:
    array = jax.block_until_ready(jax.device_put(A))
    return lambda seed: jaxrsvd.column_id(jax.random.key(seed), array, rank)


def _scipy(A: np.ndarray, rank: int) -> Call:
    return lambda seed: scipy.linalg.interpolative.interp_decomp(A, rank, rng=seed)


def _error(A: np.ndarray, least: float, result: Any) -> float:
    """Return the spectral error of either library's result, over the least possible."""
    columns, X = map(np.asarray, result)
    if len(columns) > len(X):  # SciPy lists all columns, and omits the identity.
        X = scipy.linalg.interpolative.reconstruct_interp_matrix(columns, X)
    return residual_norm(A, A[:, columns[: len(X)]], X) / least


def run(cases: Mapping[str, Case], rules: Rules) -> Iterator[str]:
    """Race each case."""
    yield bullets(
        ["Error is the spectral norm of the residual over its least possible."]
    )
    for name, case in cases.items():
        A, S = case.load()
        error = partial(_error, A, S[case.rank])
        contenders = [
            Contender(OURS, partial(_ours, A, case.rank), error),
            Contender(PEER, partial(_scipy, A, case.rank), error, "scipy"),
        ]
        with jax.enable_x64(True):
            outcomes = race(contenders, rules)
        yield f"### {name}: {case}"
        yield standings(outcomes)


SUITE = Suite(CASES, ["scipy"], run)
