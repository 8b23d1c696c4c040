"""A soak of the promise that `rtol` makes: `python -m tests.soak_rtol [runs] [seed]`.

No run that claims convergence may be off by more than twice what the promise allows, and
99% must converge. Each setting of shape, type, order, rank and cost serves 100 runs. In
every fourth they start from the result for another spectrum, and in every seventh the
matrices are graphs of many components. A third argument repeats a setting.
"""

import sys

import jax
import numpy as np

from tests.spectra import COSTS, KINDS, WHICH, Graphs, Trial, draw_values, signed
from tests.support import DTYPES, eps

RUNS_PER_SETTING = 100


def runs(rng, trial, count, warm=False):
    """Yield the kind, `rtol`, `info` and excess of each random run."""
    size, result = trial.U.shape[1], None
    for index in range(count):
        kind, digits = KINDS[index % len(KINDS)], -np.log10(eps(trial.dtype))
        rtol = 10 ** -rng.uniform(1.5, min(digits - 1.5, 11))
        values = signed(
            rng, draw_values(rng, kind, size, trial.rank, rtol), trial.which
        )
        # Earlier vectors are then exact, but for the wrong values.
        values = rng.permutation(values) if warm and rng.integers(2) else values
        key, A = jax.random.key(rng.integers(2**30)), trial.matrix(values)
        result, info = trial.solve(key, A, rtol=rtol, start=result if warm else None)
        yield kind, rtol, info, trial.excess(result, values, rtol)


def graph_runs(rng, graphs, count):
    """Do `runs` for graphs of many components."""
    for _ in range(count):
        (A, values), rtol = graphs.draw(rng), 10 ** -rng.uniform(2, 5)
        result, info = graphs.solve(jax.random.key(rng.integers(2**30)), A, rtol=rtol)
        yield "graph", rtol, info, graphs.excess(result, values, rtol)


def main(count=2000, seed=0, only=None):
    jax.config.update("jax_enable_x64", True)
    converged, excesses = [], []
    for setting in range(count // RUNS_PER_SETTING) if only is None else [only]:
        rng = np.random.default_rng([seed, setting])
        which = (*WHICH, "singular")[setting % 5]
        dtype, rank = (
            DTYPES[rng.choice([0, 0, 1, 1, 2, 3])],
            int(50 ** rng.random() ** 0.5),
        )
        shape = tuple(map(int, rng.integers(250, 600, 2)))
        shape = shape if which == "singular" else 2 * shape[:1]
        cost = list(COSTS)[setting % 3]
        warm, products = setting % 4 == 3, []
        if setting % 7 == 6:
            which, degrees = (
                ("smallest", "smallest", "largest")[setting % 3],
                setting % 2,
            )
            cost, shape, warm = "graph" + " and degrees" * degrees, 2 * shape[:1], False
            outcomes = graph_runs(
                rng, Graphs(shape[0], dtype, which, rank, degrees), RUNS_PER_SETTING
            )
        else:
            trial = Trial(shape, dtype, which, rank, cost=cost)
            outcomes = runs(rng, trial, RUNS_PER_SETTING, warm)
        for index, run in enumerate(outcomes):
            kind, rtol, info, excess = run
            converged.append(bool(info.converged))
            excesses.append(excess * converged[-1])
            products.append(int(info.products))
            if excesses[-1] > 1 or not info.converged:
                print(f"  {index}: {kind}, rtol {rtol:.1e}, {info.reason},", end=" ")
                print(f"error {info.error:.1e}, excess {excess:.2g}, {info.products}")
        problem = which, shape, dtype.__name__, f"rank {rank}", cost, "warm" * warm
        spent = np.percentile(products, [50, 90, 100]).astype(int)
        print(f"{setting}:", *problem, "products", *spent, flush=True)
        jax.clear_caches()
    share, worst = np.mean(converged), np.max(excesses)
    print(f"{len(converged)} runs, {share:.2%} converged, worst excess {worst:.2f}")
    return not (share >= 0.99 and worst <= 2)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
