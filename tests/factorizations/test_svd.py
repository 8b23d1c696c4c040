import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.utils.extmath import randomized_svd

import jaxrsvd
from tests.support import (
    DTYPES,
    FINDERS,
    KEY,
    as_if_large,
    assert_close,
    assert_orthonormal,
    counting,
    dense,
    eps,
    gaussian,
    haar,
    name,
    power_law,
    temporaries,
    wide,
    with_spectrum,
)

pytestmark = pytest.mark.rounding


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(150, 90), (90, 150)])
@pytest.mark.slow(but=["90x150-complex128"])
def test_a_low_rank_matrix_is_recovered(shape, dtype):
    A = with_spectrum(shape, [7, 3, 1], dtype)  # Both sides exceed the basis.
    U, S, Vh = result = jaxrsvd.svd(KEY, A, 4)
    assert (U.dtype, S.dtype, Vh.dtype) == (dtype, np.finfo(dtype).dtype, dtype)
    assert_close(S, [7, 3, 1, 0], 20 * eps(dtype))
    assert_close(dense(result), A, 50 * eps(dtype))
    assert_orthonormal(U)
    assert_orthonormal(Vh.T)
    pivots = np.asarray(U)[np.abs(U).argmax(axis=0), np.arange(4)]
    assert_close(pivots, np.abs(pivots), 10 * eps(dtype))


NOISE = np.linalg.svd(gaussian((600, 600)), compute_uv=False)
SPECTRA = {
    "power law": power_law(600),
    "slow power law": power_law(600, 0.25),
    "geometric": 0.9 ** np.arange(600),
    "noise": NOISE,
    "signal over noise": np.r_[np.linspace(3, 1.5, 20) * NOISE[0], NOISE[20:]],
    "large mean": np.r_[300, power_law(599)],
}


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("rank", [10, 20, 26])
@pytest.mark.slow(but=["20-geometric"])
def test_default_is_as_accurate_as_scikit_learn(spectrum, rank):
    values = SPECTRA[spectrum]
    A = with_spectrum((800, 600), values, np.float32)

    def error(compute):
        return np.median(
            [np.abs(compute(s) / values[:rank] - 1).max() for s in range(5)]
        )

    ours = error(lambda seed: np.asarray(jaxrsvd.svd(jax.random.key(seed), A, rank).S))
    theirs = error(lambda seed: randomized_svd(A, rank, random_state=seed)[1])
    assert ours <= max(1.25 * theirs, 1e-4)


@pytest.mark.parametrize(("side", "rank"), [(64, 1), (128, 12)])
def test_default_is_exact_on_a_small_flat_matrix(side, rank):
    A = gaussian((150, side))
    assert_close(jaxrsvd.svd(KEY, A, rank).S, np.linalg.svdvals(A)[:rank], 1e-13)


def test_default_finds_every_copy_of_a_repeated_value():
    A = with_spectrum(
        (1000, 1000), np.r_[np.ones(40), 0.5 * power_law(960)], np.float32
    )
    assert_close(jaxrsvd.svd(KEY, A, 40).S, np.ones(40), 1e-3)


@pytest.mark.parametrize(
    ("dtype", "rank", "tolerance"), [(np.float32, 30, 5e-6), (np.float64, 45, 1e-14)]
)
def test_small_values_keep_their_absolute_accuracy(dtype, rank, tolerance):
    values = 0.5 ** np.arange(300)
    S = jaxrsvd.svd(KEY, with_spectrum((500, 300), values, dtype), rank).S
    assert_close(S, values[:rank], tolerance)


@pytest.mark.parametrize("shape", [(12, 8), (150, 90)])
@pytest.mark.parametrize("entry", [0, 1])
def test_a_constant_matrix_has_orthonormal_factors(shape, entry):
    U, S, Vh = jaxrsvd.svd(KEY, np.full(shape, entry, np.float32), 4)
    assert_close(S, [entry * np.sqrt(np.prod(shape)), 0, 0, 0], 1e-6)
    assert not np.signbit(S).any()
    assert_orthonormal(U)
    assert_orthonormal(Vh.T)


@pytest.mark.parametrize("shape", [(9, 4), (1, 7), (7, 1), (1, 1)])
@pytest.mark.parametrize("finder", [None, FINDERS[0]], ids=name)
@pytest.mark.slow(but=["SubspaceIteration-9x4", "SubspaceIteration-1x1"])
def test_full_rank_is_exact(shape, finder):
    A = gaussian(shape, np.float32)
    assert_close(dense(jaxrsvd.svd(KEY, A, min(shape), finder=finder)), A, 2e-6)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, np.float16, np.uint8, bool])
@pytest.mark.slow(but=["bfloat16", "bool"])
def test_narrow_types_accumulate_in_float32(dtype):
    S = jaxrsvd.svd(KEY, np.ones((64, 32), dtype), 1).S
    assert S.dtype == np.float32
    assert_close(S, [np.sqrt(64 * 32)], 1e-6)


@pytest.mark.parametrize("finder", [None, jaxrsvd.SubspaceIteration(10)], ids=name)
def test_values_scale_with_the_matrix(finder):
    for size in (1e-30, 1e30):
        values = size * np.array([4, 2, 1, 0])
        A = with_spectrum((150, 90), values, np.float32)
        assert_close(jaxrsvd.svd(KEY, A, 4, finder=finder).S, values, 2e-6)


