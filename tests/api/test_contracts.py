"""What holds for every driver: transforms, reproducibility, precision, errors."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrsvd
from tests.support import KEY, assert_close, floats, hermitian

# Between them, these run every kernel and every loop.
DRIVERS = {
    "svd": lambda key, A: jaxrsvd.svd(key, A, 3),
    "nystrom": lambda key, A: jaxrsvd.nystrom(
        key, A, 3, finder=jaxrsvd.SubspaceIteration(shift=True)
    ),
    "eigh": lambda key, A: jaxrsvd.eigh(key, A, 3, finder=jaxrsvd.BlockKrylov(1)),
    "qr": lambda key, A: jaxrsvd.qr(key, A, 3, finder=jaxrsvd.PowerIteration(0)),
    "cur": lambda key, A: jaxrsvd.cur(key, A, 3),
    "pca": lambda key, A: jaxrsvd.pca(key, A, 3, finder=jaxrsvd.PowerIteration(0)),
    "single_pass_eigh": lambda key, A: jaxrsvd.single_pass_eigh(key, A, 3),
    "rtol": lambda key, A: jaxrsvd.svd(key, A, 3, rtol=1e-5),
    "adaptive_svd": lambda key, A: jaxrsvd.adaptive_svd(
        key, A, max_rank=9, rtol=0.6, norm="frobenius"
    ),
}
each_driver = pytest.mark.parametrize("name", DRIVERS)
# Positive definite, so that every driver takes them.
STACK = np.stack(
    [hermitian(140, 0.8 ** np.arange(140), np.float32, s) for s in range(3)]
)
A = STACK[0]


@each_driver
@pytest.mark.slow(but=["svd"])
def test_a_batch_member_gets_its_own_result_whatever_the_others_hold(name):
    driver, stack = DRIVERS[name], STACK.copy()
    stack[1, 2, 2], stack[2, 5, 5] = np.nan, np.inf
    alone, together = floats(driver(KEY, A)), floats(driver(KEY, stack))
    for single, batch in zip(alone, together, strict=True):
        assert_close(batch[0], single, 2e-4)
        assert np.isnan(batch[1:]).all()


@each_driver
@pytest.mark.slow
def test_a_second_call_gives_the_same_bits_and_compiles_nothing(name):
    driver = DRIVERS[name]
    first, legacy_key = driver(KEY, A), jax.random.PRNGKey(0)
    with jax.no_tracing():
        second = driver(legacy_key, A)
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.mark.slow
def test_a_tolerance_of_another_type_compiles_nothing():
    jaxrsvd.svd(KEY, A, 3, rtol=1e-4)
    with jax.no_tracing():
        results = [jaxrsvd.svd(KEY, A, 3, rtol=rtol) for rtol in (0, np.float32(1e-5))]
    assert_close([result.S for result in results], 2 * [0.8 ** np.arange(3)], 1e-5)


@pytest.mark.slow
def test_keys_and_operators_map_under_vmap_and_scan():
    keys = jax.random.split(KEY, 3)

    def values(key, B):
        return jaxrsvd.svd(key, jaxrsvd.LinearOperator(B.shape, lambda x: B @ x), 3).S

    expected = np.tile(0.8 ** np.arange(3), (3, 1))
    assert_close(jax.vmap(values)(keys, STACK), expected, 1e-5)
    assert_close(jax.lax.map(lambda pair: values(*pair), (keys, STACK)), expected, 1e-5)


@pytest.mark.slow
def test_no_step_makes_a_nan_from_healthy_input():
    with jax.debug_nans(True), jax.disable_jit():
        for entry in (0, 1):
            B = jnp.full((12, 8), entry, jnp.float32)
            gradient = jax.grad(lambda B: jaxrsvd.svd(KEY, B, 2).S.sum())(B)
            assert np.isfinite(gradient).all()


@pytest.mark.parametrize("rank", [5, 0, -1, 2.0, True, None])
def test_a_bad_rank_is_named_with_its_limit(rank):
    with pytest.raises(
        (TypeError, ValueError), match=r"`rank`.*between 1 and 4"
    ) as error:
        jaxrsvd.svd(KEY, np.ones((9, 4)), rank)
    assert str(rank) in str(error.value)


def test_a_traced_rank_is_told_to_be_static():
    with pytest.raises(TypeError, match="static_argnames"):
        jax.jit(jaxrsvd.svd)(KEY, A, 2)


@pytest.mark.parametrize("arguments", [(A, KEY, 5), (0, A, 5), (A, 5)])
def test_a_misplaced_key_is_shown_the_right_call(arguments):
    with pytest.raises(TypeError, match=r"comes first: `svd\(key, A, rank\)"):
        jaxrsvd.svd(*arguments)


def test_a_keyword_is_shown_as_one_with_the_other_options():
    with pytest.raises(TypeError, match=r"max_rank=\.\.\.\)`, with the options `rtol`"):
        jaxrsvd.adaptive_svd(KEY, A, 20)


@pytest.mark.slow
def test_several_keys_are_sent_to_vmap():
    with pytest.raises(ValueError, match="vmap"):
        jaxrsvd.svd(jax.random.split(KEY), A, 2)


@pytest.mark.slow
def test_no_tracer_leaks_and_no_global_state_is_touched():
    script = """
import random, signal, sys, jax, numpy as np
def state():
    generators = random.getstate(), np.random.get_state()[1].tolist()
    return dict(jax.config.values), generators, np.geterr(), signal.getsignal(signal.SIGINT)
before = state()
import jaxrsvd
S = jaxrsvd.svd(jax.random.key(0), np.vander(np.linspace(0, 1, 99)), 3).S
closure = lambda A: jaxrsvd.LinearOperator(A.shape, A.dot)
loss = lambda A: jaxrsvd.svd(jax.random.key(0), closure(A), 2).S.sum()
if sys.argv[1] == "leaks":  # In a small process, since it collects garbage at each step.
    with jax.checking_leaks():
        jax.eval_shape(jax.grad(loss), np.eye(70, dtype="f4"))
after = state()
assert before[0].items() <= after[0].items() and before[1:] == after[1:]
assert "optax" not in sys.modules
print(np.asarray(S).tobytes().hex())
"""
    runs = [
        subprocess.check_output([sys.executable, "-c", script, mode])
        for mode in ("leaks", "plain")
    ]
    assert runs[0] == runs[1], "Two fresh processes must give the same bits."
