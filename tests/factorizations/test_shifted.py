"""Solves and determinants with an approximation plus a shift."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrsvd
from tests.support import KEY, assert_close, eps, gaussian, wide

FUNCTIONS = ["rp_cholesky", "eigh", "nystrom"]


@pytest.mark.parametrize("dtype", [np.complex64, np.float64])
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow(but=2)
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

    found, expected = (jax.jit(jax.grad(it, (0, 1)))(B, 0.3) for it in (ours, exact))
    for pair in zip(found, expected, strict=True):
        assert_close(*pair, 1e-8)