@pytest.mark.parametrize(
    "finder", [jaxrsvd.TunedKrylov(), jaxrsvd.ChebyshevIteration()], ids=name
)
@pytest.mark.slow
def test_storage_does_not_change_the_result(finder):
    A = gaussian((150, 90), np.complex128) * (gaussian((150, 90), seed=1) > 1)
    svd = functools.partial(jaxrsvd.svd, KEY, rank=4, finder=finder)
    expected = svd(A)
    for form in (
        scipy.sparse.csr_array(A),
        jaxrsvd.LinearOperator(A.shape, lambda x: A @ x),
    ):
        for actual, wanted in zip(svd(form), expected, strict=True):
            assert_close(actual, wanted, 1e-10)


def test_svd_from_basis_is_the_svd_of_the_projection():
    A, Q = gaussian((30, 6), np.complex128), haar(30, 10, np.complex128)
    assert_close(dense(jaxrsvd.svd_from_basis(A, Q)), Q @ Q.conj().T @ A, 1e-13)
    S = jaxrsvd.svd_from_basis(A, Q, 2).S
    assert_close(S, np.linalg.svd(Q.conj().T @ A).S[:2], 1e-13)
    with pytest.raises(ValueError, match="30 rows"):
        jaxrsvd.svd_from_basis(A, Q[1:])
    with pytest.raises(ValueError, match="at most the 2 columns"):
        jaxrsvd.svd_from_basis(A, Q[:, :2], 3)


@pytest.mark.parametrize("finder", FINDERS, ids=name)
@pytest.mark.slow(but=["SubspaceIteration"])
def test_svd_is_stage_a_then_stage_b(finder):
    A = with_spectrum((150, 90), power_law(90))
    Q = jaxrsvd.find_range(KEY, A, 4, finder=finder)
    whole = jaxrsvd.svd(KEY, A, 4, finder=finder)
    for actual, expected in zip(jaxrsvd.svd_from_basis(A, Q, 4), whole, strict=True):
        assert_close(actual, expected, 1e-11)


def test_temporaries_stay_under_half_the_matrix():
    A = jax.ShapeDtypeStruct((4096, 4096), np.float32)
    assert temporaries(lambda A: jaxrsvd.svd(KEY, A, 50), A) < 4096**2 * 4 / 2


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.slow
def test_a_requested_accuracy_is_reached(spectrum):
    values = SPECTRA[spectrum]
    A = with_spectrum((800, 600), values)
    for rtol in (1e-2, 1e-5, 1e-10, 0.0):
        S = np.asarray(jaxrsvd.svd(KEY, A, 20, rtol=rtol).S)
        assert np.all(np.abs(S - values[:20]) <= rtol * values[:20] + 1e-13 * values[0])


@pytest.mark.slow
def test_a_converged_svd_has_the_exact_gradient():
    A = with_spectrum((150, 90), power_law(90, 0.1), np.float32)
    gradient = jax.grad(lambda A: jaxrsvd.svd(KEY, A, 3, rtol=0.0).S.sum())
    U, _, Vh = np.linalg.svd(A)
    assert_close(jax.jit(gradient)(A), U[:, :3] @ Vh[:3], 2e-3)


@pytest.mark.parametrize(("decay", "products"), [(0.7, 4), (0.88, 6), (0.99, 8)])
def test_default_stops_early_only_where_the_spectrum_falls_fast(decay, products):
    values = decay ** np.arange(90)
    operator, calls = counting(with_spectrum((150, 90), values, np.float32))
    S = jax.block_until_ready(jaxrsvd.svd(KEY, operator, 5).S)
    jax.effects_barrier()
    assert len(calls) == products
    assert products == 8 or np.abs(wide(S) - values[:5]).max() < 2e-6


@pytest.mark.slow
def test_a_batch_stops_together_and_a_nan_does_not_hold_it_up():
    fast, slow = (
        with_spectrum((150, 90), decay ** np.arange(90), np.float32)
        for decay in (0.7, 0.99)
    )
    finder = jaxrsvd.TunedKrylov()
    alike, mixed, spoiled = (
        jaxrsvd.svd(KEY, np.stack([fast, other]), 5, finder=finder, full_output=True)
        for other in (fast, slow, np.nan * slow)
    )
    assert alike[1].products.tolist() == [4 * 16 + 5] * 2
    assert mixed[1].products.tolist() == [8 * 16 + 5] * 2
    assert np.abs(wide(mixed[0].S[0]) - 0.7 ** np.arange(5)).max() < 2e-6
    assert (spoiled[0].U[0] == alike[0].U[0]).all()
    assert np.isnan(spoiled[0].S[1]).all()


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@as_if_large()
@pytest.mark.slow
def test_the_programs_for_large_matrices_agree_with_lapack(dtype):
    for values in (0.8 ** np.arange(143), np.r_[1e3, 0.5 ** np.arange(142)], [3, 2]):
        X = with_spectrum((171, 143), values, dtype) + dtype(10)
        centred = wide(X) - wide(X).mean(axis=0)
        exact = np.linalg.svdvals(centred - centred.mean(axis=0))
        model = jaxrsvd.pca(KEY, X, 12)
        assert_close(model.singular_values, exact[:12], 100 * eps(dtype))
        shares = exact[:12] ** 2 / (exact**2).sum()
        assert_close(model.explained_variance_ratio, shares, 100 * eps(dtype))
        assert_orthonormal(model.components.T)
