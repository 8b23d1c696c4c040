"""Solves and determinants with an approximation plus a shift."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrsvd
from tests.support import KEY, assert_close, eps, gaussian, hermitian, wide

FUNCTIONS = ["rp_cholesky", "eigh", "nystrom"]


@pytest.mark.parametrize("dtype", [np.complex64, np.float64])
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
def test_a_batch_agrees_with_lapack_beyond_its_true_rank(name, dtype):
    B, b = gaussian((2, 30, 3), dtype), gaussian((30, 4), dtype, 1)
    result = getattr(jaxrsvd, name)(KEY, B @ B.conj().mT, 5)
    A = wide(B) @ wide(B).conj().mT + 2 * np.eye(30)
    assert_close(result.solve(b, 2), np.linalg.solve(A, b), 2000 * eps(dtype))
    assert_close(
        result.solve(b[:, 0].real, 2),
        np.linalg.solve(A, b[:, 0].real),
        2000 * eps(dtype),
    )
    assert_close(result.logdet(2), np.linalg.slogdet(A)[1], 2000 * eps(dtype))
    with pytest.raises(ValueError, match="must have 30 rows"):
        result.solve(b.T, 2)


@pytest.mark.slow
@pytest.mark.parametrize("n", [30, 200])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_likelihood_has_the_exact_gradient_beyond_the_true_rank(name, n):
    B, y = gaussian((n, 3)), gaussian(n, seed=1)

    def ours(B, noise):
        result = getattr(jaxrsvd, name)(KEY, B @ B.T, 6)
        return y @ result.solve(y, noise) + result.logdet(noise)

    def exact(B, noise):
        A = B @ B.T + noise * jnp.eye(n)
        return y @ jnp.linalg.solve(A, y) + jnp.linalg.slogdet(A)[1]

    found, expected = (
        jax.jit(jax.grad(loss, (0, 1)))(B, 0.3) for loss in (ours, exact)
    )
    for pair in zip(found, expected, strict=True):
        assert_close(*pair, 1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow(but=["rp_cholesky-float32"])
def test_a_small_shift_costs_no_digits_at_full_rank(name, dtype):
    A, b = hermitian(40, np.linspace(1, 10, 40), dtype), gaussian(40, dtype)
    result = getattr(jaxrsvd, name)(KEY, A, 40)
    for shift in (1e-6, 0.0):
        exact = np.linalg.solve(wide(A) + shift * np.eye(40), b)
        assert_close(result.solve(b, shift), exact, 2e-5)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
def test_a_gaussian_process_with_little_noise_fits_as_cholesky_does(name):
    X = np.random.default_rng(0).uniform(-2, 2, (1000, 2))
    K = np.exp(-((X[:, None] - X) ** 2).sum(-1) / 2)
    y = np.sin(2 * X[:, 0]) * X[:, 1] + 0.01 * gaussian(1000)
    shifted = K + 1e-4 * np.eye(1000)
    exact = K @ np.linalg.solve(shifted, y)
    result = getattr(jaxrsvd, name)(KEY, K.astype(np.float32), 150)
    assert_close(K @ wide(result.solve(y.astype(np.float32), 1e-4)), exact, 0.01)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
def test_a_solve_has_its_gradient_at_repeated_values(name, dtype):
    A = hermitian(12, [5, 5, 5, 2, 2, 1, 1, 1, 1, 1, 0.5, 0.5], dtype)
    b, c = gaussian((2, 12), dtype, 1)
    G = jax.grad(lambda A: (c @ getattr(jaxrsvd, name)(KEY, A, 12).solve(b, 0.5)).real)(
        A
    )
    inverse = np.linalg.inv(wide(A) + np.eye(12) / 2)
    exact = -np.outer(c @ inverse, inverse @ b)
    assert_close(G + G.conj().T, exact + exact.conj().T, 10 * eps(dtype) ** 0.5)
