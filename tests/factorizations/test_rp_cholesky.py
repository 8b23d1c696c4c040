"""Randomly pivoted Cholesky, and the preconditioner made from it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.test_util import check_grads
from jax.tree_util import Partial
from scipy.spatial.distance import cdist

import jaxrsvd
from jaxrsvd import kernel_operator, nystrom_preconditioner, rp_cholesky
from tests.operators.test_kernel import rbf
from tests.support import (
    DTYPES,
    KEY,
    assert_close,
    eps,
    gaussian,
    hermitian,
    power_law,
    wide,
)

N, RANK = 300, 40


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.slow(but=["complex128", "float32"])
def test_it_is_the_nystrom_approximation_on_its_pivots(dtype):
    A = hermitian(N, power_law(N, 2.0), dtype)
    F, S = map(np.asarray, rp_cholesky(KEY, A, RANK))
    C = wide(A)[:, S]
    assert len(set(S)) == RANK
    assert_close(
        F @ F.conj().T, C @ np.linalg.solve(C[S], C.conj().T), 300 * eps(dtype)
    )


@pytest.mark.slow
def test_pivots_have_the_law_of_drawing_them_one_by_one():
    # At rank 12 a block has two pivots. The first three points nearly coincide.
    B = np.vstack([1 + gaussian((3, 12)) / 5, gaussian((9, 12), seed=1) / 3])
    A, keys = B @ B.T, jax.random.split(KEY, 4000)
    pivots = np.asarray(jax.vmap(lambda key: rp_cholesky(key, A, 12).pivots)(keys))
    d = np.diag(A)
    left = d - A**2 / d[:, None]
    law = d[:, None] / d.sum() * left / left.sum(axis=1, keepdims=True)
    for axis in (0, 1):
        share = np.bincount(pivots[:, axis], minlength=12) / len(keys)
        expected = law.sum(axis=1 - axis)
        assert (abs(share - expected) < 4 * np.sqrt(expected / len(keys))).all()


def test_duplicates_outliers_and_a_rank_above_the_true_one():
    distinct = np.vstack([gaussian((20, 2)) * 3, [[1e3, 0], [0, -1e4]]]).astype(
        np.float32
    )
    X = np.vstack([np.tile(distinct[:20], (15, 1)), distinct[20:]])
    F, S = map(
        np.asarray, rp_cholesky(KEY, kernel_operator(Partial(rbf, 2.0), X), RANK)
    )
    assert_close(F @ F.T, np.exp(-cdist(X, X, "sqeuclidean") / 2), 1e-5)
    assert {300, 301} < set(S[:22]) and len(set(S)) == RANK
    assert F[:, :22].any(axis=0).all() and not F[:, 22:].any()


@pytest.mark.parametrize("size", [1e-25, 1e25, 0])
def test_one_huge_row_does_not_erase_the_others(size):
    units = np.r_[1e4, np.ones(N - 1)]
    A = hermitian(N, np.ones(10))
    F = wide(
        rp_cholesky(KEY, np.float32(A * np.outer(units, units) * size), RANK).factor
    )
    assert_close(F @ F.T / np.outer(units, units), A * size, 1e-4)


def test_it_reads_little_more_than_its_columns():
    counts = []

    @jax.custom_batching.custom_vmap
    def count(x):
        jax.debug.callback(lambda x: counts.append(x.size), x)
        return x

    count.def_vmap(lambda size, _, x: (count(x), True))
    n, rank = 4000, 120
    K = kernel_operator(lambda x, y: count(rbf(2.0, x, y)), gaussian((n, 6)))
    jax.block_until_ready(rp_cholesky(KEY, K.plus_identity(0.1), rank))
    jax.effects_barrier()
    assert rank * n < sum(counts) < 1.2 * (rank + 1) * n


@pytest.mark.parametrize("fault", ["indefinite", "negative", "skew", "nan"])
def test_an_unfit_matrix_gives_nan(fault):
    A = hermitian(N, power_law(N, 2.0), np.float32)
    A = {
        "indefinite": hermitian(N, np.r_[np.ones(5), -np.ones(5)], np.float32)
        + np.eye(N, dtype=A.dtype) / 20,
        "negative": -A,
        "skew": np.triu(A),
        "nan": A * np.where(np.eye(N)[7], np.nan, 1).astype(A.dtype),
    }[fault]
    assert np.isnan(rp_cholesky(KEY, A, RANK).factor).all()


@pytest.mark.slow
def test_sparse_and_scaled_operators_give_what_the_array_gives():
    A = np.diag(np.full(50, 2.5)) - np.eye(50, k=1) - np.eye(50, k=-1)
    operator = (2 * jaxrsvd.as_operator(scipy.sparse.csr_array(A))).plus_identity(1)
    actual, expected = (
        rp_cholesky(KEY, form, 13) for form in (operator, 2 * A + np.eye(50))
    )
    assert_close(actual.factor, expected.factor, 1e-12)


@pytest.mark.slow
def test_derivatives_hold_to_second_order():
    A = hermitian(12, power_law(12), np.complex128)
    check_grads(
        jax.jit(lambda A: rp_cholesky(KEY, A + A.conj().T, 7).factor), (A,), 2, eps=1e-6
    )


@pytest.mark.parametrize("method", [jaxrsvd.nystrom, rp_cholesky])
@pytest.mark.slow
def test_the_preconditioner_leaves_a_small_condition_number(method):
    A, shift = hermitian(N, 0.5 ** np.arange(N), np.complex128), 1e-6
    result = method(KEY, A, RANK)
    P = np.asarray(nystrom_preconditioner(result, shift).to_dense())
    values = np.linalg.eigvals(P @ (A + shift * np.eye(N))).real
    # The bound of the paper: (λₖ + shift + ‖E‖) / shift.
    rest = np.linalg.norm(A - result.as_operator().to_dense(), 2)
    assert (
        values.max() / values.min() <= (0.5 ** (RANK - 1) + shift + rest) / shift < 1.1
    )
    assert np.isnan(nystrom_preconditioner(result, jnp.array(-1.0)) @ np.ones(N)).all()


def test_the_preconditioner_stays_definite_below_rounding():
    result = rp_cholesky(KEY, hermitian(N, np.ones(10), np.float32), RANK)
    P, U = nystrom_preconditioner(result, 1e-9), result.factor[:, :10]
    assert (np.diag(U.T @ (P @ U)) > 0).all()
    with pytest.raises(TypeError, match="`nystrom` or `rp_cholesky`"):
        nystrom_preconditioner(P, 1.0)


@pytest.mark.slow
def test_inexact_entries_are_not_amplified():
    X = np.random.default_rng(0).uniform(28, 32, (600, 2)).astype(np.float32)
    K = kernel_operator(lambda x, y: jnp.exp(x @ y - (x @ x + y @ y) / 2), X)
    exact = np.exp(-cdist(X, X, "sqeuclidean") / 2)
    noise = np.abs(wide(K.to_dense()) - exact).max()
    for key in jax.random.split(KEY, 100):
        F = wide(rp_cholesky(key, K, 100).factor)
        assert np.abs(F @ F.T - exact).max() < 60 * noise


def polynomial(degree, dtype):
    X = 3 * gaussian((400, 2), dtype)
    A = (1 + X @ X.conj().T) ** degree
    return (A + A.conj().T) / 2


@jax.jit
def factors_for_many_keys(A):
    keys = jax.random.split(KEY, 8)
    return jax.lax.map(lambda key: rp_cholesky(key, A, 60).factor, keys)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_rounding_from_large_pivots_is_not_taken_for_indefiniteness(dtype):
    for degree in (3, 6, 8):  # Of rank 10, 28 and 45.
        A = polynomial(degree, dtype)
        for F in wide(factors_for_many_keys(A)):
            assert abs(F @ F.conj().T - A).max() < 1e-4 * abs(A).max()


def test_large_pivots_neither_erase_nor_excuse_a_small_block():
    A, eye = polynomial(6, np.float32), np.eye(10)
    A[:10], A[:, :10] = 0, 0
    A[:10, :10] = eye
    for F in wide(factors_for_many_keys(A)):
        assert_close(F[:10] @ F[:10].T, eye, 1e-6)
    A[:10, :10] = 1.9 * eye - 0.9  # Its least eigenvalue is -7.1.
    assert np.isnan(factors_for_many_keys(A)).all()
