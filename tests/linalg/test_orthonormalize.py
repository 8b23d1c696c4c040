import jax
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxrsvd._linalg.orthonormalize import cholesky_qr, orthonormalize
from tests.support import (
    DOUBLES,
    DTYPES,
    assert_close,
    assert_orthonormal,
    eps,
    gaussian,
    haar,
    power_law,
    wide,
    with_spectrum,
)

pytestmark = pytest.mark.rounding


def panels(shape, dtype):
    width = shape[1]
    slow = with_spectrum(shape, power_law(width), dtype)
    nearly_repeated = gaussian(shape, dtype)
    # The third column lies along the difference of the first two: hard for an inverse.
    nearly_repeated[:, 1] = nearly_repeated[:, 0] + 1e-3 * nearly_repeated[:, 2]
    spike = np.zeros(shape)
    spike[0] = 1
    cases = {
        "slow": slow,
        "geometric": with_spectrum(shape, np.logspace(0, -20, width), dtype),
        "rank two": with_spectrum(shape, [2, 1], dtype),
        "ones": np.ones(shape),
        "zeros": np.zeros(shape),
        "one row": spike,
        "huge": 1e30 * slow,
        "tiny": 1e-30 * slow,
        "graded": slow * np.logspace(15, -15, width),
        "nearly repeated": nearly_repeated,
    }
    return {name: Y.astype(dtype) for name, Y in cases.items()}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(2000, 40), (3, 3)])
@pytest.mark.slow(but=["2000x40-float32", "3x3-float32"])
def test_any_panel_gets_orthonormal_columns_and_a_small_residual(shape, dtype):
    for case, Y in panels(shape, dtype).items():
        Q, R = orthonormalize(Y)
        assert Q.dtype == R.dtype == dtype
        assert_orthonormal(Q)
        np.testing.assert_array_equal(R, np.triu(R))
        residual = np.linalg.norm(wide(Q) @ wide(R) - Y, axis=0)
        assert np.all(residual <= 30 * eps(dtype) * np.linalg.norm(wide(Y), axis=0)), (
            case
        )


def test_factors_are_those_of_lapack_with_a_positive_diagonal():
    Y = gaussian((2000, 40), np.complex128)
    Q, R = np.linalg.qr(Y)
    assert_close(orthonormalize(Y)[0], Q * np.sign(np.diag(R)), 1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_new_columns_avoid_the_basis_even_if_the_panel_lies_inside_it(dtype):
    for basis in (np.eye(20, 12, dtype=dtype), haar(20, 12, dtype).astype(dtype)):
        for Y in (gaussian((20, 8), dtype), basis[:, :8], np.zeros((20, 8), dtype)):
            assert_orthonormal(np.hstack([basis, orthonormalize(Y, basis)[0]]))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_non_finite_panel_gives_nan_and_spares_its_neighbour(bad):
    Y = gaussian((2, 9, 3), np.float32)
    Y[0, 4, 2] = bad
    Q, R = jax.vmap(orthonormalize)(Y)
    assert np.isnan(Q[0]).all()
    assert np.isnan(np.diag(R[0])).all()
    assert_orthonormal(Q[1])


@pytest.mark.parametrize("dtype", DOUBLES[::-1])
@pytest.mark.slow
def test_derivatives_match_finite_differences(dtype):
    def two_blocks(Y):
        Q, R = orthonormalize(Y[:, :3])
        return Q, R, orthonormalize(Y[:, 3:], Q)

    check_grads(jax.jit(two_blocks), (gaussian((12, 5), dtype),), order=2, eps=1e-6)


def test_directions_at_rounding_level_carry_no_tangent():
    Y, dY = with_spectrum((12, 5), [2, 1]), gaussian((12, 5), seed=5)
    _, (dQ, _) = jax.jvp(orthonormalize, (Y,), (dY,))
    _, (expected, _) = jax.jvp(orthonormalize, (Y[:, :2],), (dY[:, :2],))
    assert_close(dQ[:, :2], expected, 1e-12)
    assert np.abs(dQ).max() < 10 * np.abs(expected).max()


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_cholesky_qr_survives_equal_entries_and_a_column_of_noise(dtype):
    """Sums of equal terms round one way, which can make the factorization fail."""
    compiled = jax.jit(lambda Y: cholesky_qr(Y, None, loose=False)[0])
    for seed in range(40):
        Y = np.tile(gaussian((1, 3), dtype, seed), (500, 1))
        Y[0] *= 1 + seed
        Y[:, seed % 3] *= seed % 2
        Q = wide(compiled(Y))
        # A sum of m equal terms may be off by m/2 roundings.
        assert_close(Q.conj().T @ Q, np.eye(3), len(Y) / 2 * eps(dtype))
    assert_orthonormal(compiled(np.zeros((500, 3), dtype)))


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_cholesky_qr_gives_nearly_constant_columns_unit_length(dtype):
    Y = np.ones((250, 1), dtype) * gaussian((1, 10), dtype)
    Y[range(10), range(10)] += 16
    Q, _ = jax.jit(lambda Y: cholesky_qr(Y, None, loose=False))(Y)
    assert_close(np.linalg.norm(wide(Q), axis=0), np.ones(10), 8 * eps(dtype))
