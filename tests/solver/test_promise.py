"""With `rtol`, converged values are within it, or within 16 eps of the largest."""

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jaxrsvd
from jaxrsvd import Status
from tests.soak_rtol import runs
from tests.spectra import Trial, draw_values
from tests.support import (
    DTYPES,
    KEY,
    assert_close,
    assert_orthonormal,
    eps,
    gaussian,
    hermitian,
    power_law,
    retuned,
    wide,
    with_spectrum,
)

SHAPE, RANK = (1200, 800), 20
SETTINGS = {
    "singular": ((230, 190), np.complex64, "singular", 21),
    "magnitude": ((200, 200), np.float64, "magnitude", 12),
    "largest": ((200, 200), np.complex128, "largest", 19),
    "smallest": ((200, 200), np.float32, "smallest", 5),
}


@pytest.fixture(scope="module")
def trial():
    return Trial(SHAPE, np.float32, "singular", RANK)


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.slow
def test_a_sample_of_the_soak_keeps_the_promise(setting):
    for kind, rtol, info, excess in runs(
        np.random.default_rng(0), Trial(*SETTINGS[setting]), 21
    ):
        assert info.converged and excess <= 1, (kind, rtol, info, excess)


@pytest.mark.parametrize("cost", ["cheap", "dear"])
@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.slow
@retuned(wide_blocks=False)
def test_filters_and_narrow_blocks_keep_it_too(setting, cost):
    trial = Trial(*SETTINGS[setting], cost=cost)
    outcomes = runs(np.random.default_rng(2), trial, 14)
    claims = [excess for *_, info, excess in outcomes if info.converged]
    assert len(claims) >= 13 and max(claims) <= 1


@retuned(wide_blocks=False)
def test_a_filter_resolves_a_grid_in_a_few_steps():
    # Plain restarts take about 40 steps for the low end of this Laplacian.
    paths = [
        scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) for n in (50, 60)
    ]
    lines = [
        4 * np.sin(np.pi / 2 * np.arange(1, n + 1) / (n + 1)) ** 2 for n in (50, 60)
    ]
    A = scipy.sparse.kronsum(*paths, format="csr")
    result = jaxrsvd.eigh(KEY, A, 6, which="smallest", rtol=1e-6, max_steps=4)
    exact = np.sort(np.add.outer(*lines), axis=None)[:6]
    np.testing.assert_allclose(result.eigenvalues, exact, rtol=1e-6)


@retuned(wide_blocks=False)
@pytest.mark.slow
def test_narrow_blocks_take_fewer_dear_columns_and_find_every_copy():
    values = np.r_[3, 2, 2, 2, 2, power_law(195)]
    A = hermitian(200, values)

    def solve(A, **functions):
        B = scipy.sparse.linalg.LinearOperator(A.shape, A.dot, dtype=float, **functions)
        return jaxrsvd.eigh(KEY, B, 6, rtol=1e-8, full_output=True)

    np.testing.assert_allclose(solve(A)[0].eigenvalues, values[:6], rtol=1e-8)
    slow = hermitian(200, power_law(200, 0.05))
    assert solve(slow)[1].products < solve(slow, matmat=slow.dot)[1].products


@pytest.mark.slow
@pytest.mark.parametrize("setting", SETTINGS)
@retuned(wide_blocks=True)
def test_the_wide_blocks_of_accelerators_keep_it_too(setting):
    _, dtype, which, rank = SETTINGS[setting]
    for warm in (False, True):
        trial = Trial((260, 260), dtype, which, rank)
        outcomes = runs(np.random.default_rng(1), trial, 14, warm)
        claims = [excess for *_, info, excess in outcomes if info.converged]
        assert len(claims) >= 13 and max(claims) <= 1


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.slow(but=["singular"])
def test_a_matrix_smaller_than_the_basis_keeps_it_too(setting):
    trial = Trial((48, 48), *SETTINGS[setting][1:])
    for *problem, info, excess in runs(np.random.default_rng(2), trial, 70):
        assert info.converged and excess <= 1, (problem, info, excess)


@pytest.mark.parametrize(
    ("head", "edge", "rtol"),
    [
        pytest.param([1.01] * 20 + [1] * 200, 0.7, 1e-3, id="a step above a plateau"),
        pytest.param([1.001] + [1] * 200, 0.99, 1e-5, id="one value above a plateau"),
        pytest.param([1.003] + [1] * 700, 0.1, 1e-3, id="a plateau of most values"),
        pytest.param([1] * 20, 0.5, 1e-2, id="as many copies as the rank"),
        pytest.param(
            [2] * 9 + [1] * 10, 0.9, 1e-4, id="two values beyond a block each"
        ),
    ],
)
@pytest.mark.slow
def test_plateaus_hide_no_value(trial, head, edge, rtol):
    values = np.r_[head, np.linspace(edge, 0, SHAPE[1] - len(head))]
    A = trial.matrix(values)
    for seed in range(3):
        result, info = trial.solve(jax.random.key(seed), A, rtol=rtol)
        assert info.status == Status.CONVERGED and info.error <= rtol
        np.testing.assert_allclose(result.S, values[:RANK], rtol=rtol)
        assert_orthonormal(result.U)


