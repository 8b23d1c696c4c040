"""`calibrate` finds a weight however it reaches its product, or says that it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

from jaxrsvd import nn
from tests.nn.test_calibrate import least_error, linear, moment, output_error
from tests.nn.test_factored import M, N, clipped_gradient, doubled_tangent, weight
from tests.support import KEY, assert_close, gaussian, make_mesh, power_law, wide

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

W = gaussian((M, N), np.float32)
X = gaussian((40, M), np.float32, 1) * np.float32(power_law(M, 1.0))
POSITIVE = X[X[:, 0] > 0]


def if_positive(W, x):
    return lax.cond(x[0] > 0, lambda: x @ W, lambda: jnp.zeros(N, x.dtype))


def batched_while(W, x):
    def run(x):
        step = lambda carry: (carry[0] + 1, jnp.tanh(carry[1] @ W @ W.T))  # noqa: E731
        return lax.while_loop(lambda carry: carry[0] < 2, step, (jnp.sign(x[0]), x))[1]

    return jax.vmap(run)(x)


FOUND = {
    "device_put": lambda W, x: x @ jax.device_put((x, W), jax.devices()[0])[1],
    "barrier": lambda W, x: linear(*lax.optimization_barrier((W, x))),
    "traced": lambda W, x: jax.jit(linear).trace(W, x)(W, x),
    "named": lambda W, x: x @ checkpoint_name(W, "w"),
    "custom_jvp": doubled_tangent,
    "custom_vjp": lambda W, x: lax.map(lambda x: clipped_gradient(W, x), x[None]),
    "custom_vmap": jax.custom_batching.sequential_vmap(linear),
    "composite": lax.composite(linear, "test.linear"),
    "copies": lambda W, x: x.reshape(4, 10, M) @ jnp.broadcast_to(W, (4, M, N)),
    "split outputs": lambda W, x: [x @ part for part in jnp.split(W, [5], axis=1)],
    "scanned outputs": lambda W, x: lax.map(lambda w: x @ w.T, W.T.reshape(4, 5, M)),
}


@pytest.mark.parametrize("use", FOUND)
@pytest.mark.slow(but=["device_put", "split outputs"])
def test_a_weight_is_found_through_any_call(use):
    assert_close(nn.calibrate(FOUND[use], W, [X])[""].moment, moment(X), 1e-5)


@pytest.mark.parametrize("W", [W, weight()], ids=["dense", "factors"])
@pytest.mark.parametrize("shape", [(40,), (4, 10)])
def test_a_mapped_branch_counts_the_members_that_take_it(W, shape):
    f = if_positive
    for _ in shape:
        f = jax.vmap(f, (None, 0))
    guarded = np.where(X[:, :1] > 0, X, np.float32(np.nan)).reshape(*shape, M)
    assert_close(nn.calibrate(f, W, [guarded])[""].moment, moment(POSITIVE), 1e-5)


def test_a_mapped_loop_runs_on_factors():
    factors = weight()
    assert nn.formed_weights(batched_while, factors, X) == {}
    expected = batched_while(factors.to_dense(), X)
    assert_close(nn.factored(batched_while)(factors, X), expected, 1e-4)


def in_shard_map(W, x):
    mesh = make_mesh((1,), ("a",), (AxisType.Auto,))
    return jax.shard_map(linear, mesh=mesh, in_specs=P(), out_specs=P())(W, x)


def in_callback(W, x):
    return jax.pure_callback(linear, jax.eval_shape(linear, W, x), W, x)


MISSED = {
    "`tanh`": lambda W, x: x @ W + x @ jnp.tanh(W),
    "`mul`": lambda W, x: jax.vmap(lambda x: x @ (W * x[:, None]))(x),
    "`convert_element_type`": lambda W, x: x @ W.astype("int8").astype(x.dtype),
    "`concatenate`": lambda W, x: x @ jnp.concatenate([W, W], axis=1),
    "`dot_general`": lambda W, x: x @ (W @ W.T),
    "`gather`": lambda W, x: x @ W[np.arange(M)[::-1]],
    "`cond`": lambda W, x: x @ lax.cond(x[0, 0] > 0, lambda: W, lambda: W[::-1]),
    "`select_n`": lambda W, x: x @ jnp.where(x[0, 0] > 0, W, W[::-1]),
    "`scan`": lambda W, x: lax.scan(lambda w, _: (w / 2, x @ w), W, length=2),
    "`shard_map`": in_shard_map,
    "`pure_callback`": in_callback,
    "share an axis": lambda W, x: jnp.einsum("bi,ijn", x[:, :3], W.reshape(3, 4, N)),
    "along its inputs": lambda W, x: x[:, 1:] @ W[1:] + W[0][None],
    "the same inputs": lambda W, x: (x @ W[:, :10], x[:, ::-1] @ W[:, 10:]),
    "do not all get": lambda W, x: x @ W[:, :10],
}


@pytest.mark.parametrize("reason", MISSED)
@pytest.mark.slow(but=["`dot_general`", "the same inputs"])
def test_a_weight_that_cannot_be_followed_is_named_and_left_out(reason):
    def f(p, x):
        return MISSED[reason](p["w"], x), x @ p["v"]

    with pytest.warns(UserWarning, match=f"'w' .*{reason}"):
        assert nn.calibrate(f, {"w": W, "v": W}, [X]).keys() == {"v"}


@pytest.mark.parametrize("count", [1, 2])
def test_tables_offsets_rotations_and_penalties_are_no_cause_to_warn(count):
    def f(p, ids):
        h = jnp.take(p["table"], ids, 0) + p["places"][None]
        q = jnp.einsum("btd,dhk->bthk", h, p["w"].reshape(M, 4, 5)) + p["b"][None, None]
        q *= p["cosines"][None, :, None]
        scores = jnp.where(
            p["mask"][None, None] > 0, jnp.einsum("bthk,bshk->bhts", q, q), 0
        )
        return scores @ jnp.ones((3, 2), h.dtype), h @ p["head"], (p["w"] ** 2).sum()

    shapes = {"table": (7, M), "places": (3, M), "w": (M, N), "b": (4, 5)}
    shapes |= {"cosines": (3, 5), "mask": (3, 3), "head": (M, 1)}
    params = {name: np.ones(shape, np.float32) for name, shape in shapes.items()}
    assert nn.calibrate(f, params, [np.zeros((count, 3), int)]).keys() == {"w"}


def test_slices_whose_outputs_cancel_are_left_alone():
    u, w = (
        X[:, :8],
        np.tile(W[:8, :1] * W[:1], (2, 1)) + gaussian((16, N), np.float32) / 50,
    )

    def f(w, x):
        return x[:, :8] @ w[:8] + x[:, 8:] @ w[8:]

    with pytest.warns(UserWarning, match="slices along its inputs"):
        calibration = nn.calibrate(f, w, [np.hstack([u, -u])])
    small, report = nn.compress(KEY, w, rtol=0.1, calibration=calibration)
    assert small is w and report.weights[0].status == "not chosen"


@pytest.mark.parametrize(
    ("dtype", "sizes"),
    [(np.float32, (1e-30, 1e-20, 1e20, 1e36)), (np.complex128, (1e-200, 1e200))],
)
@pytest.mark.slow
def test_inputs_of_any_size_give_the_best_factors(dtype, sizes):
    stack, x = np.stack(len(sizes) * [W.astype(dtype)]), X.astype(dtype)
    factors = np.array(sizes, dtype)[:, None, None]
    batches = [factors * x[None, :20] / 8, factors * x[None, 20:]]
    calibration = nn.calibrate(linear, stack, batches)
    small, report = nn.compress(KEY, stack, rank=3, calibration=calibration)
    seen = wide(np.vstack([x[:20] / 8, x[20:]]))
    least = least_error(seen, W, 3)
    assert report.weights[0].error == pytest.approx(least, rel=2e-3)
    for matrix in small.to_dense():
        assert output_error(seen, W, matrix) == pytest.approx(least, rel=2e-3)
