"""The default `svd` against torch and fbpca, each tuned to the same accuracy."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from benchmarks import solvers
from benchmarks.race import Contender, Rules
from benchmarks.series import race_each
from benchmarks.suite import Case, Suite
from benchmarks.suites import dense
from benchmarks.tuning import OVERSAMPLE, tuned_peers

PEERS = ("torch", "fbpca")
MIN_MEAN, MIN_EACH = 2.5, 1.2
CASES = {f"tuned-{name}": case for name, case in dense.CASES.items()}


def run(cases: Mapping[str, Case], rules: Rules) -> Iterator[str]:
    """Race each case of the dense suite against the faster tuned peer."""

    def contenders(A: np.ndarray, S: np.ndarray, rank: int) -> list[Contender]:
        error = partial(solvers.singular_value_error, S[:rank])
        ours = Contender("jaxrsvd", partial(solvers.ours, A, rank), error)
        return [ours, *tuned_peers(PEERS, A, rank, ours, rules)]

    yield (
        f"- Each peer has oversampling {OVERSAMPLE} and the fewest iterations that reach "
        "our error in the singular values, or 1e-4."
    )
    yield from race_each(cases, contenders, rules, MIN_MEAN, MIN_EACH, len(CASES))


SUITE = Suite(CASES, PEERS, run)
