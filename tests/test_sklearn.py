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
    fitted = {name: it for name, it in vars(theirs).items() if name[-1] == "_"}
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
@pytest.mark.sampled(2)
def test_pca_has_the_attributes_of_the_exact_one(data, options, tolerance):
    dense = data.toarray() if scipy.sparse.issparse(data) else data
    theirs = decomposition.PCA(**options | {"svd_solver": "full"}).fit(dense)
    assert_alike(PCA(random_state=0, **options).fit(data), theirs, data, tolerance)
    assert not jax.config.jax_enable_x64


def test_a_large_mean_rules_out_the_covariance():
    data = np.float32(1000 + gaussian((4000, 5)) * [5, 4, 3, 2, 1])
    exact = np.linalg.svdvals(data - data.mean(axis=0, dtype=float))
    assert_close(PCA(5).fit(data).singular_values_, exact, 1e-3)


def test_truncated_svd_has_the_attributes_of_the_exact_one():
    theirs = decomposition.TruncatedSVD(5, algorithm="arpack").fit(X)
    assert_alike(TruncatedSVD(5, random_state=0).fit(X), theirs, X, 1e-5)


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
