"""`nn.compress` on the weights of a trained model, against the best possible error."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping

import jax
import numpy as np

from benchmarks.cache import cached, fingerprint
from benchmarks.matrices import UnavailableError
from benchmarks.race import Rules, explain
from benchmarks.report import bullets, table
from benchmarks.suite import Suite
from benchmarks.targets import verdict
from jaxrsvd import LowRank, nn

MAX_ERROR_RATIO = 1.01

Weights = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Model:
    """Weight matrices by name, loaded on demand, and the rank to compress them to."""

    about: str
    rank: int
    load: Callable[[], Weights]

    def __str__(self) -> str:
        return f"{self.about}, rank {self.rank}"


def _distilgpt2() -> Weights:
    """Load every matrix of DistilGPT2. The first use downloads the model."""
    try:
        from huggingface_hub import hf_hub_download
        from safetensors.numpy import load_file

        arrays = load_file(
            hf_hub_download("distilbert/distilgpt2", "model.safetensors")
        )
    except Exception as error:  # Each download library has exceptions of its own.
        raise UnavailableError(explain(error)) from error
    return {name: array for name, array in arrays.items() if array.ndim == 2}


CASES = {"distilgpt2": Model("every matrix of DistilGPT2, float32", 64, _distilgpt2)}


def _errors(A: np.ndarray, W: LowRank) -> tuple[float, float]:
    """Return the relative Frobenius error of `W` and the least at its rank, in float64."""
    name = f"singular-values-{fingerprint(A)}"
    A, left, right = (np.asarray(X, np.float64) for X in (A, W.left, W.right))
    S = cached(name, lambda: np.linalg.svdvals(A))
    error, least = np.linalg.norm(A - left @ right), np.linalg.norm(S[len(right) :])
    return float(error / np.linalg.norm(S)), float(least / np.linalg.norm(S))


def _measure(weights: Weights, rank: int) -> Iterator[str]:
    compressed, report = nn.compress(jax.random.key(0), weights, rank=rank)
    rows, ratios = [], []
    for weight in report.weights:
        shape = " × ".join(map(str, weight.shape))
        if weight.status == "compressed":
            error, least = _errors(weights[weight.path], compressed[weight.path])
            ratios.append(error / least)
            rows.append([weight.path, shape, f"{error:.4f}", f"{ratios[-1]:.5f}"])
        else:
            ratios.append(np.nan)
            rows.append([weight.path, shape, weight.status, "-"])
    worst = float(np.max(ratios))
    yield table(["Matrix", "Shape", "Relative error", "Over the optimal"], rows)
    yield bullets(
        [
            f"Size: from {report.size_before:,} numbers to {report.size_after:,}.",
            f"Error: at worst {worst:.5f}× the optimal. The target of at most "
            f"{MAX_ERROR_RATIO:g}× for each matrix {verdict(worst <= MAX_ERROR_RATIO)}.",
        ]
    )


def run(cases: Mapping[str, Model], rules: Rules) -> Iterator[str]:
    """Compress each model, and say whether every matrix meets the target."""
    yield bullets(["Errors are in the Frobenius norm, for one key. Nothing is timed."])
    for name, case in cases.items():
        yield f"### {name}: {case}"
        try:
            weights = case.load()
        except UnavailableError as error:
            yield bullets([f"skipped: {error}"])
        else:
            yield from _measure(weights, case.rank)


SUITE = Suite(CASES, [], run)
