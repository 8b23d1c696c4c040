import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.tree_util import Partial

import jaxrsvd
from jaxrsvd import LinearOperator
from tests.support import KEY, assert_close, gaussian

BUILDERS = {
    "matvec": lambda B: LinearOperator(B.shape, lambda x: B @ x),
    "jitted": lambda B: LinearOperator(B.shape, jax.jit(lambda x: B @ x)),
    "matmat": lambda B: LinearOperator(B.shape, None, matmat=lambda X: B @ X),
    "partial": lambda B: LinearOperator(B.shape, Partial(jnp.matmul, B)),
    "partial matmat": lambda B: LinearOperator(
        B.shape, None, matmat=Partial(jnp.matmul, B)
    ),
}


@pytest.mark.parametrize("kind", BUILDERS)
def test_captured_arrays_are_leaves_and_stay_out_of_the_program(kind):
    B, X = jnp.asarray(gaussian((1000, 1000))), gaussian((1000, 2))
    operator = BUILDERS[kind](B)
    assert len(jax.jit(lambda op: op.H @ X[:, :1]).lower(operator).as_text()) < 30_000
    doubled = jax.tree.map(lambda leaf: 2 * leaf, operator)
    assert_close(doubled @ X, 2 * B @ X, 1e-13)


@pytest.mark.parametrize("kind", BUILDERS)
def test_gradients_reach_captured_arrays_and_no_tracer_leaks(kind):
    B, Y = gaussian((4, 3)), gaussian((4, 2), seed=1)
    apply = jax.jit(lambda op: (op.H @ Y).sum())
    with jax.checking_leaks():
        gradient = jax.grad(lambda B: apply(BUILDERS[kind](B)))(B)
    assert_close(gradient, np.outer(Y.sum(axis=1), np.ones(3)), 1e-14)


def test_captured_integers_are_leaves_too():
    order = np.array([2, 0, 1])
    operator = LinearOperator((3, 3), lambda x: x[order])
    assert any(np.array_equal(leaf, order) for leaf in jax.tree.leaves(operator))
    assert_close(operator.H.to_dense(), np.eye(3)[order].T, 0)


@pytest.mark.parametrize("kind", ["partial", "partial matmat"])
def test_a_rebuilt_partial_has_the_same_structure(kind):
    first, second = (BUILDERS[kind](jnp.full((3, 2), c)) for c in (1.0, 2.0))
    assert jax.tree.structure(first) == jax.tree.structure(second)


def test_a_function_reused_after_its_array_changed_sees_the_new_array():
    def matvec(x):
        return B @ x

    for value in (1.0, 2.0):
        B = jnp.full((3, 2), value)
        assert_close(LinearOperator((3, 2), matvec).to_dense(), B, 0)


def test_the_adjoint_of_a_scan_is_derived():
    def running_sum(x):
        return lax.scan(lambda s, v: (s + v, s + v), jnp.zeros_like(x[0]), x)[1]

    S = jaxrsvd.svd(KEY, LinearOperator((4, 4), running_sum), 4).S
    assert_close(S, np.linalg.svd(np.tri(4)).S, 1e-13)


def test_an_adjoint_that_cannot_be_derived_asks_for_rmatvec():
    def matvec(x):
        return lax.while_loop(
            lambda s: s[0] < 3, lambda s: (s[0] + 1, 2 * s[1]), (0, x)
        )[1]

    with pytest.raises(TypeError, match="Pass `rmatvec`"):
        jaxrsvd.svd(KEY, LinearOperator((4, 4), matvec), 1)
    operator = LinearOperator((4, 4), matvec, hermitian=True)
    assert_close(operator.H.to_dense(), 8 * np.eye(4), 0)


def test_type_is_inferred_from_the_function():
    assert LinearOperator((4, 4), jnp.fft.fft).dtype == np.complex128
    weights = jnp.ones(4, jnp.float32)
    assert LinearOperator((4, 4), lambda x: lax.mul(weights, x)).dtype == np.float32


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"shape \(5,\).*returned shape \(4,\)"):
        LinearOperator((5, 4), lambda x: x)
    with pytest.raises(ValueError, match=r"`rmatvec` must map"):
        LinearOperator((3, 4), lambda x: x[:3], lambda y: y)
    with pytest.raises(ValueError, match="square"):
        LinearOperator((3, 4), lambda x: x[:3], hermitian=True)
    with pytest.raises(TypeError, match="`shape` must be a pair"):
        LinearOperator(lambda x: x, (4, 4))
    with pytest.raises(TypeError, match="complex `dtype`"):
        LinearOperator((4, 4), jnp.fft.fft, dtype=float) @ np.ones(4)
