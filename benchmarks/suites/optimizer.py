"""`optim.project_low_rank` against optax's GaLore: a refresh, training and compiling."""

import dataclasses
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.matrices import synthetic
from benchmarks.race import Call, Contender, Result, Rules, race
from benchmarks.report import bullets, duration, standings, table
from benchmarks.suite import Case, Suite
from jaxrsvd.optim import average_low_rank, project_low_rank

OURS, PEER = "jaxrsvd.optim.project_low_rank", "optax.contrib.galore"
WIDTHS, BATCH, STEPS, REPORT_EVERY, LEARNING_RATE = (
    (64, 128, 128, 32),
    128,
    600,
    100,
    3e-3,
)

Optimizer = Callable[..., optax.GradientTransformation]


@dataclasses.dataclass(frozen=True)
class Training:
    """A network that learns to imitate a random one, from new samples at every step."""

    rank: int
    update_every: int

    def __str__(self) -> str:
        return (
            f"Adam on a {'-'.join(map(str, WIDTHS))} tanh network that imitates another, "
            f"rank {self.rank}, a refresh every {self.update_every} steps"
        )


@dataclasses.dataclass(frozen=True)
class Shapes:
    """Weights that all differ in shape, so that each compiles a refresh of its own."""

    count: int
    rank: int

    def __str__(self) -> str:
        return f"a step of Adam on weights of {self.count} shapes, rank {self.rank}"


@dataclasses.dataclass(frozen=True)
class EqualWeights:
    """Weights of one shape, which share a refresh, as the layers of a transformer do."""

    count: int
    shape: tuple[int, int]
    rank: int

    def __str__(self) -> str:
        m, n = self.shape
        return f"Adam on {self.count} weights of {m} × {n}, rank {self.rank}"


CASES = {
    "refresh": Case(
        "2048 × 2048, float32, σⱼ = j^-½",
        128,
        partial(synthetic, (2048, 2048), lambda j: j**-0.5),
    ),
    "training": Training(rank=16, update_every=50),
    "first-step": Shapes(count=8, rank=16),
    "equal-weights": EqualWeights(count=48, shape=(256, 512), rank=16),
}


def _ours(
    inner: optax.GradientTransformation, rate: float, rank: int, period: int, key: Any
) -> optax.GradientTransformation:
    projected = project_low_rank(inner, key=key, rank=rank, update_every=period)
    return optax.chain(projected, optax.scale_by_learning_rate(rate))


def _galore(
    inner: optax.GradientTransformation, rate: float, rank: int, period: int, _: Any
) -> optax.GradientTransformation:
    return optax.contrib.galore(rate, rank, period, base_optimizer=inner)


def _race(prepare: Callable, error: Callable, rules: Rules) -> dict:
    ours = Contender(OURS, partial(prepare, _ours), error)
    return race(
        [ours, Contender(PEER, partial(prepare, _galore), error, "optax")], rules
    )


def _first_step(G: np.ndarray, rank: int, optimizer: Optimizer) -> Call:
    """Return a step of plain gradient descent that refreshes, and so gives -QQᴴG."""
    build = partial(optimizer, optax.identity(), 1.0, rank, 200)
    gradient = jax.device_put(G)
    state = jax.block_until_ready(build(jax.random.key(0)).init(gradient))
    step = jax.jit(lambda key, G, state: build(key).update(G, state, G))
    return lambda seed: step(jax.random.key(seed), gradient, state)


def _missed_share(G: np.ndarray, result: Any) -> float:
    G = G.astype(np.float64)
    return float(np.sum((G + np.asarray(result[0])) ** 2) / np.sum(G**2))


def _refresh(case: Case, rules: Rules) -> Iterator[str]:
    G, S = case.load()
    prepare = partial(_first_step, G, case.rank)
    outcomes = _race(prepare, partial(_missed_share, G), rules)
    yield standings(outcomes)
    best = np.sum(S[: case.rank] ** 2) / np.sum(S**2)
    shares = [
        f"{name} captures {1 - outcome.error:.1%}, of a possible {best:.1%}."
        for name, outcome in outcomes.items()
        if isinstance(outcome, Result)
    ]
    about = (
        "Time is that of a whole step with a refresh. Error is the share of the "
        "gradient's squared norm that the subspace misses."
    )
    yield bullets([about, *shares])


def _network(key: jax.Array) -> list[jax.Array]:
    keys = jax.random.split(key, len(WIDTHS) - 1)
    layers = zip(keys, WIDTHS, WIDTHS[1:], strict=False)
    return [jax.random.normal(key, (m, n), "float32") / m**0.5 for key, m, n in layers]


def _predict(weights: list[jax.Array], X: jax.Array) -> jax.Array:
    for W in weights[:-1]:
        X = jnp.tanh(X @ W)
    return X @ weights[-1]


