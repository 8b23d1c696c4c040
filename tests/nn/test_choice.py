"""With no options, the kernels of stock layers are chosen, along their own axes.

The expected choice is what `calibrate` finds by watching the model run.
"""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx

from jaxrsvd import nn
from jaxrsvd.optim import project_low_rank
from tests.support import KEY

pytestmark = pytest.mark.usefixtures("jax_defaults")

WIDTH, TOKENS, IMAGE = 16, np.zeros((1, 6), np.int32), np.ones((1, 6, 6, 16), "f4")


def adapted(params):
    """Return the rows and columns of each weight that gets an adapter."""
    adapters = jax.eval_shape(lambda: nn.init_adapters(KEY, params, 1, start="zero")[0])
    return {
        path.removesuffix("/value"): (entry["rows"], entry["columns"])
        for path, entry in json.loads(nn.describe(adapters))["weights"].items()
    }


def projected(params, **options):
    options |= {"key": KEY, "rank": 1, "update_every": 1, "only_if_smaller": False}
    return jax.eval_shape(
        project_low_rank(optax.sgd(1), **options).init, params
    ).chosen()


def filled(build):
    """Make a model without compiling its initializers."""
    return jax.tree.map(
        lambda X: np.full(X.shape, 0.01, X.dtype), jax.eval_shape(build)
    )


class Block(linen.Module):
    bias: bool

    @linen.compact
    def __call__(self, x, _=None):
        x = linen.MultiHeadDotProductAttention(4, use_bias=self.bias)(
            linen.RMSNorm()(x)
        )
        x = linen.Dense(24, self.bias, name="up")(
            linen.LayerNorm(use_bias=self.bias)(x)
        )
        return linen.Dense(WIDTH, self.bias, name="down")(x), None


class ConvolutionBlock(linen.Module):
    bias: bool

    @linen.compact
    def __call__(self, x, _=None):
        x = linen.Conv(8, (3, 3), use_bias=self.bias, name="first")(x)
        x = linen.Conv(8, (2, 3), use_bias=self.bias)(linen.BatchNorm(True)(x))
        return linen.ConvTranspose(WIDTH, (2, 2), use_bias=self.bias)(x), None


class Linen(linen.Module):
    block: type
    bias: bool
    layers: int
    axis: int

    @linen.compact
    def __call__(self, x):
        if self.block is Block:
            x = linen.Embed(10, WIDTH)(x)
            x += self.param("pos_embedding", linen.initializers.ones, (1, 6, WIDTH))
        axes = dict.fromkeys(("params", "batch_stats"), self.axis)
        options = {"variable_axes": axes, "split_rngs": {"params": True}}
        stack = linen.scan(self.block, length=self.layers, **options)
        x, _ = (stack if self.layers else self.block)(self.bias, name="body")(x, None)
        return linen.Dense(5)(x)


def linen_model(block, bias, layers, axis=0):
    model, x = Linen(block, bias, layers, axis), TOKENS if block is Block else IMAGE
    return model.apply, filled(lambda: model.init(KEY, x)), x


def nnx_model(bias, layers):
    def block(key):
        options = {"use_bias": bias, "rngs": nnx.Rngs(key)}
        return nnx.Sequential(
            nnx.Conv(WIDTH, WIDTH, (3, 3), **options),
            nnx.BatchNorm(WIDTH, use_running_average=True, **options),
            nnx.MultiHeadAttention(4, WIDTH, decode=False, keep_rngs=False, **options),
            nnx.Linear(WIDTH, WIDTH, **options),
        )

    if not layers:
        return lambda model, x: model(x), filled(lambda: block(KEY)), IMAGE
    model = filled(lambda: jax.vmap(block)(jax.random.split(KEY, layers)))
    return lambda p, x: jax.lax.scan(lambda x, f: (f(x), None), x, p), model, IMAGE


