"""One algorithm in every library: subspace iteration, 2 iterations, oversampling 10."""

from collections.abc import Iterator, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxrsvd
from benchmarks import solvers
from benchmarks.race import Call, Contender, Outcome, Result, Rules
from benchmarks.series import race_each
from benchmarks.suite import Case, Suite
from benchmarks.suites import dense
from benchmarks.targets import verdict
from benchmarks.tuning import LADDERS

SETTING = {"iterations": 2, "oversample": 10}
FINDER = jaxrsvd.SubspaceIteration(2, 10)
PEERS = ("scikit-learn", "torch", "fbpca")
MIN_MEAN, MAX_OVER_PRODUCTS = 1.3, 1.25
CASES = {f"subspace-{name}": case for name, case in dense.CASES.items()}
BARE_SHAPES = ((4096, 4096), (50_000, 1000))  # In float32, at rank 50.

# Ways to apply A to a block of columns, and its transpose to a block of rows or columns.
LAYOUTS = {
    "three A @ X": lambda A, X, Y, rows: A @ X,
    "three Yᵀ @ A, stored as rows": lambda A, X, Y, rows: rows @ A,
    "three Yᵀ @ A, stored as columns": lambda A, X, Y, rows: Y.T @ A,
}


def _bare(A: np.ndarray, width: int, layout: str) -> Call:
    (m, n), product = A.shape, jax.jit(LAYOUTS[layout])
    blocks = (
        jnp.ones(shape, A.dtype) for shape in ((n, width), (m, width), (width, m))
    )
    arrays = jax.block_until_ready((jax.device_put(A), *blocks))
    return lambda _: [jax.block_until_ready(product(*arrays)) for _ in range(3)]


def _contenders(A: np.ndarray, S: np.ndarray, rank: int) -> list[Contender]:
    error = partial(solvers.singular_value_error, S[:rank])
    lineup = [
        Contender("jaxrsvd", partial(solvers.ours, A, rank, finder=FINDER), error)
    ]
    for peer in PEERS:
        prepare = partial(LADDERS[peer][0], A, rank, **SETTING)
        lineup.append(Contender(peer, prepare, error, peer))
    slow_decay = S[1] < 0.8 * S[0]
    if A.shape in BARE_SHAPES and (A.dtype, rank) == (np.float32, 50) and slow_decay:
        for layout in LAYOUTS:
            prepare = partial(_bare, A, rank + FINDER.oversample, layout)
            lineup.append(Contender(layout, prepare, lambda _: np.nan))
    return lineup


def _over_products(outcomes: Mapping[str, Outcome]) -> list[str]:
    times = {
        name: it.seconds for name, it in outcomes.items() if isinstance(it, Result)
    }
    if not times.keys() >= LAYOUTS.keys():
        return []
    forward, *backward = (times[layout] for layout in LAYOUTS)
    ratio = times["jaxrsvd"] / (forward + min(backward))
    return [
        f"We take {ratio:.2f}× the six bare products in their fastest layout. The target "
        f"of at most {MAX_OVER_PRODUCTS}× {verdict(ratio <= MAX_OVER_PRODUCTS)}."
    ]


def run(cases: Mapping[str, Case], rules: Rules) -> Iterator[str]:
    """Race each case of the dense suite."""
    yield from race_each(
        cases, _contenders, rules, MIN_MEAN, total=len(CASES), remarks=_over_products
    )


SUITE = Suite(CASES, PEERS, run)