def _train(case: Training, optimizer: Optimizer, seed: int) -> jax.Array:
    """Return the mean loss over each stretch of steps. The seed fixes the task too."""
    keys = jax.random.split(jax.random.key(seed), 4)
    teacher, student = _network(keys[0]), _network(keys[1])
    adam = optax.scale_by_adam()
    solver = optimizer(adam, LEARNING_RATE, case.rank, case.update_every, keys[2])

    def loss(weights: list[jax.Array], X: jax.Array) -> jax.Array:
        return jnp.mean((_predict(weights, X) - _predict(teacher, X)) ** 2)

    def step(carry: tuple, key: jax.Array) -> tuple:
        weights, state = carry
        X = jax.random.normal(key, (BATCH, WIDTHS[0]), "float32")
        value, gradient = jax.value_and_grad(loss)(weights, X)
        updates, state = solver.update(gradient, state, weights)
        return (optax.apply_updates(weights, updates), state), value

    start = student, solver.init(student)
    losses: jax.Array = jax.lax.scan(step, start, jax.random.split(keys[3], STEPS))[1]
    return losses.reshape(-1, REPORT_EVERY).mean(axis=1)


def _training(case: Training, rules: Rules) -> Iterator[str]:
    runs = {build: jax.jit(partial(_train, case, build)) for build in (_ours, _galore)}
    outcomes = _race(runs.get, lambda losses: float(losses[-1]), rules)
    yield standings(outcomes)
    curves = {
        name: np.median([run(1 + seed) for seed in range(rules.seeds)], axis=0)
        for name, run in zip((OURS, PEER), runs.values(), strict=True)
        if isinstance(outcomes.get(name), Result)
    }
    ends = map(str, range(REPORT_EVERY, STEPS + 1, REPORT_EVERY))
    rows = [[name, *(f"{x:.4f}" for x in curve)] for name, curve in curves.items()]
    yield table(["Loss up to step", *ends], rows)
    lines = [f"A loss is a mean over {REPORT_EVERY} steps, and Error is the last one."]
    if PEER in curves:
        ratio = np.max(curves[OURS] / curves[PEER])
        lines.append(f"Loss: at worst {ratio:.2f}× that of {PEER}.")
    yield bullets(lines)


def _compiling(case: Shapes, rules: Rules) -> Iterator[str]:
    rng = np.random.default_rng(0)
    shapes = [(128 + 32 * i, 512 - 48 * i) for i in range(case.count)]
    G = jax.device_put([rng.standard_normal(shape, np.float32) for shape in shapes])

    def prepare(optimizer: Optimizer) -> Call:
        solver = optimizer(
            optax.scale_by_adam(), 1e-3, case.rank, 200, jax.random.key(0)
        )
        state = jax.block_until_ready(solver.init(G))
        return lambda _: jax.jit(lambda *arguments: solver.update(*arguments))(
            G, state, G
        )

    yield standings(_race(prepare, lambda _: 0, rules))
    yield bullets(
        ["Every call traces and compiles anew. There is no error to measure."]
    )


def _averaging(rank: int) -> optax.GradientTransformation:
    """Return `average_low_rank` over a mesh of one device."""
    average = average_low_rank("data", key=jax.random.key(0), rank=rank)
    mesh = jax.make_mesh((1,), ("data",), (jax.sharding.AxisType.Auto,))
    update = jax.shard_map(
        average.update, mesh=mesh, in_specs=jax.P(), out_specs=jax.P(), check_vma=False
    )
    return optax.GradientTransformation(average.init, update)


def _seconds(function: Callable, *arguments: Any) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def _step_times(
    solver: optax.GradientTransformation, G: Any, rules: Rules
) -> list[str]:
    """Return the median times to compile, to take the first step and to take the second."""

    def build() -> Any:
        jax.clear_caches()
        return jax.jit(solver.update).lower(G, first, G).compile()

    first = jax.block_until_ready(solver.init(G))
    step = build()
    second = jax.block_until_ready(step(G, first, G)[1])
    calls = [(build,), (step, G, first, G), (step, G, second, G)]
    times = ([_seconds(*call) for _ in range(rules.seeds)] for call in calls)
    return [duration(float(np.median(seconds))) for seconds in times]


def _equal_weights(case: EqualWeights, rules: Rules) -> Iterator[str]:
    rng = np.random.default_rng(0)
    G = jax.device_put(list(rng.standard_normal((case.count, *case.shape), np.float32)))
    settings = optax.scale_by_adam(), 1e-3, case.rank, 200, jax.random.key(0)
    solvers = {
        OURS: _ours(*settings),
        "jaxrsvd.optim.average_low_rank, without Adam": _averaging(case.rank),
    }
    if (rules.peers is None or "optax" in rules.peers) and hasattr(
        optax.contrib, "galore"
    ):
        solvers[PEER] = _galore(*settings)
    rows = [[name, *_step_times(solver, G, rules)] for name, solver in solvers.items()]
    yield table(
        ["Transformation", "Trace and compile", "First step", "Second step"], rows
    )
    yield bullets(["The first step of a projection refreshes every basis."])


def run(cases: Mapping[str, Any], rules: Rules) -> Iterator[str]:
    """Race each case."""
    for name, case in cases.items():
        yield f"### {name}: {case}"
        kinds: dict = {
            Case: _refresh,
            Training: _training,
            Shapes: _compiling,
            EqualWeights: _equal_weights,
        }
        yield from kinds[type(case)](case, rules)


SUITE = Suite(CASES, ["optax"], run)
