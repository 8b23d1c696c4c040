"""A soak run of random problems, too long for CI: `python -m tests.soak [draws] [seed]`.

It stops at a hang, and reports every NaN and every loss of orthogonality past 100 eps. A
new shape compiles, so each setting of function, shape, type and finder serves 50 draws of
spectrum, vectors, scale and key.
"""

import faulthandler
import sys

import jax
import numpy as np

import jaxrsvd
from tests.support import DTYPES, eps, floats, hermitian, wide, with_spectrum

DRAWS_PER_SETTING = 50
HANG_SECONDS = 120
# Functions, with how often each is drawn.
FUNCTIONS = {
    "svd": 6, "eigh": 3, "nystrom": 2, "qr": 1, "low_rank": 1, "pca": 1, "column_id": 1,
    "find_range": 1, "single_pass_svd": 1, "single_pass_eigh": 1, "adaptive_svd": 2,
}  # fmt: skip
SKETCHES = ("Gaussian", "Rademacher", "Orthonormal", "SRFT", "GivensSRFT", "SparseSign")


def draw_spectrum(rng, n):
    j = np.arange(n)
    spectra = [
        rng.uniform(0.01, 0.99) ** j,  # Often far past machine precision.
        (j + 1.0) ** -rng.uniform(0, 4),
        np.where(j < rng.integers(n + 1), 1, 10 ** -rng.uniform(0, 20)),
        np.where(j < rng.integers(n + 1), rng.random(n), 0),
        rng.choice(10 ** -rng.uniform(0, 10, 3), n)
        * (1 + 10 ** -rng.uniform(3, 17) * rng.random(n)),
    ]
    return spectra[rng.integers(len(spectra))] * 10 ** rng.choice(
        [0, rng.uniform(-25, 25)]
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
    if name.startswith("single_pass"):
        return {"rank": rank, "sketch": sketch}
    settings = int(rng.integers(5)), int(rng.integers(12)), sketch
    finders = [
        None,
        jaxrsvd.BlockKrylov(*settings),
        jaxrsvd.PowerIteration(*settings),
        jaxrsvd.SubspaceIteration(*settings, shift=bool(rng.integers(2))),
    ]
    which = {"which": str(rng.choice(["magnitude", "largest", "smallest"]))}
    return {
        "rank": rank,
        "finder": finders[rng.integers(4)],
        **(which if name == "eigh" else {}),
    }


def draw_matrix(rng, name, shape, dtype):
    values, seed = draw_spectrum(rng, min(shape)), rng.integers(2**30)
    if "eigh" in name:
        values = values * rng.choice([-1, 1], len(values))
    if rng.random() < 0.15:  # Coordinate vectors, and exact zeros.
        return (np.eye(*shape) * np.pad(values, (0, shape[1] - len(values)))).astype(
            dtype
        )
    if "eigh" in name or name == "nystrom":
        return hermitian(shape[0], values, dtype, seed)
    return with_spectrum(shape, values, dtype, seed)


def defect(result):
    """Return the worst loss of orthogonality in eps, or infinity for a NaN."""
    if isinstance(result, jaxrsvd.AdaptiveSVD):
        result = jax.tree.map(np.asarray, result).trim()
    if any(np.isnan(x).any() for x in floats(result)):
        return np.inf
    bases = [getattr(result, f, None) for f in ("U", "Q", "left", "eigenvectors")]
    bases += [
        np.asarray(getattr(result, f)).T
        for f in ("Vh", "components")
        if hasattr(result, f)
    ]
    bases += [result] if isinstance(result, jax.Array) else []
    return max(
        (
            np.abs(wide(Q).conj().T @ wide(Q) - np.eye(Q.shape[1])).max() / eps(Q.dtype)
            for Q in bases
            if Q is not None and Q.size
        ),
        default=0,
    )


def main(draws=10_000, seed=0):
    jax.config.update("jax_enable_x64", True)
    names = [name for name, weight in FUNCTIONS.items() for _ in range(weight)]
    faults, worst = 0, 0.0
    for setting in range(-(-draws // DRAWS_PER_SETTING)):
        rng = np.random.default_rng([seed, setting])
        name, dtype = str(rng.choice(names)), DTYPES[rng.integers(4)]
        shape = tuple(int(300 ** rng.random() ** 0.4) for _ in range(2))
        shape = 2 * shape[:1] if "eigh" in name or name == "nystrom" else shape
        options = draw_options(rng, name, int(min(shape) ** rng.uniform(0, 1) + 0.5))
        for draw in range(DRAWS_PER_SETTING):
            faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
            A, key = (
                draw_matrix(rng, name, shape, dtype),
                jax.random.key(rng.integers(2**30)),
            )
            loss = defect(getattr(jaxrsvd, name)(key, A, **options))
            worst = max(worst, loss)
            if loss > 100:
                faults += 1
                print(
                    f"{setting}.{draw}: {loss:.0f} eps",
                    name,
                    shape,
                    A.dtype,
                    options,
                    flush=True,
                )
        jax.clear_caches()
    faulthandler.cancel_dump_traceback_later()
    print(
        f"{(setting + 1) * DRAWS_PER_SETTING} draws, {faults} faults, worst {worst:.0f} eps"
    )
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
