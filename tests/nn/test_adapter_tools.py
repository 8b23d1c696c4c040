"""Extracting, combining and merging adapters."""

import jax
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
@pytest.mark.slow(but=["float32"])
def test_extracted_adapters_are_the_best_of_their_rank(dtype):
    base, tuned = (
        {"w": gaussian((9, 2, 4), dtype, seed), "bias": gaussian((2, 4), dtype, seed)}
        for seed in (0, 1)
    )
    adapters = nn.extract_adapters(KEY, base, tuned, 3, axes=(0,))
    assert adapters["w"].rank == 3
    change = nn.merge_adapters(adapters, base)["w"] - base["w"]
    best = truncated((tuned["w"] - base["w"]).reshape(9, 8), 3)
    assert_close(change.reshape(9, 8), best, 300 * eps(dtype))
    with pytest.raises(ValueError, match="`tuned` must have the weights"):
        nn.extract_adapters(KEY, base, tuned | {"w": tuned["w"][1:]}, 3, axes=(0,))


@pytest.mark.parametrize("rank", [6, 2, None])
@pytest.mark.slow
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


@pytest.mark.slow
def test_extraction_keeps_the_change_of_every_other_array():
    shapes = {
        "kernel": (9, 7),
        "bias": (7,),
        "embedding": (4, 9),
        "gain": (),
        "same": (3,),
    }
    base = {name: gaussian(shape or 1).reshape(shape) for name, shape in shapes.items()}
    tuned = {name: X + (name != "same") for name, X in base.items()}
    mask = {"mask": np.array([0, -np.inf])}
    assert nn.extract_adapters(KEY, base | mask, tuned | mask, 2)["mask"] is None
    adapters = nn.extract_adapters(KEY, base, tuned, 2)
    assert adapters["same"] is None
    target = nn.template(base, nn.describe(adapters))
    assert jax.tree.structure(target) == jax.tree.structure(adapters)
    halves = nn.combine_adapters([adapters, adapters], [0.5, 0.5])
    for name, X in nn.merge_adapters(halves, base).items():
        assert_close(X, tuned[name], 1e-12)

    def model(p):
        return p["gain"] * (
            p["embedding"][np.arange(3)] @ p["kernel"] + p["bias"][None]
        )

    assert_close(model(nn.attach_adapters(adapters, base)), model(tuned), 1e-12)


def test_extraction_with_a_calibration_is_nearest_in_the_outputs():
    base, tuned, x = (
        gaussian((9, 7)),
        gaussian((9, 7), seed=1),
        gaussian((30, 9), seed=2),
    )
    calibration = nn.calibrate(lambda W, x: x @ W, base, [x], keep_inputs=True)
    found = nn.extract_adapters(KEY, base, tuned, 2, calibration=calibration)
    assert_close(x @ found.to_dense(), truncated(x @ (tuned - base), 2), 1e-3)


@pytest.mark.parametrize("dtype", [None, np.float32])
@pytest.mark.parametrize("narrow", [jnp.bfloat16, jnp.float16])
def test_a_merge_keeps_a_small_change_and_gives_a_model_that_scans(narrow, dtype):
    frozen = {
        "embedding": np.ones((4, 7), narrow),
        "w": np.full((2, 7, 7), 0.02, narrow),
    }
    small = LowRank(np.ones((2, 7, 1), "f4"), np.full((2, 1, 7), 1e-4, "f4"))
    merged = nn.merge_adapters({"embedding": None, "w": small}, frozen, dtype=dtype)
    assert_close(wide(merged["w"]) - frozen["w"].astype(float), small.to_dense(), 1e-4)
    y, _ = jax.lax.scan(lambda x, W: (x @ W, None), merged["embedding"], merged["w"])
    assert_close(y, np.full((4, 7), (7 * float(merged["w"][0, 0, 0])) ** 2), 1e-6)


def test_a_narrow_merge_leaves_the_other_arrays_as_they_are():
    frozen = {"scale": np.ones(7, "f4"), "w": np.ones((2, 9, 7), jnp.bfloat16)}
    merged = nn.merge_adapters(
        {"scale": None, "w": adapter(2, 0)}, frozen, dtype="bfloat16"
    )
    assert merged["w"].dtype == jnp.bfloat16 and merged["scale"] is frozen["scale"]


@pytest.mark.parametrize("weight", [1e20, 1e-25])
@pytest.mark.slow(but=["1e-25"])
def test_a_combination_takes_weights_of_any_size(weight):
    first, second = adapter(2, 0, np.float32), adapter(3, 2, np.float32)
    total = nn.combine_adapters([first, second], [weight, weight], rank=5)
    exact = weight * (wide(first.to_dense()) + wide(second.to_dense()))
    assert_close(total.to_dense(), exact, 1e-5)
