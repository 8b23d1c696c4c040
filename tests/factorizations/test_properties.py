"""Seeded properties of factorizations and operators, at fixed shapes to compile once."""

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrsvd
from tests.soak import kind_of, try_both_forms
from tests.support import (
    assert_close,
    assert_orthonormal,
    dense,
    eps,
    gaussian,
    norm,
    wide,
    with_spectrum,
)

SHAPE, RANK = (90, 70), 6
quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**20)
# Repeats, zeros and gaps of any size all come up.
exponents = st.one_of(st.sampled_from([0, 1, np.inf]), st.floats(0, 20))
methods = st.sampled_from(
    [(None, np.float32), (jaxrsvd.SubspaceIteration(1, 2, shift=True), np.complex128)]
)


def spectra(most):
    values = st.lists(exponents, min_size=1, max_size=most)
    return values.map(lambda exponents: np.sort(10.0 ** -np.array(exponents))[::-1])


def svd(seed, A, finder):
    return jaxrsvd.svd(jax.random.key(seed), A, RANK, finder=finder)


@quick
@given(spectra(70), methods, seeds)
@pytest.mark.slow
def test_factors_are_orthonormal_and_values_fall_below_the_true_ones(
    values, method, seed
):
    finder, dtype = method
    A = with_spectrum(SHAPE, values, dtype, seed)
    U, S, Vh = map(np.asarray, svd(seed, A, finder))
    assert_orthonormal(U)
    assert_orthonormal(Vh.T)
    exact = np.linalg.svdvals(wide(A))
    assert np.all(np.diff(S, append=0) <= 0)
    assert np.all(exact[:RANK] + 30 * eps(dtype) * exact[0] >= S)


@quick
@given(spectra(RANK), methods, seeds)
def test_a_matrix_of_at_most_the_rank_is_recovered(values, method, seed):
    finder, dtype = method
    A = with_spectrum(SHAPE, values, dtype, seed)
    assert norm(A - dense(svd(seed, A, finder))) <= 100 * eps(dtype) * values[0]


@quick
@given(st.floats(-30, 30), st.floats(0.5, 0.95), methods, seeds)
def test_values_scale_with_the_matrix(exponent, decay, method, seed):
    finder, dtype = method
    A, size = with_spectrum(SHAPE, decay ** np.arange(70), dtype, seed), 10.0**exponent
    scaled = wide(svd(seed, (size * wide(A)).astype(dtype), finder).S)
    assert_close(scaled / size, svd(seed, A, finder).S, 100 * eps(dtype))


@pytest.mark.parametrize(
    ("name", "dtype", "form"),
    [
        ("svd", np.float32, "transposed"),
        ("svd", np.complex64, "sparse"),
        ("eigh", np.float32, "function"),
        ("nystrom", np.float64, "dense"),
        ("pca", np.float32, "sparse"),
        ("pca", np.float32, "dense"),
        ("column_id", np.float32, "dense"),
        ("two_sided_id", np.float32, "transposed"),
        ("cur", np.complex64, "dense"),
        ("row_extraction_svd", np.float32, "dense"),
        ("rp_cholesky", np.float32, "sparse"),
        ("low_rank", np.complex64, "transposed"),
    ],
)
@pytest.mark.slow
def test_messy_matrices_agree_with_lapack(name, dtype, form):
    shape = (160, 140) if kind_of(name) == "general" else (140, 140)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        assert try_both_forms(rng, name, shape, dtype, {"rank": 4}, form) == [], seed


def expressions():
    """Pairs of an operator and its entries, combined by every lazy operation."""

    def leaf(form, seed):
        A = gaussian((5, 5), np.complex128, seed)
        return jaxrsvd.as_operator(form(A)), A

    def combine(children):
        pairs = st.tuples(children, children)
        return st.one_of(
            children.map(lambda a: (a[0].H, a[1].conj().T)),
            children.map(lambda a: (a[0].T, a[1].T)),
            children.map(lambda a: (2j * a[0], 2j * a[1])),
            pairs.map(lambda p: (p[0][0] - p[1][0], p[0][1] - p[1][1])),
            pairs.map(lambda p: (p[0][0] @ p[1][0], p[0][1] @ p[1][1])),
        )

    forms = st.sampled_from([np.asarray, scipy.sparse.csr_array])
    return st.recursive(st.builds(leaf, forms, seeds), combine, max_leaves=4)


@quick
@given(expressions(), seeds)
def test_any_expression_satisfies_the_adjoint_identity(expression, seed):
    operator, A = expression
    x, y = gaussian((2, 5), np.complex128, seed)
    sides = np.vdot(y, operator.matvec(x)), np.vdot(operator.rmatvec(y), x)
    np.testing.assert_allclose(sides, np.vdot(y, A @ x), 1e-10, 1e-10)
