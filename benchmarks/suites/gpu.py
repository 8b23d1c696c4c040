"""The library on a GPU, against torch, cuSOLVER and CuPy, each tuned to our error."""

import dataclasses
import math
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxrsvd
from benchmarks import gpu_peers, matrices, problems, tuning
from benchmarks.gpu_peers import on_host
from benchmarks.race import Call, Contender, Result, Rules, race
from benchmarks.report import bullets, duration, standings, table
from benchmarks.suite import Suite

# The most non-zero singular values of a random matrix, and the most distinct rows.
MOST_VALUES, MOST_ROWS = 4096, 32768
SEEDS = 15

METHOD = (
    f"There is no pause here, and medians are over {SEEDS} seeds. Matrices are float32, "
    "and on the device before the clock starts.",
    "Each peer runs at its fastest setting that reaches our largest relative error in the "
    "singular values, or 1e-4. torch runs with and without TF32.",
    "A first call is the first for its shape in this process. That of the first case also "
    "loads the device's libraries.",
)


def _torch(prepare: Callable) -> dict[str, Callable]:
    return {"torch": partial(prepare, tf32=False), "tf32": partial(prepare, tf32=True)}


def _seeded(function: Callable, *arguments: Any) -> Call:
    """Make the keys beforehand, since on a GPU making one takes a tenth of a small call."""
    keys = jax.block_until_ready([jax.random.key(seed) for seed in range(SEEDS + 1)])
    return lambda seed: function(keys[seed], *arguments)


def _svd(A: Any, rank: int) -> Call:
    return _seeded(jaxrsvd.svd, jaxrsvd.as_operator(A), rank)


def _gradient(A: jax.Array, rank: int) -> Call:
    def loss(key: jax.Array, A: jax.Array) -> tuple[jax.Array, jax.Array]:
        W = jaxrsvd.low_rank(key, A, rank)
        return W.left.sum(0) @ W.right.sum(1), W.right

    return _seeded(jax.jit(jax.grad(loss, argnums=1, has_aux=True)), A)


def _refresh(G: jax.Array, rank: int) -> Call:
    build = partial(
        jaxrsvd.optim.project_low_rank, optax.scale_by_adam(), rank=rank, update_every=1
    )

    def step(key: jax.Array, G: jax.Array, state: Any) -> Any:
        return build(key=key).update(G, state, G)

    return _seeded(jax.jit(step), G, build(key=jax.random.key(0)).init(G))


class Job(NamedTuple):
    """What is timed: our call, the peers', and the singular values in a result."""

    ours: Callable[[Any, int], Call]
    peers: Mapping[str, Callable]
    values: Callable[[Any, Any], np.ndarray] = lambda _, result: on_host(result[1])


_CUPY = {"cupy": gpu_peers.cupy_svds}
SVD = Job(_svd, _torch(gpu_peers.pytorch) | {"gesvdr": gpu_peers.gesvdr} | _CUPY)
BATCH = Job(_svd, _torch(gpu_peers.pytorch))
SPARSE = Job(_svd, _CUPY)
GRADIENT = Job(
    _gradient,
    _torch(gpu_peers.pytorch_gradient),
    lambda _, result: np.linalg.svdvals(on_host(result[1])),
)
REFRESH = Job(
    _refresh,
    {},
    lambda G, result: np.linalg.svdvals(on_host(result[1].bases).T @ on_host(G)),
)


@dataclasses.dataclass(frozen=True)
class Case:
    """A job, and a function that returns a matrix and its leading singular values."""

    about: str
    rank: int
    load: Callable[[], tuple[Any, np.ndarray]]
    job: Job = SVD

    def __str__(self) -> str:
        return f"{self.about}, rank {self.rank}"


