"""Low-rank averaging across devices, with error feedback."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

from jaxrsvd.optim import average_low_rank
from tests.support import KEY, assert_close, eps, gaussian, make_mesh

AVERAGE = average_low_rank("data", key=KEY, rank=2)


def steps(gradients):
    """Return the estimates for a sequence of gradients, and the last errors."""

    def step(state, gradient):
        return AVERAGE.update(gradient, state)[::-1]

    first = jax.tree.map(lambda X: X[0], gradients)
    state, means = jax.lax.scan(step, AVERAGE.init(first), gradients)
    return means, state.errors


mapped = jax.jit(jax.vmap(steps, axis_name="data"))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.slow(but=["float32"])
def test_what_is_not_sent_is_carried_over(dtype):
    gradients = {
        "w": gaussian((4, 5, 3, 4, 9), dtype),
        "b": gaussian((4, 5, 2, 3), dtype),
    }
    means, errors = mapped(gradients | {"frozen": None})
    assert all((X[:1] == X).all() for X in jax.tree.leaves(means))
    assert np.linalg.matrix_rank(means["w"][0, 0].reshape(12, 9)) == 2
    sent = means["w"][0].sum(0) + errors["w"].mean(0)
    assert_close(sent, gradients["w"].mean(0).sum(0), 30 * eps(dtype))
    assert_close(means["b"][0], gradients["b"].mean(0), 4 * eps(dtype))


def test_a_mean_of_low_rank_is_exact_after_zeros_and_nan():
    mean, noise = gaussian((12, 2)) @ gaussian((2, 9)), gaussian((12, 9), seed=1)
    gradients = np.array(
        [[0 * mean, np.nan * mean, mean + offset] for offset in (noise, -noise)]
    )
    means = mapped(gradients)[0][0]
    assert not means[0].any() and np.isnan(means[1]).all()
    assert_close(means[2], mean, 1e-12)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slow(but=["AxisType.Auto"])
def test_only_factors_cross_devices(kind):
    mesh, gradients = make_mesh((4,), ("data",), (kind,)), gaussian((4, 3, 64, 48))
    run = jax.shard_map(
        lambda shards: steps(shards[0])[0], mesh=mesh, in_specs=P("data"), out_specs=P()
    )
    placed = jax.device_put(gradients, jax.NamedSharding(mesh, P("data")))
    program = jax.jit(run).lower(placed).compile()
    sent = re.findall(
        r"= (.*) (?:all-\w+|collective-\w+)(?:-start)?\(", program.as_text()
    )
    assert sorted(re.findall(r"\[(.*?)\]", " ".join(sent))) in (
        [a, b] for a in ("48,2", "2,48") for b in ("64,2", "2,64")
    )
    assert_close(program(placed), mapped(gradients)[0][0], 1e-10)
