"""A call sees host memory as it was at the time, and moves nothing behind a guard."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
from jax.tree_util import Partial

import jaxrsvd
from jaxrsvd import LowRank, StreamingSketch, as_operator
from tests.support import KEY, assert_close, gaussian, haar

SHAPE = (600, 500)
X = jnp.asarray(gaussian((500, 4), np.float32))
Q = jnp.asarray(haar(600, 4).astype(np.float32))
ROUGH = jaxrsvd.SubspaceIteration(0)


def aligned(shape, order="C"):
    """JAX adopts such memory without a copy, so a missing one shows every time."""
    memory = np.zeros(4 * np.prod(shape) + 64, np.uint8)
    return np.ndarray(shape, np.float32, memory, -memory.ctypes.data % 64, order=order)


def model():
    one = jnp.ones(4, np.float32)
    return jaxrsvd.PCA(X.T, one, one, jnp.zeros(500, np.float32), one, one)


def shared_sparse(B):
    columns, pointers = np.tile(np.arange(500), 600), 500 * np.arange(601)
    return scipy.sparse.csr_array((B.ravel(), columns, pointers), copy=False)


def optimizer_step(B):
    optimizer = jaxrsvd.optim.project_low_rank(
        optax.sgd(1.0), key=KEY, rank=500, update_every=1
    )
    return optimizer.update(B, optimizer.init(B))[0]


# Each takes the buffer, and returns a function that finishes once it has been refilled.
KEPT = {
    "array": as_operator,
    "frame": lambda B: as_operator(pd.DataFrame(B, copy=False)),
    "view": lambda B: as_operator(memoryview(B)),
    "sparse": lambda B: as_operator(shared_sparse(B)),
    "closure": lambda B: jaxrsvd.LinearOperator(SHAPE, lambda x: jnp.matmul(B, x)),
    "block closure": lambda B: jaxrsvd.LinearOperator(
        SHAPE, None, matmat=lambda X: jnp.matmul(B, X)
    ),
    "partial": lambda B: jaxrsvd.LinearOperator(SHAPE, Partial(jnp.matmul, B)),
    "factors": lambda B: as_operator(LowRank(B, jnp.eye(500, dtype=B.dtype))),
    "scaled factors": lambda B: 2 * LowRank(B, jnp.eye(500, dtype=B.dtype)),
    "jacobian": lambda B: jaxrsvd.jacobian_operator(
        lambda x: jnp.append(x**2, x[:100]), B[0]
    ),
}
CALLS = {
    "svd": lambda B: jaxrsvd.svd(KEY, B, 1, finder=ROUGH).S,
    "factors": lambda B: jaxrsvd.svd(KEY, LowRank(B, X), 1, finder=ROUGH).S,
    "list of rows": lambda B: as_operator([X[:, 0], *B[:3]]) @ X,
    "block": lambda B: LowRank(X.T, X @ Q.T) @ B,
    "rows": lambda B: B @ LowRank(X, X.T),
    "transform": lambda B: model().transform(B),
    "inverse transform": lambda B: model().inverse_transform(B.reshape(-1, 4)[:5000]),
    "add_rows": lambda B: (
        StreamingSketch.create(KEY, (900, 500), 2, dtype="f4")
        .add_rows(100, B)
        ._panels.Y
    ),
    "layer": lambda B: jaxrsvd.nn.apply_dense({"kernel": LowRank(X, X.T)}, B),
    "merge": lambda B: jaxrsvd.nn.merge_adapters(LowRank(Q, X.T), B),
    "optimizer": optimizer_step,
}


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("name", KEPT)
def test_an_operator_keeps_the_values_that_it_was_made_from(name, order):
    buffer = aligned(SHAPE, order)
    buffer[...] = gaussian(SHAPE)
    expected, operator = KEPT[name](buffer.copy()) @ X, KEPT[name](buffer)
    buffer[...] = 0
    assert_close(operator @ X, expected, 1e-5)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow(but=["optimizer"])
def test_a_refilled_buffer_does_not_reach_an_earlier_call(name):
    call, buffer, results = CALLS[name], aligned(SHAPE), []
    expected = [np.asarray(call(np.full(SHAPE, i, np.float32))) for i in range(1, 9)]
    busy = jnp.ones((900, 900))
    for i in range(1, 9):
        buffer[...] = i
        busy = busy @ busy / 900  # Queued work delays the call.
        results.append(call(buffer))
    buffer[...] = 0
    np.testing.assert_array_equal(results, expected)


@pytest.mark.slow
def test_the_values_of_a_refilled_buffer_are_its_multiples():
    buffer, results = np.empty(SHAPE, np.float32), []
    for i in range(1, 21):
        buffer[...] = i
        results.append(jaxrsvd.svd(KEY, buffer, 1).S)
    np.testing.assert_allclose(np.ravel(results), np.arange(1, 21) * 3e5**0.5, 1e-5)


@pytest.mark.slow
def test_device_input_needs_no_implicit_transfer():
    A = jnp.asarray(gaussian((60, 50), np.float32))
    sketch, sample = StreamingSketch.create(KEY, (60, 50), 2, dtype="f4"), A[0]
    rows, start = A[:20], jnp.int32(3)

    def run():
        fitted = jaxrsvd.pca(KEY, A, 2, finder=ROUGH)
        total = sketch.add(A).add_rows(40, rows).add_rows(start, rows).merge(sketch)
        return (
            total.svd(),
            total.frobenius_error(),
            fitted.inverse_transform(
                fitted.transform(sample, whiten=True), whiten=True
            ),
            jaxrsvd.adaptive_svd(KEY, A, max_rank=9, rtol=0.9).trim(),
            jaxrsvd.nn.soft_threshold(KEY, A, 2, 0.5, finder=ROUGH),
            (as_operator(A) / 2 - as_operator(A)) @ sample,
        )

    with jax.transfer_guard("disallow"):
        guarded = run()
    jax.tree.map(np.testing.assert_array_equal, guarded, run())


@pytest.mark.slow
def test_a_direct_call_on_device_arrays_puts_nothing_on_the_device(monkeypatch):
    A = jnp.asarray(gaussian((60, 50), np.float32))
    expected = jaxrsvd.svd(KEY, A, 2, rtol=1e-3)
    monkeypatch.setattr(jax, "device_put", None)
    with jax.transfer_guard("disallow"):
        result = jaxrsvd.svd(KEY, A, 2, rtol=1e-3)
    jax.tree.map(np.testing.assert_array_equal, result, expected)


def test_an_operator_does_not_pass_for_an_array():
    with pytest.raises(TypeError, match="to_dense"):
        np.asarray(LowRank(Q, X.T))
