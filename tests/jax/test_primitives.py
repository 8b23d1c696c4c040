"""The library's own primitives, whose rules rest on interfaces that JAX may change."""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import jaxrsvd
from jaxrsvd._jax.rules import opaque, with_jvp
from jaxrsvd._jax.skipping import if_needed
from tests.support import KEY, assert_close, with_spectrum

X = np.arange(1.0, 7).reshape(2, 3)


def _as_if_cube(primals, tangents):
    return blunt(*primals), (3 * primals[0] ** 2 * tangents[0], tangents[1])


@with_jvp(_as_if_cube)
def blunt(x, y):
    """Its rule is not its derivative, so a result shows which of them ran."""
    return x, y


@contextlib.contextmanager
def coming_defaults():
    """Turn on those of JAX's next ways to differentiate that this version has."""
    flags = {
        "jax_custom_jvp3",
        "jax_custom_vjp3",
        "jax_remat3",
    } & jax.config.values.keys()
    before = {flag: jax.config.values[flag] for flag in flags}
    try:
        for flag in flags:
            jax.config.update(flag, True)
        yield
    finally:
        for flag, value in before.items():
            jax.config.update(flag, value)


def test_a_rule_holds_to_second_order_under_vmap_and_scan():
    def first(x):
        return blunt(x, 1.0)[0]

    for mapped in (jax.vmap(first, 1, 1), lambda X: jax.lax.map(first, X)):
        gradient = jax.grad(lambda X, mapped=mapped: mapped(X).sum())
        assert_close(gradient(X), 3 * X**2, 1e-15)
        assert_close(jax.grad(lambda X, g=gradient: g(X).sum())(X), 6 * X, 1e-15)


def test_a_batch_may_share_an_argument_that_is_differentiated():
    def total(y):
        return sum(part.sum() for part in jax.vmap(blunt, (0, None))(X, y))

    assert jax.grad(total)(1.0) == len(X)


def test_the_portable_variant_is_traced_only_for_another_device():
    traced = []

    def portable(x):
        traced.append(x.shape)
        return jnp.sin(x)

    function = jax.jit(jax.vmap(opaque(portable, cpu=jnp.cos)))
    text = function.trace(X).lower(lowering_platforms=("cpu",)).as_text()
    assert "cosine" in text and not traced
    text = function.trace(X).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.sine" in text and "cosine" not in text


def test_skipped_work_is_skipped_in_reverse_too():
    for needed in (True, False):

        def linear(X, needed=needed):
            return if_needed(jnp.bool_(needed), lambda: 2 * X)

        assert_close(jax.linear_transpose(linear, X)(X)[0] + X, (1 + 2 * needed) * X, 0)


def test_a_traced_value_in_a_finder_is_used_but_never_taken_for_a_constant():
    def values(Q):
        @dataclasses.dataclass(frozen=True)
        class Given(jaxrsvd.Finder):
            def basis(self, key, A, rank):
                return Q

        return jaxrsvd.svd(KEY, np.diag([3.0, 2, 1]), 1, finder=Given()).S[0]

    assert_close(jax.jit(values)(np.eye(3)[:, 1:]), 2, 1e-15)
    with pytest.raises(TypeError, match="being differentiated"):
        jax.grad(values)(np.eye(3)[:, 1:])


@pytest.mark.parametrize("form", ["sparse", "kernel", "dense"])
@pytest.mark.slow
def test_values_and_gradients_come_out_under_the_coming_defaults(form):
    A = with_spectrum((90, 80), [3, 2, 1], np.float32)
    indices = np.argwhere(np.ones(A.shape)).astype(np.int32)
    build = {
        "dense": lambda A: A,
        "sparse": lambda A: sparse.BCOO((A.ravel(), indices), shape=A.shape),
        "kernel": lambda A: jaxrsvd.kernel_operator(jnp.dot, A, np.eye(80, dtype="f4")),
    }[form]

    def loss(A):
        return (jaxrsvd.svd(KEY, build(A), 3).S ** 2).sum() / 2

    with coming_defaults():
        value, gradient = jax.jit(jax.value_and_grad(jax.checkpoint(loss)))(A)
        assert_close([value, loss(A)], [7, 7], 1e-5)
    assert_close(gradient, A, 1e-4)
