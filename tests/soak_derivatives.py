"""A soak of derivatives: `python -m tests.soak_derivatives [draws] [seed]`.

Each setting of function, shape, type, rank, method and target serves 40 draws of spectrum,
scale and key. A third argument repeats one setting.
"""

import collections
import sys

import jax
import numpy as np

import jaxrsvd
from tests.slopes import BEST, HERMITIAN, KINDS, Chain, Truncation, faults
from tests.support import DOUBLES, DTYPES

DRAWS_PER_SETTING = 40
CHAINS = ("low_rank", "svd", "low_rank", "qr")
OTHERS = (
    "pca", "soft_threshold", "find_range", "cur", "column_id", "single_pass_svd",
    "adaptive_svd", "rp_cholesky", "two_sided_id", "single_pass_eigh", "row_extraction_svd",
)  # fmt: skip
NAMES = (*3 * BEST, *7 * ["low_rank"], *OTHERS, *OTHERS[:2], *2 * ["svd", "eigh"])


def draw_problem(rng, setting):
    """Return a problem, its target and its description."""
    target = str(rng.choice(["cpu", "cpu", "gpu", "tpu"]))
    if setting % 12 == 11:
        name, dtype = CHAINS[setting // 12 % len(CHAINS)], DTYPES[rng.integers(4)]
        return Chain(name, dtype), target, (f"a chain of {name}", dtype.__name__)
    name = NAMES[setting % len(NAMES)]
    dtype = DTYPES[rng.integers(4)] if name in BEST else DOUBLES[rng.integers(2)]
    sides = rng.integers(*[(4, 40), (150, 280), (150, 280)][rng.integers(3)], 2)
    shape = tuple(map(int, sides[[0, 0]] if name in HERMITIAN else sides))
    rank, options = int(rng.integers(2, min(*shape, 12) + 1)), {}
    if name in BEST:
        methods = [{}, {}, {"finder": jaxrsvd.SubspaceIteration(3)}]
        methods += [{"finder": jaxrsvd.BlockKrylov()}]
        methods += (
            2 * [{"rtol": 10 ** -rng.uniform(3, 10)}] * (name not in ("qr", "nystrom"))
        )
        options = methods[rng.integers(len(methods))]
    problem = Truncation(name, shape, dtype, rank, **options)
    return problem, target, (name, shape, dtype.__name__, rank, options)


def main(draws=2000, seed=0, only=None):
    jax.config.update("jax_enable_x64", True)
    settings = range(-(-draws // DRAWS_PER_SETTING)) if only is None else [only]
    made, failed = collections.Counter(), 0
    for setting in settings:
        rng = np.random.default_rng([seed, setting])
        problem, target, words = draw_problem(rng, setting)
        for draw in range(DRAWS_PER_SETTING):
            kind = KINDS[draw % len(KINDS)]
            with jaxrsvd.tuned_for(target):
                names, found = faults(problem, rng, kind)
            made.update(names)
            if found:
                failed += 1
                print(f"{setting}.{draw}:", *words, target, kind, found, flush=True)
        jax.clear_caches()
    print(
        f"{len(settings) * DRAWS_PER_SETTING} draws, {failed} with faults;", dict(made)
    )
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