def power_law(*shape: int, power: float = 0.5) -> tuple[jax.Array, np.ndarray]:
    """Build on the device a matrix, or a stack of them, with the values j^-power."""
    *batch, m, n = shape
    S = np.arange(1.0, min(m, n, MOST_VALUES) + 1) ** -power
    rng = np.random.default_rng(0)

    def vectors(rows: int) -> jax.Array:
        # A very tall factor repeats its rows, which keeps its columns orthogonal.
        copies, key = -(-rows // MOST_ROWS), jax.random.key(rng.integers(2**30))
        block = jax.random.normal(key, (rows // copies, len(S)), jnp.float32)
        return jnp.tile(jnp.linalg.qr(block).Q / copies**0.5, (copies, 1))

    left = vectors(m) * S.astype(np.float32)[None]
    A = jnp.matmul(left, vectors(n).T, precision="highest")
    if batch:
        A = jnp.stack(
            [A[rng.permutation(m)][:, rng.permutation(n)] for _ in range(*batch)]
        )
    return A, S


def word_counts(m: int, n: int, rank: int) -> tuple[Any, np.ndarray]:
    """Draw a sparse matrix with about 60 entries in a row."""
    X = problems.counts((m, n), 80)
    return X.astype(np.float32), problems.leading_values(f"counts-{m}x{n}-80", X, rank)


def _weight(name: str) -> tuple[jax.Array, np.ndarray]:
    A, S = matrices.gpt2_weight(name)
    return jnp.asarray(A), S


def _random(rank: int, *shape: int, power: float = 0.5, job: Job = SVD) -> Case:
    about = f"{' × '.join(map(str, shape))}, σⱼ = j^-{power}"
    return Case(about, rank, partial(power_law, *shape, power=power), job)


CASES = {
    "gpu-small": _random(20, 1000, 1000),
    "gpu-square": _random(50, 4096, 4096),
    "gpu-weight": Case(
        "768 × 3072, of DistilGPT2", 64, partial(_weight, "h.3.mlp.c_fc")
    ),
    "gpu-wide": _random(128, 4096, 14336, power=0.3),
    "gpu-large": _random(100, 32768, 32768),
    "gpu-tall": _random(50, 2**20, 1024),
    "gpu-batch": _random(64, 32, 2048, 2048, job=BATCH),
    "gpu-gradient": _random(32, 4096, 4096, job=GRADIENT),
    "gpu-sparse": Case(
        "200000 × 20000 word counts",
        50,
        partial(word_counts, 200_000, 20_000, 50),
        SPARSE,
    ),
    "gpu-refresh": _random(128, 4096, 4096, job=REFRESH),
}


def run(cases: Mapping[str, Case], rules: Rules) -> Iterator[str]:
    """Run `races` with no pause, or skip the suite if there is no GPU."""
    if jax.default_backend() != "gpu":
        yield "Skipped, because JAX finds no GPU."
        return
    yield from races(cases, dataclasses.replace(rules, pause=0, seeds=SEEDS))


def races(cases: Mapping[str, Case], rules: Rules) -> Iterator[str]:
    """Race each case and yield its table, then a summary."""
    yield bullets(METHOD)
    rows, ratios = [], []
    for name, case in cases.items():
        yield f"### {name}: {case}"
        try:
            first, outcomes = _race(case, rules)
        except matrices.UnavailableError as error:
            yield f"Skipped: {error}"
            continue
        yield standings(outcomes)
        ours, (peer, seconds) = outcomes["jaxrsvd"], tuning.fastest_tuned(outcomes)
        assert isinstance(ours, Result)
        ratio = seconds / ours.seconds
        against = "" if math.isnan(ratio) else f"{ratio:.1f}×, {peer}"
        own = f"{duration(ours.seconds)} ({ours.error:.0e})"
        rows.append([name, own, duration(first), against])
        ratios += [ratio] if against and case.job is SVD else []
    yield table(["Case", "jaxrsvd", "First call", "Fastest tuned peer"], rows)
    if ratios:
        yield (
            f"On {len(ratios)} single dense matrices, the geometric mean is "
            f"{statistics.geometric_mean(ratios):.1f}× and the least {min(ratios):.1f}×."
        )


def _race(case: Case, rules: Rules) -> tuple[float, dict]:
    """Return the time of our first call, and the outcomes."""
    (A, exact), job = case.load(), case.job
    call = job.ours(jax.block_until_ready(A), case.rank)
    start = time.perf_counter()
    jax.block_until_ready(call(0))
    first = time.perf_counter() - start

    def error(result: Any) -> float:
        S = np.sort(job.values(A, result))[..., ::-1]
        return float(np.abs(S / exact[: case.rank] - 1).max())

    ours = Contender("jaxrsvd", lambda: call, error)
    peers = tuning.tuned_peers(job.peers, A, case.rank, ours, rules, job.peers)
    return first, race([ours, *peers], rules)


SUITE = Suite(CASES, list(SVD.peers), run)