def equinox_model(layers):
    def block(key):
        return [
            eqx.nn.Embedding(10, WIDTH, key=key),
            eqx.nn.LayerNorm((6, WIDTH)),
            eqx.nn.MultiheadAttention(4, WIDTH, key=key),
            eqx.nn.Conv1d(6, 8, 3, key=key),
            eqx.nn.ConvTranspose1d(8, 6, 3, key=key),
            eqx.nn.GRUCell(WIDTH, 4, key=key),
        ]

    def run(arrays, tokens):
        table, norm, attention, down, up, cell = eqx.combine(arrays, static)
        x = norm(jax.vmap(table)(tokens))
        return cell(up(down(attention(x, x, x)))[0], jnp.ones(4))

    _, static = eqx.partition(
        eqx.filter_eval_shape(block, KEY), lambda X: hasattr(X, "shape")
    )

    def build(key):
        return eqx.filter(block(key), eqx.is_array)

    if not layers:
        return run, filled(lambda: build(KEY)), TOKENS[0]
    model = filled(lambda: jax.vmap(build)(jax.random.split(KEY, layers)))
    return lambda p, x: jax.lax.map(lambda own: run(own, x), p), model, TOKENS[0]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("build", "arguments"),
    [
        (linen_model, (Block, True, 4)),
        (equinox_model, (3,)),
        *(
            slow(linen_model, (block, bias, *stack))
            for block in (Block, ConvolutionBlock)
            for bias in (True, False)
            for stack in ((0,), (3,), (WIDTH,), (2, 1))
        ),
        *(
            slow(nnx_model, (bias, layers))
            for bias in (True, False)
            for layers in (0, 3)
        ),
        slow(equinox_model, (0,)),
    ],
)
@pytest.mark.slow
def test_the_default_choice_is_what_the_model_multiplies(build, arguments):
    f, params, x = build(*arguments)
    calibration = nn.calibrate(f, params, [x])
    assert adapted(params) == {
        path: tuple(sorted(map(list, entry[:2]))) for path, entry in calibration.items()
    }
    _, report = nn.compress(KEY, params, rank=99)
    chosen = {entry.path for entry in report.weights if entry.status != "not chosen"}
    assert chosen == calibration.keys()
    if build is nnx_model:  # An optimizer sees the arrays without their modules.
        params = nnx.as_pure(nnx.state(params, nnx.Param))
    assert projected(params) == projected(params, calibration=calibration)


MATRIX, STACK = ([0], [1]), ([1], [2])


@pytest.mark.parametrize(
    ("shapes", "expected"),
    [
        (
            {"wte.weight": (9, 4), "wpe.weight": (6, 4), "h.0.c_fc.weight": (4, 8)},
            {"h.0.c_fc.weight": MATRIX},
        ),
        (
            {
                "shared.weight": (9, 4),
                "embed_tokens.weight": (9, 4),
                "lm_head.weight": (9, 4),
            },
            {"lm_head.weight": MATRIX},
        ),
        (
            {"w1": (3, 4, 8), "b1": (3, 8), "g": (3, 4), "head": (4, 9), "pos": (6, 4)},
            {"w1": STACK, "head": MATRIX},
        ),
        (
            {"h.ln_1.weight": (3, 4), "h.up.weight": (3, 8, 4), "cls_token": (1, 1, 4)},
            {"h.up.weight": STACK},
        ),
        (
            {"up/kernel": (3, 3, 8, 4), "up/bias": (8,)},
            {"up/kernel": ([0, 1, 3], [2])},
        ),
        (
            {"stem/kernel": (7, 7, 3, 8), "proj/kernel": (1, 1, 8, 4)},
            dict.fromkeys(["stem/kernel", "proj/kernel"], ([0, 1, 2], [3])),
        ),
        (
            {"v_proj/kernel": (3, 4, 8), "o_proj/kernel": (3, 8, 4)},
            {"v_proj/kernel": STACK, "o_proj/kernel": STACK},
        ),
    ],
)
def test_the_names_of_a_plain_dictionary_are_read(shapes, expected):
    assert adapted({name: np.ones(shape) for name, shape in shapes.items()}) == expected


@pytest.mark.parametrize(
    "shapes",
    [
        {"a/kernel": (3, 8, 4)},
        {"a/kernel": (3, 3, 3, 8, 4)},
        {"a/kernel": (4, 4, 8), "a/bias": (4, 8)},
        {"a/weight": (8, 8, 3, 3), "a/bias": (8,)},
    ],
)
def test_an_array_of_unknown_role_is_refused_until_an_option_settles_it(shapes):
    params = {name: np.ones(shape) for name, shape in shapes.items()}
    for call in (adapted, projected, lambda params: nn.compress(KEY, params, rank=1)):
        with pytest.raises(
            ValueError, match=r"Cannot tell whether 'a/.*`axes`.*`where`"
        ):
            call(params)
    assert len(projected(params, axes=0)) == 1
