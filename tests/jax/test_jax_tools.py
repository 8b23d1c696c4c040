"""The library under JAX's tools for exporting and debugging."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxrsvd
from tests.support import DRIVERS, KEY, assert_close, floats, hermitian

A = hermitian(140, 0.7 ** np.arange(140), np.float32)


def round_trip(function, *arguments):
    exported = jax.export.export(jax.jit(function))(*arguments)
    return jax.export.deserialize(exported.serialize()).call(*arguments)


@pytest.mark.parametrize("form", [jnp.asarray, scipy.sparse.csr_array])
@pytest.mark.slow
def test_an_exported_svd_gives_the_same_result(form):
    result = round_trip(lambda A: jaxrsvd.svd(KEY, A, 3), jaxrsvd.as_operator(form(A)))
    assert type(result) is jaxrsvd.SVD
    assert_close(result.S, 0.7 ** np.arange(3), 1e-5)


def test_every_result_and_operator_passes_through_an_exported_function():
    kinds = [getattr(jaxrsvd, name) for name in jaxrsvd.__all__]
    kinds += [jaxrsvd.optim.ProjectLowRankState]
    tuples = [k(*A[: len(k._fields)]) for k in kinds if hasattr(k, "_fields")]
    assert len(tuples) > 10
    W = jaxrsvd.LowRank(A[:, :2], A[:2].astype(np.complex64))
    dense = jaxrsvd.as_operator(A, precision="high")
    values = (
        tuples,
        W,
        (2 * W + dense @ W).T,
        jaxrsvd.StreamingSketch.create(KEY, (9, 9), 2),
    )
    jax.tree.map(np.testing.assert_array_equal, round_trip(lambda x: x, values), values)


@pytest.mark.parametrize("name", DRIVERS)
@pytest.mark.slow
def test_rank_one_runs_without_jit_and_makes_no_infinity(name):
    B = jnp.asarray(A[:20, :20])
    with jax.disable_jit(), jax.debug_infs(True), jax.debug_nans(True):
        result = DRIVERS[name](KEY, B, 1)
    for actual, expected in zip(
        floats(result), floats(DRIVERS[name](KEY, B, 1)), strict=True
    ):
        assert_close(actual, expected, 1e-3)
