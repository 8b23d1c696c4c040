import jax
import numpy as np
import pytest
import skimage.data

import jaxrsvd
from jaxrsvd import gallery
from tests.support import (
    KEY,
    as_if_large,
    assert_close,
    assert_orthonormal,
    counting,
    dense,
    eps,
    norm,
    power_law,
    wide,
    with_spectrum,
)

SHAPE, MAX_RANK = (512, 512), 400
GEOMETRIC = with_spectrum(SHAPE, 0.9 ** np.arange(512), np.float32)
SLOW = with_spectrum(SHAPE, power_law(512), np.float32)
LOW_RANK = with_spectrum(SHAPE, [3, 2, 1], np.float32)
CAMERA = skimage.data.camera().astype(np.float32)
each_norm = pytest.mark.parametrize("norm", ["spectral", "frobenius"])


def factor(A, norm, rtol):
    result = jaxrsvd.adaptive_svd(KEY, A, max_rank=MAX_RANK, rtol=rtol, norm=norm)
    return jax.tree.map(np.asarray, result)


def size(A, norm):
    return np.linalg.norm(wide(A), 2 if norm == "spectral" else "fro")


def optimal_rank(A, norm, rtol):
    S = np.linalg.svdvals(wide(A))
    errors = S if norm == "spectral" else np.sqrt(np.cumsum(S[::-1] ** 2)[::-1])
    return np.sum(errors > rtol * errors[0])


@each_norm
@pytest.mark.slow
def test_the_tolerance_is_met_at_nearly_the_least_rank(norm):
    slow = 0.1 if norm == "spectral" else 0.6
    # 1e-5 is far below √eps, where a difference of squared norms says nothing.
    for A, rtol in ((GEOMETRIC, 1e-2), (CAMERA, 1e-2), (SLOW, slow), (GEOMETRIC, 1e-5)):
        result = factor(A, norm, rtol)
        assert result.converged
        assert size(A - dense(result), norm) <= result.error <= rtol * size(A, norm)
        assert result.rank <= 1.2 * optimal_rank(A, norm, rtol) + 2
        U, S, Vh = result.trim()
        assert S.shape == (result.rank,)
        assert_orthonormal(U)
        assert_orthonormal(Vh.T)
        assert not any(
            np.any(f[result.rank :]) for f in (result.U.T, result.S, result.Vh)
        )


@each_norm
@pytest.mark.slow(but=["spectral"])
def test_a_tolerance_out_of_reach_gives_an_honest_error(norm):
    for A, rtol, most in (
        (SLOW, 1e-2, MAX_RANK),
        (LOW_RANK, 1e-12, 4),
        (GEOMETRIC, 0.0, 150),
    ):
        result = factor(A, norm, rtol)
        actual = size(A - dense(result), norm)
        assert not result.converged
        assert result.rank <= most
        assert (
            actual <= result.error <= 1.3 * actual + 20 * eps(A.dtype) * size(A, norm)
        )


@each_norm
@pytest.mark.slow(but=["spectral"])
def test_the_tolerance_is_relative_at_any_scale(norm):
    for scale, rank in ((1e30, 44), (1e-30, 44), (0, 0)):
        result = factor(np.float32(scale) * GEOMETRIC, norm, 1e-2)
        assert (result.converged, result.rank) == (True, rank)


@each_norm
@pytest.mark.slow
def test_input_that_is_not_finite_never_converges(norm):
    for entry in (np.nan, np.inf):
        A = GEOMETRIC.copy()
        A[3, 4] = entry
        result = factor(A, norm, 1e-2)
        assert not result.converged
        assert all(np.isnan(x).all() for x in (*result[:3], result.error))
        assert np.isnan(result.trim().S[0])


@pytest.mark.slow
def test_the_laplace_operator_never_misses_its_tolerance():
    A, keys = np.asarray(gallery.laplace()), jax.random.split(KEY, 2000)
    tolerances = np.resize(10.0 ** -np.arange(2, 13), len(keys))

    def find(pair):
        Q, _, error, converged = jaxrsvd.find_range_adaptive(
            pair[0], A, max_rank=128, atol=pair[1]
        )
        # The bound holds if I - BᵀB is positive definite, which is quick to tell.
        B = (A - Q @ (Q.T @ A)) / error
        root = jax.numpy.linalg.cholesky(np.eye(200) - B.T @ B)
        return root[-1, -1] > 0, error, converged

    bounded, error, converged = jax.lax.map(find, (keys, tolerances))
    assert np.all(converged & bounded & (error <= tolerances))


@pytest.mark.slow
def test_each_member_of_a_batch_finds_its_own_rank():
    ranks = [2, 19, 45]
    stack = [with_spectrum((70, 50), np.ones(r), np.complex64) for r in ranks]
    result = jaxrsvd.adaptive_svd(
        KEY, np.stack(stack), max_rank=50, atol=1e-3, block_size=8
    )
    assert result.rank.tolist() == ranks
    assert_close(dense(result), np.stack(stack), 1e-4)
    assert result.trim().U.shape == (3, 70, 45)


@pytest.mark.slow
def test_work_follows_the_rank_of_a_matrix_free_operator():
    operator, calls = counting(LOW_RANK)
    result = factor(operator, "frobenius", 1e-4)
    jax.effects_barrier()
    assert (result.converged, result.rank) == (True, 3)
    assert len(calls) < 25 < 4 * MAX_RANK // 32


def test_mistakes_are_named():
    for options, message in (
        ({}, "`rtol` or `atol`"),
        ({"rtol": -1.0}, "`rtol` must be at least 0"),
        ({"atol": "small"}, "`atol` must be a real scalar"),
        ({"rtol": 0.1, "norm": 2}, "`norm` must be one of"),
        ({"rtol": 0.1, "block_size": 0}, "`block_size` must be at least 1"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            jaxrsvd.adaptive_svd(KEY, np.eye(4), max_rank=2, **options)
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(jaxrsvd.AdaptiveSVD.trim)(factor(GEOMETRIC, "spectral", 0.1))


@as_if_large()
@pytest.mark.slow
def test_a_basis_of_several_chunks_meets_its_tolerance():
    A = with_spectrum((171, 143), 0.9 ** np.arange(143))
    result = jaxrsvd.adaptive_svd(KEY, A, max_rank=130, rtol=0.9**100.5)
    assert (result.rank, result.converged) == (101, True)
    assert norm(A - dense(result)) <= result.error
