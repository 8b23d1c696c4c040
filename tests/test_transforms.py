"""Drivers inside a user's own `shard_map` and `scan`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import jaxrsvd
from tests.support import (
    DRIVERS,
    KEY,
    assert_close,
    floats,
    gaussian,
    hermitian,
    make_mesh,
    power_law,
    slow_except,
)

N = 140  # Wider than every default basis.
STACK = np.stack([hermitian(N, power_law(N), np.float32, seed) for seed in range(2)])
CONSTANT = jaxrsvd.open_matrix(STACK[0])
FORMS = {
    "sparse": lambda A: sparse.BCOO((A.ravel(), np.argwhere(STACK[0])), shape=A.shape),
    "closure": lambda A: jaxrsvd.LinearOperator(A.shape, lambda x: A @ x),
    "blocks": lambda A: jaxrsvd.LinearOperator(A.shape, None, matmat=lambda X: A @ X),
    "narrow": lambda A: A.astype(jnp.bfloat16),
    "with a constant": lambda A: (
        jaxrsvd.as_operator(A)
        + jaxrsvd.as_operator(scipy.sparse.eye_array(N, dtype=np.float32))
    ),
    "with a file": lambda A: CONSTANT + jaxrsvd.as_operator(A),
}
OTHERS = {
    "warm": lambda key, A, rank: jaxrsvd.eigh(
        key,
        A,
        rank,
        rtol=1e-3,
        start=jaxrsvd.Eigh(A[0, :rank], A[:, :rank]),
        full_output=True,
    ),
    "smallest": lambda key, A, rank: jaxrsvd.eigh(
        key, A, rank, which="smallest", finder=jaxrsvd.SubspaceIteration(shift=True)
    ),
    "givens": lambda key, A, rank: jaxrsvd.svd(
        key, A, rank, finder=jaxrsvd.PowerIteration(sketch=jaxrsvd.GivensSRFT())
    ),
    "sparse sign": lambda key, A, rank: jaxrsvd.svd(
        key, A, rank, finder=jaxrsvd.SubspaceIteration(sketch=jaxrsvd.SparseSign())
    ),
    "soft_threshold": lambda key, A, rank: jaxrsvd.nn.soft_threshold(key, A, rank, 0.1),
    "stream": lambda key, A, rank: (
        jaxrsvd.StreamingSketch.create(key, A.shape, rank, dtype=A.dtype)
        .add_rows(0, A)
        .svd()
    ),
    **{
        form: lambda key, A, rank, form=form: jaxrsvd.pca(key, FORMS[form](A), rank)
        for form in FORMS
    },
}


def on_each_device(function):
    mesh = make_mesh((2,), ("x",), axis_types=(jax.sharding.AxisType.Auto,))

    def local(stack):
        return jax.tree.map(lambda leaf: leaf[None], function(stack[0]))

    return jax.shard_map(local, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))


# Between them, these run every loop and every primitive.
QUICK = (
    "eigh",
    "cur",
    "adaptive_svd",
    "rtol",
    "givens",
    "sparse",
    "closure",
    "with a file",
)


@pytest.mark.parametrize("name", slow_except(DRIVERS | OTHERS, *QUICK))
@pytest.mark.sampled(3)
def test_a_driver_and_its_gradient_type_check_in_shard_map(name):
    def loss(A):
        return sum(x.sum() for x in floats((DRIVERS | OTHERS)[name](KEY, A, 3)))

    assert jax.eval_shape(on_each_device(jax.grad(loss)), STACK).shape == STACK.shape


@pytest.mark.slow
def test_each_device_gets_its_own_values_and_gradient():
    def values(A):
        return jaxrsvd.svd(KEY, A, 3).S

    assert_close(jax.jit(on_each_device(values))(STACK), 2 * [power_law(3)], 1e-5)
    gradient = jax.jit(jax.grad(lambda stack: on_each_device(values)(stack).sum()))
    U, _, Vh = np.linalg.svd(STACK)
    assert_close(gradient(STACK), U[..., :3] @ Vh[:, :3], 2e-3)


def test_the_key_alone_may_differ_between_devices():
    def values(_):
        key = jax.random.fold_in(KEY, jax.lax.axis_index("x"))
        return jaxrsvd.svd(key, STACK[0], 3).S

    assert_close(jax.jit(on_each_device(values))(STACK), 2 * [power_law(3)], 1e-5)


@pytest.mark.parametrize(
    "values", [power_law(30, 0.3), [3, 2, 1]], ids=["flat", "exact"]
)
@pytest.mark.sampled(1)
def test_a_driver_in_a_scan_differentiates_twice_in_reverse(values, curvature):
    A = hermitian(30, values)
    bend = (curvature(1e-7, A)[0] - curvature(-1e-7, A)[0]) / 2e-7
    assert_close(curvature(0.0, A)[1], bend, 1e-6)


@pytest.fixture(scope="module")
def curvature():
    D, weights = gaussian((2, 30, 30))

    def step(B, _):
        U, S, Vh = jaxrsvd.svd(KEY, B, 3, finder=jaxrsvd.BlockKrylov(1, 2))
        return B + U * S[None] @ Vh, None

    def loss(t, A):
        return (jax.lax.scan(step, A + t * D, length=2)[0] * weights).sum()

    return jax.jit(jax.value_and_grad(jax.grad(loss)))
