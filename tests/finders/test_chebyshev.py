"""The filter of accelerators, with their reduced precision, on any device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.utils.extmath import randomized_svd

import jaxrsvd
from jaxrsvd import ChebyshevIteration, as_operator, tuned_for
from tests.support import (
    KEY,
    assert_close,
    assert_orthonormal,
    counting,
    dense,
    gaussian,
    hermitian,
    power_law,
    retuned,
    wide,
    with_spectrum,
)

SHAPE, RANK = (400, 300), 17  # The highest rank with a block of 32.
NOISE = gaussian(SHAPE)


@pytest.fixture(autouse=True)
def on_a_gpu():
    with tuned_for("gpu"):  # Its TF32 has fewer digits than a TPU's three passes.
        yield


def spectrum(*parts):
    return with_spectrum(SHAPE, np.concatenate(parts)[:300])


def in_units(A, rows=(1,), columns=(1,)):
    rows, columns = (
        np.pad(units, (3, n - 3 - len(units)), constant_values=1)
        for units, n in zip((rows, columns), SHAPE, strict=True)
    )
    return A * rows[:, None] * columns


def padded(large):
    """Rounding in the large values stays among few rows, and so is at its worst."""
    values = np.r_[np.full(RANK - 1, large), np.ones(30), np.full(24, 0.01)]
    return np.pad(with_spectrum((70, 70), values), ((0, 330), (0, 230)))


def awkward_matrices():
    tail, harmonic = np.linspace(1, 0, 300), spectrum(power_law(300, 1))
    yield from (NOISE, NOISE + 30, NOISE + 1e4, spectrum(tail))
    yield from (spectrum(power_law(300, p)) for p in (0.25, 0.5, 1, 2))
    yield from (spectrum(ratio ** np.arange(300)) for ratio in (0.97, 0.9, 0.7))
    yield from (spectrum(np.ones(120), edge * tail) for edge in (0.3, 0.6, 0.9))
    yield from (spectrum(np.full(RANK, step), np.ones(300)) for step in (1.2, 1.6))
    yield from (padded(large) for large in (10, 17, 24, 40, 90))
    for units in ([1e4], [1e7], [1e8, 1e6, 1e4]):
        yield from (in_units(harmonic, columns=units), in_units(harmonic, rows=units))


def largest_error(S, exact):
    return np.abs(wide(S) / exact[: len(S)] - 1).max()


@pytest.mark.parametrize(
    ("name", "rank"), [("gpu", RANK), ("gpu", 1), ("gpu", 43), ("tpu", RANK)]
)
@pytest.mark.slow
def test_the_default_is_as_accurate_as_scikit_learn_or_within_1e_5(name, rank):
    for index, A in enumerate(awkward_matrices()):
        A = A.astype(np.float32)
        exact = np.linalg.svdvals(wide(A))
        if exact[rank - 1] < 1e-5 * exact[0] and not exact[0] > 100 * exact[1]:
            continue  # A geometric decay reaches the rounding in the entries.
        with tuned_for(name):
            ours = [jaxrsvd.svd(jax.random.key(seed), A, rank).S for seed in range(3)]
        theirs = [randomized_svd(A, rank, random_state=seed)[1] for seed in range(3)]
        ours, theirs = (
            np.median([largest_error(S, exact) for S in runs])
            for runs in (ours, theirs)
        )
        assert ours <= max(theirs, 1e-5), index


@pytest.mark.slow
def test_a_bfloat16_copy_steers_only_where_it_costs_no_accuracy():
    def error(A, **changes):
        with retuned(**changes):
            runs = [jaxrsvd.svd(jax.random.key(seed), A, RANK).S for seed in range(3)]
        return np.median([largest_error(S, np.linalg.svdvals(wide(A))) for S in runs])

    steps = [padded(large) for large in (1.5, 2, 2.5, 3, 4)]
    for index, A in enumerate([*steps, *awkward_matrices()]):
        A = A.astype(np.float32)
        assert error(A, copied_from=0) <= max(2 * error(A), 1e-5), index


@pytest.mark.slow
def test_a_bfloat16_copy_serves_svd_and_pca_alone_or_in_a_batch():
    A = spectrum(np.full(5, 2), 0.99 ** np.arange(1, 300)).astype(np.float32)
    exact = np.linalg.svd(wide(A))
    with retuned(copied_from=0):
        U, S, _ = jaxrsvd.svd(KEY, A, 5)
        assert largest_error(S, exact.S) < 1e-5
        assert np.linalg.norm(exact.U[:, 5:].T @ wide(U)) < 1e-2
        assert_close(jaxrsvd.svd(KEY, np.stack([A, A]), 5).S[1], exact.S[:5], 1e-5)
        X = A + np.float32(10)
        centred = np.linalg.svdvals(wide(X) - wide(X).mean(axis=0))
        assert largest_error(jaxrsvd.pca(KEY, X, 5).singular_values, centred) < 1e-5


def test_a_huge_row_or_column_leaves_the_other_values_their_digits():
    A = spectrum(power_law(300, 1))
    for B in (in_units(A, rows=[1e9]), in_units(A, columns=[1e9])):
        S = jaxrsvd.svd(KEY, B.astype(np.float32), RANK).S
        assert largest_error(S, np.linalg.svdvals(wide(B.astype(np.float32)))) < 1e-5


def test_every_copy_of_a_repeated_value_is_found():
    for copies in (RANK, 31, 32, 33, 200):
        A = spectrum(np.ones(copies), 0.5 * power_law(300)).astype(np.float32)
        assert_close(jaxrsvd.svd(KEY, A, RANK).S, np.ones(RANK), 1e-5)


def test_a_matrix_of_low_rank_is_recovered_to_rounding_at_any_scale():
    for size in (1, 1e30, 1e-30, 0):
        A = (size * spectrum(np.ones(RANK))).astype(np.float32)
        result = jaxrsvd.svd(KEY, A, RANK)
        assert_close(dense(result), A, 1e-5)
        assert_orthonormal(result.U)
        assert_orthonormal(result.Vh.T)


@pytest.mark.slow
def test_products_are_cheap_only_while_the_spectrum_is_mild_and_the_user_agrees():
    def is_coarse(values, **options):
        A = spectrum(values).astype(np.float32)
        U = wide(jaxrsvd.svd(KEY, as_operator(A, **options), RANK).U[:, 0])
        exact = np.linalg.svd(wide(A))[0][:, 0]
        return np.linalg.norm(U - exact * np.sign(exact @ U)) > 3e-6

    assert is_coarse(power_law(300))
    assert not is_coarse(power_law(300), precision="highest")
    assert not is_coarse(power_law(300, 2))


@pytest.mark.slow
def test_the_basis_spans_the_polynomial_of_its_definition():
    A = with_spectrum((90, 120), power_law(90, 0.2), np.complex128)
    finder = ChebyshevIteration(3)
    Y = A @ A.conj().T @ finder.sketch.draw(KEY, (90, 32), A.dtype)
    for root in (1 - np.cos(np.pi * np.arange(1, 4) / 4)) / 2:
        Q = np.linalg.qr(Y).Q
        low = 0.7 * np.linalg.norm(A.conj().T @ Q, axis=0).min() ** 2
        Y = A @ A.conj().T @ Q - root * low * Q
    Q, expected = wide(jaxrsvd.find_range(KEY, A, 5, finder=finder)), np.linalg.qr(Y).Q
    assert_close(Q @ Q.conj().T, expected @ expected.conj().T, 1e-9)


@pytest.mark.parametrize("function", ["svd", "eigh"])
@pytest.mark.slow(but=["eigh"])
def test_info_counts_its_products(function):
    widths = []
    operator, _ = counting(hermitian(120, np.linspace(1, 0.1, 120)), widths)
    _, info = getattr(jaxrsvd, function)(
        KEY, operator, 3, finder=ChebyshevIteration(2), full_output=True
    )
    products = int(info.products)
    jax.effects_barrier()
    assert products == sum(widths)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.slow(but=["float32"])
def test_eigh_tells_a_value_from_its_negative(dtype):
    signs = np.resize([1, -1], 300)
    plateau = signs * np.r_[np.ones(120), 0.3 * power_law(180)]
    for values in (plateau, signs * power_law(300, 1), np.r_[-1e4, power_law(299, 1)]):
        A = hermitian(300, values, dtype)
        found, V = jaxrsvd.eigh(KEY, A, 8)
        assert_close(np.abs(found), np.abs(values[:8]), 1e-5)
        assert_close(wide(A) @ wide(V), wide(V) * wide(found), 5e-3)
        assert_orthonormal(V)


@pytest.mark.slow
def test_nystrom_and_pca_are_as_accurate():
    for values in (power_law(300, 1), 0.5 ** np.arange(300), np.ones(5)):
        found = jaxrsvd.nystrom(KEY, hermitian(300, values, np.float32), 8).eigenvalues
        assert_close(found, np.pad(values, (0, 3))[:8], 5e-6)
    for mean in (0, 1e3):
        X = (spectrum(100 * power_law(300, 1)) + mean).astype(np.float32)
        exact = np.linalg.svdvals(wide(X) - wide(X).mean(axis=0))
        assert largest_error(jaxrsvd.pca(KEY, X, 8).singular_values, exact) < 1e-5


def test_bfloat16_has_the_values_of_what_is_stored():
    A = jnp.asarray(spectrum(power_law(300, 1)), jnp.bfloat16)
    exact = np.linalg.svdvals(np.asarray(A, float))
    assert largest_error(jaxrsvd.svd(KEY, A, RANK).S, exact) < 3e-6


@pytest.mark.slow
def test_a_batch_member_keeps_its_accuracy_beside_any_other():
    mild, steep = (spectrum(power_law(300, p)).astype(np.float32) for p in (1, 2))
    S = jaxrsvd.svd(KEY, np.stack([mild, steep, np.nan * mild]), RANK).S
    np.testing.assert_allclose(S[:2], [power_law(RANK, p) for p in (1, 2)], 1e-5)
    assert np.isnan(S[2]).all()


@pytest.mark.parametrize("name", ["svd", "eigh", "nystrom", "low_rank", "pca"])
@pytest.mark.slow
def test_derivatives_are_those_of_what_is_computed(name):
    """Two steps on a flat spectrum are far from converged, so the shifts matter."""
    A, D = (hermitian(90, power_law(90, 0.2), complex, seed) for seed in (0, 1))

    def loss(t):
        B = A + t.astype(A.dtype) * D
        result = getattr(jaxrsvd, name)(KEY, B, 3, finder=ChebyshevIteration(2))
        leaves = jax.tree.leaves(result)
        return sum((x * gaussian(x.shape, x.dtype)).real.sum() for x in leaves)

    along = jax.jit(lambda t: jax.jvp(jax.value_and_grad(loss), (t,), (1.0,)))
    (_, reverse), (forward, curvature) = along(0.0)
    slope, bend = (np.array(along(1e-6)[0]) - np.array(along(-1e-6)[0])) / 2e-6
    np.testing.assert_allclose(
        [forward, reverse, curvature], [slope, slope, bend], 1e-5
    )


@pytest.mark.slow
def test_a_gradient_keeps_the_values_of_cheap_products_and_is_that_of_exact_ones():
    A, W = with_spectrum((150, 130), power_law(130)), gaussian((150, 130), np.float32)

    def loss(A):
        return (jaxrsvd.low_rank(KEY, A, 5).to_dense() * W.astype(A.dtype)).sum()

    gradient, single = jax.jit(jax.value_and_grad(loss)), A.astype(np.float32)
    (value, slope), (_, exact) = gradient(single), gradient(A)
    assert_close(slope, exact, 2e-3)
    assert_close(value, loss(single), 1e-4)


@pytest.mark.slow
def test_krylov_stays_where_products_are_dear_or_it_is_exact():
    A = gaussian((300, 300), np.float32)  # So flat that each finder has its own result.
    for function, matrix in [
        (jaxrsvd.nystrom, scipy.sparse.csr_array(A @ A.T)),
        (jaxrsvd.pca, as_operator(A).T),  # Its mean would cancel after the rounding.
        (jaxrsvd.svd, A[:60]),
    ]:
        pinned = function(KEY, matrix, 3, finder=jaxrsvd.TunedKrylov())
        assert_close(function(KEY, matrix, 3)[1], pinned[1], 1e-4)


def test_a_bad_margin_is_named():
    with pytest.raises(ValueError, match="`margin` must be from 0 to 1, but got -1"):
        ChebyshevIteration(margin=-1)
    with pytest.raises(TypeError, match="`margin` must be a number"):
        ChebyshevIteration(margin="wide")
