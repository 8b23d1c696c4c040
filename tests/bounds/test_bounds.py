"""The bounds equal the paper's formulas. `test_theory` shows that they hold."""

import functools

import jax
import numpy as np
import pytest
import scipy.optimize

from jaxrsvd import bounds
from tests.support import DTYPES, eps, gaussian, haar, power_law, wide

K, P = 5, 6
S = power_law(30)
SIGMA, TAU = S[K], np.linalg.norm(S[K:])
VH, OMEGA = haar(40, 30).T, gaussian((40, K + P))

expected = functools.partial(bounds.expected_error, rank=K, oversample=P)
probable = functools.partial(
    bounds.probable_error, rank=K, oversample=P, failure_probability=1e-3
)
srft = functools.partial(bounds.srft_error, rank=K, n=3000, oversample=995)


def deterministic(S, **options):
    Vh, Omega = VH.astype(S.dtype), OMEGA.astype(S.dtype)
    return bounds.deterministic_error(S, Vh, Omega, K, **options)


every_bound = pytest.mark.parametrize(
    "bound",
    [expected, probable, srft, deterministic],
    ids=["expected", "probable", "srft", "deterministic"],
)


def near(value, tolerance=1e-12):
    return pytest.approx(float(value), rel=tolerance, abs=0)


def test_expected_error_is_theorems_10_5_and_10_6():
    assert float(expected(S, norm="frobenius")) == near(np.sqrt(2) * TAU)
    assert float(expected(S)) == near(2 * SIGMA + np.e * np.sqrt(11) / 6 * TAU)


@pytest.mark.parametrize("probability", [0.5, 1e-3, 1e-12])
@pytest.mark.parametrize("norm", ["spectral", "frobenius"])
def test_probable_error_is_the_best_case_of_theorems_10_7_and_10_8(norm, probability):
    first, second = (TAU, 0) if norm == "frobenius" else (SIGMA, TAU)

    def theorem(u):
        rest = probability - (2 if norm == "frobenius" else 1) * np.exp(-(u**2) / 2)
        t = (5 / max(rest, 1e-60)) ** (1 / P)
        inverse = t * np.e * np.sqrt(K + P) / (P + 1)
        return (1 + t * np.sqrt(12 * K / P)) * first + inverse * (second + u * SIGMA)

    least_u = np.sqrt(2 * np.log((2 if norm == "frobenius" else 1) / probability))
    best = scipy.optimize.minimize_scalar(theorem, bounds=(least_u, 12)).fun
    bound = float(probable(S, norm=norm, failure_probability=probability))
    assert best * (1 - 1e-9) <= bound <= 1.001 * best


def test_probable_error_is_no_worse_than_corollary_10_9():
    root = np.sqrt(K + P)
    first = (1 + 17 * np.sqrt(1 + K / P)) * SIGMA + 8 * root / (P + 1) * TAU
    second = (1 + 8 * root * np.sqrt(P * np.log(P))) * SIGMA + 3 * root * TAU
    assert float(probable(S, failure_probability=6 * np.exp(-P))) <= first
    assert float(probable(S, failure_probability=6 / P**P)) <= second


def test_srft_bounds_are_theorems_11_1_and_11_2():
    samples = 4 * (np.sqrt(K) + np.sqrt(8 * np.log(K * 3000))) ** 2 * np.log(K)
    assert 0 <= K + bounds.srft_oversample(3000, K) - samples < 1
    assert float(srft(S)) == near(np.sqrt(22) * SIGMA)
    assert float(srft(S, norm="frobenius")) == near(np.sqrt(22) * TAU)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("norm", "order"), [("spectral", 2), ("frobenius", "fro")])
def test_deterministic_error_is_theorem_9_1(norm, order, dtype):
    Vh, Omega = haar(40, 30, dtype).conj().T.astype(dtype), gaussian((40, 11), dtype, 1)
    W, tail = wide(Vh) @ wide(Omega), np.diag(S[K:])
    terms = [
        np.linalg.norm(X, order) for X in (tail, tail @ W[K:] @ np.linalg.pinv(W[:K]))
    ]
    values = S.astype(np.finfo(dtype).dtype)
    bound = bounds.deterministic_error(values[::-1], Vh[::-1], Omega, K, norm=norm)
    assert bound.dtype == values.dtype
    assert float(bound) == near(np.hypot(*terms), 50 * eps(dtype))


def test_a_sketch_that_misses_a_leading_direction_has_no_bound():
    Omega = OMEGA - np.outer(VH[0], VH[0] @ OMEGA)
    with jax.debug_nans():
        assert bounds.deterministic_error(S, VH, Omega, K) == np.inf
        assert bounds.deterministic_error(S, VH, 0 * Omega, K) == np.inf


