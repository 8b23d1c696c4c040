import jax
import numpy as np
import pytest
import scipy.linalg.interpolative
import scipy.sparse
import skimage.data

import jaxrsvd
from jaxrsvd._linalg.pivoting import pivot_columns
from tests.support import KEY, assert_close, eps, gaussian, norm, wide, with_spectrum

FUNCTIONS = [jaxrsvd.column_id, jaxrsvd.row_id, jaxrsvd.two_sided_id, jaxrsvd.cur]


def rebuild(A, result):
    A = wide(A)
    match result:
        case jaxrsvd.ColumnID(columns, X):
            return A[:, columns] @ X
        case jaxrsvd.RowID(rows, X):
            return X @ A[rows]
        case jaxrsvd.TwoSidedID(rows, columns, left, right):
            return wide(left) @ A[rows][:, columns] @ wide(right)
        case jaxrsvd.CUR(columns, U, rows):
            return A[:, columns] @ wide(U) @ A[rows]


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.slow(but=["column_id"])
def test_a_matrix_of_at_most_the_rank_is_recovered(function):
    for values in ([5, 4, 3, 2, 1], [1e30, 3e29], [1e-30], [0]):
        A = with_spectrum((60, 40), values, np.complex64)
        result = function(KEY, A, 5)
        assert all(np.isfinite(part).all() for part in result)
        rebuilt = rebuild(A, jax_to_numpy(result))
        assert_close(rebuilt, A, 200 * eps(A.dtype))
        assert_close(result.as_operator(A).to_dense(), rebuilt, 200 * eps(A.dtype))


def repeating(rng, rows, columns):
    """Return 200 × 150 entries in so many distinct rows and columns."""
    core = rng.standard_normal((rows, columns)).astype(np.float32)
    return core[rng.integers(rows, size=200)][:, rng.integers(columns, size=150)]


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_pivots_stay_distinct_once_only_rounding_is_left(dtype):
    pivots = jax.jit(pivot_columns, static_argnums=1)
    for seed in range(10):
        for column in (gaussian((32, 1), dtype, seed), np.full((32, 1), seed, dtype)):
            assert len(np.unique(pivots(np.tile(column, 200), 32))) == 32


@pytest.mark.slow
def test_repeated_rows_and_columns_are_recovered():
    rng = np.random.default_rng(0)
    for key in jax.random.split(KEY, 5):
        distinct = (2, 150), (200, 3), (5, 4)
        for A in (np.ones((200, 150), "f4"), *(repeating(rng, *n) for n in distinct)):
            result = jax_to_numpy(jaxrsvd.two_sided_id(key, A, 32))
            assert_close(rebuild(A, result), A, 1e-5)
            S = jaxrsvd.row_extraction_svd(key, A, 12).S
            assert_close(S, np.linalg.svdvals(wide(A))[:12], 1e-5)


def jax_to_numpy(result):
    return type(result)(*map(np.asarray, result))


def test_coefficients_are_bounded_and_optimal_on_kahans_matrix():
    n, c = 100, 0.285
    rows = (1 - c**2) ** (np.arange(n) / 2)
    A = rows[:, None] * (np.eye(n) - c * np.triu(np.ones((n, n)), 1))
    columns, X = map(np.asarray, jaxrsvd.column_id(KEY, A, n - 1))
    assert np.abs(X).max() <= 2
    np.testing.assert_array_equal(X[:, columns], np.eye(n - 1))
    least = np.linalg.svdvals(A)[-1]
    assert norm(A - A[:, columns] @ X) <= np.sqrt(1 + 4 * (n - 1)) * least


@pytest.mark.slow
def test_error_is_that_of_scipy_on_a_photograph():
    A = skimage.data.camera().astype(float)
    order, weights = scipy.linalg.interpolative.interp_decomp(A, 40, rand=False)
    theirs = norm(A[:, order[40:]] - A[:, order[:40]] @ weights)
    result = jaxrsvd.column_id(KEY, A, 40)
    ours = norm(A - rebuild(A, jax_to_numpy(result)))
    assert ours <= 1.25 * theirs
    assert np.abs(result.X).max() <= 2
    assert_close(jaxrsvd.estimate_error(KEY, A, result), ours, 1e-3)


@pytest.mark.slow
def test_storage_does_not_change_the_result():
    A = gaussian((11, 5), np.complex128) * (gaussian((11, 5), seed=1) > -0.5)
    expected = jaxrsvd.cur(KEY, A, 2)
    for form in (
        scipy.sparse.csr_array(A),
        jaxrsvd.LinearOperator(A.shape, lambda x: A @ x),
    ):
        for actual, wanted in zip(jaxrsvd.cur(KEY, form, 2), expected, strict=True):
            assert_close(actual, wanted, 1e-12)


@pytest.mark.slow
def test_cur_keeps_half_the_digits_when_the_spectrum_falls_to_rounding():
    A = with_spectrum((60, 40), 0.3 ** np.arange(40), np.float32)
    error = norm(A - jaxrsvd.cur(KEY, A, 20).as_operator(A).to_dense())
    assert error < 2 * eps(A.dtype) ** 0.5


@pytest.mark.slow
def test_a_batch_of_results_makes_a_batch_of_operators():
    stack = np.stack([with_spectrum((12, 9), [2, 1], seed=seed) for seed in range(3)])
    result = jaxrsvd.two_sided_id(KEY, stack, 2)
    assert_close(result.as_operator(stack).to_dense(), stack, 1e-13)
    with pytest.raises(ValueError, match=r"that was factored, of shape \(12, 9\)"):
        result.as_operator(stack.mT)
