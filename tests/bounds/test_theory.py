"""The paper's theorems hold for the library's own draws, and are not vacuous."""

import functools

import jax
import numpy as np
import pytest

import jaxrsvd
from jaxrsvd import bounds
from tests.support import DTYPES, KEY, eps, haar, hermitian, power_law, wide

M, N, RANK, OVERSAMPLE = 40, 32, 5, 5
WIDTH = RANK + OVERSAMPLE
KEYS = jax.random.split(KEY, 300)
SPECTRA = {
    "geometric": 0.7 ** np.arange(N),
    "slow": power_law(N),
    "step": np.where(
        np.arange(N) < RANK, 1, 1e-3
    ),  # The hardest case for the theorems.
}
ORDERS = {"spectral": 2, "frobenius": "fro"}
# Each pair of a type and a number of iterations compiles a program.
SETTINGS = [(dtype, 0) for dtype in DTYPES] + [(np.float32, 2), (np.complex128, 1)]
STAGE_B_DTYPES = [np.float32, np.complex128]

every_spectrum = pytest.mark.parametrize("spectrum", SPECTRA)
every_setting = pytest.mark.parametrize(("dtype", "iterations"), SETTINGS)


def norms(X, norm="spectral"):
    return np.linalg.norm(X, ORDERS[norm], axis=(-2, -1))


def norms_with_theory(iterations):
    return ["spectral"] if iterations else list(ORDERS)


def rounding(dtype):
    """The theorems assume exact arithmetic. Every matrix here has norm 1."""
    return 30 * eps(dtype)


def product(U, values, Vh):
    return (wide(U) * wide(values)[:, None]) @ wide(Vh)


def residuals(A, Q):
    return wide(A) - wide(Q) @ (wide(Q).conj().mT @ wide(A))


def bases(A, iterations=0):
    finder = jaxrsvd.SubspaceIteration(iterations=iterations, oversample=OVERSAMPLE)
    return jax.vmap(lambda key: jaxrsvd.find_range(key, A, RANK, finder=finder))(KEYS)


@functools.cache
def sketches(dtype):
    return jax.vmap(lambda key: jaxrsvd.Gaussian().draw(key, (N, WIDTH), dtype))(KEYS)


@functools.cache
def experiment(spectrum, dtype, iterations):
    """Return a matrix, its right singular vectors, and each key's basis and errors."""
    Vh = haar(N, N, dtype, seed=1).conj().T
    A = ((haar(M, N, dtype) * SPECTRA[spectrum]) @ Vh).astype(dtype)
    Q = bases(A, iterations)
    return A, Vh, Q, {norm: norms(residuals(A, Q), norm) for norm in ORDERS}


@every_spectrum
@every_setting
@pytest.mark.slow(but=["complex64-0-geometric"])
def test_mean_error_is_below_its_bound(spectrum, dtype, iterations):
    *_, errors = experiment(spectrum, dtype, iterations)
    for norm in norms_with_theory(iterations):
        bound = bounds.expected_error(
            SPECTRA[spectrum],
            RANK,
            oversample=OVERSAMPLE,
            iterations=iterations,
            norm=norm,
        )
        assert float(bound) / 10 < errors[norm].mean() < float(bound)


@every_spectrum
@every_setting
@pytest.mark.slow(but=["float32-0-step"])
def test_errors_exceed_a_tail_bound_no_more_often_than_it_allows(
    spectrum, dtype, iterations
):
    *_, errors = experiment(spectrum, dtype, iterations)
    for norm in norms_with_theory(iterations):
        for probability in (0.5, 0.1, 0.01):
            bound = bounds.probable_error(
                SPECTRA[spectrum],
                RANK,
                oversample=OVERSAMPLE,
                failure_probability=probability,
                iterations=iterations,
                norm=norm,
            )
            quantile = np.quantile(errors[norm], 1 - probability)
            assert float(bound) / 70 < quantile < float(bound)


def test_mean_frobenius_bound_is_nearly_attained_after_a_step():
    *_, errors = experiment("step", np.float64, 0)
    S = SPECTRA["step"]
    bound = bounds.expected_error(S, RANK, oversample=OVERSAMPLE, norm="frobenius")
    assert errors["frobenius"].mean() > 0.85 * float(bound)


