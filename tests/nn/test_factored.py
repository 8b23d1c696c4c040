"""`factored(f)` on factors equals `f` on their product, and forms it only if it must."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxrsvd import LowRank, nn
from jaxrsvd._weights.layout import Layout
from tests.support import KEY, assert_close, equations, gaussian, make_mesh

M, N, RANK, DEPTH = 12, 20, 3, 4


def weight(shape=(M, N), axes=None, dtype=np.float32, seed=0):
    layout = Layout.given(axes, "", shape) or Layout.plain(shape)
    *stack, m, n = layout.matrix_shape
    left, right = (
        jnp.asarray(gaussian((*stack, *size), dtype, seed + i)) / 3
        for i, size in enumerate([(m, RANK), (RANK, n)])
    )
    return layout.weight(left, right)


def outputs(f, *arguments):
    jaxpr = jax.make_jaxpr(f)(*arguments).jaxpr
    return [result.aval for equation in equations(jaxpr) for result in equation.outvars]


def value_and_gradients(f, W, x):
    value, pull_back = jax.vjp(f, W, x)
    return value, pull_back(jax.tree.map(jnp.cos, value))


def assert_alike(actual, expected):
    for a, b in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
        assert jax.typeof(a) == jax.typeof(b)
        assert_close(a, b, 1e-5)


def assert_like_dense(f, W, x):
    """Compare the value and the gradients with those through the product."""
    actual, expected = (
        jax.jit(functools.partial(value_and_gradients, g))(W, x)
        for g in (nn.factored(f), lambda W, x: f(nn.decompress(W), x))
    )
    assert_alike(actual, expected)


@jax.custom_jvp
def doubled_tangent(W, x):
    return x @ W


doubled_tangent.defjvp(lambda p, t: (p[1] @ p[0], 2 * (t[1] @ p[0] + p[1] @ t[0])))


@jax.custom_vjp
def clipped_gradient(W, x):
    return x @ W


clipped_gradient.defvjp(
    lambda W, x: (x @ W, (W, x)),
    lambda saved, g: (jnp.clip(saved[1].T @ g, -0.1, 0.1), g @ saved[0].T),
)


def layer(h, W):
    return jnp.tanh(h @ W @ W.T)


USES = {
    "matmul": lambda W, x: x @ W,
    "vector": lambda W, x: W.T @ x[0],
    "adjoint": lambda W, x: (x @ W) @ W.conj().T,
    "heads": lambda W, x: jnp.einsum("bd,dhk->hbk", x, W.reshape(M, 4, 5)),
    "both split": lambda W, x: jnp.tensordot(
        x.reshape(-1, 3, 4), W.reshape(3, 4, 1, N)
    ),
    "part of the rows": lambda W, x: jnp.einsum("bi,ijn", x[:, :3], W.reshape(3, 4, N)),
    "batched": lambda W, x: jnp.einsum(
        "bd,bdk->bk", x, W.reshape(M, 5, 4).swapaxes(0, 1)
    ),
    "expanded": lambda W, x: x[None] @ W[None],
    "scaled": lambda W, x: x @ (-(2 * W) / 3),
    "sliced": lambda W, x: x[:, :6] @ W[::2, 3:9][::-1],
    "split": lambda W, x: [x @ part for part in jnp.split(W, 2, axis=1)],
    "dynamic": lambda W, x: x @ lax.dynamic_slice_in_dim(W, x.real.argmax() % 5, 8, 1),
    "lookup": lambda W, x: W[jnp.array([[1, 0], [7, -1]])] @ W.T @ x.T,
    "row": lambda W, x: W[x.real.argmax() % M] * x[0, 0],
    "vmap": lambda W, x: jax.vmap(jax.jit(lambda x: W.T @ x))(x),
    "remat": lambda W, x: jax.checkpoint(layer)(x, W),
    "scan": lambda W, x: lax.scan(lambda h, _: (layer(h, W), h), x, length=2),
    "carried": lambda W, x: lax.fori_loop(0, 2, lambda _, c: (layer(*c), c[1]), (x, W))[
        0
    ],
    "scanned heads": lambda W, x: lax.map(lambda w: x @ w.T, W.T.reshape(4, 5, M)),
    "cond": lambda W, x: lax.cond(x[0, 0].real > 0, layer, lambda x, W: x, x, W),
    "custom_jvp": doubled_tangent,
    "inner grad": lambda W, x: jax.grad(lambda x: layer(x, W).real.sum())(x),
}


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("use", USES)
@pytest.mark.slow(but=["both split-complex128", "matmul-float32"])
def test_a_product_stays_thin_and_so_does_its_gradient(use, dtype):
    f, W, x = USES[use], weight(dtype=dtype), jnp.asarray(gaussian((5, M), dtype))
    assert nn.formed_weights(f, W, x) == {}
    training = functools.partial(value_and_gradients, nn.factored(f))
    assert M * N not in [np.prod(aval.shape) for aval in outputs(training, W, x)]
    assert_like_dense(f, W, x)


def test_a_custom_vjp_runs_on_factors_and_keeps_its_rule():
    W, x = weight(), jnp.asarray(gaussian((5, M), np.float32))
    assert (M, N) not in [
        aval.shape for aval in outputs(nn.factored(clipped_gradient), W, x)
    ]
    assert_like_dense(clipped_gradient, W, x)


@pytest.mark.parametrize(
    ("f", "reason"),
    [
        (lambda W, x: x @ jnp.tanh(W), "tanh"),
        (lambda W, x: x @ (W * x[0][:, None]), "mul"),
        (lambda W, x: x @ (1 / (3 + W)), "add"),
        (lambda W, x: W.reshape(N, M) @ x.T, "reshape"),
        (
            lambda W, x: jnp.tensordot(W, x[0][:, None] * jnp.ones((M, N), x.dtype)),
            "dot_general",
        ),
        (lambda W, x: (W, x), "return"),
    ],
)
def test_any_other_use_forms_the_weight_and_says_so(f, reason):
    params, x = {"w": weight()}, jnp.asarray(gaussian((5, M), np.float32))
    assert nn.formed_weights(lambda p, x: f(p["w"], x), params, x) == {"w": [reason]}
    assert_like_dense(f, params["w"], x)


@pytest.mark.parametrize(
    ("shape", "axes", "axis", "options"),
    [
        ((M, N), None, 0, {}),
        ((M, N), None, 1, {"fill_value": 7}),
        ((M, N), None, 0, {"mode": "clip"}),
        ((M, 4, 5), 0, 0, {}),
        ((DEPTH, M, N), None, 0, {}),
    ],
)
@pytest.mark.slow
def test_a_lookup_out_of_range_keeps_its_fill_and_a_finite_gradient(
    shape, axes, axis, options
):
    def lookup(W, ids):
        return jnp.moveaxis(jnp.take(W, ids, axis, **options), axis, 0)

    def f(W, x):  # The gradient of the sine is NaN at the fill.
        rows = jnp.sin(lookup(W, ids)).reshape(len(ids), -1).sum(1)
        return x * jnp.where(abs(ids) < 50, rows, 0)

    W, ids = weight(shape, axes), jnp.array([1, 99, -1, -99, 1])
    assert_like_dense(f, W, jnp.ones(5, jnp.float32))
    expected = lookup(nn.decompress(W), ids)
    np.testing.assert_allclose(nn.factored(lookup)(W, ids), expected, atol=1e-6)
    assert len(shape) > 2 or nn.formed_weights(lookup, W, ids) == {}


STACKED = {
    "scan": lambda W, x: lax.scan(lambda h, w: (layer(h, w), None), x, W, reverse=True)[
        0
    ],
    "unrolled": lambda W, x: functools.reduce(layer, W, x),
    "indexed": lambda W, x: lax.fori_loop(0, DEPTH, lambda i, h: layer(h, W[i]), x),
    "returned": lambda W, x: x @ lax.scan(lambda _, w: (None, w), None, W)[1],
    "experts": lambda W, x: jnp.einsum("bd,bdn->bn", x, W[jnp.array([0, 3, 3, 1, 2])]),
    "summed": lambda W, x: jnp.einsum("ed,edn->n", x[:DEPTH], W),
}


@pytest.mark.parametrize("use", STACKED)
@pytest.mark.slow(but=["indexed", "unrolled"])
def test_a_stack_of_layers_stays_factored(use):
    W, x = weight((DEPTH, M, N)), jnp.asarray(gaussian((5, M), np.float32))
    assert nn.formed_weights(STACKED[use], W, x) == {}
    assert_like_dense(STACKED[use], W, x)


def test_a_while_loop_and_other_arguments_and_results_pass():
    def f(x, *, W, name):
        steps, h = lax.while_loop(
            lambda carry: carry[0] < 3,
            lambda carry: (carry[0] + 1, layer(carry[1], W)),
            (0, x),
        )
        return {"h": h, "name": name.upper(), "steps": steps}

    W, x = weight(), gaussian((5, M), np.float32)
    result, expected = nn.factored(f)(x, W=W, name="a"), f(x, W=W.to_dense(), name="a")
    assert nn.formed_weights(f, x, W=W, name="a") == {}
    assert (result["name"], result["steps"]) == ("A", 3)
    assert_close(result["h"], expected["h"], 1e-5)


def test_a_bfloat16_scan_keeps_its_type_and_precision():
    def f(W, x):
        step = lambda h, w: (jnp.dot(h, w.astype(h.dtype), precision="high"), None)  # noqa: E731
        return lax.scan(step, x, W)[0]

    x = jnp.asarray(gaussian((5, M)), jnp.bfloat16)
    for dtype in (jnp.bfloat16, jnp.float32):
        W = jax.tree.map(lambda X, dtype=dtype: X.astype(dtype), weight((2, M, M)))
        jaxpr = jax.make_jaxpr(nn.factored(f))(W, x).jaxpr
        dots = [eqn for eqn in equations(jaxpr) if eqn.primitive.name == "dot_general"]
        assert len(dots) == 2
        for dot in dots:
            assert dot.params["precision"] == 2 * (lax.Precision.HIGH,)
            assert {var.aval.dtype for var in dot.invars + dot.outvars} == {x.dtype}
    actual, expected = nn.factored(f)(W, x), f(W.to_dense(), x)
    assert_close(np.float32(actual), np.float32(expected), 0.03)


def test_it_maps_over_weights_and_differentiates_twice():
    f, W = (lambda W, x: layer(x, W).sum()), weight((2, M, N), dtype=np.float64)
    x = gaussian((2, M))
    actual, expected = (
        jax.jit(jax.vmap(jax.hessian(g, 1)))(W, x)
        for g in (nn.factored(f), lambda W, x: f(W.to_dense(), x))
    )
    assert_close(actual, expected, 1e-12)


class LinenBlock(linen.Module):
    @linen.compact
    def __call__(self, x, _):
        return linen.Dense(8)(linen.MultiHeadDotProductAttention(2)(x)), None


def linen_model():
    scanned = linen.scan(
        linen.remat(LinenBlock),
        variable_axes={"params": 1},
        split_rngs={"params": True},
        length=2,
    )()
    x = gaussian((1, 5, 8), np.float32)
    return (
        lambda p, x: scanned.apply(p, x, None)[0],
        jax.jit(scanned.init)(KEY, x, None),
        x,
    )


def nnx_model():
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.Conv(4, 8, (3, 2), strides=2, padding="CIRCULAR", rngs=rngs),
        nnx.ConvTranspose(8, 8, (2, 2), transpose_kernel=True, rngs=rngs),
        nnx.Conv(8, 8, (1, 1), rngs=rngs),
        nnx.MultiHeadAttention(2, 8, decode=False, rngs=rngs),
    )
    return lambda model, x: model(x), model, gaussian((2, 6, 6, 4), np.float32)


def equinox_model():
    options = {"key": KEY, "dtype": jnp.float32}
    layers = [
        eqx.nn.Conv2d(4, 8, 3, dilation=2, **options),
        eqx.nn.MultiheadAttention(2, 8, **options),
    ]

    def f(layers, image):
        tokens = layers[0](image).reshape(8, -1).T
        return layers[1](tokens, tokens, tokens)

    arrays, static = eqx.partition(layers, eqx.is_array)
    x = gaussian((2, 4, 7, 7), np.float32)
    return lambda p, x: jax.vmap(f, (None, 0))(eqx.combine(p, static), x), arrays, x


@pytest.mark.parametrize(
    ("build", "count"), [(linen_model, 5), (nnx_model, 7), (equinox_model, 5)]
)
@pytest.mark.slow
def test_stock_layers_calibrate_and_run_on_factors(build, count, jax_defaults):
    f, params, x = build()
    calibration = nn.calibrate(f, params, [x])
    assert len(calibration) == count
    assert not any("bias" in path for path in calibration)

    adapters, frozen = nn.init_adapters(
        KEY, params, 2, start="zero", calibration=calibration
    )
    adapters = jax.tree.map(lambda X: X + 0.1, adapters)
    adapted = nn.attach_adapters(adapters, frozen)
    assert nn.formed_weights(f, adapted, x) == {}
    expected = jax.jit(f)(nn.merge_adapters(adapters, frozen), x)
    assert_close(jax.jit(nn.factored(f))(adapted, x), expected, 1e-4)


def test_a_model_may_be_the_function():
    model = eqx.nn.Linear(N, M, key=KEY, dtype=jnp.float32)
    model, x = (
        eqx.tree_at(lambda model: model.weight, model, weight()),
        np.ones(N, np.float32),
    )
    assert_close(nn.factored(model)(x), nn.decompress(model)(x), 1e-5)
    with pytest.raises(TypeError, match="must be a function"):
        nn.factored({"w": weight()})


@pytest.mark.slow
def test_state_that_is_not_returned_gives_a_warning(jax_defaults):
    model = nnx.Sequential(
        nnx.Linear(M, N, rngs=nnx.Rngs(0)), nnx.BatchNorm(N, rngs=nnx.Rngs(0))
    )
    model.layers[0].kernel.set_value(weight())
    with pytest.warns(UserWarning, match="Return the new state"):
        nn.factored(lambda model, x: model(x))(model, jnp.ones((2, M)))


def scanned(layer):
    return nnx.scan(layer, in_axes=(None, nnx.Carry), out_axes=nnx.Carry, length=2)


TRANSFORMS = {
    "remat": nnx.remat,
    "jit": lambda layer: nnx.jit(nnx.remat(layer)),
    "scan": lambda layer: scanned(nnx.remat(layer)),
    "cond": lambda layer: (
        lambda *arguments: nnx.cond(True, nnx.remat(layer), layer, *arguments)
    ),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transform_of_nnx_warns_only_of_a_real_change(name, jax_defaults):
    rngs, x = nnx.Rngs(0), gaussian((2, M), np.float32)
    model = nnx.Sequential(
        nnx.Linear(M, M, rngs=rngs),
        nnx.BatchNorm(M, rngs=rngs),
        nnx.Dropout(0.5, rngs=rngs),
    )
    model.layers[0].kernel.set_value(weight((M, M)))
    f = TRANSFORMS[name](lambda model, x: model(x))
    if name != "scan":  # It refuses to change what all steps share.
        with pytest.warns(UserWarning, match="Return the new state"):
            nn.formed_weights(f, model, x)
    model.eval()
    assert_close(nn.factored(f)(model, x), f(nn.decompress(model), x), 1e-5)


def test_one_row_times_a_low_rank_copies_no_factor():
    W = LowRank(jnp.ones((256, 100), "float32"), jnp.ones((100, 512), "float32"))
    program = (
        jax.jit(lambda W, x: x @ W).lower(W, jnp.ones((1, 256), "float32")).compile()
    )
    assert program.memory_analysis().temp_size_in_bytes < W.left.nbytes / 4


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
@pytest.mark.slow(but=["AxisType.Explicit"])
def test_shardings_are_those_of_the_dense_function(kind):
    def f(W, x):
        h = jnp.einsum("bd,dhk->bhk", x, W.reshape(M, 4, 5))
        spec = NamedSharding(mesh, P("data")) if kind == AxisType.Explicit else None
        both = spec and spec.update(spec=P("data", "model"))
        rows = W.at[x.argmax(1)].get(mode="fill", out_sharding=both)
        return h, rows, jnp.einsum("bn,dn->bd", h.reshape(-1, N), W, out_sharding=spec)

    mesh = make_mesh((2, 2), ("data", "model"), (kind, kind))
    with jax.set_mesh(mesh):
        W = jax.device_put(weight(), LowRank(P(), P(None, "model")))
        x = jax.device_put(gaussian((6, M), np.float32), P("data"))
        actual, expected = jax.jit(nn.factored(f))(W, x), jax.jit(f)(W.to_dense(), x)
    assert_alike(actual, expected)


def test_it_runs_inside_shard_map():
    W, x = weight(), gaussian((8, M), np.float32)
    mesh = make_mesh((4,), ("data",), (AxisType.Auto,))
    f = nn.factored(lambda W, x: layer(x, W))
    mapped = jax.shard_map(f, mesh=mesh, in_specs=(P(), P("data")), out_specs=P("data"))
    assert (M, N) not in [aval.shape for aval in outputs(mapped, W, x)]
    assert_close(jax.jit(mapped)(W, x), layer(x, W.to_dense()), 1e-5)
