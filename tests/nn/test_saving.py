"""A checkpoint restores from a description, with no call of `compress`."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import serialization

from jaxrsvd import LowRank, nn
from tests.nn.test_factored import weight
from tests.support import KEY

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
