import numpy as np
import pytest
import scipy.linalg

import jaxrsvd
from tests.support import (
    KEY,
    assert_close,
    assert_orthonormal,
    dense,
    eps,
    gaussian,
    norm,
    with_spectrum,
)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("function", [jaxrsvd.low_rank, jaxrsvd.qr])
@pytest.mark.slow(but=["low_rank-float32"])
def test_the_error_is_the_least_possible(function, dtype):
    for values in (0.7 ** np.arange(90), np.r_[1e30, np.zeros(89)], np.zeros(90)):
        A = with_spectrum((120, 90), values, dtype)
        result = function(KEY, A, 5)
        assert abs(norm(A - dense(result)) - values[5]) <= 100 * eps(dtype) * values[0]
        assert_orthonormal(result.as_operator().left)


def test_qr_of_a_low_rank_matrix_is_that_of_lapack():
    A = with_spectrum((120, 90), [5, 4, 3, 2, 1], np.complex128)
    Q, R, permutation = map(np.asarray, jaxrsvd.qr(KEY, A, 5))
    _, expected, pivots = scipy.linalg.qr(A, pivoting=True)
    assert permutation[:5].tolist() == pivots[:5].tolist()
    assert sorted(permutation) == list(range(90))
    assert_close(np.diag(R), np.abs(np.diag(expected)[:5]), 1e-13)
    assert not np.tril(R, -1).any()
    assert_close(Q @ R, A[:, permutation], 1e-13)


@pytest.mark.parametrize("shapes", [((20, 4), (4, 15)), ((3, 7), (7, 5))])
@pytest.mark.slow
def test_any_pair_of_factors_converts(shapes):
    left, right = gaussian(shapes[0], np.complex128), gaussian(shapes[1], seed=1)
    A = left @ right
    result = jaxrsvd.svd_from_factors(left, right)
    assert_close(result.S, np.linalg.svdvals(A)[: len(result.S)], 1e-13)
    assert_close(dense(result), A, 1e-13)
    assert_close(dense(jaxrsvd.qr_from_factors(left, right)), A, 1e-13)
    columns, X = map(np.asarray, jaxrsvd.column_id_from_factors(left, right))
    assert_close(A[:, columns] @ X, A, 1e-13)


def test_factors_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match=r"\(4, 2\) and \(3, 5\)"):
        jaxrsvd.svd_from_factors(np.ones((4, 2)), np.ones((3, 5)))
