import jax
import numpy as np
import pytest

from jaxrsvd._kernels.dtypes import working_dtype
from jaxrsvd._kernels.lapack import _with_retries
from jaxrsvd._kernels.phases import phases
from jaxrsvd._kernels.svd import leading_svd
from tests.support import (
    assert_close,
    assert_orthonormal,
    eps,
    power_law,
    with_spectrum,
)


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


def test_rounding_does_not_decide_between_tied_entries():
    U = np.array([[1.0, 1.0], [-1 - 1e-7, -1 + 1e-7]])
    np.testing.assert_array_equal(phases(U), [1, 1])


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
        return (jax.numpy.where((B == M).all(), np.nan, jax.numpy.linalg.svdvals(B)),)

    assert_close(_with_retries(fragile, jax.numpy.asarray(M))[0], power_law(6), 1e-6)
