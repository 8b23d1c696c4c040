"""`pca` with divisors for the columns and weights for the samples."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxrsvd
from tests.support import KEY, as_if_large, assert_close, eps, gaussian, make_mesh, wide

COUNTS = np.arange(90) % 4


class Backed:
    """Sparse slices, as a backed AnnData gives them."""

    def __init__(self, A, format):
        self.matrix, self.format = scipy.sparse.coo_array(A).asformat(format), format
        self.shape, self.dtype = A.shape, A.dtype

    def __getitem__(self, index):
        return self.matrix[index]


FORMS = {
    "dense": lambda X: X,
    "sparse": scipy.sparse.csr_array,
    "rows": lambda X: jaxrsvd.open_matrix(X, block_rows=32),
    "columns": lambda X: jaxrsvd.open_matrix(np.asfortranarray(X), block_rows=7),
    "sparse rows": lambda X: jaxrsvd.open_matrix(Backed(X, "csr"), block_rows=32),
    "sparse columns": lambda X: jaxrsvd.open_matrix(Backed(X, "csc"), block_rows=7),
    "function": lambda X: jaxrsvd.LinearOperator(
        X.shape, None, matmat=lambda V: X @ V, dtype=X.dtype
    ),
}


def data(dtype):
    """Columns of mixed units, with many zeros, and two that are constant."""
    X = gaussian((90, 3), dtype) @ gaussian((3, 20), dtype, 1) + gaussian(
        (90, 20), dtype, 2
    )
    X = X * (gaussian((90, 20), seed=3) > 0) * np.logspace(-3, 3, 20)
    X[:, 4], X[:, 5] = 0, 0.7
    return X.astype(dtype)


def standardized(X):
    X = wide(X)
    spreads = np.where(np.ptp(X.real, axis=0) > 0, X.std(axis=0, ddof=1), 1)
    return (X - X.mean(axis=0)) / spreads, spreads


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
@as_if_large()
def test_a_weight_repeats_a_sample_and_columns_get_unit_variance(form, dtype):
    X, tolerance = data(dtype), 300 * eps(dtype)
    model = jaxrsvd.pca(KEY, FORMS[form](X), 3, scale=True, weights=COUNTS)
    repeated = np.repeat(wide(X), COUNTS, axis=0)
    Z, spreads = standardized(repeated)
    _, S, Vh = np.linalg.svd(Z, full_matrices=False)
    assert_close(
        model.scale / spreads.astype(model.scale.dtype), np.ones(20), tolerance
    )
    assert_close(model.explained_variance, S[:3] ** 2 / (len(Z) - 1), tolerance)
    assert_close(model.explained_variance_ratio, S[:3] ** 2 / (S @ S), tolerance)
    assert np.abs(model.components[:, 4:6]).max() < tolerance
    mean = repeated.mean(axis=0)
    best = (wide(X) - mean) / spreads @ Vh[:3].conj().T @ Vh[:3]
    restored = model.inverse_transform(model.transform(FORMS[form](X), True), True)
    for found in (restored, model.as_operator(X).to_dense()):
        assert_close((wide(found) - mean) / spreads, best, 10 * tolerance)


@pytest.mark.parametrize("form", ["rows", "dense", "sparse", "columns"])
@pytest.mark.slow(but=["rows"])
def test_a_large_mean_costs_no_digits(form):
    X = (1e5 + gaussian((90, 20)) * np.linspace(1, 30, 20)).astype("f4")
    model = jaxrsvd.pca(KEY, FORMS[form](X), 3, scale=True)
    assert_close(model.singular_values, np.linalg.svdvals(standardized(X)[0])[:3], 2e-6)


@pytest.mark.slow
def test_a_sharded_batch_takes_divisors_of_its_own_and_shared_weights():
    X, divisors = gaussian((2, 92, 20)), 1 + gaussian((2, 20), seed=1) ** 2
    counts = np.arange(92) % 3
    rows = jax.NamedSharding(make_mesh((4,), ("rows",)), jax.P(None, "rows"))
    model = jaxrsvd.pca(KEY, jax.device_put(X, rows), 3, scale=divisors, weights=counts)
    Z = np.repeat(X, counts, axis=1) / divisors[:, None]
    exact = np.linalg.svdvals(Z - Z.mean(axis=1, keepdims=True))
    assert_close(model.singular_values, exact[:, :3], 1e-12)
    assert type(jaxrsvd.pca(KEY, X, 3, weights=counts)) is jaxrsvd.PCA


@pytest.mark.slow
@pytest.mark.parametrize("form", ["dense", "sparse", "rows", "sparse rows"])
def test_the_gradient_in_the_weights_matches_finite_differences(form):
    X, weights, change = FORMS[form](data(float)), 1.0 + COUNTS, gaussian(90)

    @jax.jit
    def loss(weights):
        model = jaxrsvd.pca(KEY, X, 3, scale=True, weights=weights)
        return model.explained_variance_ratio.sum() + model.components[0, 0]

    slope = (loss(weights + 1e-6 * change) - loss(weights - 1e-6 * change)) / 2e-6
    assert_close(jax.grad(loss)(weights) @ change, slope, 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": np.ones(90)}, "20 real numbers, one for each column"),
        ({"scale": np.zeros(20)}, "positive and finite"),
        ({"weights": COUNTS - 1}, "not negative"),
        ({"weights": np.full(90, 1 / 90)}, "more than 1"),
    ],
)
def test_bad_divisors_or_weights_get_a_clear_error(options, message):
    with pytest.raises(ValueError, match=message):
        jaxrsvd.pca(KEY, data(float), 3, **options)


def variances(X, weights=None):
    """Return the three largest variances of the standardized data."""
    Z = standardized(X if weights is None else np.repeat(X, weights, axis=0))[0]
    return np.linalg.svdvals(Z)[:3] ** 2 / (len(Z) - 1)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow(but=["dense"])
def test_constant_columns_add_no_variance_however_long(form):
    X = gaussian((20_000, 30), np.float32)
    X[:, :10] = 1, 0.1, 255, 2020, -3.7, 1e-3, 1 / 3, 1e6, 7, 0.9
    X = X[:2000] if "rows" in form else X  # These are read 32 rows at a time.
    model = jaxrsvd.pca(KEY, FORMS[form](X), 3, scale=True)
    assert_close(model.explained_variance, variances(X), 1e-4)
    np.testing.assert_array_equal(model.scale[:10], 1)


def awkward(case):
    """Return data, and weights of which the first is zero."""
    X = gaussian((90, 20), np.float32) * (gaussian((90, 20), seed=1) > 0)
    if case == "units":
        X *= np.logspace(-12, 12, 20, dtype=np.float32)
    elif case == "constant where it counts":
        X[COUNTS > 0, :3] = 0.1, 0, 2020
    elif case == "large mean":
        X[:, 0] = 1e6 + gaussian(90)
    else:
        X[0] = case
    return X


@pytest.mark.parametrize("form", [form for form in FORMS if form != "function"])
@pytest.mark.slow(but=["dense"])
def test_no_unit_and_no_sample_of_weight_zero_changes_the_variances(form):
    for case in ("units", "constant where it counts", "large mean", 1e37, np.nan):
        X = awkward(case)
        model = jaxrsvd.pca(KEY, FORMS[form](X), 3, scale=True, weights=COUNTS)
        assert_close(model.explained_variance, variances(X, COUNTS), 1e-4)


@pytest.mark.parametrize("size", [1e20, 1e36])
def test_large_weights_give_the_variances_of_a_population(size):
    X = gaussian((900, 5), np.float32)
    model = jaxrsvd.pca(KEY, X, 2, weights=np.full(900, size, np.float32))
    exact = np.linalg.eigvalsh(np.cov(X.T, ddof=0))[:2:-1]
    assert_close(model.explained_variance, exact, 1e-5)


@pytest.mark.slow
def test_the_mean_of_millions_of_one_hot_rows():
    m, shares = 4 * 10**6, np.array([0.7, 0.2, 0.07, 0.03])
    classes = np.random.default_rng(0).permutation(
        np.repeat(range(4), (m * shares).round().astype(int))
    )
    X = scipy.sparse.csr_array((np.ones(m, np.float32), classes, np.arange(m + 1)))
    model = jaxrsvd.pca(KEY, X, 2)
    assert_close(model.mean, shares, 1e-4)
    exact = np.linalg.eigvalsh(np.diag(shares) - np.outer(shares, shares))[:1:-1]
    assert_close(model.explained_variance, exact, 1e-4)


@pytest.mark.parametrize("total", [1 - 1e-6, 1, 1 + 1e-6])
def test_shares_as_weights_are_refused_however_their_sum_rounds(total):
    X, shares = gaussian((90, 6)), np.full(90, total / 90)

    def variances(weights):
        return jaxrsvd.pca(KEY, X, 2, weights=weights).explained_variance

    with pytest.raises(ValueError, match="For shares, multiply"):
        variances(shares)
    assert np.isnan(jax.jit(variances)(shares)).all()
