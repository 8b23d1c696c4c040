"""Files that released commits wrote still open, whole."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxrsvd
from tests.stored.write import (
    A,
    by_path,
    checkpoint,
    high_rank_training,
    train,
    transformer_training,
)
from tests.support import assert_close, dense

HERE = Path(__file__).parent


def test_a_saved_sketch_of_version_1_resumes():
    sketch = jaxrsvd.StreamingSketch.load(HERE / "sketch_v1.npz").add_rows(7, A[7:])
    assert_close(dense(sketch.svd()), A, 1e-5)


def restore(name, template):
    """Return the stored tree, and the weight that the release had one step later."""
    stored = dict(np.load(HERE / name))
    next_weight, expected = stored.pop("next_weight"), by_path(template)
    assert {path: (x.shape, x.dtype) for path, x in stored.items()} == {
        path: (x.shape, x.dtype) for path, x in expected.items()
    }
    assert list(stored) == list(expected), "Some formats keep only the order."
    tree = jax.tree.unflatten(jax.tree.structure(template), stored.values())
    return tree, next_weight


@pytest.mark.slow
def test_a_checkpoint_of_version_1_restores_and_resumes(jax_defaults):
    tree, next_weight = restore("checkpoint_v1.npz", checkpoint(steps=0))
    assert_close(tree["compressed"]["w"].to_dense(), A, 1e-5)
    assert_close(jaxrsvd.nn.merge_adapters(*tree["adapted"])["w"], A, 1e-5)
    assert_close(train(*tree["training"], 1)[0]["w"], next_weight, 1e-5)


@pytest.mark.filterwarnings("ignore:No weight")
@pytest.mark.slow
def test_a_state_of_version_1_with_a_basis_that_saves_nothing_resumes(jax_defaults):
    assert high_rank_training(steps=0)[1].bases["w"] is None
    template = high_rank_training(steps=0, only_if_smaller=False)
    tree, next_weight = restore("high_rank_state_v1.npz", template)
    assert_close(train(*tree, 1, rank=7)[0]["w"], next_weight, 1e-5)


@pytest.mark.slow
def test_a_state_of_version_1_that_projected_every_array_resumes(jax_defaults):
    upgrade = {"where": lambda *_: True, "axes": ((-2,), (-1,))}
    template = transformer_training(steps=0, **upgrade)
    tree, next_weight = restore("transformer_state_v1.npz", template)
    params, _ = transformer_training(*tree, 1, **upgrade)
    assert_close(params["query"]["kernel"], next_weight, 1e-5)
    with pytest.raises(ValueError, match=r"'query/kernel'.*axes=\(\(-2,\), \(-1,\)\)"):
        transformer_training(*tree, 1)


def test_a_description_of_version_1_gives_a_template():
    text = (
        '{"version": 1, "others": true, "weights": {"k": {"shape": [4, 2, 6], "rank": 3, '
        '"rows": [0, 1], "columns": [2], "dtype": "float32"}}}'
    )
    target = jaxrsvd.nn.template({"b": A, "k": np.ones((4, 2, 6))}, text)
    assert target["b"] is A and target["k"].left.shape == (8, 3)
    assert jaxrsvd.nn.describe(target) == text