@retuned(wide_blocks=True)
@pytest.mark.slow
def test_wide_blocks_converge_just_above_a_long_plateau():
    trial = Trial((1000, 700), np.float32, "singular", RANK)
    cases = (3, 1e-4, 200, 0.99), (5, 3e-5, 120, 0.7), (3, 1e-4, 100, 0.5)
    for seed, (few, step, length, edge) in enumerate(cases):
        tail = np.linspace(edge, 0, 700 - few - length)
        values = np.r_[np.full(few, 1 + step), np.ones(length), tail]
        key, A = jax.random.key(seed), trial.matrix(values)
        result, info = trial.solve(key, A, rtol=1e-5, max_steps=60)
        assert info.converged and trial.excess(result, values, 1e-5) <= 1


@retuned(wide_blocks=True)
@pytest.mark.slow
def test_wide_blocks_keep_the_promise_beside_dominant_values():
    trial, rng = Trial(*SETTINGS["singular"]), np.random.default_rng(3)
    for key in jax.random.split(KEY, 30):
        rtol = 10 ** -rng.uniform(1.5, 5.4)
        values = draw_values(rng, "dominant", 190, trial.rank, rtol)
        result, info = trial.solve(key, trial.matrix(values), rtol=rtol)
        assert info.converged and trial.excess(result, values, rtol) <= 1


def test_a_dominant_value_costs_few_digits_and_info_says_so(trial):
    A = gaussian(SHAPE, np.float32) + np.float32(1000)
    result, info = trial.solve(KEY, A, rtol=1e-4)
    error = np.abs(wide(result.S) / np.linalg.svdvals(wide(A))[:RANK] - 1).max()
    assert error <= min(3e-4, info.error)
    assert info.converged and info.reason == "LIMITED_BY_ROUNDING"


@pytest.mark.parametrize("size", [0, 1e-30, 1e30])
def test_a_low_rank_at_any_scale_converges(trial, size):
    values = size * np.r_[3, 2, 2, np.zeros(SHAPE[1] - 3)]
    result, info = trial.solve(KEY, trial.matrix(values), rtol=1e-4)
    assert info.status == Status.CONVERGED
    assert_close(result.S, values[:RANK], 16 * eps(np.float32))
    assert_orthonormal(result.U)


def test_too_few_steps_give_the_best_factors_and_an_honest_error(trial):
    values = np.linspace(1, 0.5, SHAPE[1])
    result, info = trial.solve(
        KEY, trial.matrix(values), rtol=1e-5, max_steps=np.int32(2)
    )
    assert not info.converged and info.status == Status.OUT_OF_STEPS
    assert (
        1e-5 < np.abs(wide(result.S) / values[:RANK] - 1).max() <= min(info.error, 0.1)
    )


def test_a_matrix_that_is_not_finite_stops_at_once(trial):
    A = gaussian(SHAPE, np.float32)
    A[3, 4] = np.inf
    result, info = trial.solve(KEY, A, rtol=1e-4)
    assert np.isnan(result.S).all() and not info.converged
    assert info.status == Status.NOT_FINITE
    assert info.products == trial.solve(KEY, np.ones_like(A), rtol=1e-4)[1].products


@pytest.mark.slow
def test_the_components_of_a_graph_are_found():
    shift = scipy.sparse.csr_array(np.roll(np.eye(150, dtype=np.float32), 1, axis=0))
    A = scipy.sparse.block_diag(4 * [(shift + shift.T) / 2])
    values, V = jaxrsvd.eigh(KEY, A, 4, which="largest", rtol=1e-5)
    assert_close(values, np.ones(4), 1e-5)
    assert_close(V @ V.T, np.kron(np.eye(4), np.full((150, 150), 1 / 150)), 0.05)


@pytest.mark.slow
def test_the_smallest_values_of_a_definite_matrix_are_found():
    A = np.diag(np.arange(1.0, 501) ** 2)
    result, info = jaxrsvd.eigh(
        KEY, A, 3, which="smallest", rtol=1e-6, full_output=True
    )
    assert info.converged
    np.testing.assert_allclose(result.eigenvalues, [1, 4, 9], rtol=1e-6)


