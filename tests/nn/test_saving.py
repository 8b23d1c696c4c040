"""A checkpoint restores from a description, with no call of `compress`."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxrsvd import LowRank, nn, optim
from tests.nn.test_factored import weight
from tests.support import KEY, make_mesh

SMALL = {
    "a": weight(),
    "b": np.ones(3, np.float32),
    "k": weight((4, 2, 6, 5), ((2,), (0, 3))),
}
DENSE = jax.eval_shape(nn.decompress, SMALL)

RESTORE = """
import pathlib, pickle, sys
import orbax.checkpoint as ocp
from flax import serialization
from jaxrsvd import nn

folder = pathlib.Path(sys.argv[1])
dense, trees = pickle.loads((folder / "dense").read_bytes()), []
for name in ("small", "adapters"):
    target = nn.template(dense, (folder / f"{name}.json").read_text())
    trees.append(ocp.StandardCheckpointer().restore(folder / name, target))
    trees.append(serialization.from_bytes(target, (folder / f"{name}.flax").read_bytes()))
(folder / "restored").write_bytes(pickle.dumps(trees))
"""


def assert_same(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    jax.tree.map(np.testing.assert_array_equal, actual, expected)


@pytest.mark.slow
def test_orbax_and_flax_restore_in_a_fresh_process(tmp_path):
    adapters, _ = nn.init_adapters(KEY, SMALL, 2, start="zero")
    (tmp_path / "dense").write_bytes(pickle.dumps(DENSE))
    for name, tree in (("small", SMALL), ("adapters", adapters)):
        (tmp_path / f"{name}.json").write_text(nn.describe(tree))
        (tmp_path / f"{name}.flax").write_bytes(serialization.to_bytes(tree))
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(tmp_path / name, tree)
    subprocess.run([sys.executable, "-c", RESTORE, tmp_path], check=True)
    restored = pickle.loads((tmp_path / "restored").read_bytes())
    assert_same(restored, [SMALL, SMALL, adapters, adapters])


def test_a_template_of_arrays_holds_zeros():
    target = nn.template(nn.decompress(SMALL), nn.describe(SMALL))
    assert_same(target["k"], jax.tree.map(np.zeros_like, SMALL["k"]))


OPTIMIZERS = {
    "adafactor": optax.adafactor(0.1, min_dim_size_to_factor=2),
    "muon": optax.contrib.muon(0.1),
    "masked": optax.masked(
        optax.adam(0.1), lambda tree: jax.tree.map(lambda X: len(X) > 3, tree)
    ),
    "novograd": optax.novograd(0.1),
    "sm3": optax.sm3(0.1),
    "projected": optim.project_low_rank(
        optax.adam(0.1), key=KEY, rank=2, update_every=2
    ),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_flax_restores_the_state_of_any_optimizer(name, jax_defaults):
    target, random = (
        jax.eval_shape(OPTIMIZERS[name].init, SMALL),
        np.random.default_rng(0),
    )
    state = jax.tree.map(
        lambda X: random.integers(9, size=X.shape).astype(X.dtype), target
    )
    assert_same(serialization.from_bytes(target, serialization.to_bytes(state)), state)
    assert "LowRank" in repr(state)


def test_flax_restores_factors_of_another_rank():
    target = LowRank(np.zeros((12, 1)), np.zeros((1, 20)))
    restored = serialization.from_bytes(target, serialization.to_bytes(SMALL["a"]))
    assert_same(restored, SMALL["a"])


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_template_is_sharded_as_its_weights_and_restores_there(kind, tmp_path):
    saved, mesh = (make_mesh((n, 1), ("a", "b"), (kind, kind)) for n in (4, 2))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(
            tmp_path / "it", jax.device_put(SMALL, NamedSharding(saved, P()))
        )
    specs = {"a": P("a", "b"), "b": P(), "k": P("a", None, None, "b")}
    abstract = {
        name: W.update(sharding=NamedSharding(mesh, specs[name]))
        for name, W in DENSE.items()
    }
    concrete = jax.tree.map(lambda W: jnp.zeros_like(W, device=W.sharding), abstract)
    expected = [P("a"), P(None, "b"), P(), P(None, ("a", "b")), P()]
    text = nn.describe(SMALL)
    for params in (abstract, concrete, nn.template(abstract, text)):
        restored = ocp.StandardCheckpointer().restore(
            tmp_path / "it", nn.template(params, text)
        )
        assert_same(restored, SMALL)
        for X, spec in zip(jax.tree.leaves(restored), expected, strict=True):
            assert X.sharding.is_equivalent_to(NamedSharding(mesh, spec), X.ndim)


def test_a_template_keeps_a_single_device():
    place = jax.device_put(0, jax.devices()[-1]).sharding
    target = nn.template(DENSE["a"].update(sharding=place), nn.describe(SMALL["a"]))
    assert target.left.sharding == target.right.sharding == place


def test_a_target_that_does_not_fit_is_refused():
    text = nn.describe(SMALL)
    with pytest.raises(ValueError, match=r"weight 'a' of shape \(12, 20\)"):
        nn.template(DENSE | {"a": np.zeros((20, 12))}, text)
    with pytest.raises(ValueError, match="text from `describe`"):
        nn.template(DENSE, "small.json")
    with pytest.raises(ValueError, match="Upgrade"):
        nn.template(DENSE, text.replace('"version": 1', '"version": 2'))
    with pytest.raises(TypeError, match="merge_adapters"):
        nn.describe(nn.attach_adapters(SMALL["a"], SMALL["a"]))
    other = LowRank(np.ones((5, 1)), np.ones((1, 5)))
    with pytest.raises(ValueError, match="no factors for"):
        serialization.from_bytes(other, serialization.to_bytes(SMALL["a"]))


@pytest.mark.slow
def test_nn_works_without_flax_and_equinox():
    code = "import sys; sys.modules.update(flax=None, equinox=None); import jaxrsvd.nn"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_an_exported_function_takes_a_compressed_kernel():
    exported = jax.export.export(jax.jit(nn.decompress))(SMALL)
    result = jax.export.deserialize(exported.serialize()).call(SMALL)
    assert_same(result, jax.jit(nn.decompress)(SMALL))
