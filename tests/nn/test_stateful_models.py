"""Compress, train and save a model with BatchNorm and Dropout, in each framework."""

import functools
import pathlib

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
import orbax.checkpoint as ocp
import pytest
from flax import linen, nnx, serialization

from jaxrsvd import nn


@pytest.fixture
def data(jax_defaults, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    key = jax.random.key(0)
    batches = jax.random.normal(key, (3, 8, 5, 16))
    return key, batches, batches[0], optax.adam(1e-2)


@pytest.mark.slow
def test_linen_trains_and_saves_with_its_statistics(data):
    key, batches, x, optimizer = data

    class Block(linen.Module):
        @linen.compact
        def __call__(self, x, train=False):
            x = linen.BatchNorm(not train)(linen.MultiHeadDotProductAttention(2)(x))
            return linen.Dense(16)(linen.Dropout(0.1, deterministic=not train)(x))

    model = Block()
    variables = jax.jit(model.init)(key, x)
    params, stats = variables["params"], variables["batch_stats"]

    def predict(params, x):
        return model.apply({"params": params, "batch_stats": stats}, x)

    calibration = nn.calibrate(predict, params, batches)
    small, _ = nn.compress(key, params, fraction=0.5, calibration=calibration)
    assert jax.jit(nn.factored(predict))(small, x).shape == x.shape

    @jax.jit
    def step(small, stats, state, key):
        def loss(params):
            variables = {"params": params, "batch_stats": stats}
            y, new = model.apply(variables, x, True, rngs=key, mutable="batch_stats")
            return jnp.mean(y**2), new["batch_stats"]

        gradient, stats = jax.grad(nn.factored(loss), has_aux=True)(small)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(small, updates), stats, state

    small, new_stats, _ = step(small, stats, optimizer.init(small), key)
    assert new_stats["BatchNorm_0"]["mean"].any()

    pathlib.Path("small.json").write_text(nn.describe(small))
    pathlib.Path("small.flax").write_bytes(serialization.to_bytes((small, new_stats)))

    # In another process:
    shapes = jax.eval_shape(model.init, key, x)
    target = nn.template(shapes["params"], pathlib.Path("small.json").read_text())
    saved = pathlib.Path("small.flax").read_bytes()
    restored, stats = serialization.from_bytes((target, shapes["batch_stats"]), saved)
    assert jax.tree.all(jax.tree.map(jnp.array_equal, restored, small))


@pytest.mark.slow
def test_nnx_adapts_and_saves_with_its_statistics(data):
    key, batches, x, optimizer = data

    def build():
        rngs = nnx.Rngs(0)
        return nnx.Sequential(
            nnx.Linear(16, 16, rngs=rngs),
            nnx.BatchNorm(16, rngs=rngs),
            nnx.Dropout(0.1, rngs=rngs),
            nnx.Linear(16, 16, rngs=rngs),
        )

    graph, params, rest = nnx.split(build(), nnx.Param, ...)

    def apply(params, x, rest, train=False):
        model = nnx.merge(graph, params, rest, copy=True)
        model.train() if train else model.eval()
        return model(x), nnx.state(model, nnx.Not(nnx.Param))

    calibration = nn.calibrate(functools.partial(apply, rest=rest), params, batches)
    small, _ = nn.compress(key, params, fraction=0.5, calibration=calibration)
    assert jax.jit(nn.factored(apply))(small, x, rest)[0].shape == x.shape
    adapters, frozen = nn.init_adapters(
        key, small, 2, start="zero", calibration=calibration
    )

    @jax.jit
    def step(adapters, frozen, rest, state):
        def loss(adapters):
            params = nn.attach_adapters(adapters, frozen)
            y, new = nn.factored(apply)(params, x, rest, train=True)
            return jnp.mean(y**2), new

        gradient, rest = jax.grad(loss, has_aux=True)(adapters)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(adapters, updates), rest, state

    adapters, rest, _ = step(adapters, frozen, rest, optimizer.init(adapters))
    assert rest["layers"][1]["mean"][...].any()  # The statistics have moved,
    assert rest["layers"][2]["rngs"]["count"][...] > 0  # and the next mask will differ.

    tuned, folder = (
        nn.merge_adapters(adapters, frozen),
        pathlib.Path("tuned").absolute(),
    )
    pathlib.Path("tuned.json").write_text(nn.describe(tuned))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder, {"params": tuned, "rest": rest})

    # In another process:
    graph, shapes, rest = nnx.split(nnx.eval_shape(build), nnx.Param, ...)
    target = nn.template(shapes, pathlib.Path("tuned.json").read_text())
    restored = ocp.StandardCheckpointer().restore(
        folder, {"params": target, "rest": rest}
    )
    assert jax.tree.all(jax.tree.map(jnp.array_equal, restored["params"], tuned))


@pytest.mark.slow
def test_equinox_trains_and_saves_with_its_statistics(data):
    key, batches, x, optimizer = data

    class Net(eqx.Module):
        convolution: eqx.nn.Conv1d
        norm: eqx.nn.BatchNorm
        dropout: eqx.nn.Dropout

        def __init__(self, key):
            self.convolution = eqx.nn.Conv1d(5, 16, 3, key=key)
            self.norm = eqx.nn.BatchNorm(16, "batch", mode="batch")
            self.dropout = eqx.nn.Dropout(0.1)

        def __call__(self, x, stats, key):
            x, stats = self.norm(self.convolution(x), stats)
            return self.dropout(x, key=key), stats

    def apply(model, x, stats, key):
        mapped = jax.vmap(model, (0, None, 0), (0, None), axis_name="batch")
        return mapped(x, stats, jax.random.split(key, len(x)))

    model, stats = eqx.nn.make_with_state(Net)(key)
    calibration = nn.calibrate(
        lambda model, x: apply(model, x, stats, key), model, batches
    )
    small, _ = nn.compress(key, model, fraction=0.5, calibration=calibration)

    @eqx.filter_jit
    def step(small, stats, state, key):
        def loss(model):
            y, new = nn.factored(apply)(model, x, stats, key)
            return jnp.mean(y**2), new

        gradient, stats = eqx.filter_grad(loss, has_aux=True)(small)
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(small, updates), stats, state

    state = optimizer.init(eqx.filter(small, eqx.is_inexact_array))
    small, stats, _ = step(small, stats, state, key)

    pathlib.Path("small.json").write_text(nn.describe(small))
    eqx.tree_serialise_leaves("small.eqx", (small, stats))

    # In another process:
    model, blank = eqx.nn.make_with_state(Net)(key)
    target = nn.template(model, pathlib.Path("small.json").read_text())
    assert eqx.tree_equal(
        eqx.tree_deserialise_leaves("small.eqx", (target, blank)), (small, stats)
    )
