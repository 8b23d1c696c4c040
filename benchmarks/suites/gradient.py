"""The gradient of a loss on a low-rank reconstruction, against torch's."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxrsvd
from benchmarks import solvers, tuning
from benchmarks.matrices import synthetic
from benchmarks.race import Call, Contender, Rules, race
from benchmarks.report import bullets, standings
from benchmarks.suite import Case, Suite

ITERATIONS, OVERSAMPLE = 2, 10
FINDER = jaxrsvd.SubspaceIteration(ITERATIONS, OVERSAMPLE)
OURS, FORWARD, PEER = "jaxrsvd gradient", "jaxrsvd loss alone", "torch gradient"
DEFAULT, TUNED = "jaxrsvd gradient, default finder", "torch gradient, tuned"

METHOD = (
    f"Both run {ITERATIONS} subspace iterations with oversampling {OVERSAMPLE}, truncate, "
    "and take the squared Frobenius distance of U S Vh from a fixed matrix.",
    "Tuned, torch has its fastest setting that finds the singular values as accurately as "
    "our default finder.",
    "Error is the relative difference of the loss from that of the exact truncated SVD.",
)

CASES = {
    "gradient": Case(
        "2048 × 2048, float32, σⱼ = j^-½",
        32,
        partial(synthetic, (2048, 2048), lambda j: j**-0.5),
    )
}


def _ours(
    A: np.ndarray, target: np.ndarray, rank: int, gradient: bool, finder: Any = FINDER
) -> Call:
    def loss(A: jax.Array, target: jax.Array, key: jax.Array) -> jax.Array:
        U, S, Vh = jaxrsvd.svd(key, A, rank, finder=finder)
        return (((U * S[None]) @ Vh - target) ** 2).sum()

    compiled = jax.jit(jax.value_and_grad(loss) if gradient else lambda *a: (loss(*a),))
    arrays = jax.block_until_ready(jax.device_put((A, target)))
    return lambda seed: compiled(*arrays, jax.random.key(seed))


def _torch(
    A: np.ndarray,
    target: np.ndarray,
    rank: int,
    iterations: int = ITERATIONS,
    oversample: int = OVERSAMPLE,
) -> Call:
    import torch

    matrix, goal = torch.tensor(A, requires_grad=True), torch.tensor(target)

    def call(seed: int) -> Any:
        torch.default_generator.manual_seed(seed)
        U, S, V = torch.svd_lowrank(matrix, q=rank + oversample, niter=iterations)
        loss = (((U[:, :rank] * S[:rank]) @ V[:, :rank].T - goal) ** 2).sum()
        return loss.detach(), torch.autograd.grad(loss, matrix)

    return call


def _tuned_torch(A: np.ndarray, S: np.ndarray, target: np.ndarray, rank: int) -> Call:
    error = partial(solvers.singular_value_error, S[:rank])
    goal = tuning.goal_of(solvers.ours(A, rank), error)
    setting = tuning.fastest_setting("torch", A, rank, error, goal)
    return _torch(A, target, rank, **setting)


def run(cases: Mapping[str, Case], rules: Rules) -> Iterator[str]:
    """Race each case."""
    yield bullets(METHOD)
    for name, case in cases.items():
        (A, S), rank = case.load(), case.rank
        target = 2 * A
        error = partial(_loss_error, (S[:rank] ** 2).sum() + 4 * (S[rank:] ** 2).sum())
        outcomes = race(
            [
                Contender(OURS, partial(_ours, A, target, rank, True), error),
                Contender(FORWARD, partial(_ours, A, target, rank, False), error),
                Contender(DEFAULT, partial(_ours, A, target, rank, True, None), error),
                Contender(PEER, partial(_torch, A, target, rank), error, "torch"),
                Contender(
                    TUNED, partial(_tuned_torch, A, S, target, rank), error, "torch"
                ),
            ],
            rules,
        )
        yield f"### {name}: {case}"
        yield standings(outcomes)


def _loss_error(exact: float, result: Any) -> float:
    return abs(float(result[0]) / exact - 1)


SUITE = Suite(CASES, ["torch"], run)
