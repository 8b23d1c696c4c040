"""One warm step of subspace iteration."""

import jax
import numpy as np
import pytest

from jaxrsvd import refine_basis
from tests.support import (
    DTYPES,
    KEY,
    assert_close,
    assert_orthonormal,
    eps,
    gaussian,
    haar,
    wide,
    with_spectrum,
)


def projector(Q):
    return wide(Q) @ wide(Q).conj().T


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.slow(but=["float32"])
def test_steps_from_zeros_reach_the_leading_vectors_at_any_scale(dtype):
    A = with_spectrum((40, 30), np.r_[100, 5, 4, np.ones(27)], dtype)
    for size in (1e-25, 1e25):
        Q = np.zeros((40, 3), dtype)
        for key in jax.random.split(KEY, 14):
            Q = refine_basis(key, size * A, Q)
        assert_orthonormal(Q)
        leading = np.linalg.svd(wide(A)).U[:, :3]
        assert_close(projector(Q), projector(leading), 10 * eps(dtype) ** 0.75)


def test_a_step_is_a_product_with_the_matrix_and_its_adjoint():
    A, Q = gaussian((9, 7), complex), haar(9, 2, complex)
    G = A @ A.conj().T
    expected = np.linalg.qr(G @ G @ Q).Q
    assert_close(projector(refine_basis(KEY, A, Q, 2)), projector(expected), 1e-10)
    text = jax.jit(refine_basis).lower(KEY, A, Q).as_text()
    assert not any(name in text for name in ("gesdd", "gesvd", "heevd", "syevd"))


def test_a_direction_that_the_basis_lacks_grows_back():
    A, Q = np.diag(np.float32([3, 2, 1, 9, 0, 0])), np.eye(6, 2, dtype="f4")
    assert_close(
        projector(refine_basis(KEY, A, Q, 16)), np.diag([1, 0, 0, 1, 0, 0]), 1e-4
    )
    assert_orthonormal(refine_basis(KEY, 0 * A, 0 * Q))


def test_the_gradient_matches_finite_differences():
    A, Q, E = gaussian((9, 7)), haar(9, 2, float), gaussian((9, 7), seed=1)

    def loss(A):
        return (refine_basis(KEY, A, Q)[:4] ** 2).sum()

    slope = (loss(A + 1e-6 * E) - loss(A - 1e-6 * E)) / 2e-6
    assert_close((jax.jit(jax.grad(loss))(A) * E).sum(), slope, 1e-7)
