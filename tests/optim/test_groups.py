"""Weights of one shape are one batch, and get what each would get alone."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend.core import jaxprs_in_params
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

from jaxrsvd.optim import average_low_rank, project_low_rank
from jaxrsvd.optim._groups import groups
from tests.optim.test_optim import STACK, Exact, steps
from tests.support import KEY, assert_close, gaussian, make_mesh, retuned

SHAPE = (12, 20)
AVERAGE = average_low_rank("data", key=KEY, rank=2)


def projected(**options):
    options = {"key": KEY, "rank": 2, "update_every": 2} | options
    return project_low_rank(optax.sgd(1.0, 0.9), **options)


def equations(program):
    """Yield every equation, and those of a function once for each call."""
    for equation in program.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def assert_trees_close(actual, expected):
    def check(X, Y):
        assert X.dtype == Y.dtype
        np.testing.assert_array_equal(np.isnan(X), np.isnan(Y))
        assert_close(np.nan_to_num(X * 1.0), np.nan_to_num(Y * 1.0), 1e-10)

    jax.tree.map(check, *jax.device_get((actual, expected)))


def test_a_group_has_one_refresh_and_stacks_its_gradients_only_there():
    def trace(count):
        G, optimizer = [jnp.ones(SHAPE)] * count, projected()
        return jax.make_jaxpr(optimizer.update)(G, optimizer.init(G)).jaxpr

    def count_loops(program):
        return sum(
            eqn.primitive.name in ("scan", "while") for eqn in equations(program)
        )

    def count_stacks(eqns):
        return sum(out.aval.shape == (5, *SHAPE) for eqn in eqns for out in eqn.outvars)

    program = trace(5)
    assert count_loops(program) == count_loops(trace(2)) > 0
    assert count_stacks(equations(program)) > 0 == count_stacks(program.eqns)


@pytest.mark.parametrize("finder", [None, Exact()], ids=["default", "finder"])
@pytest.mark.parametrize("shape", [SHAPE, (2, *SHAPE[::-1])])
@pytest.mark.slow(but=["12x20-default"])
def test_each_weight_of_a_group_is_projected_as_if_alone(finder, shape):
    gradients = gaussian((4, 4, *shape))  # By step and weight.
    gradients[:, 0] *= 1e-30
    gradients[0, 1] = 0
    gradients[2, 2, 0, 0] = np.nan
    optimizer = projected(finder=finder, axes=STACK)
    optimizer = optimizer._replace(update=jax.jit(optimizer.update))
    together = steps(optimizer, [list(step) for step in gradients])
    for i in range(4):
        alone = steps(optimizer, list(gradients[:, i]))
        for (updates, state), (update, own) in zip(together, alone, strict=True):
            trace, own_trace = (optax.tree.get(s, "trace") for s in (state, own))
            assert_trees_close(
                (updates[i], state.bases[i], state.overdue[i], trace[i]),
                (update, own.bases, own.overdue, own_trace),
            )


@pytest.mark.slow
def test_weights_of_one_shape_keep_their_own_rank_type_and_axes():
    G = gaussian((12, 12, 3))
    params = {"a": G, "b": 2 * G, "rank": G, "axes": G, "type": G.astype(complex)}
    optimizer = projected(
        finder=Exact(),
        rank=lambda path, _: 3 if path == "rank" else 2,
        axes=lambda path, _: (1,) if path == "axes" else (0,),
    )
    updates, _ = jax.jit(optimizer.update)(params, optimizer.init(params))
    for name, W in params.items():
        matrix, update = (
            X.swapaxes(0, int(name == "axes")).reshape(12, -1)
            for X in (W, updates[name])
        )
        U = np.linalg.svd(matrix)[0][:, : 3 if name == "rank" else 2]
        assert update.dtype == W.dtype
        assert_close(update, -U @ U.conj().T @ matrix, 1e-10)


def test_large_groups_split_evenly_and_large_weights_stay_alone():
    def lengths(count, size):
        arrays = dict.fromkeys(range(count), (np.zeros(size),))
        with retuned(block=16):
            found = list(groups(arrays))
        assert [name for group in found for name in group] == list(arrays)
        return list(map(len, found))

    assert lengths(32, 4) == [32]
    assert lengths(48, 4) == [24, 24]
    assert lengths(3, 5) == [1, 1, 1]


def two_averages(gradients):
    _, state = AVERAGE.update(gradients, AVERAGE.init(gradients))
    means, state = AVERAGE.update(gradients, state)
    return means, state.factors, state.errors


@pytest.mark.slow
def test_each_weight_of_a_group_is_averaged_as_if_alone():
    gradients = gaussian((3, 4, *SHAPE))  # By weight and device.
    gradients[1, 0, 0, 0] = np.nan
    run = jax.jit(jax.vmap(two_averages, axis_name="data"))
    together = run(list(gradients))
    for i, G in enumerate(gradients):
        assert_trees_close(tuple(part[i] for part in together), run(G))


def test_a_group_takes_one_collective_for_each_product():
    def step(gradients):
        own = [G[0] for G in gradients]
        return AVERAGE.update(own, AVERAGE.init(own))[0]

    mesh = make_mesh((4,), ("data",), (AxisType.Auto,))
    run = jax.shard_map(step, mesh=mesh, in_specs=P("data"), out_specs=P())
    text = jax.jit(run).lower([jnp.ones((4, *SHAPE))] * 5).as_text()
    sent = re.findall(r"all_reduce.*?-> tensor<(\w+)>", text, re.DOTALL)
    assert sent == ["5x12x2xf64", "5x20x2xf64"]


@pytest.mark.slow
def test_a_group_keeps_its_sharding_on_an_explicit_mesh():
    G, optimizer = list(gaussian((4, *SHAPE))), projected()
    specs = [P("x"), P("x"), P(None, "x"), P(None, "x")]
    expected, _ = jax.jit(optimizer.update)(G, optimizer.init(G))
    with jax.set_mesh(make_mesh((4,), ("x",), (AxisType.Explicit,))):
        G = jax.device_put(G, specs)
        state = optimizer.init(G)
        result = jax.jit(optimizer.update)(G, state)
    assert jax.tree.map(jax.typeof, result) == jax.tree.map(jax.typeof, (G, state))
    assert_trees_close(result[0], expected)


@pytest.mark.slow
def test_a_group_that_is_sharded_along_a_model_axis_has_the_same_average():
    gradients = list(gaussian((4, 2, *SHAPE)))
    run = jax.jit(jax.vmap(two_averages, axis_name="data"))
    expected = run(gradients)
    with jax.set_mesh(make_mesh((4,), ("x",), (AxisType.Auto,))):
        specs = [P(None, "x"), P(None, "x"), P(None, None, "x"), P(None, None, "x")]
        assert_trees_close(run(jax.device_put(gradients, specs)), expected)
