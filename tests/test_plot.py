import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxrsvd
from jaxrsvd import plot

KEY = jax.random.key(0)
VALUES = 0.5 ** np.arange(24.0)
A, EYE = np.diag(VALUES), np.eye(24)


def exact(rank):
    return jaxrsvd.SVD(*map(jnp.asarray, (EYE[:, :rank], VALUES[:rank], EYE[:rank])))


def padded(rank):
    U, S, Vh = exact(20)
    outcome = map(jnp.asarray, (rank, VALUES[rank], True))
    return jaxrsvd.AdaptiveSVD(U, S.at[rank:].set(0), Vh, *outcome)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("error", [0.125, jaxrsvd.ErrorBound(0.125, 1e-10)])
def test_spectrum_shows_the_values_and_the_error(ax, error):
    assert plot.spectrum(exact(3), error=error, label="A", ax=ax) is ax
    assert_array_equal(ax.lines[0].get_xydata(), [[1, 1], [2, 0.5], [3, 0.25]])
    assert_array_equal(ax.lines[1].get_ydata(), 0.125)
    assert (ax.get_ylabel(), ax.get_yscale()) == ("Singular value", "log")
    assert legend(ax) == ["A", "A: error"]


@pytest.mark.parametrize("rank", [0, 4])
def test_an_adaptive_result_loses_its_padding_and_brings_its_error(ax, rank):
    plot.spectrum(padded(rank), ax=ax)
    assert_array_equal(ax.lines[0].get_ydata(), VALUES[:rank])
    assert_array_equal(ax.lines[1].get_ydata(), VALUES[rank])


def test_negative_values_stay_visible_under_a_later_curve(ax):
    plot.spectrum(jaxrsvd.Eigh(jnp.array([3.0, -2.0]), EYE[:, :2]), error=1, ax=ax)
    assert [line.get_ydata()[1] for line in ax.lines] == [-2, 1, -1]
    assert plot.spectrum([2, 1], ax=ax).get_yscale() == "linear"


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("values", [[0.0, 0.0], [1.0, 0.0], [np.nan], []])
def test_degenerate_values_draw_without_a_warning(ax, values):
    plot.spectrum(values, ax=ax).figure.draw_without_rendering()


def test_explained_variance_accumulates_shares_of_the_total(ax):
    X = np.vstack([np.diag([3.0, 2.0, 1.0]), -np.diag([3.0, 2.0, 1.0])])
    assert plot.explained_variance(jaxrsvd.pca(KEY, X, 2), ax=ax) is ax
    assert_allclose(ax.lines[0].get_xydata(), [[1, 9 / 14], [2, 13 / 14]])
    assert ax.get_yscale() == "linear"


@pytest.mark.parametrize(("result", "rank"), [(exact(20), 20), (padded(4), 4)])
def test_the_error_of_an_exact_svd_is_the_next_value(ax, result, rank):
    assert plot.error_by_rank(KEY, A, result, ax=ax) is ax
    ranks, errors = ax.lines[0].get_data()
    assert (ranks[0], ranks[-1], len(ranks)) == (0, rank, min(rank + 1, 16))
    assert_allclose(errors, VALUES[ranks], rtol=1e-6)
    assert_array_equal(ax.lines[1].get_data(), [np.arange(rank), VALUES[:rank]])


def test_the_error_shows_a_value_that_the_result_missed(ax):
    result = jaxrsvd.Eigh(jnp.array([-0.25, -1.0]), jnp.asarray(EYE[:, [2, 0]]))
    plot.error_by_rank(KEY, scipy.sparse.csr_array(-A), result, ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), [1, 1, 0.5])
    assert_allclose(ax.lines[1].get_ydata(), [1, 1])


def test_each_call_without_axes_makes_a_figure():
    first, second = plot.spectrum(VALUES), plot.spectrum(VALUES)
    assert first.figure is not second.figure
    pyplot.close("all")


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: plot.spectrum(A), ValueError, "one vector"),
        (lambda: plot.spectrum([1j]), TypeError, "real"),
        (lambda: plot.spectrum(jaxrsvd.QR(A, A, A)), TypeError, "got QR"),
        (lambda: plot.spectrum(VALUES, error=VALUES), ValueError, "one number"),
        (lambda: jax.jit(plot.spectrum)(VALUES), TypeError, "outside"),
        (lambda: plot.explained_variance(exact(2)), TypeError, "from `pca`"),
        (lambda: plot.error_by_rank(KEY, A, VALUES), TypeError, "an SVD"),
        (lambda: plot.error_by_rank(KEY, A[None], exact(2)), ValueError, "batch"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_figure(call, kind, message):
    before = pyplot.get_fignums()
    with pytest.raises(kind, match=message):
        call()
    assert pyplot.get_fignums() == before


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        plot.spectrum(VALUES)
