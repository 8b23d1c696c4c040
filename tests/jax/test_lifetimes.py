"""No cache keeps a user's function, object or array alive, and none is missed either."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from jax.tree_util import Partial

import jaxrsvd
from jaxrsvd import LinearOperator
from tests.support import KEY, assert_close, gaussian

SHAPE = (37, 11)  # No other test makes such an array.
W = jnp.ones(11)


class Data:
    def __init__(self, B):
        self.B = B

    def multiply(self, X):
        return self.B @ X


OPERATORS = {
    "hessian": lambda B: jaxrsvd.hessian_operator(lambda w: jnp.sum((B @ w) ** 2), W),
    "jacobian": lambda B: jaxrsvd.jacobian_operator(lambda w: jnp.tanh(B @ w), W),
    "matvec": lambda B: LinearOperator(SHAPE, lambda x: B @ x),
    "matmat": lambda B: LinearOperator(SHAPE, None, matmat=lambda X: B @ X),
    "partial": lambda B: LinearOperator(SHAPE, None, matmat=Partial(lambda X: B @ X)),
    "method": lambda B: LinearOperator(SHAPE, None, matmat=Partial(Data(B).multiply)),
    "functools": lambda B: LinearOperator(
        SHAPE, Partial(functools.partial(jnp.matmul, B))
    ),
    "inner jit": lambda B: LinearOperator(SHAPE, lambda x: jax.jit(B.__matmul__)(x)),
}
HOSTS = {
    "scipy": scipy.sparse.linalg.aslinearoperator,
    "sliceable": jaxrsvd.open_matrix,
}


def use(operator):
    return jaxrsvd.bound_error(
        KEY, operator, jaxrsvd.as_operator(operator) / 2, iterations=0
    ).bound


USES = {
    "plain": lambda make, B: use(make(B)),
    "jit": lambda make, B: jax.jit(lambda: use(make(B)))(),
    "grad": lambda make, B: jax.grad(
        lambda x: jaxrsvd.nn.apply_dense({"kernel": make(B).H}, x).sum()
    )(W),
}


def collect():
    for _ in range(3):  # Each round frees a cache, and that what the next one finds.
        gc.collect()


@pytest.mark.parametrize(
    ("name", "context"),
    [(name, "plain") for name in OPERATORS]
    + [
        (name, context) for name in ("hessian", "matmat") for context in ("jit", "grad")
    ],
)
@pytest.mark.slow
def test_a_dropped_operator_frees_the_arrays_that_its_function_captured(name, context):
    assert np.isfinite(
        USES[context](OPERATORS[name], jnp.asarray(gaussian(SHAPE)))
    ).all()
    collect()
    assert SHAPE not in [array.shape for array in jax.live_arrays()]


@pytest.mark.parametrize("name", HOSTS)
@pytest.mark.slow(but=["sliceable"])
def test_a_dropped_host_operator_is_freed(name):
    B = gaussian(SHAPE)
    alive = weakref.ref(B)
    use(HOSTS[name](B))
    assert_close(jaxrsvd.as_operator(HOSTS[name](B)) @ W, B @ W, 1e-14)
    del B
    collect()
    assert alive() is None


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize("name", ["scipy", "matmat"])
@pytest.mark.slow
def test_an_operator_made_inside_a_function_lasts_for_its_backward_pass(
    name, transform
):
    def product(x):
        kernel = jaxrsvd.as_operator((OPERATORS | HOSTS)[name](gaussian(SHAPE)))
        return jaxrsvd.nn.apply_dense({"kernel": kernel.H}, x)

    _, pull_back = jax.vjp(transform(product), W)
    collect()
    assert_close(pull_back(jnp.ones(37))[0], gaussian(SHAPE).sum(axis=0), 1e-14)


@pytest.mark.slow
def test_living_functions_and_objects_keep_their_programs():
    B, traces = gaussian(SHAPE), []
    host = scipy.sparse.linalg.aslinearoperator(B)

    def multiply(B, X):
        traces.append(X.shape)
        return B @ X

    def run(factor):
        return use(LinearOperator(SHAPE, None, matmat=Partial(multiply, factor * B)))

    first, count, on_host = run(1), len(traces), use(host)
    collect()
    assert_close(run(2), 2 * first, 1e-14)
    assert len(traces) == count
    with jax.no_tracing():
        again = use(host)
    assert again == on_host
