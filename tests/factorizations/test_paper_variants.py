"""Algorithm 4.2 as printed, doubling samples, row extraction, and an ID to a tolerance."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.test_util import check_grads

import jaxrsvd
from jaxrsvd import adaptive_column_id, find_range_adaptive
from tests.support import (
    DOUBLES,
    KEY,
    assert_close,
    assert_orthonormal,
    counting,
    dense,
    norm,
    power_law,
    wide,
    with_spectrum,
)

SHAPE, VALUES = (150, 120), 0.7 ** np.arange(120)
each_type = pytest.mark.parametrize("dtype", [np.complex64, np.float32, *DOUBLES])


@each_type
@pytest.mark.slow
def test_probes_meet_the_tolerance_with_products_by_a_alone(dtype):
    A, widths = with_spectrum(SHAPE, VALUES, dtype), []
    operator, calls = counting(A, widths)
    result = find_range_adaptive(KEY, operator, max_rank=80, atol=1e-3, probes=10)
    Q = wide(result.trim())
    jax.effects_barrier()
    assert set(calls) == {"A"} and sum(widths) == result.rank + 10
    assert_orthonormal(result.trim())
    assert result.converged and not result.Q[:, result.rank :].any()
    assert norm(A - Q @ (Q.conj().T @ A)) <= float(result.error) <= 1e-3
    assert int(result.rank) < (VALUES > 1e-3).sum() + 20
    assert not find_range_adaptive(KEY, A, max_rank=5, rtol=1e-3, probes=10).converged


def test_probes_fail_as_often_as_the_lemma_says():
    # For rank 1 the rule stops at once if |g| < 1 / (10 √(2/π)): 9.97% of the time.
    def rank(key):
        A = jnp.full((4, 4), 0.25)
        return find_range_adaptive(key, A, max_rank=2, atol=0.999, probes=1).rank

    failures = (jax.vmap(rank)(jax.random.split(KEY, 4000)) == 0).mean()
    assert failures == pytest.approx(0.0997, abs=0.015)
    with pytest.raises(ValueError, match="`probes` bounds the spectral norm"):
        find_range_adaptive(
            KEY, np.eye(3), max_rank=2, atol=1, probes=3, norm="frobenius"
        )


@pytest.mark.slow
def test_a_structured_sketch_doubles_its_samples():
    widths = []

    @dataclasses.dataclass(frozen=True)
    class Recording(jaxrsvd.SRFT):
        def sample(self, key, A, width):
            jax.debug.callback(lambda: widths.append(width), ordered=True)
            return super().sample(key, A, width)

    A = with_spectrum(SHAPE, np.ones(50))
    result = jaxrsvd.adaptive_svd(
        KEY, A, max_rank=100, rtol=1e-6, block_size=8, sketch=Recording()
    )
    assert_close(dense(result), A, 1e-10)
    jax.effects_barrier()
    assert list(np.cumsum(widths)) == [8, 16, 32, 64]


@pytest.mark.slow
def test_row_extraction_makes_no_product_with_a_dense_matrix(monkeypatch):
    def refuse(*_):
        raise AssertionError("A second pass.")

    A, multiply = with_spectrum(SHAPE, VALUES), jaxrsvd._operators.dense.multiply
    monkeypatch.setattr(
        "jaxrsvd._operators.dense.multiply",
        lambda B, *rest: (refuse if B.shape == SHAPE else multiply)(B, *rest),
    )
    assert_close(jaxrsvd.row_extraction_svd(KEY, A, 30).S, VALUES[:30], 1e-6)


@each_type
@pytest.mark.parametrize("values", [VALUES, power_law(120, 2.0)], ids=["fast", "slow"])
@pytest.mark.slow
def test_an_id_meets_its_tolerance_at_the_rank_of_pivoted_qr(values, dtype):
    A = with_spectrum(SHAPE, values, dtype)
    result = adaptive_column_id(KEY, A, max_rank=80, rtol=2e-3)
    columns, X = map(np.asarray, result.trim())
    assert result.converged and not result.X[result.rank :].any()
    assert norm(A - wide(A)[:, columns] @ X) <= float(result.error) <= 2e-3
    assert np.abs(X).max() <= 2 and len(set(result.columns.tolist())) == 80
    assert_close(X[:, columns], np.eye(len(X)), 0)
    R = scipy.linalg.qr(wide(A), mode="r", pivoting=True)[0]
    least = next(k for k in range(120) if norm(R[k:, k:]) <= 2e-3)
    assert int(result.rank) <= 1.15 * least + 1


def test_an_id_reports_a_miss_and_takes_a_zero_matrix():
    A = with_spectrum(SHAPE, VALUES, np.complex64)
    miss = adaptive_column_id(KEY, A, max_rank=80, rtol=1e-12)
    assert not miss.converged and norm(A - miss.as_operator(A).to_dense()) <= float(
        miss.error
    )
    zero = adaptive_column_id(KEY, 0 * A, max_rank=80, rtol=2e-3)
    assert (zero.rank, zero.error, zero.converged) == (0, 0, True)


@pytest.mark.slow
def test_an_id_keeps_its_bound_on_kahans_matrix():
    n, c = 60, 0.285
    A = (np.eye(n) - c * np.tri(n, k=-1).T) * ((1 - c**2) ** (np.arange(n) / 2))[
        :, None
    ]
    result = adaptive_column_id(
        KEY, A * 0.99 ** np.arange(n), max_rank=n - 1, rtol=1e-4
    )
    assert result.converged and result.rank == n - 1 and np.abs(result.X).max() <= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda A: find_range_adaptive(KEY, A, max_rank=9, atol=0.5, probes=3).Q,
        lambda A: adaptive_column_id(KEY, A, max_rank=9, rtol=0.05).X,
    ],
    ids=["probes", "id"],
)
def test_derivatives_hold_the_rank_fixed(function):
    A = with_spectrum((14, 12), 0.4 ** np.arange(12))
    check_grads(jax.jit(function), (A,), 2, eps=1e-7, atol=1e-3, rtol=1e-3)
