"""One huge row, column or value does not erase small ones that the type can resolve."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxrsvd
from tests.support import KEY, assert_close, dense, gaussian, wide

pytestmark = pytest.mark.rounding

FORMS = {
    "dense": np.asarray,
    "sparse": scipy.sparse.csr_array,
    "file": lambda X: jaxrsvd.open_matrix(X, block_rows=256),
    "file by columns": lambda X: jaxrsvd.open_matrix(
        np.asfortranarray(X), block_rows=256
    ),
    "operator": lambda X: jaxrsvd.LinearOperator(
        X.shape, jax.tree_util.Partial(jax.numpy.matmul, X)
    ),
}


def centred(X):
    return wide(X) - wide(X).mean(axis=0)


def whitened_covariance(model, X):
    scores = wide(model.transform(X, whiten=True))
    return scores.conj().T @ scores / (len(scores) - 1)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_pca_is_not_misled_by_an_outlier_in_any_row(form):
    noise = gaussian((1200, 800), np.float32)
    for rows in ([0], [-1], [0, 600]):
        X = noise.copy()
        X[rows] *= 1e5
        model, exact = (
            jaxrsvd.pca(KEY, FORMS[form](X), 3),
            np.linalg.svdvals(centred(X)),
        )
        np.testing.assert_allclose(model.singular_values, exact[:3], 0.06)
        assert_close(model.mean, wide(X).mean(axis=0), 1e-5)
        assert_close(
            model.explained_variance_ratio, exact[:3] ** 2 / sum(exact**2), 1e-4
        )


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.float64])
@pytest.mark.parametrize("shape", [(500, 3), (500, 200)])
@pytest.mark.slow(but=["500x3-float32"])
def test_columns_in_any_units_are_whitened(shape, dtype):
    for large in (1e6, 1e7, 1e9) if dtype != np.float64 else (1e6, 1e15, 1e18):
        for shift in range(3):
            units = np.roll(np.r_[large, 2 * 0.5 ** np.arange(shape[1] - 1)], shift)
            X = (gaussian(shape, dtype, shift) * units).astype(dtype)
            assert_close(
                whitened_covariance(jaxrsvd.pca(KEY, X, 3), X), np.eye(3), 1e-3
            )


@pytest.mark.parametrize("shape", [(500, 3), (500, 200)])
def test_components_past_the_true_rank_whiten_to_zero(shape):
    N, n = gaussian((500, 2)), shape[1]
    mixtures = [np.eye(2, n), np.eye(2, n, 1), gaussian((2, n))]
    mixtures += [np.eye(2)[:, np.minimum(np.arange(n), 1)]]
    for mixture in mixtures:
        for units in ([1, 1], [1e3, 1]):
            X = (N * units @ mixture).astype(np.float32)
            covariance = whitened_covariance(jaxrsvd.pca(KEY, X, 3), X)
            assert_close(covariance, np.diag([1, 1, 0]), 1e-3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow(but=["operator"])
def test_identical_rows_have_no_variance(form):
    for seed in range(5):
        X = np.tile(gaussian(90, np.float32, seed) * np.float32(7**seed), (70, 1))
        model = jaxrsvd.pca(KEY, FORMS[form](X), 2)
        assert not np.any(model.explained_variance_ratio)
        assert not np.any(model.transform(FORMS[form](X), whiten=True))


def test_a_sparse_column_with_one_zero_and_a_large_mean_has_its_variance():
    X = 1e3 + gaussian((20_000, 3), np.float32)
    X[[0, 1, 2], [0, 1, 2]] = 0
    model = jaxrsvd.pca(KEY, scipy.sparse.csr_array(X), 3)
    assert_close(model.explained_variance_ratio.sum(), 1.0, 1e-4)


@pytest.mark.parametrize("n", [4, 200])
def test_magnitude_orders_small_eigenvalues_beside_a_dominant_one(n):
    for values in ([1e6, -3, 1], [-1e6, -3, 2.5], [1e6, 3, -3]):
        A = np.diag(np.pad(values, (0, n - 3))).astype(np.float32)
        found = jaxrsvd.eigh(KEY, A, 2).eigenvalues
        np.testing.assert_allclose(found, values[:2], 1e-5 if n == 4 else 0.05)


@pytest.mark.parametrize("name", ["column_id", "two_sided_id"])
@pytest.mark.slow(but=["column_id"])
def test_an_id_reproduces_each_column_in_its_own_units(name):
    small = gaussian((200, 2)) @ gaussian((2, 149), seed=1)
    A = np.c_[small[:, :70], 1e7 * gaussian(200, seed=2), small[:, 70:]].astype("f4")
    error = getattr(jaxrsvd, name)(KEY, A, 3).as_operator(A).to_dense() - A
    assert np.all(np.linalg.norm(error, axis=0) < 1e-3 * np.linalg.norm(A, axis=0))


def test_soft_thresholding_keeps_small_values_above_the_threshold():
    A = np.diag([1e6, 3, 1, 0.25]).astype(np.float32)
    result = dense(jaxrsvd.nn.soft_threshold(KEY, A, 4, 0.5))
    np.testing.assert_allclose(np.diag(result)[1:], [2.5, 0.5, 0], atol=0.1)


@pytest.mark.parametrize("name", ["svd", "eigh"])
@pytest.mark.slow(but=["svd"])
def test_close_values_beside_a_dominant_one_turn_into_each_other(name):
    A, D = np.diag(np.float32([1e4, 1, 0.98, 0])), np.zeros((4, 4), np.float32)
    D[1, 2] = D[2, 1] = 1

    def entry(A):
        result = getattr(jaxrsvd, name)(KEY, A, 3)
        return (result.U if name == "svd" else result.eigenvectors)[2, 1]

    assert_close(jax.jit(lambda: jax.jvp(entry, (A,), (D,))[1])(), 1 / 0.02, 1e-2)
