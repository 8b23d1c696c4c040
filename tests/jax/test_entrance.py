"""Host data that JAX would narrow, wrap or unmask get an error, and all others pass."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxrsvd
import jaxrsvd.sklearn
from jaxrsvd import LowRank
from tests.support import KEY, assert_close, gaussian

pytestmark = pytest.mark.usefixtures("jax_defaults")

NOISE = gaussian((500, 2))
TIMES = NOISE * [20, 5] + [1.7e9, 0]
LARGE = np.array([[2**33], [1]])
MASKED = np.ma.masked_equal([[1.0, 2], [-999, 5], [3, 4]], -999)
FORMS = {
    "array": np.asarray,
    "list": np.ndarray.tolist,
    "frame": pd.DataFrame,
    "sparse": scipy.sparse.csr_array,
    "file": jaxrsvd.open_matrix,
    "file by columns": lambda X: jaxrsvd.open_matrix(np.asfortranarray(X)),
}


class Variable:
    """A netCDF variable, which becomes a masked array when it is read."""

    shape, dtype = MASKED.shape, MASKED.dtype

    def __array__(self, dtype=None, copy=None):
        return MASKED

    def __getitem__(self, index):
        return MASKED[index]


@pytest.mark.parametrize("form", FORMS)
def test_a_spread_that_single_precision_loses_is_refused(form):
    with pytest.raises(ValueError, match=r"number 0.*jax_enable_x64"):
        jaxrsvd.pca(KEY, FORMS[form](TIMES), 2)


@pytest.mark.parametrize("size", [1e-50, 1e50])
@pytest.mark.parametrize("form", FORMS)
def test_values_beyond_single_precision_are_refused(form, size):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jaxrsvd.svd(KEY, FORMS[form](size * NOISE), 2)


@pytest.mark.slow
def test_ordinary_doubles_pass():
    X = np.c_[NOISE * [20, 5] + [1e4, 0], np.full(500, 0.1), 1e-60 * NOISE[:, 0]]
    exact = np.linalg.eigvalsh(np.cov(X.T))[:1:-1]
    assert_close(jaxrsvd.pca(KEY, X, 2).explained_variance, exact, 1e-4)


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, pd.DataFrame])
def test_points_whose_differences_would_be_lost_are_refused(form):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jaxrsvd.kernel_operator(
            lambda x, y: jnp.exp(-((x - y) ** 2).sum()), form(TIMES)
        )


def test_tiny_values_after_blocks_of_zeros_are_refused():
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jaxrsvd.open_matrix(np.r_[np.zeros((9, 2)), 1e-50 * NOISE], block_rows=4)


def test_large_integers_in_a_matrix_become_floats():
    assert_close(jaxrsvd.svd(KEY, LARGE, 1).S, [2.0**33], 1e-6)


def test_large_integers_that_would_stay_integers_are_refused():
    with pytest.raises(ValueError, match="jax_enable_x64"):
        LowRank(LARGE, np.ones((1, 1))).to_dense()
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jaxrsvd.Eigh(jnp.ones(2), jnp.eye(2)).solve(LARGE, 1)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jaxrsvd.kernel_operator(lambda x, y: (x == y).all() * 1.0, LARGE)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jaxrsvd.hessian_operator(
            lambda w, x: ((w * x) ** 2).mean(), jnp.ones(1), [LARGE]
        )


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxrsvd.svd(KEY, MASKED, 1),
        lambda: jaxrsvd.svd(KEY, list(MASKED), 1),
        lambda: jaxrsvd.pca(KEY, Variable(), 1),
        lambda: LowRank(MASKED, np.ones((2, 2))).to_dense(),
        lambda: jaxrsvd.sklearn.PCA(1).fit(MASKED),
        lambda: jaxrsvd.sklearn.TruncatedSVD(1).fit(list(MASKED)),
    ],
)
def test_masked_entries_are_refused(call):
    with pytest.raises(TypeError, match="masked entries"):
        call()


def test_a_masked_array_with_nothing_masked_is_its_data():
    A = np.ma.masked_equal(NOISE, -999)
    assert_close(jaxrsvd.svd(KEY, A, 2).S, np.linalg.svdvals(NOISE), 1e-5)
