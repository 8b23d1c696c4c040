"""The estimators against scikit-learn's exact solvers, on data that JAX factors."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn import decomposition
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from jaxrsvd.sklearn import PCA, TruncatedSVD
from tests.support import assert_close, gaussian, power_law, with_spectrum

pytestmark = pytest.mark.usefixtures("jax_defaults")

X = with_spectrum((200, 520), power_law(200, 1.5)) + gaussian((1, 520)) / 100
SPARSE = scipy.sparse.csr_array(X * (gaussian(X.shape, seed=1) > 1))


def assert_alike(ours, theirs, data, tolerance):
    fitted = {name: value for name, value in vars(theirs).items() if name[-1] == "_"}
    for name, expected in fitted.items():
        assert_close(getattr(ours, name), expected, tolerance)
    assert isinstance(ours.components_, np.ndarray)
    assert ours.components_.dtype == ours.transform(data).dtype == data.dtype
    assert_close(ours.transform(data), theirs.transform(data), tolerance)


@pytest.mark.parametrize(
    ("data", "options", "tolerance"),
    [
        (X, {"n_components": 5, "whiten": True}, 1e-5),
        (np.float32(X), {"n_components": 0.98}, 1e-3),
        (SPARSE, {"n_components": 5, "svd_solver": "arpack"}, 1e-6),
        (X[:, :8], {}, 1e-9),
    ],
    ids=["wide", "share", "sparse", "tall"],
)
@pytest.mark.slow
def test_pca_has_the_attributes_of_the_exact_one(data, options, tolerance):
    dense = data.toarray() if scipy.sparse.issparse(data) else data
    theirs = decomposition.PCA(**options | {"svd_solver": "full"}).fit(dense)
    assert_alike(PCA(random_state=0, **options).fit(data), theirs, data, tolerance)
    assert not jax.config.jax_enable_x64


def test_a_large_mean_rules_out_the_covariance():
    data = np.float32(1000 + gaussian((4000, 5)) * [5, 4, 3, 2, 1])
    exact = np.linalg.svdvals(data - data.mean(axis=0, dtype=float))
    assert_close(PCA(5).fit(data).singular_values_, exact, 1e-3)


def variances(data):
    data = np.float64(data.toarray() if scipy.sparse.issparse(data) else data)
    return np.linalg.svdvals(data - data.mean(axis=0)) ** 2 / (len(data) - 1)


def one_large_column(shape, factor):
    return gaussian(shape) * np.where(np.arange(shape[1]) == 3, factor, 1)


@pytest.mark.parametrize(
    "data",
    [
        np.float32(5 + gaussian((3000, 300))),
        np.float32(1e5 + gaussian((600, 60))),
        1e7 + gaussian((600, 60)),
        np.float32(one_large_column((600, 60), 3e4)),
        one_large_column((600, 60), 1e8),
    ],
    ids=["mean", "large mean", "large mean, float64", "column", "column, float64"],
)
def test_tall_data_get_the_accuracy_of_an_exact_solver(data):
    model, exact = PCA(5).fit(data), variances(data)
    np.testing.assert_allclose(model.explained_variance_, exact[:5], rtol=1e-6)
    np.testing.assert_allclose(model.noise_variance_, exact[5:].mean(), rtol=1e-6)
    assert_close(model.mean_, data.mean(axis=0, dtype=float), 1e-7)
    assert model.transform(data).dtype == model.singular_values_.dtype == data.dtype


@pytest.mark.slow
def test_a_share_of_the_variance_gets_the_accuracy_of_an_exact_solver():
    data = np.float32(gaussian(X.shape))
    found = PCA(0.1, random_state=0).fit(data).explained_variance_
    np.testing.assert_allclose(found, variances(data)[: len(found)], rtol=2e-5)


@pytest.mark.parametrize(
    "data",
    [
        np.float32(one_large_column(X.shape, 3e4)),
        one_large_column(X.shape, 1e10),
        scipy.sparse.csr_array(
            np.float32(one_large_column(X.shape, 3e4) * (SPARSE != 0).toarray())
        ),
    ],
    ids=["float32", "float64", "sparse"],
)
@pytest.mark.slow
def test_a_dominant_column_does_not_erase_the_noise_variance(data):
    found = PCA(5, random_state=0).fit(data).noise_variance_
    np.testing.assert_allclose(found, variances(data)[5:].mean(), rtol=2e-3)


@pytest.mark.parametrize("shape", [(100, 20), (600, 20), X.shape], ids=str)
@pytest.mark.parametrize("unit", [1e-9, 1e-18, 1e9])
def test_whitening_gives_unit_variance_in_any_unit(shape, unit):
    data, model = (
        np.float32(unit * gaussian(shape)),
        PCA(5, whiten=True, random_state=0),
    )
    scores = model.fit_transform(data)
    rtol = 5e-3 if shape == X.shape else 1e-5  # A fixed effort, on a flat spectrum.
    np.testing.assert_allclose(scores.std(axis=0, ddof=1), 1, rtol=rtol)
    assert_close(model.transform(model.inverse_transform(scores)), scores, 1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1e9, 0])
def test_whitening_does_not_blow_up_components_of_no_variance(unit):
    data = np.float32(unit * np.tile(gaussian((50, 2)), 3))
    with np.errstate(invalid="ignore"):  # scikit-learn's share of no variance.
        assert abs(PCA(whiten=True).fit_transform(data)).max() < 20


@pytest.mark.slow
def test_truncated_svd_has_the_attributes_of_the_exact_one():
    theirs = decomposition.TruncatedSVD(5, algorithm="arpack").fit(X)
    assert_alike(TruncatedSVD(5, random_state=0).fit(X), theirs, X, 1e-5)


@pytest.mark.slow
def test_names_output_pickles_and_seeds():
    frame = pd.DataFrame(X).add_prefix("x")
    model = PCA(5, random_state=3).set_output(transform="pandas")
    scores = model.fit_transform(frame)
    assert list(scores) == [f"pca{i}" for i in range(5)]
    assert pickle.loads(pickle.dumps(model)).transform(frame).equals(scores)
    assert model.fit_transform(frame).equals(scores)
    with pytest.raises(ValueError, match="same order"):
        model.transform(frame[frame.columns[::-1]])


@pytest.mark.slow
def test_a_grid_search_finds_the_component_that_matters():
    labels = decomposition.PCA(3, svd_solver="full").fit_transform(X)[:, 2] > 0
    pipeline = make_pipeline(PCA(whiten=True, random_state=0), LogisticRegression())
    search = GridSearchCV(pipeline, {"pca__n_components": [1, 5]}, cv=2).fit(X, labels)
    assert search.best_params_ == {"pca__n_components": 5} and search.best_score_ > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator", [PCA(), PCA(1, svd_solver="randomized"), TruncatedSVD(1)], ids=repr
)
@pytest.mark.parametrize("small", [0, 500])
def test_the_checks_of_scikit_learn_pass(estimator, small, monkeypatch):
    monkeypatch.setattr("jaxrsvd.sklearn.SMALL", small)
    assert check_estimator(estimator)