@every_bound
def test_iterations_and_truncation_are_theorems_9_2_and_9_3(bound):
    assert float(bound(S, iterations=2)) == near(float(bound(S**5)) ** 0.2)
    assert float(bound(S, truncated=True)) == near(float(bound(S)) + SIGMA)


@every_bound
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_no_power_or_scale_overflows_single_precision(bound, scale):
    for iterations in (0, 3, 10**6):
        reference = scale * float(bound(S, iterations=iterations))
        with jax.enable_x64(False):
            result = bound((scale * S).astype(np.float32), iterations=iterations)
        assert result.dtype == np.float32
        assert float(result) == near(reference, 1e-5)
    assert reference == near(scale * SIGMA, 1e-5)


def test_a_tiny_failure_probability_does_not_overflow_single_precision():
    options = {"failure_probability": 1e-300, "iterations": 3}
    single = probable(S.astype(np.float32), **options)
    assert float(single) == near(probable(S, **options), 1e-5)
    exact = np.where(np.arange(len(S)) < K, S, 0).astype(np.float32)
    assert probable(exact, failure_probability=1e-300, iterations=0) == 0


@every_bound
def test_a_batch_keeps_exact_rank_and_bad_values_to_their_members(bound):
    exact, last = np.where(np.arange(30) < K, S, 0), np.arange(30) == 29
    batch = np.stack([S, exact, 0 * S, np.where(last, np.nan, S), np.r_[np.inf, S[1:]]])
    result = jax.jit(bound)(batch)
    np.testing.assert_allclose(result, [bound(S), 0, 0, np.nan, np.nan], rtol=1e-12)


def test_order_signs_and_type_of_the_values_do_not_matter():
    integers = [(-1) ** j * j for j in range(1, 31)]
    assert float(expected(integers)) == near(expected(np.arange(30.0, 0, -1)))


def test_gradient_of_the_frobenius_bound_is_along_the_tail():
    gradient = jax.grad(functools.partial(expected, norm="frobenius"))(S)
    tail = np.where(np.arange(30) < K, 0, S)
    np.testing.assert_allclose(gradient, np.sqrt(2) * tail / TAU, atol=1e-14)


def test_a_search_over_the_settings_compiles_once(caplog):
    probable(S)
    with jax.log_compiles():
        probable(S, rank=3, oversample=9, iterations=4, failure_probability=0.1)
    assert not caplog.records


@pytest.mark.parametrize(
    ("bound", "options", "error", "message"),
    [
        (expected, {"rank": 1}, ValueError, "`rank` must be at least 2"),
        (expected, {"rank": 2.0}, TypeError, "`rank` must be an integer"),
        (expected, {"oversample": 1}, ValueError, "`oversample` must be at least 2"),
        (expected, {"oversample": 26}, ValueError, "at most the 30 values"),
        (expected, {"iterations": -1}, ValueError, "`iterations` must be at least 0"),
        (expected, {"norm": "nuclear"}, ValueError, "`norm` must be one of"),
        (expected, {"norm": "frobenius", "iterations": 1}, ValueError, "norm only"),
        (expected, {"norm": "frobenius", "truncated": True}, ValueError, "norm only"),
        (expected, {"S": 1.0}, ValueError, r"has shape \(\)"),
        (expected, {"S": 1j * S}, TypeError, "must hold real singular values"),
        (expected, {"S": "flat"}, TypeError, "`S` must be an array of numbers"),
        (probable, {"oversample": 3}, ValueError, "`oversample` must be at least 4"),
        (probable, {"failure_probability": 0}, ValueError, "above 0 and below 1"),
        (probable, {"failure_probability": np.array(1.0)}, ValueError, "below 1"),
        (probable, {"failure_probability": None}, TypeError, "static real number"),
        (srft, {"oversample": 20}, ValueError, "`oversample` must be at least 775"),
        (srft, {"oversample": 2996}, ValueError, "at most n = 3000"),
        (srft, {"n": 100}, ValueError, "`n` is only 100"),
        (srft, {"n": 29}, ValueError, "`n` must be at least 30"),
    ],
)
def test_a_failed_hypothesis_is_named(bound, options, error, message):
    with pytest.raises(error, match=message):
        bound(**{"S": S} | options)


def test_deterministic_error_names_shapes_that_do_not_fit():
    with pytest.raises(ValueError, match="full_matrices=False"):
        bounds.deterministic_error(S, np.eye(40), OMEGA, K)
    with pytest.raises(ValueError, match="at most the 11 columns of `Omega`"):
        bounds.deterministic_error(S, VH, OMEGA, 12)
