"""`compress`, adapters and frameworks, in one module so that they share programs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax.test_util import check_grads

import jaxrsvd
from jaxrsvd import LowRank, nn
from tests.support import KEY, assert_close, gaussian, wide, with_spectrum

N, RANK = 12, 3
VALUES = 0.5 ** np.arange(N)
A, B = (with_spectrum((N, N), VALUES, np.float32, seed) for seed in (0, 1))
X = gaussian((7, N), np.float32, seed=9)


def truncated(W, rank=RANK):
    U, S, Vh = np.linalg.svd(wide(W))
    return np.float32(U[:, :rank] * S[:rank] @ Vh[:rank])


def least_error(rank):
    return np.linalg.norm(VALUES[rank:]) / np.linalg.norm(VALUES)


def everything(path, shape):
    return True


def train(loss, params, steps=100):
    """Return the parameters after AdamW, and the last loss over the first."""
    optimizer = optax.adamw(0.02, weight_decay=0.1)

    def step(carry, _):
        params, state = carry
        value, gradient = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(gradient, state, params)
        return (optax.apply_updates(params, updates), state), value

    run = jax.jit(lambda p: jax.lax.scan(step, (p, optimizer.init(p)), length=steps))
    with jax.numpy_dtype_promotion("standard"):  # Adam's bias correction needs it.
        (params, _), losses = run(params)
    return params, float(losses[-1]) / float(losses[0])


def test_compress_gives_the_balanced_truncated_svd():
    params, report = nn.compress(KEY, {"a": A, "b": [B, A[0]]}, rank=RANK)
    for W, original in ((params["a"], A), (params["b"][0], B)):
        assert_close(W.to_dense(), truncated(original), 1e-5)
        assert_close(W.left.T @ W.left, np.diag(VALUES[:RANK]), 1e-5)
        assert_close(W.right @ W.right.T, np.diag(VALUES[:RANK]), 1e-5)
    error = pytest.approx(least_error(RANK), rel=1e-4)
    assert report.weights[1] == ("b/0", (N, N), "compressed", 144, 72, RANK, error)
    assert (report.size_before, report.size_after) == (300, 156)
    assert_close(X.reshape(7, 1, N) @ params["a"], X[:, None] @ truncated(A), 1e-5)


def test_compress_leaves_alone_what_it_should_and_says_why():
    params = {
        "break even": A[:6, :6],
        "embedding": A,
        "infinite": np.where(A.max() == A, np.inf, A),
        "others": [A[0], A[:0], np.ones((N, N), int), KEY, "relu", 1.5, LowRank(A, B)],
    }
    result, report = nn.compress(KEY, params, rank=RANK)
    assert jax.tree.all(jax.tree.map(lambda x, y: x is y, params, result))
    statuses = [weight.status for weight in report.weights]
    assert statuses == ["would not shrink", "not chosen", "not finite"]
    assert all(status in str(report) for status in statuses)
    assert report.size_before == report.size_after


def test_a_stack_chosen_by_path_and_shape_can_be_scanned():
    def where(path, shape):
        return (path, shape) == ("layers/kernel", (2, N, N))

    tree = {"embedding": A, "layers": {"kernel": np.stack([A, B])}}
    params, _ = nn.compress(KEY, tree, rank=RANK, where=where)
    y, _ = jax.lax.scan(lambda x, p: (nn.apply_dense(p, x), None), X, params["layers"])
    assert params["embedding"] is A
    assert_close(y, X @ truncated(A) @ truncated(B), 1e-5)


def test_a_zero_weight_still_trains():
    (W, _), report = nn.compress(KEY, [0 * A, B], rank=RANK)
    assert report.weights[0].error == 0
    assert train(lambda W: jnp.mean((X @ W - X @ truncated(A)) ** 2), W)[1] < 0.01


@pytest.mark.parametrize("size", [1e-30, 3e38])
def test_the_reported_error_does_not_depend_on_scale(size):
    _, report = nn.compress(KEY, [A * np.float32(size), B], rank=RANK)
    assert report.weights[0].error == pytest.approx(least_error(RANK), rel=1e-4)


@pytest.mark.slow
def test_a_tolerance_gives_least_ranks_and_keeps_bfloat16():
    tree = {"a": A, "flat": np.eye(N), "stack": np.stack([0 * A, B]), "zero": 0 * A}
    tree = jax.tree.map(lambda W: jnp.asarray(W, jnp.bfloat16), tree)
    params, report = nn.compress(KEY, tree, rtol=0.1, where=everything)
    assert least_error(4) < 0.1 < least_error(3)
    assert [weight.rank for weight in report.weights] == [4, 5, 4, 1]
    assert report.weights[1].status == "missed tolerance"
    assert report.weights[1].error == pytest.approx(np.sqrt(7 / 12), rel=1e-2)
    assert params["flat"] is tree["flat"]
    for leaf in jax.tree.leaves([params, nn.decompress(params)]):
        assert leaf.dtype == jnp.bfloat16

    W = np.asarray(tree["a"], np.float64)
    error = np.linalg.norm(W - wide(params["a"].to_dense())) / np.linalg.norm(W)
    assert report.weights[0].error == pytest.approx(error, rel=1e-4)
    assert np.asarray(params["stack"].left, np.float32).any(axis=-2).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "Give `rank`"),
        ({"rank": 0}, ValueError, "`rank`"),
        ({"rank": 0.5}, TypeError, "`rank`"),
        ({"rtol": 0.0}, ValueError, "`rtol`"),
        ({"rtol": 5}, ValueError, "`rtol`"),
        ({"rtol": np.nan}, ValueError, "`rtol`"),
        ({"rtol": 0.1, "finder": jaxrsvd.BlockKrylov()}, ValueError, "`finder`"),
        ({"rank": 2, "where": "kernel"}, TypeError, "`where`"),
    ],
)
def test_compress_names_a_bad_argument(options, error, message):
    with pytest.raises(error, match=message):
        nn.compress(KEY, A, **options)


def test_compress_refuses_jit_and_a_late_key():
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda: nn.compress(KEY, A, rank=2))()
    with pytest.raises(TypeError, match="comes first"):
        nn.compress({"a": A}, KEY, rank=2)


def test_adapters_start_at_the_leading_triplets_and_change_nothing():
    params = {"a": A, "b": B, "bias": A[0], "nothing": None}
    adapters, frozen = nn.init_adapters(KEY, params, RANK)
    assert adapters["bias"] is None
    assert frozen["bias"] is params["bias"]
    assert_close(adapters["a"].to_dense(), truncated(A), 1e-5)
    assert_close(frozen["b"], B - truncated(B), 1e-4)
    assert_close(X @ nn.attach_adapters(adapters, frozen)["b"], X @ B, 1e-5)
    assert_close(nn.merge_adapters(adapters, frozen)["a"], A, 1e-6)


def test_a_weight_with_a_short_side_gets_an_adapter_of_full_rank():
    adapters, _ = nn.init_adapters(KEY, {"a": A, "head": A[:, :2]}, RANK, start="zero")
    assert (adapters["a"].rank, adapters["head"].rank) == (RANK, 2)


def test_weight_decay_cannot_reach_a_residual():
    adapters, frozen = nn.init_adapters(KEY, [A, B], RANK)

    def loss(adapters):
        W = nn.attach_adapters(adapters, frozen)[0]
        return jnp.mean((X @ W - X @ (A + truncated(B, 1))) ** 2)

    adapters, progress = train(loss, adapters)
    moved = wide(nn.merge_adapters(adapters, frozen)[0]) - (A - truncated(A))
    assert progress < 0.05
    assert np.linalg.matrix_rank(moved, tol=1e-5) == RANK


def test_adapters_differentiate_and_merge_into_a_narrow_type_if_asked():
    adapter = LowRank(gaussian((N, 2)), gaussian((2, N), seed=1))
    output = jax.jit(lambda adapter: wide(X) @ nn.attach_adapters(adapter, wide(A)))
    check_grads(output, (adapter,), 2)
    merged = nn.merge_adapters(
        adapter, jnp.asarray(A, jnp.bfloat16), dtype=jnp.bfloat16
    )
    assert merged.dtype == jnp.bfloat16
    assert_close(np.asarray(merged, float), A + adapter.left @ adapter.right, 1e-2)


def test_adapters_name_their_mistakes():
    adapter = LowRank(A[:, :2], A[:2])
    with pytest.raises(ValueError, match="nothing to train"):
        nn.init_adapters(KEY, {"a": A}, 2, where=lambda path, shape: path == "b")
    with pytest.raises(ValueError, match="too large for the weight 'a'"):
        nn.init_adapters(KEY, {"a": A}, N + 1)
    with pytest.raises(TypeError, match="in the order"):
        nn.merge_adapters({"a": A}, {"a": adapter})
    with pytest.raises(ValueError, match="does not fit"):
        nn.merge_adapters(adapter, A[:1])


@pytest.mark.slow
def test_stock_equinox_layers_take_compressed_and_adapted_weights():
    model = eqx.nn.MLP(N, N, N, 1, key=KEY, dtype=jnp.float32)
    small, _ = nn.compress(KEY, model, rank=RANK)
    weights = [layer.weight for layer in model.layers]
    first, second = (np.asarray(layer.bias) for layer in model.layers)
    hidden = np.maximum(truncated(weights[0]) @ X[0] + first, 0)
    assert_close(small(X[0]), truncated(weights[1]) @ hidden + second, 1e-4)

    adapters, frozen = nn.init_adapters(KEY, model, RANK)
    assert_close(nn.attach_adapters(adapters, frozen)(X[0]), model(X[0]), 1e-5)


def test_stock_flax_layers_train_through_decompress():
    layers = [nnx.Linear(N, N, rngs=nnx.Rngs(seed)) for seed in (0, 1)]
    model = nnx.Sequential(*layers)
    small, _ = nn.compress(KEY, model, rank=RANK)
    first, second = (truncated(layer.kernel[...]) for layer in layers)
    assert_close(nn.decompress(small)(X), X @ first @ second, 1e-4)
    assert train(lambda small: jnp.mean(nn.decompress(small)(X) ** 2), small)[1] < 0.01
    assert_close(
        nn.merge_adapters(*nn.init_adapters(KEY, model, RANK))(X), model(X), 1e-5
    )


def test_a_flax_layer_that_multiplies_with_matmul_keeps_the_factors():
    class Linear(nnx.Linear):
        def __call__(self, x):
            params = {"kernel": self.kernel.get_value(), "bias": self.bias.get_value()}
            return nn.apply_dense(params, x)

    model = nnx.Sequential(*(Linear(N, N, rngs=nnx.Rngs(seed)) for seed in (0, 1)))
    small, _ = nn.compress(KEY, model, rank=RANK)
    first, second = (truncated(layer.kernel[...]) for layer in model.layers)
    assert_close(small(X), X @ first @ second, 1e-4)


class FlaxLayer(nnx.Module):
    def __init__(self):
        # `nnx.Optimizer` needs a `Param` for each array.
        self.params = nnx.data(jax.tree.map(nnx.Param, nn.init_dense(KEY, N, N, RANK)))

    def __call__(self, x):
        return nn.apply_dense(nnx.as_pure(self.params), x)


class EquinoxLayer(eqx.Module):
    params: dict

    def __call__(self, x):
        return nn.apply_dense(self.params, x)


def regression(model):
    return jnp.mean((model(X) - X @ truncated(A)) ** 2)


def test_the_dense_layer_trains_in_equinox():
    assert train(regression, EquinoxLayer(nn.init_dense(KEY, N, N, RANK)))[1] < 0.01


def test_the_dense_layer_trains_in_flax():
    model = FlaxLayer()
    optimizer = nnx.Optimizer(model, optax.adam(0.02), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        loss, gradient = nnx.value_and_grad(regression)(model)
        optimizer.update(model, gradient)
        return loss

    with jax.numpy_dtype_promotion("standard"):
        losses = [float(step(model, optimizer)) for _ in range(100)]
    assert losses[-1] < 0.01 * losses[0]
