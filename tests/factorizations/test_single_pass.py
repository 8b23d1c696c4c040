import jax
import numpy as np
import pytest

import jaxrsvd
from tests.support import (
    KEY,
    assert_close,
    counting,
    dense,
    eps,
    gaussian,
    hermitian,
    norm,
)

FUNCTIONS = {jaxrsvd.single_pass_svd: ["A", "AH"], jaxrsvd.single_pass_eigh: ["A"]}
SIGNS = (-1.0) ** np.arange(150)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.slow
def test_the_error_is_nearly_the_least_on_a_falling_spectrum(function):
    for values in (
        0.7 ** np.arange(150),
        *np.outer([1e30, 1e-30, 0], np.arange(150) < 3),
    ):
        A = hermitian(150, SIGNS * values, np.complex64)
        error = norm(A - dense(function(KEY, A, 5)))
        assert error <= 1.01 * values[5] + 200 * eps(A.dtype) * values[0]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_one_pass_serves_because_no_product_waits_for_another(function):
    A = hermitian(150, [3, -2], np.float32)
    operator, calls = counting(A)
    assert_close(dense(function(KEY, operator, 2)), A, 1e-4)
    jax.effects_barrier()
    assert sorted(calls) == FUNCTIONS[function]


def test_the_core_is_the_hermitian_least_squares_solution():
    A = hermitian(150, SIGNS * 0.8 ** np.arange(150), np.complex128)
    Omega = gaussian((150, 12), np.complex128, seed=1)
    Y = A @ Omega
    Q = np.linalg.svd(Y).U[:, :5]
    B = Q.conj().T @ dense(jaxrsvd.eigh_from_sample(Omega, Y, 5)) @ Q
    C, D = Q.conj().T @ Omega, Q.conj().T @ Y
    left, right = B @ C @ C.conj().T, D @ C.conj().T
    assert_close(left + left.conj().T, right + right.conj().T, 1e-12)


def test_a_square_system_recovers_a_low_rank_matrix_in_single_precision():
    A, Omega = hermitian(150, [3, -2, 1], np.float32), gaussian((150, 8), np.float32, 1)
    assert_close(dense(jaxrsvd.eigh_from_sample(Omega, A @ Omega)), A, 1e-4)
    with pytest.raises(ValueError, match="same shape"):
        jaxrsvd.eigh_from_sample(Omega, Omega[:, 1:])
