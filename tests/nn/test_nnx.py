"""The usual training loop of Flax NNX, and the paths of its weights."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

from jaxrsvd import nn
from jaxrsvd.optim import project_low_rank
from tests.support import KEY, assert_close, gaussian

X = gaussian((8, 16), np.float32)


class Model(nnx.Module):
    def __init__(self):
        rngs = nnx.Rngs(0)
        self.query = nnx.Linear(16, 16, rngs=rngs)
        self.value = nnx.LinearGeneral(16, (2, 8), rngs=rngs)

    def __call__(self, x):
        return self.value(jnp.tanh(self.query(x)))


def loss(model):
    return jnp.mean((model(X) - 1) ** 2)


@pytest.mark.parametrize("kind", ["compressed", "adapted", "projected"])
@pytest.mark.slow
def test_the_optimizer_of_nnx_takes_the_steps_of_optax(kind, jax_defaults):
    trained, tx, objective = Model(), optax.adam(0.01), nn.factored(loss)
    if kind == "compressed":
        trained, _ = nn.compress(KEY, trained, rank=3)
    elif kind == "adapted":
        trained, frozen = nn.init_adapters(KEY, trained, 2)

        def objective(adapters):
            return nn.factored(loss)(nn.attach_adapters(adapters, frozen))
    else:
        tx = project_low_rank(
            tx,
            key=KEY,
            rank=2,
            update_every=9,
            where=lambda path, _: path == "query/kernel",
        )

    @jax.jit
    def plain_step(params, state):
        updates, state = tx.update(jax.grad(objective)(params), state)
        return optax.apply_updates(params, updates), state

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.value_and_grad(objective)(model)[1])

    expected, state = nnx.clone(trained), tx.init(trained)
    optimizer, before = nnx.Optimizer(trained, tx, wrt=nnx.Param), objective(trained)
    for _ in range(3):
        expected, state = plain_step(expected, state)
        step(trained, optimizer)
    assert objective(trained) < before
    for pair in zip(*map(jax.tree.leaves, (trained, expected)), strict=True):
        assert_close(*pair, 1e-5)


@pytest.mark.parametrize(
    "where",
    [
        lambda path, _: path.endswith("value/kernel"),
        lambda path, _: "value" in path and "kernel" in path,
        lambda path, _: path == "value/kernel",
        lambda path, _: re.fullmatch("v.*/kernel", path),
    ],
)
def test_a_pattern_leaves_out_the_box_and_a_description_may_have_it(where):
    options = {"start": "zero", "where": where, "axes": (0,)}
    adapters, _ = nn.init_adapters(KEY, Model(), 2, **options)
    text = nn.describe(adapters)
    assert re.findall(r'"(\w+/[\w/]+)"', text) == ["value/kernel/value"]
    for description in (text, text.replace("kernel/value", "kernel")):
        assert nn.describe(nn.template(Model(), description)) == text


def test_a_pattern_is_asked_once_with_plain_strings():
    asked = []
    with pytest.warns(UserWarning, match="No weight was chosen"):
        nn.compress(KEY, Model(), rank=2, where=lambda path, _: asked.append(path))
    assert asked == ["query/kernel", "value/bias", "value/kernel"]
    assert {type(path) for path in asked} == {str}


@pytest.mark.slow
def test_reports_and_calibrations_leave_out_the_box():
    calibration = nn.calibrate(lambda model, x: model(x), Model(), [X])
    assert list(calibration) == ["query/kernel", "value/kernel"]
    stored = {f"{path}/value": entry for path, entry in calibration.items()}
    _, report = nn.compress(KEY, Model(), rank=2, calibration=stored)
    assert [entry.path for entry in report.weights if entry.rank] == list(calibration)
    with pytest.warns(UserWarning, match="No weight was chosen.*query/kernel"):
        nn.compress(KEY, Model(), rank=2, where=lambda *_: False)


def test_adapters_attach_to_a_model_in_either_mode():
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(16, 8, rngs=rngs), nnx.Dropout(0.5, rngs=rngs))
    adapters, frozen = nn.init_adapters(KEY, model, 2, start="zero")
    frozen.eval()
    assert_close(nn.merge_adapters(adapters, frozen)(X), model.layers[0](X), 1e-6)


UNTOUCHED = """
import sys
import jax, jaxrsvd.nn
assert "flax.nnx" not in sys.modules
from flax import nnx
before = dict(vars(nnx.OptVariable))
W = jaxrsvd.LowRank(jax.numpy.ones((2, 1)), jax.numpy.ones((1, 2)))
jaxrsvd.nn.factored(lambda *_: 0)(nnx.Param(W.left), W)
assert vars(nnx.OptVariable) == before
jaxrsvd.nn.factored(lambda _: 0)(nnx.Param(W))
assert vars(nnx.OptVariable) != before
"""


@pytest.mark.slow
def test_nnx_is_neither_imported_nor_changed_until_a_variable_holds_an_operator():
    run = subprocess.run([sys.executable, "-c", UNTOUCHED], capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
