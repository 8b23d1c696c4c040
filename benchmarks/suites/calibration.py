"""`nn.calibrate` on ResNet-18: the moments of the smaller side, against those of inputs."""

import dataclasses
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks import resnet
from benchmarks.matrices import UnavailableError
from benchmarks.race import Rules
from benchmarks.report import bullets, duration, table
from benchmarks.suite import Suite
from jaxrsvd import nn

BATCH = 16
# For each row of the table: how to calibrate, and the module that compresses.
CONTENDERS: dict[str, tuple[Callable, Any]] = {
    "The default": (nn.calibrate, nn),
    "`keep_inputs=True`": (partial(nn.calibrate, keep_inputs=True), nn),
}


@dataclasses.dataclass(frozen=True)
class Case:
    """The pictures to calibrate on, and the share of the weights' numbers to keep."""

    pictures: int
    fraction: float

    def __str__(self) -> str:
        return f"ResNet-18 cut to {self.fraction:.0%}, on {self.pictures} pictures"


def _seconds(call: Callable, *arguments: Any, **options: Any) -> tuple[Any, float]:
    jax.clear_caches()
    start = time.perf_counter()
    return jax.block_until_ready(
        call(*arguments, **options)
    ), time.perf_counter() - start


def _measure(case: Case) -> Iterator[str]:
    params, pictures = (
        jax.device_put(resnet.weights()),
        resnet.crops(BATCH + case.pictures),
    )
    held_out, *batches = pictures.reshape(-1, BATCH, *pictures.shape[1:])
    dense, rows = jax.jit(resnet.logits)(params, held_out), []
    for name, (calibrate, module) in CONTENDERS.items():
        found, first = _seconds(calibrate, resnet.logits, params, batches)
        options = {"fraction": case.fraction, "calibration": found}
        (small, _), second = _seconds(
            module.compress, jax.random.key(0), params, **options
        )
        scores = jax.jit(module.factored(resnet.logits))(small, held_out)
        error = np.linalg.norm(scores - dense) / np.linalg.norm(dense - dense.mean())
        size = sum(entry.moment.nbytes for entry in found.values()) / 1e6
        rows.append(
            [name, duration(first), f"{size:.1f} MB", duration(second), f"{error:.4f}"]
        )
    yield table(["Calibration", "Calibrate", "Moments", "Compress", "Error"], rows)
    yield bullets(
        [
            "Times are of one call, and include compiling.",
            f"The error is that of the scores for {BATCH} other crops of the same "
            "photographs, relative to their spread.",
        ]
    )


def run(cases: Mapping[str, Case], _: Rules) -> Iterator[str]:
    """Make each measurement, if the model can be had."""
    for name, case in cases.items():
        yield f"### {name}: {case}"
        try:
            yield from _measure(case)
        except UnavailableError as error:
            yield bullets([f"skipped: {error}"])


SUITE = Suite({"resnet18": Case(128, 0.5)}, [], run)
