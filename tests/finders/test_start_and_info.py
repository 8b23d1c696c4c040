"""Warm starts, and what `info` says without a tolerance."""

import jax
import numpy as np
import pytest

import jaxrsvd
from jaxrsvd import Status
from tests.spectra import Trial
from tests.support import (
    KEY,
    assert_close,
    counting,
    eps,
    gaussian,
    hermitian,
    power_law,
    wide,
    with_spectrum,
)

RANK, VALUES = 20, power_law(300)
TRIAL = Trial((400, 300), np.float32, "singular", RANK)
A = TRIAL.matrix(VALUES)
START = jaxrsvd.SVD(
    *(
        factor.astype("f4")
        for factor in (TRIAL.U[:, :RANK], VALUES[:RANK], TRIAL.V[:, :RANK].T)
    )
)


@pytest.mark.slow
def test_a_start_near_or_far_costs_at_most_a_restart():
    slow, E = TRIAL.matrix(power_law(300, 0.1)), gaussian(A.shape, np.float32)
    for change in (1e-4, 1):
        B = slow + E * (change * np.linalg.norm(slow) / np.linalg.norm(E))
        result, warm = TRIAL.solve(KEY, B, rtol=1e-4, start=START)
        exact = np.linalg.svdvals(wide(B))[:RANK]
        np.testing.assert_allclose(result.S, exact, rtol=1e-4)
        assert (
            warm.products - TRIAL.solve(KEY, B, rtol=1e-4)[1].products <= 2 * 32 + RANK
        )


@pytest.mark.parametrize("rtol", [1e-4, None])
@pytest.mark.parametrize(
    "new", [[9], [1.01 * VALUES[RANK - 1]], [9, 0.3, 0.3], [2] * 20]
)
@pytest.mark.slow
def test_directions_that_the_start_lacks_are_found(new, rtol):
    values = np.r_[VALUES[: -len(new)], new]
    result, info = TRIAL.solve(KEY, TRIAL.matrix(values), rtol=rtol, start=START)
    error = np.abs(wide(result.S) / np.sort(values)[::-1][:RANK] - 1).max()
    assert error <= (rtol or 2e-3) and (info.converged or not rtol)


@pytest.mark.parametrize("rtol", [1e-4, None])
@pytest.mark.parametrize("blank", [0, np.nan])
def test_a_blank_start_is_a_cold_one(blank, rtol):
    start = jax.tree.map(lambda leaf: np.full_like(leaf, blank), START)
    result, _ = TRIAL.solve(KEY, A, rtol=rtol, start=start)
    np.testing.assert_allclose(result.S, VALUES[:RANK], rtol=1e-4)


def test_a_start_does_no_harm_on_a_flat_spectrum_or_if_blank():
    values = np.linspace(1, 0.9, 300)
    B, blank = TRIAL.matrix(values), jax.tree.map(np.zeros_like, START)
    result, _ = TRIAL.solve(KEY, B, rtol=1e-5, start=START)
    np.testing.assert_allclose(result.S, values[:RANK], rtol=1e-5)
    cold, warm = (
        TRIAL.solve(KEY, A, rtol=1e-4, start=start)[1] for start in (None, blank)
    )
    assert cold.products == warm.products


def values_of(result):
    if isinstance(result, jaxrsvd.LowRank):
        return np.linalg.svdvals(result.right)
    return result[-1] if isinstance(result, jaxrsvd.PCA) else result[len(result) - 2]


@pytest.mark.parametrize("name", ["eigh", "pca", "low_rank", "svd"])
@pytest.mark.slow
def test_repeated_starts_converge_without_a_tolerance_in_a_batch(name):
    stack = np.stack([hermitian(150, power_law(150, 0.2), complex, i) for i in (0, 1)])
    exact = np.linalg.svdvals(
        stack - stack.mean(axis=1, keepdims=True) * (name == "pca")
    )
    function, finder = getattr(jaxrsvd, name), jaxrsvd.TunedKrylov(iterations=1)
    shapes = jax.eval_shape(lambda: function(KEY, stack, 3, finder=finder))
    result = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    for key in jax.random.split(KEY, 16):
        result = function(key, stack, 3, finder=finder, start=result)
    assert_close(values_of(result), exact[:, :3], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-6, None])
