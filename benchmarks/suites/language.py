"""The optimizers of `jaxrsvd.optim` on a small transformer and real text."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import transformer
from benchmarks.race import Rules
from benchmarks.report import bullets, table
from benchmarks.suite import Suite
from jaxrsvd.optim import average_low_rank, project_low_rank

RATES, WORKERS, ROWS, HELD_OUT, PERIOD = (1e-3, 3e-3, 1e-2, 3e-2), 2, 8, 512, 50


@dataclasses.dataclass(frozen=True)
class Case:
    """A run of training."""

    steps: int
    rank: int

    def __str__(self) -> str:
        return f"{self.steps} steps of a transformer on bytes, rank {self.rank}"


def _in_blocks(path: str, _: Any = None) -> bool:
    return path[0].isdigit()


def _optimizers(rank: int) -> dict[str, Callable[[Any], optax.GradientTransformation]]:
    """Return each contender as a function of its learning rate."""
    key = jax.random.key(0)
    mean = optax.stateless(lambda gradients, _: jax.lax.pmean(gradients, "workers"))

    def blocks_by(special: Callable) -> Callable:
        def build(rate: Any) -> optax.GradientTransformation:
            parts = {True: special(rate), False: optax.adam(rate)}
            labels = {path: _in_blocks(path) for path in transformer.init(0)}
            return optax.chain(mean, optax.multi_transform(parts, labels))

        return build

    def projected(**options: Any) -> Callable:
        options |= {"key": key, "rank": rank, "update_every": PERIOD}
        return blocks_by(lambda rate: project_low_rank(optax.adam(rate), **options))

    average = average_low_rank("workers", key=key, rank=rank)
    return {
        "Adam": blocks_by(optax.adam),
        "Frozen blocks": blocks_by(lambda _: optax.set_to_zero()),
        "optax.contrib.galore": blocks_by(
            lambda rate: optax.contrib.galore(rate, rank, PERIOD)
        ),
        "project_low_rank": projected(),
        "project_low_rank(residual=True)": projected(residual=True),
        "average_low_rank, then Adam": lambda rate: optax.chain(
            average, optax.adam(rate)
        ),
    }


def _train(build: Callable, steps: int) -> tuple[float, Any, Any]:
    """Return the least held-out loss of any rate, the state, and the program of a step."""
    held_out, rows = np.split(transformer.passages(), [HELD_OUT])
    picks = np.random.default_rng(0).integers(len(rows), size=(WORKERS, steps, ROWS))
    params = transformer.init(0)

    def train(params: Any, rate: Any, batches: jax.Array) -> jax.Array:
        optimizer = build(
            lambda step: rate * jnp.minimum(20 * step / steps, 1 - step / steps)
        )

        def step(carry: tuple, batch: jax.Array) -> tuple:
            gradient = jax.grad(transformer.loss)(carry[0], batch)
            updates, state = optimizer.update(gradient, carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), None

        (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), batches)
        return transformer.loss(params, held_out)

    run = jax.jit(jax.vmap(train, (None, None, 0), axis_name="workers"))
    loss = min(float(run(params, rate, rows[picks])[0]) for rate in RATES)
    optimizer = build(1.0)
    state = jax.eval_shape(optimizer.init, params)
    trace = jax.make_jaxpr(optimizer.update, axis_env=[("workers", WORKERS)])
    return loss, state, trace(params, state, params)


def run(cases: Mapping[str, Case], _: Rules) -> Iterator[str]:
    """Train with each optimizer."""
    size = sum(W.size for W in transformer.init(0).values())
    for name, case in cases.items():
        rows = []
        for contender, build in _optimizers(case.rank).items():
            loss, state, program = _train(build, case.steps)
            sums = (
                eqn for eqn in program.eqns if eqn.primitive.name.startswith("psum")
            )
            sent = sum(math.prod(out.aval.shape) for eqn in sums for out in eqn.outvars)
            kept = sum(leaf.size for leaf in jax.tree.leaves(state))
            rows.append(
                [contender, f"{loss:.3f}", f"{kept / size:.2f}", f"{sent / size:.2f}"]
            )
        yield f"### {name}: {case}"
        yield table(["Optimizer", "Held-out loss", "State", "Sent a step"], rows)
    yield bullets(
        [
            f"State and traffic are multiples of the model's {size:,} numbers.",
            f"Each takes the best of the rates {RATES}, with a warm-up and a linear decay.",
        ]
    )


SUITE = Suite({"language": Case(steps=1000, rank=8)}, [], run)
