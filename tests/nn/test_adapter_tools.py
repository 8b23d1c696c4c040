"""Extracting, combining and merging adapters."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxrsvd import LowRank, nn
from tests.support import KEY, assert_close, eps, gaussian, wide


def adapter(rank, seed, dtype=float):
    return LowRank(
        gaussian((2, 9, rank), dtype, seed), gaussian((2, rank, 7), dtype, seed + 1)
    )


def truncated(W, rank):
    U, S, Vh = np.linalg.svd(wide(W))
    return (U[..., :rank] * S[..., None, :rank]) @ Vh[..., :rank, :]


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.slow(but=1)
def test_extracted_adapters_are_the_best_of_their_rank(dtype):
    base, tuned = (
        {"w": gaussian((9, 2, 4), dtype, seed), "bias": gaussian((2, 4), dtype, seed)}
        for seed in (0, 1)
    )
    adapters = nn.extract_adapters(KEY, base, tuned, 3, axes=(0,))
    assert adapters["bias"] is None and adapters["w"].rank == 3
    change = nn.merge_adapters(adapters, base)["w"] - base["w"]
    best = truncated((tuned["w"] - base["w"]).reshape(9, 8), 3)
    assert_close(change.reshape(9, 8), best, 300 * eps(dtype))
    with pytest.raises(ValueError, match="`tuned` must have the weights"):
        nn.extract_adapters(KEY, base, {"w": tuned["w"][1:]}, 3, axes=(0,))


@pytest.mark.parametrize("rank", [6, 2, None])
@pytest.mark.slow(but=1)
def test_a_combination_is_the_weighted_sum_at_its_best(rank):
    first, second = adapter(2, 0), adapter(3, 2, complex)
    trees = [{"a": first, "b": None, "c": None}, {"a": second, "b": first, "c": None}]
    total = nn.combine_adapters(trees, [2, -0.5], rank=rank)
    exact = 2 * wide(first.to_dense()) - 0.5 * wide(second.to_dense())
    assert total["c"] is None and total["a"].rank == (rank or 5)
    assert_close(total["a"].to_dense(), truncated(exact, rank or 5), 1e-12)
    assert_close(total["b"].to_dense(), -0.5 * first.to_dense(), 1e-12)
    # With both factors zero, a spare column would never get a gradient.
    assert np.linalg.norm(total["b"].left, axis=1).min() > 0.1


@pytest.mark.parametrize(
    ("arguments", "rank", "message"),
    [
        (({"a": adapter(2, 0)},), None, "must be a list"),
        (([adapter(2, 0)], [1, 2]), None, "a real number for each"),
        (([adapter(2, 0), np.ones((2, 9, 7))],), None, "of one shape"),
        (([adapter(2, 0)],), 8, "too large"),
    ],
)
def test_a_bad_combination_gets_a_clear_error(arguments, rank, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nn.combine_adapters(*arguments, rank=rank)


def test_a_wider_type_keeps_a_change_that_bfloat16_would_lose():
    W, small = (
        jnp.ones((3, 2), jnp.bfloat16),
        LowRank(np.ones((3, 1)), np.full((1, 2), 1e-3)),
    )
    assert (nn.merge_adapters(small, W) == W).all()
    merged = nn.merge_adapters(small.astype(np.float32), W, dtype=np.float32)
    assert merged.dtype == np.float32
    assert_close(merged, np.full((3, 2), 1.001), 1e-7)


@pytest.mark.parametrize("weight", [1e20, 1e-25])
def test_a_combination_takes_weights_of_any_size(weight):
    first, second = adapter(2, 0, np.float32), adapter(3, 2, np.float32)
    total = nn.combine_adapters([first, second], [weight, weight], rank=5)
    exact = weight * (wide(first.to_dense()) + wide(second.to_dense()))
    assert_close(total.to_dense(), exact, 1e-5)
