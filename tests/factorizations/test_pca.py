import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

import jaxrsvd
from tests.support import KEY, assert_close, gaussian, temporaries, wide, with_spectrum

DIGITS = load_digits().data


def with_duplicates(X):
    """Store each entry as two halves."""
    halves = scipy.sparse.csr_array(X / 2)
    parts = np.repeat(halves.data, 2), np.repeat(halves.indices, 2), 2 * halves.indptr
    return scipy.sparse.csr_array(parts, X.shape)


def assert_agrees(model, X, tolerance):
    expected = PCA(len(model.components), svd_solver="full").fit(wide(X))
    for field in (
        "components",
        "explained_variance",
        "explained_variance_ratio",
        "mean",
        "singular_values",
    ):
        assert_close(getattr(model, field), getattr(expected, f"{field}_"), tolerance)
    return expected


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        with_duplicates,
        lambda X: jaxrsvd.LinearOperator(X.shape, lambda v: X @ v),
    ],
    ids=["dense", "sparse", "closure"],
)
@pytest.mark.slow(but=["closure"])
def test_digits_give_the_result_of_scikit_learn(form):
    model = jaxrsvd.pca(KEY, form(DIGITS), 5)
    expected = assert_agrees(model, DIGITS, 1e-10)
    scores = expected.transform(DIGITS)
    assert_close(model.transform(form(DIGITS)), scores, 1e-10)
    assert_close(model.transform(DIGITS[7]), scores[7], 1e-10)
    for whiten in (False, True):
        rebuilt = model.inverse_transform(model.transform(DIGITS, whiten), whiten)
        assert_close(rebuilt, expected.inverse_transform(scores), 1e-10)
    assert_close(model.as_operator(DIGITS).to_dense(), rebuilt, 1e-10)


@pytest.mark.parametrize("form", [np.asarray, with_duplicates], ids=["dense", "sparse"])
@pytest.mark.slow
@pytest.mark.rounding
def test_a_large_mean_costs_no_accuracy(form):
    X = (1e5 + with_spectrum((4000, 300), 900 * 0.6 ** np.arange(300))).astype(
        np.float32
    )
    model = jaxrsvd.pca(KEY, form(X), 4)
    assert_agrees(model, X, 2e-5)
    centred = wide(X) - wide(model.mean)
    assert_close(model.transform(form(X)), centred @ wide(model.components).T, 1e-5)


def test_whitening_drops_directions_with_no_variance():
    for size in (1, 1e30, 1e-25, 0):
        X = with_spectrum((300, 60), [3 * size, size], np.complex64)
        model = jaxrsvd.pca(KEY, X, 4)
        scores = wide(model.transform(X, whiten=True))
        expected = np.diag([1, 1, 0, 0]) * bool(size)
        assert_close(scores.conj().T @ scores / 299, expected, 1e-5)
        assert_close(model.explained_variance_ratio.sum(), bool(size) * 1.0, 1e-5)


def test_a_large_operator_estimates_its_total_variance():
    X = gaussian((300, 200), np.float32)
    model = jaxrsvd.pca(KEY, jaxrsvd.LinearOperator(X.shape, lambda v: X @ v), 3)
    total = model.explained_variance / model.explained_variance_ratio
    assert_close(total, np.full(3, X.var(axis=0, ddof=1).sum()), 0.02)


def test_the_data_are_not_copied():
    X = jax.ShapeDtypeStruct((8000, 4000), np.float32)
    assert temporaries(lambda X: jaxrsvd.pca(KEY, X, 5), X) < 8000 * 4000 * 4 / 5


@pytest.mark.slow
def test_batches_of_models_and_of_data_transform():
    stack = gaussian((2, 30, 6))
    models = jaxrsvd.pca(KEY, stack, 6)
    assert_close(models.inverse_transform(models.transform(stack)), stack, 1e-13)
    first = jax.tree.map(lambda field: field[0], models)
    assert_close(first.inverse_transform(first.transform(stack)), stack, 1e-13)
    with pytest.raises(ValueError, match="6 columns, one for each feature, but has 30"):
        first.transform(stack.mT)


def test_one_sample_comes_in_any_container():
    frame = pd.DataFrame({"flag": [True, False, True, True], "size": [1.0, 2, 4, 3]})
    model, X = jaxrsvd.pca(KEY, frame, 2), frame.to_numpy(float)
    expected = (X[0] - X.mean(axis=0)) @ np.asarray(model.components).T
    row = scipy.sparse.coo_array(X[0])
    for sample in (
        [1.0, 1.0],
        (True, 1),
        frame.iloc[0],
        row,
        list(jax.device_put(X[0])),
    ):
        assert_close(model.transform(sample), expected, 1e-14)
    assert_close(model.inverse_transform(pd.Series(expected)), X[0], 1e-14)
    for call in (model.transform, lambda X: jaxrsvd.pca(KEY, X, 1)):
        with pytest.raises(TypeError, match="`X` must be a matrix of numbers"):
            call([["a", "b"]])
