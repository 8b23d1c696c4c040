import jax
import numpy as np
import pytest

import jaxrsvd
from tests.support import (
    KEY,
    assert_close,
    dense,
    gaussian,
    norm,
    power_law,
    with_spectrum,
)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.slow(but=["float32"])
def test_norm_estimate_is_close_and_never_above(dtype):
    keys = jax.random.split(KEY, 50)
    estimate = jax.vmap(jaxrsvd.estimate_norm, (0, None))
    for A in (
        gaussian((300, 200), dtype),
        with_spectrum((300, 200), [1e30, 1e29], dtype),
    ):
        ratios = np.asarray(estimate(keys, A)) / norm(A)
        assert np.all((ratios > 0.97) & (ratios < 1 + 1e-5))
        assert np.median(ratios) > 0.99


def test_error_of_a_flat_spectrum_is_not_mistaken_for_zero():
    A = with_spectrum((500, 40), np.linspace(1.05, 1, 40), np.float32)
    error = jaxrsvd.estimate_error(KEY, A, jaxrsvd.svd(KEY, A, 1))
    assert error == pytest.approx(1.05, rel=0.01)


@pytest.mark.slow
def test_error_takes_results_operators_arrays_and_batches():
    A = np.stack([with_spectrum((80, 70), power_law(70), seed=s) for s in (0, 1)])
    result = jaxrsvd.svd(KEY, A, 5)
    expected = [norm(difference) for difference in A - dense(result)]
    for approximation in (result, result.as_operator(), dense(result)):
        error = jaxrsvd.estimate_error(KEY, A, approximation)
        np.testing.assert_allclose(error, expected, rtol=1e-3)


@pytest.mark.slow
def test_the_bound_holds_and_iterations_make_it_sharp():
    A = with_spectrum((300, 200), np.linspace(1, 0, 200), np.complex64)
    zero = jaxrsvd.LowRank(np.zeros((300, 1)), np.zeros((1, 200)))
    keys = jax.random.split(KEY, 100)
    bounds, risks = jax.vmap(lambda key: jaxrsvd.bound_error(key, A, zero))(keys)
    assert np.all((bounds >= 1) & (bounds < 1.15))
    assert_close(risks, np.full(100, 1e-10), 1e-6)


@pytest.mark.parametrize("iterations", [0, 3])
def test_the_bound_fails_as_often_as_it_says_in_the_worst_case(iterations):
    A, zero = np.diag(np.r_[1, np.zeros(9)]), np.zeros((10, 10))

    def bound(key):
        return jaxrsvd.bound_error(key, A, zero, probes=1, iterations=iterations).bound

    failures = np.mean(jax.vmap(bound)(jax.random.split(KEY, 2000)) < 1)
    assert (0.08 if iterations == 0 else 0) <= failures < 0.12