def test_a_dense_end_of_the_other_sign_is_not_overlooked():
    trial = Trial(*SETTINGS["magnitude"])
    values = np.r_[np.linspace(1, 0.99, 14), -1.002 + np.linspace(0, 1, 186) ** 2]
    result, info = trial.solve(KEY, trial.matrix(values), rtol=1e-4)
    assert info.converged and trial.excess(result, values, 1e-4) <= 1


def test_what_is_not_hermitian_or_is_noisy_is_told_apart():
    trial = Trial(*SETTINGS["magnitude"])
    A, E = trial.matrix(power_law(200)), gaussian((200, 200))
    for size, status in ((1, Status.NOT_HERMITIAN), (1e-5, Status.LIMITED_BY_ROUNDING)):
        result, info = trial.solve(KEY, A + size * E, rtol=1e-12)
        assert info.status == status and not info.converged
        assert np.isfinite(result.eigenvalues).all()


def test_products_in_a_narrow_type_do_not_pass_for_accurate():
    A = jax.numpy.asarray(gaussian((130, 120)), "bfloat16")
    operator = jaxrsvd.LinearOperator(A.shape, lambda x: A @ x.astype(A.dtype))
    result, info = jaxrsvd.svd(KEY, operator, 3, rtol=1e-5, full_output=True)
    assert not info.converged and info.status == Status.LIMITED_BY_ROUNDING
    exact = np.linalg.svdvals(np.asarray(A, float))[:3]
    assert_close(result.S, exact, 2 * float(info.error))


@pytest.mark.slow
def test_a_plain_call_is_nan_only_where_it_runs_out_of_steps():
    flat, steep = np.linspace(1, 0.9, 120), power_law(120, 2)
    stack = np.stack(
        [with_spectrum((130, 120), values, np.float32) for values in (flat, steep)]
    )
    W = jaxrsvd.low_rank(KEY, stack, 3, rtol=1e-5, max_steps=1)
    assert np.isnan(W.left[0]).all() and np.isnan(W.right[0]).all()
    U, S, Vh = np.linalg.svd(wide(stack[1]))
    assert_close(W.to_dense()[1], U[:, :3] * S[:3] @ Vh[:3], 1e-4)


@pytest.mark.parametrize("function", ["eigh", "svd", "low_rank", "pca"])
@pytest.mark.slow
def test_derivatives_are_those_of_the_exact_factors(function):
    A, (D, weights) = hermitian(120, np.linspace(1, -0.5, 120)), gaussian((2, 120, 120))
    D += D.T

    def exact(t):
        B = A + t * D
        mean = B.mean(axis=0) * (function == "pca")
        U, S, Vh = np.linalg.svd(B - mean)
        return ((U[:, :3] * S[:3] @ Vh[:3] + mean) * weights).sum()

    def loss(t):
        B = A + t * D
        result = getattr(jaxrsvd, function)(KEY, B, 3, rtol=0.0)
        if function != "low_rank":
            result = result.as_operator(*[B] * (function == "pca"))
        return (result.to_dense() * weights).sum()

    assert_close(
        jax.jit(jax.grad(loss))(0.0), (exact(1e-7) - exact(-1e-7)) / 2e-7, 1e-6
    )


@pytest.mark.slow
def test_second_derivatives_are_those_of_the_exact_values():
    A, D = with_spectrum((130, 120), power_law(120)), gaussian((130, 120))
    slope = jax.grad(lambda t: jaxrsvd.svd(KEY, A + t * D, 3, rtol=0.0).S.sum())
    sums = [np.linalg.svdvals(A + t * D)[:3].sum() for t in (-1e-5, 0, 1e-5)]
    assert_close(jax.jit(jax.grad(slope))(0.0), np.diff(sums, 2)[0] / 1e-10, 1e-5)


@pytest.mark.slow
def test_pca_of_sparse_data_reaches_the_tolerance():
    X = scipy.sparse.random_array((900, 300), density=0.05, rng=0)
    model = jaxrsvd.pca(KEY, X, 10, rtol=1e-8)
    exact = np.linalg.svdvals(X.toarray() - X.mean(axis=0))
    np.testing.assert_allclose(model.singular_values, exact[:10], rtol=1e-8)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.slow
def test_values_that_fall_steeply_through_rounding_converge(dtype):
    for seed, ratio in enumerate(np.geomspace(1e-4, 0.3, 12)):
        values = ratio ** np.arange(30)
        A = with_spectrum((222, 189), values, dtype, seed)
        S = jaxrsvd.svd(jax.random.key(seed), A, 10, rtol=1e-10).S
        assert_close(S, values[:10], 16 * eps(dtype))
