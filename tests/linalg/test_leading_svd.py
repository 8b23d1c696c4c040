import itertools

import jax
import numpy as np
import pytest

from jaxrsvd._derivatives.spans import leading_svd
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._linalg.gram_svd import gram_svd
from jaxrsvd._linalg.svd import phases
from jaxrsvd._target.solvers import with_retries
from tests.support import (
    DTYPES,
    assert_close,
    assert_orthonormal,
    eps,
    gaussian,
    norm,
    power_law,
    wide,
    with_spectrum,
)

pytestmark = pytest.mark.rounding


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("width", [20, 100])
def test_values_are_accurate_to_rounding_in_the_largest(width, dtype):
    compiled = jax.jit(leading_svd, static_argnums=1)
    slow = power_law(width)
    for values in (slow, 1e30 * slow, 0.3 ** np.arange(width), np.r_[1e4, slow[1:]]):
        U, S, V = compiled(with_spectrum((300, width), values, dtype), 15)
        assert_close(S, values[:15], 20 * eps(dtype))
        assert_orthonormal(U)
        assert_orthonormal(V)


@pytest.mark.parametrize("dtype", DTYPES)
def test_gram_matrices_separate_vectors_down_to_rounding(dtype):
    compiled, tiny = jax.jit(gram_svd), eps(dtype)
    spectra = (
        np.geomspace(1, tiny / 10, 40),
        np.repeat(np.geomspace(1, 100 * tiny, 5), 8),
        np.r_[1, 1e-3 * power_law(9), np.zeros(30)],
    )
    for values, size in itertools.product(spectra, (1, 1e25, 1e-25)):
        Z = with_spectrum((70, 40), size * values, dtype)
        S, V = compiled(Z, 35)
        assert_orthonormal(V)
        assert_close(wide(S[:35]) / size, values[:35], 100 * tiny)
        for rank in (8, 24, 32):
            rest = norm(wide(Z) @ wide(V[:, rank:])) / size
            assert rest <= values[rank] + 100 * tiny


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_huge_rows_or_columns_leave_the_small_values_their_digits(dtype):
    compiled, base = jax.jit(leading_svd, static_argnums=1), gaussian((70, 40), dtype)
    sizes = [1e4], [1e8], [1e7, 1e7, 1e7], [1e7, 1e3]
    for large, decay in itertools.product(sizes, (1, 0.5)):
        rows, columns = (
            np.r_[decay ** np.arange(n - len(large)), large] for n in base.shape
        )
        for Z in ((base * rows[:, None]).astype(dtype), (base * columns).astype(dtype)):
            exact = np.linalg.svdvals(wide(Z))[:10]
            np.testing.assert_allclose(compiled(Z, 10)[1], exact, 1e-4)


def test_gram_matrices_end_on_zeros_and_on_values_that_are_not_finite():
    stack = np.zeros((3, 9, 4), np.float32)
    stack[1, 0, 0], stack[2, 0, 0] = np.nan, np.inf
    S, V = jax.jit(jax.vmap(gram_svd, (0, None)))(stack, 4)
    assert not S[0].any()
    assert_orthonormal(V[0])
    assert np.isnan(S[1:]).all()


def test_rounding_does_not_decide_between_tied_entries():
    U = np.array([[1.0, 1.0], [-1 - 1e-7, -1 + 1e-7]])
    np.testing.assert_array_equal(phases(U / 2), np.ones(2))


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (["bool"], "float32"),
        (["bfloat16"], "float32"),
        (["int32"], "float32"),
        (["int64"], "float64"),
        (["float32", "complex64"], "complex64"),
        (["float64", "complex64"], "complex128"),
    ],
)
def test_working_type_is_the_narrowest_float_of_32_bits_or_more(given, expected):
    assert working_dtype(*given) == expected


def test_a_decomposition_that_gives_up_is_tried_again_on_other_roundings():
    M = with_spectrum((6, 6), power_law(6), np.float32)

    def fragile(B):
        return B, jax.numpy.where((B == M).all(), np.nan, jax.numpy.linalg.svdvals(B))

    assert_close(with_retries(fragile, jax.numpy.asarray(M))[1], power_law(6), 1e-6)
