"""`jaxrsvd.nn` on DistilGPT2: errors, losses, and the times to compress and to run."""

import dataclasses
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import gpt2
from benchmarks.cache import cached, fingerprint
from benchmarks.matrices import UnavailableError
from benchmarks.race import Contender, Result, Rules, race
from benchmarks.report import bullets, duration, table
from benchmarks.suite import Suite
from jaxrsvd import nn

RANK, FRACTION, HELD_OUT, ROWS_A_BATCH = 64, 0.7, 20, 4


@dataclasses.dataclass(frozen=True)
class Case:
    """A measurement on the model's weights."""

    about: str
    measure: Callable[[Any, Rules], Iterator[str]]

    def __str__(self) -> str:
        return self.about


def _compress(params: Any, **options: Any) -> Any:
    return jax.block_until_ready(nn.compress(jax.random.key(0), params, **options)[0])


def _equal_share(path: str, shape: tuple[int, ...]) -> int | None:
    return (
        int(FRACTION * np.prod(shape) / sum(shape)) if path.startswith("h.") else None
    )


def _seconds(call: Callable[[], Any]) -> tuple[Any, float]:
    jax.clear_caches()
    start = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - start


def _errors(params: Any, rules: Rules) -> Iterator[str]:
    ratios = []
    _, report = nn.compress(jax.random.key(0), params, rank=RANK, where=lambda *_: True)
    for weight in report.weights:
        A = np.asarray(params[weight.path], np.float64)
        S = cached(f"singular-values-{fingerprint(A)}", partial(np.linalg.svdvals, A))
        ratios.append(
            (weight.error or np.nan) / np.linalg.norm(S[RANK:] / np.linalg.norm(S))
        )
    yield f"The Frobenius error is at worst {np.max(ratios):.5f}× the least possible."


def _losses(params: Any, _: Rules) -> Iterator[str]:
    passages = gpt2.passages()
    held_out, batches = (
        part[: len(part) // ROWS_A_BATCH * ROWS_A_BATCH].reshape(
            -1, ROWS_A_BATCH, gpt2.CONTEXT
        )
        for part in np.split(passages, [HELD_OUT])
    )
    run = jax.jit(nn.factored(gpt2.loss))

    def loss(params: Any) -> float:
        return float(np.mean([run(params, batch) for batch in held_out]))

    blocks = [W for path, W in params.items() if W.ndim == 2 and path.startswith("h.")]
    exact = _seconds(lambda: [jnp.linalg.svd(W, False)[1].max() for W in blocks])[1]
    dense, rows = loss(params), []
    for count in (0, 8, len(batches)):
        found = nn.calibrate(gpt2.hidden, params, batches[:count]) if count else None
        options = {"fraction": FRACTION, "calibration": found, "where": _equal_share}
        small, seconds = _seconds(partial(_compress, params, **options))
        tokens, added = batches[:count].size, loss(small) - dense
        rows.append([f"{tokens:,}", f"{added:+.3f}", f"{seconds / exact:.2f}×"])
    yield table(["Calibration tokens", "Added loss", "Time"], rows)
    yield bullets(
        [
            f"Changes in the loss, of {dense:.3f} nats, on {held_out.size:,} other tokens.",
            "Times include compiling, and are multiples of that of a thin "
            f"`jnp.linalg.svd` of each matrix, {duration(exact)}.",
        ]
    )


def _forward(params: Any, rules: Rules) -> Iterator[str]:
    models = {"dense": params, "factored": _compress(params, rank=_equal_share)}
    run, rows = jax.jit(nn.factored(gpt2.hidden)), []

    def calls(model: Any, tokens: jax.Array, count: int, _: int) -> Any:
        return [jax.block_until_ready(run(model, tokens)) for _ in range(count)]

    for batch, count in ((1, 10), (256, 1)):
        tokens = jnp.arange(batch)[:, None]
        lineup = [
            Contender(name, partial(partial, calls, model, tokens, count), lambda _: 0)
            for name, model in models.items()
        ]
        # Both run on JAX's threads, so short turns with no pause even out the most drift.
        dense, thin = race(lineup, Rules(seeds=8 * rules.seeds, pause=0)).values()
        assert isinstance(dense, Result) and isinstance(thin, Result)
        costs: list[Any] = [
            run.lower(model, tokens).cost_analysis() for model in models.values()
        ]
        ratios = thin.seconds / dense.seconds, costs[1]["flops"] / costs[0]["flops"]
        rows.append([str(batch), *(f"{ratio:.2f}×" for ratio in ratios)])
    yield table(["Batch", "Time over the dense model's", "Operations"], rows)


CASES = {
    "distilgpt2": Case(f"every matrix of DistilGPT2 at rank {RANK}, float32", _errors),
    "distilgpt2-loss": Case(f"its blocks cut to {FRACTION:.0%}, on prose", _losses),
    "distilgpt2-forward": Case(
        f"its blocks at {FRACTION:.0%}, for one token", _forward
    ),
}


def run(cases: Mapping[str, Case], rules: Rules) -> Iterator[str]:
    """Make each measurement, if the model can be had."""
    for name, case in cases.items():
        yield f"### {name}: {case}"
        try:
            yield from case.measure(jax.device_put(gpt2.weights()), rules)
        except UnavailableError as error:
            yield bullets([f"skipped: {error}"])


SUITE = Suite(CASES, [], run)
