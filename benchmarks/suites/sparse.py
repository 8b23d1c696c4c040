"""The default `svd` of a sparse matrix, conversion included."""

import dataclasses
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import jaxrsvd
from benchmarks import solvers, tuning
from benchmarks.cache import cached
from benchmarks.program import temporary_bytes
from benchmarks.race import Contender, Result, Rules, race
from benchmarks.report import bullets, standings
from benchmarks.suite import Suite

GROWTH = 10
OURS, BASELINE = "jaxrsvd", "scikit-learn, default"

METHOD = (
    "Every library starts from the same SciPy CSR matrix, and converts it on the clock.",
    "Row and column indices are drawn with probability proportional to index^-0.8, in a "
    "random order, and the values are uniform.",
    "Error is the largest relative error in the singular values, against ARPACK in double "
    "precision.",
    tuning.METHOD,
)


@dataclasses.dataclass(frozen=True)
class Case:
    """A float32 matrix with a power law in its row and column counts."""

    shape: tuple[int, int]
    entries: int
    rank: int

    def __str__(self) -> str:
        m, n = self.shape
        return f"{m} × {n}, {self.entries} power-law entries, rank {self.rank}"

    def build(self) -> scipy.sparse.csr_array:
        """Draw the matrix, with exactly that many distinct entries."""
        rng, (m, n) = np.random.default_rng(0), self.shape
        orders = rng.permutation(m), rng.permutation(n)
        places = np.zeros(0, np.int64)
        while (missing := self.entries - len(places)) > 0:
            count = missing + self.entries // 4
            rows, columns = (
                order[_power_law(rng, len(order), count)] for order in orders
            )
            places = np.sort(np.r_[places, rows * n + columns])
            places = places[np.diff(places, prepend=-1) > 0]  # Faster than `unique`.
        places = np.delete(places, rng.choice(len(places), -missing, replace=False))
        values = rng.random(self.entries, np.float32)
        indices = [index.astype(np.int32) for index in np.divmod(places, n)]
        return scipy.sparse.csr_array((values, tuple(indices)), self.shape)


CASES = {"sparse": Case((100_000, 50_000), 3_000_000, 50)}


def _power_law(rng: np.random.Generator, size: int, count: int) -> np.ndarray:
    uniform = rng.uniform(1, (size + 1) ** 0.2, count)
    return np.minimum(uniform**5, size).astype(np.int64) - 1


def run(cases: Mapping[str, Case], rules: Rules) -> Iterator[str]:
    """Race each case, then our own code on ten times the entries."""
    yield bullets(METHOD)
    for name, case in cases.items():
        A = case.build()
        S = cached(
            f"sparse-values-{case.shape}-{case.entries}-{case.rank}",
            partial(_exact, A, case.rank),
        )
        error = partial(solvers.singular_value_error, S)
        ours = Contender(OURS, partial(solvers.ours_as_given, A, case.rank), error)
        default = Contender(
            BASELINE, partial(solvers.scikit_learn, A, case.rank), error, "scikit-learn"
        )
        tuned = tuning.tuned_peers(
            ("scikit-learn", "torch", "scipy"), A, case.rank, ours, rules
        )
        lineup = [ours, default, *tuned]
        outcomes = race([*lineup, solvers.products_alone(A, case.rank)], rules)
        yield f"### {name}: {case}"
        yield standings(outcomes)
        yield bullets([_growth(case, A, rules)])


def _exact(A: Any, rank: int) -> np.ndarray:
    S = scipy.sparse.linalg.svds(
        A.astype(float), rank, return_singular_vectors=False, random_state=0
    )
    return np.sort(S)[::-1]


def _growth(case: Case, A: Any, rules: Rules) -> str:
    matrices = A, dataclasses.replace(case, entries=GROWTH * case.entries).build()
    contenders = [
        Contender(
            str(B.nnz), partial(solvers.ours_as_given, B, case.rank), lambda _: 0.0
        )
        for B in matrices
    ]
    small, large = race(contenders, rules).values()
    assert isinstance(small, Result) and isinstance(large, Result)
    less, more = (_memory(B, case.rank) for B in matrices)
    time, memory = large.seconds / small.seconds, more / less
    return (
        f"{GROWTH}× the entries take {time:.1f}× the time and {memory:.1f}× the memory "
        f"(operator and temporaries)."
    )


def _memory(A: Any, rank: int) -> float:
    operator = jaxrsvd.as_operator(A)
    temporaries = temporary_bytes(
        lambda key, A: jaxrsvd.svd(key, A, rank), jax.random.key(0), operator
    )
    return temporaries + sum(leaf.nbytes for leaf in jax.tree.leaves(operator))


SUITE = Suite(CASES, ["scikit-learn", "torch", "scipy"], run)