def test_a_start_of_another_rank_is_a_constant_of_the_gradient(rtol):
    def loss(A):
        return jaxrsvd.svd(KEY, A, 4, rtol=rtol, start=jaxrsvd.svd(KEY, A, 2)).S.sum()

    assert_close(jax.jit(jax.grad(loss))(A), TRIAL.U[:, :4] @ TRIAL.V[:, :4].T, 2e-3)


@pytest.mark.parametrize(
    "values",
    [
        power_law(300, 0.4),
        power_law(300, 0.1),
        np.linspace(1, 0.5, 300),
        0.99 ** np.arange(300),
    ],
    ids=["power", "slow", "flat", "geometric"],
)
def test_the_error_of_the_default_is_estimated(values):
    result, info = TRIAL.solve(KEY, TRIAL.matrix(values))
    error = np.abs(wide(result.S) / values[:RANK] - 1).max()
    assert error <= float(info.error) <= 30 * error
    # Without `rtol`, only an error at rounding level counts as converged.
    is_exact = error * values[RANK - 1] <= 16 * eps(np.float32) * values[0]
    assert is_exact or (not info.converged and info.status == Status.OUT_OF_STEPS)


def test_asking_for_info_changes_no_bit():
    for reported, plain in zip(
        TRIAL.solve(KEY, A)[0], jaxrsvd.svd(KEY, A, RANK), strict=True
    ):
        np.testing.assert_array_equal(reported, plain)


def test_a_small_batch_is_exact_and_has_a_reason_for_each_matrix():
    stack = np.stack([np.eye(5), np.full((5, 5), np.nan), np.tri(5)])
    _, info = jaxrsvd.eigh(KEY, stack, 2, rtol=1e-9, full_output=True)
    assert list(info.reason) == ["CONVERGED", "NOT_FINITE", "NOT_HERMITIAN"]
    assert list(info.converged) == [True, False, False]


OPTIONS = {
    "svd": {},
    "svd to a tolerance": {"rtol": 1e-6},
    "svd from a start": {
        "rtol": 1e-6,
        "start": jaxrsvd.SVD(np.eye(120, 3), np.ones(3), np.eye(3, 120)),
    },
    "svd by subspaces": {"finder": jaxrsvd.SubspaceIteration()},
    "eigh": {},
    "eigh to a tolerance": {"rtol": 1e-6},
    "eigh by subspaces": {"finder": jaxrsvd.SubspaceIteration(), "which": "smallest"},
}


@pytest.mark.parametrize("case", OPTIONS)
@pytest.mark.slow(but=["svd"])
def test_products_counts_the_columns_multiplied(case):
    widths = []
    operator, _ = counting(hermitian(120, np.linspace(1, 0.1, 120)), widths)
    function = getattr(jaxrsvd, case.split()[0])
    _, info = function(KEY, operator, 3, full_output=True, **OPTIONS[case])
    products = int(info.products)
    jax.effects_barrier()
    assert products == sum(widths)


class Plain(jaxrsvd.Finder):
    def basis(self, key, A, rank):
        return np.eye(A.shape[0], rank, dtype=A.dtype)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"start": (START, None)}, TypeError, "without its `info`"),
        ({"start": START.U}, TypeError, "earlier result"),
        ({"start": jaxrsvd.Eigh(START.S, START.U)}, TypeError, "of type `SVD`"),
        ({"start": START._replace(U=START.U[1:])}, ValueError, "length 399"),
        ({"start": START._replace(U=START.U.astype("c8"))}, ValueError, "complex64"),
        (
            {"start": START, "finder": Plain()},
            ValueError,
            "needs a finder with a sketch",
        ),
        ({"rtol": 0.1, "finder": Plain()}, ValueError, "not both"),
        ({"max_steps": 0}, ValueError, "`max_steps` must be at least 1"),
        ({"max_steps": 1.5}, TypeError, "`max_steps` must be an integer"),
        ({"full_output": 1}, TypeError, "True or False"),
    ],
)
def test_a_mistake_gets_a_clear_error(options, error, message):
    with pytest.raises(error, match=message):
        jaxrsvd.svd(KEY, A, RANK, **options)


def test_a_matrix_with_no_room_for_the_basis_is_exact():
    B = with_spectrum((60, 48), power_law(48), np.float32)
    U, S, Vh = np.linalg.svd(B)
    start = jaxrsvd.SVD(U[:, :4], S[:4], Vh[:4])
    result, info = jaxrsvd.svd(KEY, B, 4, rtol=1e-4, start=start, full_output=True)
    assert info.converged and info.products == 48
    assert_close(result.S, power_law(4), 1e-6)
