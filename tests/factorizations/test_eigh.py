import numpy as np
import pytest
import scipy.sparse.linalg
from sklearn.datasets import load_digits
from sklearn.neighbors import kneighbors_graph

import jaxrsvd
from tests.support import (
    KEY,
    assert_close,
    assert_orthonormal,
    counting,
    dense,
    eps,
    gaussian,
    haar,
    hermitian,
    name,
    norm,
    wide,
)

SINGLES = [np.float32, np.complex64]


@pytest.mark.parametrize(
    ("which", "expected", "finder", "dtype"),
    [
        ("magnitude", [6, -6, -4], None, np.float32),
        ("magnitude", [6, -6, -4], jaxrsvd.SubspaceIteration(), np.complex128),
        ("largest", [6, 1], None, np.complex64),
        ("largest", [6, 1], jaxrsvd.SubspaceIteration(), np.float32),
        ("smallest", [-6, -4], None, np.float64),
    ],
)
@pytest.mark.slow
def test_an_indefinite_matrix_gives_true_eigenpairs(which, expected, finder, dtype):
    for size in (1, 1e30, 1e-30):
        A = hermitian(150, size * np.array([6, -6, -4, 1]), dtype)
        values, V = jaxrsvd.eigh(KEY, A, len(expected), which=which, finder=finder)
        assert_close(wide(values) / size, expected, 20 * eps(dtype))
        assert_close(wide(A) @ wide(V), wide(V) * wide(values), 100 * eps(dtype))
        assert_orthonormal(V)


@pytest.mark.parametrize("finder", [None, jaxrsvd.SubspaceIteration(20)], ids=name)
@pytest.mark.slow(but=["NoneType"])
def test_the_wanted_end_is_found_when_the_other_one_dominates(finder):
    A = hermitian(200, np.r_[-np.linspace(2, 3, 60), 1.5, 1])
    values, _ = jaxrsvd.eigh(KEY, A, 2, which="largest", finder=finder)
    assert_close(values, [1.5, 1], 1e-3)


def test_only_the_forward_product_is_used_and_a_general_matrix_gives_nan():
    operator, calls = counting(hermitian(150, [3, -2]))
    assert_close(jaxrsvd.eigh(KEY, operator, 2).eigenvalues, [3, -2], 1e-13)
    assert calls == ["A"] * 8
    triangle = np.tril(hermitian(150, [6, -6, -4, 1], np.float32))
    assert np.isnan(jaxrsvd.eigh(KEY, triangle, 3).eigenvalues).all()


def test_values_agree_with_arpack_on_a_graph_of_digits():
    graph = kneighbors_graph(load_digits().data, 30)
    graph = graph + graph.T
    expected = scipy.sparse.linalg.eigsh(graph, 5, which="LA", v0=np.ones(1797))[0]
    finder = jaxrsvd.BlockKrylov(iterations=10)
    values, _ = jaxrsvd.eigh(KEY, graph, 5, which="largest", finder=finder)
    assert_close(values, expected[::-1], 1e-7)


@pytest.mark.parametrize("dtype", SINGLES)
def test_nystrom_is_stable_on_singular_matrices(dtype):
    for values in ([5, 3, 1e-2, 0], [1e30, 0, 0, 0], [1e-30] * 4, [0] * 4):
        A = hermitian(150, values, dtype)
        result = jaxrsvd.nystrom(KEY, A, 4)
        assert_close(result.eigenvalues, values, 30 * eps(dtype))
        assert_close(dense(result), A, 300 * eps(dtype))
        assert result.eigenvalues.min() >= 0
        assert_orthonormal(result.eigenvectors)


def test_nystrom_forgives_rounding_but_not_an_indefinite_matrix():
    A = hermitian(150, [5, 3, 2, 1, -1e-3], np.float32)
    assert_close(jaxrsvd.nystrom(KEY, A, 4).eigenvalues, [5, 3, 2, 1], 1e-5)
    A = hermitian(150, [5, -3], np.float32)
    assert np.isnan(jaxrsvd.nystrom(KEY, A, 4).eigenvalues).all()


def test_stage_b_follows_its_formulas():
    A, Q = hermitian(30, np.arange(30), np.complex128), haar(30, 6, np.complex128, 1)
    Y, H = A @ Q, Q.conj().T @ A @ Q
    assert_close(dense(jaxrsvd.eigh_from_basis(A, Q)), Q @ H @ Q.conj().T, 1e-13)
    expected = Y @ np.linalg.solve(H, Y.conj().T)
    assert_close(dense(jaxrsvd.nystrom_from_basis(A, Q)), expected, 1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.slow
def test_row_extraction_recovers_a_low_rank_matrix(dtype):
    A = hermitian(60, [6, -5, -4, 1], dtype)
    Y = A @ gaussian((60, 8), dtype)
    by_eigh, by_svd = jaxrsvd.eigh_from_rows(A, Y, 4), jaxrsvd.svd_from_rows(A, Y, 4)
    assert_close(by_eigh.eigenvalues, [6, -5, -4, 1], 100 * eps(dtype))
    assert_close(by_svd.S, [6, 5, 4, 1], 100 * eps(dtype))
    assert max(norm(A - dense(by_eigh)), norm(A - dense(by_svd))) < 1000 * eps(dtype)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"square, but has shape \(4, 3\)"):
        jaxrsvd.eigh(KEY, np.ones((4, 3)), 1)
    with pytest.raises(ValueError, match=r"`which` must be one of .*'LM'"):
        jaxrsvd.eigh(KEY, np.eye(3), 1, which="LM")