@every_spectrum
@every_setting
@pytest.mark.slow(but=["complex128-0-geometric", "float64-0-geometric"])
def test_every_draw_obeys_the_deterministic_bound(spectrum, dtype, iterations):
    _, Vh, _, errors = experiment(spectrum, dtype, iterations)
    for norm in norms_with_theory(iterations):
        bound = bounds.deterministic_error(
            SPECTRA[spectrum],
            Vh,
            sketches(dtype),
            RANK,
            iterations=iterations,
            norm=norm,
        )
        ratios = (errors[norm] - rounding(dtype)) / np.asarray(bound)
        assert 0.1 < np.median(ratios) <= ratios.max() <= 1


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_deterministic_bound_is_nearly_attained_after_a_step(dtype):
    _, Vh, _, errors = experiment("step", dtype, 0)
    bound = bounds.deterministic_error(SPECTRA["step"], Vh, sketches(dtype), RANK)
    assert np.median(errors["spectral"] / np.asarray(bound)) > 0.8


@every_spectrum
@pytest.mark.parametrize("dtype", STAGE_B_DTYPES)
@pytest.mark.slow
def test_truncation_adds_at_most_the_next_singular_value(spectrum, dtype):
    A, Vh, Q, errors = experiment(spectrum, dtype, 0)
    S = SPECTRA[spectrum]
    factors = jax.vmap(lambda Q: jaxrsvd.svd_from_basis(A, Q, RANK))(Q)
    error = norms(A - product(*factors))
    assert (error >= S[RANK] - rounding(dtype)).all()
    assert (error <= S[RANK] + errors["spectral"] + rounding(dtype)).all()
    bound = bounds.deterministic_error(S, Vh, sketches(dtype), RANK, truncated=True)
    assert (error <= np.asarray(bound) + rounding(dtype)).all()


@every_spectrum
@pytest.mark.parametrize("dtype", STAGE_B_DTYPES)
@pytest.mark.slow
def test_row_extraction_obeys_lemma_5_1(spectrum, dtype):
    A, _, Q, errors = experiment(spectrum, dtype, 0)
    factor = 1 + np.sqrt(1 + 4 * WIDTH * (M - WIDTH))
    for Y in (Q, A @ np.asarray(sketches(dtype))):
        factors = jax.vmap(lambda Y: jaxrsvd.svd_from_rows(A, Y))(jax.device_put(Y))
        error = norms(A - product(*factors))
        assert (error <= factor * errors["spectral"] + rounding(dtype)).all()


def hermitian_errors(factorize, eigenvalues, dtype):
    """Return the errors of each key's eigendecomposition, and those of its basis."""
    A = hermitian(N, eigenvalues, dtype)
    Q = np.linalg.qr(wide(A) @ wide(sketches(dtype))).Q.astype(dtype)
    values, V = jax.vmap(lambda Q: factorize(A, Q))(Q)
    return norms(A - product(V, values, wide(V).conj().mT)), norms(residuals(A, Q))


@every_spectrum
@pytest.mark.parametrize("dtype", STAGE_B_DTYPES)
def test_projecting_on_both_sides_at_most_doubles_the_error(spectrum, dtype):
    indefinite = SPECTRA[spectrum] * (-1) ** np.arange(N)
    error, epsilon = hermitian_errors(jaxrsvd.eigh_from_basis, indefinite, dtype)
    assert (error >= epsilon - rounding(dtype)).all()
    assert (error <= 2 * epsilon + rounding(dtype)).all()


@every_spectrum
@pytest.mark.parametrize("dtype", STAGE_B_DTYPES)
@pytest.mark.slow
def test_nystrom_is_never_worse_than_its_basis(spectrum, dtype):
    error, epsilon = hermitian_errors(
        jaxrsvd.nystrom_from_basis, SPECTRA[spectrum], dtype
    )
    assert (error <= epsilon + rounding(dtype)).all()


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
@pytest.mark.slow
def test_srft_obeys_theorem_11_2_when_the_leading_vectors_are_coordinates(dtype):
    m, n, rank = 240, 400, 2
    S = np.where(np.arange(m) < rank, 1, 1e-3)
    A = (S[:, None] * np.eye(m, n)).astype(dtype)
    oversample = bounds.srft_oversample(n, rank)
    assert rank + oversample < m  # Or the basis would be complete.
    finder = jaxrsvd.SubspaceIteration(0, oversample, jaxrsvd.SRFT())
    Q = jax.vmap(lambda key: jaxrsvd.find_range(key, A, rank, finder=finder))(KEYS[:10])
    for norm in ORDERS:
        bound = float(bounds.srft_error(S, rank, n=n, oversample=oversample, norm=norm))
        error = norms(residuals(A, Q), norm)
        assert bound / 15 < error.min() <= error.max() < bound
