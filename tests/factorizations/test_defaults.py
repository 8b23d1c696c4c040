"""With neither `rtol` nor `finder`, no value is more than 5% off, in single precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.tree_util import Partial

import jaxrsvd
from tests.support import KEY, assert_close, gaussian, power_law, wide, with_spectrum

pytestmark = pytest.mark.usefixtures("jax_defaults")

KEYS = jax.random.split(jax.random.key(0), 3)
SPECTRA = {
    "flat": lambda n: np.linspace(1, 0, n),
    "stepped": lambda n: np.repeat([2, 1.5, 1, 0.5], [3, 4, n // 2, n - n // 2 - 7]),
    "graded": lambda n: np.maximum(0.4 ** np.arange(n), 1e-12),
    "outliers": lambda n: np.r_[1.15, 1.1, 1.05, np.linspace(1, 0, n - 3)],
}


def diagonal(values, form):
    values = np.random.default_rng(0).permutation(values).astype(np.float32)
    if form == "function":
        product = Partial(lambda values, X: values[:, None] * X, jnp.asarray(values))
        shape = len(values), len(values)
        return jaxrsvd.LinearOperator(shape, None, matmat=product, rmatmat=product)
    A = scipy.sparse.diags_array(values, format="csr")
    return jaxrsvd.as_operator(A if form == "sparse" else A.toarray())


def chain(n, diagonal, beside):
    bands = [beside, diagonal, beside]
    return scipy.sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(n, n), dtype="f")


def relative_error(X, expected):
    return np.linalg.norm(wide(X) - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("name", "form", "size"),
    [
        ("svd", "dense", 600),
        ("eigh", "dense", 600),
        ("svd", "dense", 5000),
        ("eigh", "sparse", 5000),
        ("nystrom", "function", 50_000),
        ("svd", "sparse", 200_000),
        ("svd", "function", 200_000),
    ],
)
@pytest.mark.slow(but=["svd-dense-600"])
def test_each_value_is_within_the_promise(name, form, size):
    for key, draw in zip(jax.random.split(KEY, 4), SPECTRA.values(), strict=True):
        values = draw(size)
        result = getattr(jaxrsvd, name)(key, diagonal(values, form), 10)
        found = result.S if name == "svd" else result.eigenvalues
        np.testing.assert_allclose(found, values[:10], rtol=0.05)


@pytest.mark.slow
def test_outliers_are_found_at_a_side_of_a_million():
    values = SPECTRA["outliers"](10**6)
    S = jaxrsvd.svd(KEY, diagonal(values, "function"), 4).S
    np.testing.assert_allclose(S, values[:4], rtol=0.05)


@pytest.mark.slow
def test_the_least_eigenvalues_of_a_grid():
    path = chain(200, 2, -1)
    own = 4 * np.sin(np.pi * np.arange(1, 6) / 402) ** 2
    values, _ = jaxrsvd.eigh(
        KEY, scipy.sparse.kronsum(path, path), 10, which="smallest"
    )
    exact = np.sort(np.add.outer(own, own).ravel())[:10]
    np.testing.assert_allclose(values, exact, rtol=0.01)


@pytest.mark.parametrize("n", [300, 1000])
@pytest.mark.slow
def test_the_lowest_modes_of_a_string(n):
    h = 1 / (n + 1)
    K, M = chain(n, 2 / h, -1 / h), chain(n, 4 * h / 6, h / 6)
    inverse = np.linalg.inv(M.toarray())
    for key in KEYS:
        values, _ = jaxrsvd.generalized_eigh(key, K, M, inverse, 3, which="smallest")
        np.testing.assert_allclose(values, (np.pi * np.arange(1, 4)) ** 2, rtol=0.05)


@pytest.mark.slow
def test_the_largest_eigenvalue_of_a_regular_graph_is_its_degree():
    n, rng = 50_000, np.random.default_rng(0)
    pairs = np.hstack([rng.permutation(n).reshape(2, -1) for _ in range(3)])
    A = scipy.sparse.coo_array((np.ones(pairs.shape[1], "f"), pairs), (n, n))
    assert_close(jaxrsvd.eigh(KEY, A + A.T, 2, which="largest")[0][0], 3, 1e-4)


@pytest.mark.slow
def test_a_star_of_a_million_nodes():
    n = 10**6
    edges = np.zeros(n, int), 1 + np.arange(n)
    A = scipy.sparse.coo_array((np.ones(n, "f"), edges), (n + 1, n + 1))
    values, _ = jaxrsvd.eigh(KEY, A + A.T, 1, which="largest", rtol=1e-4)
    assert_close(values, [1000], 1e-4)


@pytest.mark.slow
def test_each_component_of_a_normalized_graph_has_a_zero():
    rng = np.random.default_rng(0)
    parts = [np.triu(rng.random((n, n)), 1) for n in rng.integers(4, 12, 60)]
    W = scipy.sparse.block_diag([part + part.T for part in parts], dtype="f")
    D, inverse = (scipy.sparse.diags_array(np.ravel(W.sum(0)) ** p) for p in (1, -1))
    for key in KEYS:
        (values, _), info = jaxrsvd.generalized_eigh(
            key, D - W, D, inverse, 12, which="smallest", full_output=True
        )
        assert np.abs(values).max() < 1e-5 and info.converged and info.products < 5000


@pytest.mark.slow
def test_a_truncation_and_its_gradient_are_those_of_the_svd():
    # The spectrum of a trained weight falls this slowly.
    A = with_spectrum((256, 700), power_law(256, 0.2), np.float32)
    W = gaussian(A.shape, np.float32, 5)
    U, S, Vh = np.linalg.svd(wide(A), full_matrices=False)
    C, kept = U.T @ W @ Vh.T, np.arange(256) < 32
    gaps = np.where(~kept[:, None] & kept, S**2 - S[:, None] ** 2, np.inf)
    turn = (C * S + S[:, None] * C.T) / gaps
    across = turn * S + (turn * S[:, None]).T
    expected = U[:, :32] @ U[:, :32].T @ W + U @ across @ Vh

    def truncate(A, key):
        B, pull = jax.vjp(lambda A: jaxrsvd.low_rank(key, A, 32).to_dense(), A)
        return B, pull(W)[0]

    for key in KEYS:
        B, gradient = jax.jit(truncate)(A, key)
        assert relative_error(B, U[:, :32] * S[:32] @ Vh[:32]) < 0.01
        assert relative_error(gradient, expected) < 0.01


@pytest.mark.slow
def test_a_cut_tie_gives_an_ordinary_gradient_for_every_key():
    values = power_law(300, 0.25)
    values[10] = values[9]
    A, W = with_spectrum((400, 300), values, np.float32), gaussian((400, 300), "f", 5)
    gradient = jax.jit(
        jax.grad(lambda A, key: (jaxrsvd.low_rank(key, A, 10).to_dense() * W).sum())
    )
    norms = [np.linalg.norm(gradient(A, key)) for key in jax.random.split(KEY, 40)]
    assert max(norms) < 2 * np.median(norms)


@pytest.mark.slow
def test_a_soft_threshold_within_noise():
    A = gaussian((2000, 1000), np.float32)
    U, S, Vh = np.linalg.svd(wide(A), full_matrices=False)
    expected = U[:, :10] * (S[:10] - S[10]) @ Vh[:10]
    for key in KEYS:
        result = jaxrsvd.nn.soft_threshold(key, A, 10, S[10])
        assert relative_error(result.to_dense(), expected) < 0.01


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-4}], ids=str)
@pytest.mark.slow
def test_a_warm_start_claims_nothing_of_a_value_that_it_lacks(options):
    values = np.linspace(1, 0, 1000)
    start = jaxrsvd.svd(KEY, np.diag(values), 10, rtol=1e-6)
    values[-1] = 1.01
    for key in KEYS:
        (_, S, _), info = jaxrsvd.svd(
            key, np.diag(values), 10, start=start, full_output=True, **options
        )
        assert abs(S[0] / 1.01 - 1) <= max(info.error, 1e-5)


def test_a_finder_means_fixed_work():
    A = diagonal(SPECTRA["flat"](600), "sparse")
    options = {"finder": jaxrsvd.SubspaceIteration(1, 0), "full_output": True}
    assert jaxrsvd.low_rank(KEY, A, 5, **options)[1].products == 5 * 5


@pytest.mark.slow
def test_a_default_that_runs_out_of_steps_is_near_or_nan():
    def least(value, **options):
        A = diagonal(SPECTRA["flat"](5000) + value, "function")
        return jaxrsvd.eigh(KEY, A, 3, which="smallest", max_steps=5, **options)

    assert not least(10, full_output=True)[1].converged
    assert_close(least(10).eigenvalues, np.full(3, 10), 0.05)
    assert np.isnan(least(1e-3).eigenvalues).all()
