import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxrsvd import nn
from jaxrsvd.nn._threshold import _shrink_rows
from tests.support import KEY, assert_close, gaussian, wide, with_spectrum

SHAPE, RANK = (6, 9), 4
SPECTRA = {
    "distinct": [5, 3, 2, 0.5, 0.2],
    "ties above": [5, 5, 5, 0.5],
    "ties on both sides": [3, 3, 0.5, 0.5],
    "rank deficient": [3, 3],
    "all above": [2, 2, 2, 2],
    "all below": [0.5, 0.2],
    "zero": [0],
}


def exact(A, threshold):
    U, S, Vh = np.linalg.svd(wide(A), full_matrices=False)
    return U * np.maximum(S - threshold, 0) @ Vh


@jax.jit
def value_and_tangent(primals, tangents):
    def dense(A, threshold):
        return nn.soft_threshold(KEY, A, RANK, threshold).to_dense()

    return jax.jvp(dense, primals, tangents)


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.slow(but=["ties on both sides"])
def test_value_and_derivative_match_lapack(spectrum):
    A = with_spectrum(SHAPE, SPECTRA[spectrum], np.complex128)
    dA, h = gaussian(SHAPE, np.complex128, seed=5), 1e-6
    with jax.debug_nans(True):
        value, tangent = value_and_tangent((A, 1.0), (dA, 0.7))
    ahead, behind = (exact(A + t * dA, 1 + t * 0.7) for t in (h, -h))
    np.testing.assert_allclose(value, exact(A, 1), atol=1e-12)
    np.testing.assert_allclose(tangent, (ahead - behind) / (2 * h), atol=1e-7)


@pytest.mark.parametrize("threshold", [0.0, 1.0, 3.0, np.inf])
def test_derivative_is_bounded_on_the_threshold(threshold):
    A = with_spectrum(SHAPE, [3, 1, 1], np.complex128)
    dA = gaussian(SHAPE, np.complex128, seed=5)
    value, tangent = value_and_tangent((A, threshold), (dA, 0.0))
    np.testing.assert_allclose(value, exact(A, threshold), atol=1e-12)
    assert np.linalg.norm(tangent) <= np.linalg.norm(dA)  # A proximal map contracts.


@pytest.mark.parametrize(("entry", "threshold"), [(np.inf, 1.0), (1.0, -1.0)])
def test_bad_values_give_nan(entry, threshold):
    A = gaussian(SHAPE, np.complex128)
    A[0, 0] = entry
    assert np.isnan(value_and_tangent((A, threshold), (A, 0.0))[0]).all()


# The rest leave out `low_rank`, which has its own tests and is slow to compile.
@pytest.mark.slow
def test_second_derivatives_hold_at_ties_and_zeros():
    weights = gaussian((RANK, 9), np.complex128, seed=3)

    @jax.jit
    @jax.grad
    def gradient(pair):
        return (weights * _shrink_rows(*pair) ** 2).real.sum()

    for spectrum in SPECTRA.values():
        A = with_spectrum((RANK, 9), spectrum[:RANK], np.complex128)
        check_grads(gradient, ((A, jnp.float64(1)),), 1, eps=1e-5)


@pytest.mark.parametrize("size", [1e-30, 1.0, 1e30])
@pytest.mark.slow
def test_stacks_in_single_precision_at_any_scale(size):
    A = np.stack([with_spectrum((RANK, 9), s) for s in ([3, 3, 0.5], [1e3, 2, 2])])
    result = _shrink_rows(np.float32(size * A), np.float32(size))
    assert result.dtype == np.float32
    for member, matrix in zip(result, A, strict=True):
        assert_close(wide(member) / size, exact(matrix, 1), 5e-6)


@pytest.mark.parametrize(
    ("threshold", "error"), [(-1.0, ValueError), (1j, TypeError), ([1.0], TypeError)]
)
def test_a_bad_threshold_is_named(threshold, error):
    with pytest.raises(error, match="`threshold`"):
        nn.soft_threshold(KEY, np.eye(3), 2, threshold)


@pytest.mark.parametrize(("shape", "rank"), [((40, 30), 30), ((130, 150), 8)])
@pytest.mark.slow
def test_small_values_below_the_threshold_cost_the_curvature_no_digits(shape, rank):
    A = with_spectrum(shape, 0.3 ** np.arange(min(shape)), np.float32)
    D, h = gaussian(shape, np.float32, 5) / np.float32(10), 1e-4

    def slope(A):
        def dense(A):
            return nn.soft_threshold(KEY, A, rank, 0.2).to_dense()

        return jax.jvp(dense, (A,), (D,))[1]

    ahead, here, behind = (exact(wide(A) + t * wide(D), 0.2) for t in (h, 0, -h))
    curvature = jax.jit(lambda A: jax.jvp(slope, (A,), (D,))[1])(A)
    assert_close(curvature, (ahead - 2 * here + behind) / h**2, 1e-4)
