"""A soak of values: `python -m tests.soak [draws] [seed]`.

Each result is compared with LAPACK in double precision, and so is that of the same problem
in another form: with its rows permuted, negated, and transposed or stored otherwise. A hang
stops the run. A new shape compiles, so each setting of function, shape, type and finder
serves 100 draws of matrix and key. Every other setting runs the programs for large
matrices, and every third those of a GPU. A third argument repeats one setting.
"""

import contextlib
import faulthandler
import sys

import jax
import numpy as np

import jaxrsvd
from tests.oracle import STORAGE, faults
from tests.problems import draw_matrix
from tests.support import DTYPES, FACTORIZATIONS, as_if_large, needs_square

DRAWS_PER_SETTING = 100
HANG_SECONDS = 120
# Every factorization in turn, and the most used ones more often.
NAMES = [*FACTORIZATIONS, "find_range", *3 * ["svd", "pca"], "eigh", "eigh", "nystrom"]
SKETCHES = (
    "Gaussian",
    "Hashed",
    "Rademacher",
    "Orthonormal",
    "SRFT",
    "GivensSRFT",
    "SparseSign",
)


def draw_options(rng, name, rank):
    sketch = getattr(jaxrsvd, rng.choice(SKETCHES))()
    if name == "adaptive_svd":
        norm = str(rng.choice(["spectral", "frobenius"]))
        return {
            "max_rank": rank,
            "rtol": 10 ** -rng.uniform(0, 16),
            "norm": norm,
            "sketch": sketch,
        }
    if name == "adaptive_column_id":
        return {"max_rank": rank, "rtol": 10 ** -rng.uniform(0, 16)}
    if name.startswith(("single_pass", "row_extraction")):
        return {"rank": rank, "sketch": sketch}
    if "_from_" in name or name == "rp_cholesky":
        return {"rank": rank}
    settings = int(rng.integers(5)), int(rng.integers(12)), sketch
    finders = [
        None,
        jaxrsvd.BlockKrylov(*settings),
        jaxrsvd.PowerIteration(*settings),
        jaxrsvd.SubspaceIteration(*settings, shift=bool(rng.integers(2))),
        jaxrsvd.ChebyshevIteration(*settings),
    ]
    which = {"which": str(rng.choice(["magnitude", "largest", "smallest"]))}
    return {
        "rank": rank,
        "finder": finders[rng.choice([0, 0, 0, 0, 1, 2, 3, 4])],
        **(which if name == "eigh" else {}),
    }


def kind_of(name):
    if not needs_square(name):
        return "general"
    return "hermitian" if "eigh" in name else "semidefinite"


def try_both_forms(rng, name, shape, dtype, options, form):
    """Return the faults on a random matrix, and on another form of it."""
    kind = kind_of(name)
    function = FACTORIZATIONS[name] if "_from_" in name else getattr(jaxrsvd, name)
    A, key = draw_matrix(rng, shape, dtype, kind), jax.random.key(rng.integers(2**30))
    order = rng.permutation(len(A))
    B = A[order] if kind == "general" else A[order][:, order]
    B = B if kind == "semidefinite" else -B
    B, storage = (B.T, "dense") if form == "transposed" else (B, form)
    other = function(key, STORAGE[storage](B), **options)
    return faults(name, function(key, A, **options), A, options) + [
        f"{form}: {fault}" for fault in faults(name, other, B, options, storage)
    ]


def main(draws=10_000, seed=0, only=None):
    jax.config.update("jax_enable_x64", True)
    settings = range(-(-draws // DRAWS_PER_SETTING)) if only is None else [only]
    failed = 0
    for setting in settings:
        rng = np.random.default_rng([seed, setting])
        name, dtype = NAMES[setting % len(NAMES)], DTYPES[rng.integers(4)]
        shape = tuple(int(256 ** rng.random() ** 0.2) for _ in range(2))
        shape = shape if kind_of(name) == "general" else 2 * shape[:1]
        options = draw_options(rng, name, int(min(shape) ** rng.random() ** 1.5 + 0.5))
        form = str(rng.choice(["transposed", *STORAGE]))
        for draw in range(DRAWS_PER_SETTING):
            faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
            with (
                jaxrsvd.tuned_for("cpu" if setting % 3 else "gpu"),
                as_if_large() if setting % 2 else contextlib.nullcontext(),
            ):
                found = try_both_forms(rng, name, shape, dtype, options, form)
            if found:
                failed += 1
                problem = name, shape, dtype.__name__, options
                print(f"{setting}.{draw}:", *problem, found, flush=True)
        jax.clear_caches()
    faulthandler.cancel_dump_traceback_later()
    print(f"{len(settings) * DRAWS_PER_SETTING} draws, {failed} with faults")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
