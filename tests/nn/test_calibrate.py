"""`calibrate`, and what `compress` and adapters make of it, of `axes` and of a budget."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

from jaxrsvd import LowRank, nn
from tests.support import (
    DTYPES,
    KEY,
    assert_close,
    gaussian,
    make_mesh,
    power_law,
    wide,
    with_spectrum,
)

M, N, RANK = 24, 40, 6
W = gaussian((M, N), np.float32)
TALL = W[:, :16]
X = gaussian((200, M), np.float32, 1) * np.float32(power_law(M, 1.0))


def linear(W, x):
    return x @ W


def moment(X):
    return wide(X).conj().T @ wide(X) / len(X)


def output_error(X, W, approximation):
    return np.linalg.norm(wide(X) @ (W - wide(approximation))) / np.linalg.norm(X @ W)


def least_error(X, W, rank):
    S = np.linalg.svdvals(wide(X) @ W)
    return np.linalg.norm(S[rank:]) / np.linalg.norm(S)


CASES = [(dtype, shape) for dtype in DTYPES for shape in [(M, N), (N, M), (100, 90)]]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_the_error_in_the_outputs_is_the_least_possible(case):
    dtype, shape = case
    W, X = (
        gaussian(shape, dtype),
        with_spectrum((200, shape[0]), power_law(shape[0], 1), dtype),
    )
    calibration = nn.calibrate(linear, W, iter([X[:50], X[50:]]))
    smaller = X if shape[0] <= shape[1] else wide(X) @ W
    assert_close(calibration[""].moment, moment(smaller), 1e-5)
    small, report = nn.compress(KEY, W, rank=RANK, calibration=calibration)
    error = output_error(X, W, small.to_dense())
    assert error == pytest.approx(least_error(X, W, RANK), rel=1e-3)
    assert report.weights[0].error == pytest.approx(error, rel=1e-3)
    assert_close(
        *(
            np.linalg.norm(factor, axis=i)
            for i, factor in enumerate(vars(small).values())
        ),
        1e-5,
    )


def test_a_tolerance_bounds_the_error_in_the_outputs():
    calibration = nn.calibrate(linear, W, [X])
    small, report = nn.compress(KEY, W, rtol=0.3, calibration=calibration)
    rank = report.weights[0].rank
    assert output_error(X, W, small.to_dense()) <= 0.3 < least_error(X, W, rank - 1)


@pytest.mark.parametrize(
    "inputs",
    [X[:3], X * (np.arange(M) < 4), 0 * X, X * np.float32(1e15), X * np.float32(1e-15)],
    ids=["few samples", "dead channels", "all dead", "huge", "tiny"],
)
@pytest.mark.parametrize("W", [W, TALL], ids=["wide", "tall"])
@pytest.mark.slow(but=["tall-few samples", "wide-few samples"])
def test_poor_inputs_give_sensible_factors(W, inputs):
    calibration = nn.calibrate(linear, W, [inputs])
    small, report = nn.compress(KEY, W, rank=RANK, calibration=calibration)
    assert report.weights[0].status == "compressed"
    assert np.linalg.norm(W - small.to_dense()) < np.linalg.norm(W)
    seen = wide(inputs) if inputs.any() else np.eye(M)
    assert output_error(seen, W, small.to_dense()) < least_error(seen, W, RANK) + 2e-3


TALL_USES = {
    "reversed": lambda W, x: x[:, ::-1] @ W[::-1, ::-1],
    "heads": lambda W, x: jnp.einsum("khd,bd->bhk", W.reshape(M, 2, 8).T, x),
    "copies": lambda W, x: x.reshape(4, 50, M) @ jnp.broadcast_to(W, (4, M, 16)),
    "convolved": lambda W, x: lax.conv(
        x.reshape(-1, 6, 4), W.reshape(6, 4, 16).transpose(2, 0, 1)[::-1], (1,), "VALID"
    ),
}


@pytest.mark.parametrize("use", TALL_USES)
def test_the_outputs_of_a_tall_weight_are_recorded_in_its_own_order(use):
    found = nn.calibrate(TALL_USES[use], TALL, [X])[""]
    assert_close(found.moment, moment(wide(X) @ TALL), 1e-5)


@pytest.mark.parametrize("outputs", [16, pytest.param(N, marks=pytest.mark.slow)])
def test_a_conjugated_weight_meets_the_conjugate_inputs(outputs):
    W, X = gaussian((M, outputs), np.complex64), gaussian((50, M), np.complex64, 1)
    found = nn.calibrate(lambda W, x: x @ jnp.conj(W), W, [X])[""]
    assert_close(found.moment, moment(X.conj() @ W if outputs < M else X.conj()), 1e-5)


def test_a_tall_weight_keeps_its_inputs_if_asked_or_sliced():
    def sliced(W, x):
        return x @ W[:, :5], x @ W[:, 5:]

    for f, keep in ((linear, True), (sliced, False)):
        found = nn.calibrate(f, TALL, [X], keep_inputs=keep)
        assert_close(found[""].moment, moment(X), 1e-5)
    small, _ = nn.compress(KEY, 1 - TALL, rank=RANK, calibration=found)
    least = least_error(X, 1 - TALL, RANK)
    assert output_error(X, 1 - TALL, small.to_dense()) == pytest.approx(least, rel=1e-3)


def test_each_tall_layer_of_a_stack_has_its_own_outputs():
    stack = np.stack([TALL, W[:, 16:32]])
    found = nn.calibrate(lambda p, x: lax.map(lambda W: x @ W, p), stack, [X])
    assert_close(found[""].moment, [moment(wide(X) @ W) for W in stack], 1e-5)


def test_outputs_serve_a_rounded_weight_and_no_other():
    calibration, narrow = nn.calibrate(linear, TALL, [X]), TALL.astype(jnp.bfloat16)
    small, report = nn.compress(KEY, narrow, rank=RANK, calibration=calibration)
    error = output_error(X, TALL, small.to_dense())
    assert error == pytest.approx(least_error(X, TALL, RANK), rel=1e-2)
    assert report.weights[0].error == pytest.approx(error, rel=1e-2)
    tuned = TALL + W[:, 16:32] / 20
    with pytest.raises(ValueError, match="has changed since"):
        nn.compress(KEY, tuned, rank=RANK, calibration=calibration)
    with pytest.raises(ValueError, match="keep_inputs=True"):
        nn.extract_adapters(KEY, TALL, tuned, RANK, calibration=calibration)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1200, 1100), (1100, 1200)])
def test_adapters_of_a_large_layer_keep_most_of_its_outputs(shape):
    W = gaussian(shape, np.float32)
    X = gaussian((1500, shape[0]), np.float32, 1) * np.float32(power_law(shape[0], 0.5))
    calibration = nn.calibrate(linear, W, [X])
    least = least_error(X, W, RANK)
    adapter, _ = nn.init_adapters(KEY, W, RANK, calibration=calibration)
    small, report = nn.compress(KEY, W, rank=RANK, calibration=calibration)
    for factors in (adapter, small):
        assert output_error(X, W, factors.to_dense()) == pytest.approx(least, rel=1e-3)
    assert report.weights[0].error == pytest.approx(least, rel=1e-3)


@pytest.mark.slow
def test_stacked_shared_and_rearranged_weights_get_their_own_inputs():
    def f(p, x):
        def step(h, w):
            return 2 * h, jax.checkpoint(linear)(w, h)

        lax.scan(step, x, p["scanned"])
        lax.cond(x[0, 0] < 99, lambda: x @ p["shared"], lambda: 9 * x @ p["shared"])
        lax.while_loop(
            lambda count: count < 1,
            lambda count: 2 + (3 * x @ p["shared"])[0, 0] ** 2,
            x[0, 0] * 0,
        )
        jnp.einsum("ebd,edn->ebn", jnp.stack([x, 2 * x]), p["experts"])
        jnp.einsum("bkh,nkh", x.reshape(-1, 4, 6).mT, p["turned"].reshape(4, 6, N).T)
        x @ p["both ways"] @ p["both ways"].T
        return p["table"][jnp.arange(3)] @ p["tied"].T + p["tied"][jnp.arange(3)][:, :M]

    stack = np.stack([W, W])
    params = dict.fromkeys(
        ["shared", "turned", "both ways", "table", "tied", "idle"], W
    )
    params |= {"scanned": stack, "experts": stack}
    found = nn.calibrate(f, params, [X])
    assert found.keys() == params.keys() - {"table", "idle"}
    for name in ("scanned", "experts"):
        assert found[name][:2] == ((1,), (2,))
        assert_close(found[name].moment, [moment(X), 4 * moment(X)], 1e-5)
    assert_close(found["shared"].moment, 5 * moment(X), 1e-5)
    assert_close(found["turned"].moment, moment(X), 1e-5)
    assert_close(found["both ways"].moment, np.eye(M), 0)

    assert [path for path in found if found[path].is_table] == ["tied"]
    params = {name: params[name] for name in ("shared", "table", "tied")}
    for where, chosen in ((None, ["shared"]), (lambda *_: True, ["shared", "tied"])):
        small, _ = nn.compress(KEY, params, rank=RANK, calibration=found, where=where)
        assert [name for name in small if isinstance(small[name], LowRank)] == chosen


@pytest.mark.slow
def test_a_convolution_is_one_matrix_whose_inputs_are_windows():
    layer = eqx.nn.Conv2d(6, N, 2, stride=2, use_bias=False, key=KEY, dtype=jnp.float32)
    images = X.reshape(50, 6, 4, 4)
    f = lambda layer, x: jax.vmap(layer)(x)  # noqa: E731
    calibration = nn.calibrate(f, layer, [images])
    assert calibration["weight"].axes == (1, 2, 3)
    small, _ = nn.compress(KEY, layer, rank=RANK, calibration=calibration)
    before, after = (
        np.moveaxis(nn.factored(f)(model, images), 1, -1).reshape(-1, N)
        for model in (layer, small)
    )
    error = np.linalg.norm(before - after) / np.linalg.norm(before)
    assert error == pytest.approx(least_error(before, np.eye(N), RANK), rel=1e-3)


@pytest.mark.parametrize(
    ("order", "axes"),
    [((0, 1, 2), 0), ((1, 0, 2), (1,)), ((1, 2, 0), ((-1,), (0, 1)))],
)
@pytest.mark.slow(but=["0x1x2-0"])
def test_axes_make_a_kernel_one_matrix(order, axes):
    kernel = (
        with_spectrum((M, N), [2, 1], np.float32).reshape(M, 4, 10).transpose(order)
    )
    small, report = nn.compress(KEY, {"k": kernel}, rank=2, axes=axes)
    assert (report.size_after, report.weights[0].shape) == (2 * (M + N), kernel.shape)
    assert isinstance(small["k"], LowRank)
    assert_close(nn.decompress(small)["k"], kernel, 1e-5)


def test_a_function_gives_each_weight_its_rank():
    params = {"a": W, "b": W, "c": W}
    ranks = {("a", (M, N)): 2, ("b", (M, N)): RANK}
    _, report = nn.compress(KEY, params, rank=lambda *asked: ranks.get(asked))
    assert [weight.rank for weight in report.weights] == [2, RANK, None]


@pytest.mark.parametrize("fraction", [0.3, 0.7])
@pytest.mark.slow
def test_a_fraction_leaves_each_weight_the_same_share(fraction):
    params = [gaussian(shape, np.float32) for shape in ((M, N), (M, N), (2 * N, 2 * N))]
    _, report = nn.compress(KEY, params, fraction=fraction)
    budget = fraction * report.size_before
    assert budget - (M + N) < report.size_after <= budget
    for entry in report.weights:
        assert abs(entry.size_after - fraction * entry.size_before) <= 2 * sum(
            entry.shape
        )


def test_what_a_limited_rank_leaves_of_a_fraction_goes_to_other_weights():
    params = dict.fromkeys("ab", gaussian((M, N), np.float32))
    limits = {"a": 1, "b": M}
    _, report = nn.compress(
        KEY, params, fraction=0.6, rank=lambda path, _: limits[path]
    )
    assert [(entry.rank, entry.status) for entry in report.weights] == [
        (1, "compressed"),
        (None, "kept whole"),
    ]
    whole, _ = nn.compress(KEY, params, fraction=1)
    assert all(whole[name] is params[name] for name in params)


@pytest.mark.parametrize("start", ["principal", "zero"])
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.slow
def test_adapters_leave_a_kernel_unchanged_and_train(start, compressed):
    def f(kernel, x):
        return jnp.einsum("hkd,bd->bhk", kernel, x)

    kernel = W.T.reshape(4, 10, M)
    if compressed:
        kernel, _ = nn.compress(KEY, kernel, rank=RANK, axes=2)
    calibration = nn.calibrate(f, kernel, [X])
    adapter, frozen = nn.init_adapters(
        KEY, kernel, 2, start=start, calibration=calibration
    )
    assert jax.tree.all(jax.tree.map(lambda a, b: a.shape == b.shape, frozen, kernel))
    before = nn.decompress(kernel)
    assert_close(nn.decompress(nn.merge_adapters(adapter, frozen)), before, 1e-5)

    def run(adapter):
        return nn.factored(f)(nn.attach_adapters(adapter, frozen), X)

    assert_close(run(adapter), f(before, X), 1e-5)
    assert jax.grad(lambda adapter: run(adapter).sum())(adapter).left.any()
    matrix, part = wide(before).reshape(N, M).T, adapter.to_dense().T
    if start == "zero":
        assert frozen is kernel and not adapter.left.any() and adapter.right.all()
    else:
        least = least_error(X, matrix, 2)
        assert output_error(X, matrix, part) == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("W", [W, pytest.param(TALL, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_model_on_an_explicit_mesh_keeps_its_shardings(W):
    with jax.set_mesh(make_mesh((2, 2), ("a", "b"), 2 * (AxisType.Explicit,))):
        sharded, batch = jax.device_put((W, X), (P(None, "b"), P("a")))
        calibration = nn.calibrate(linear, sharded, [batch])
        small, _ = nn.compress(KEY, sharded, rank=RANK, calibration=calibration)
        assert jax.typeof(nn.decompress(small)) == jax.typeof(sharded)
        error = output_error(X, W, small.to_dense())
    assert error == pytest.approx(least_error(X, W, RANK), rel=1e-3)


@pytest.mark.parametrize(
    ("batches", "error", "message"),
    [
        ([], ValueError, "is empty"),
        ({"x": X}, TypeError, r"`\[batch\]`"),
        ([X * np.nan], ValueError, "not finite"),
    ],
)
def test_calibrate_names_bad_batches(batches, error, message):
    with pytest.raises(error, match=message):
        nn.calibrate(linear, W, batches)


INPUTS = nn.WeightInputs((0,), (1,), np.eye(M), False)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"fraction": 70}, ValueError, "between 0 and 1"),
        ({"fraction": 0.01}, ValueError, "even at rank 1"),
        ({"fraction": 0.5, "rtol": 0.1}, ValueError, "drop one"),
        ({"rank": lambda *_: 0.5}, TypeError, r"rank\('w', \(24, 40\)\)"),
        ({"rank": 2, "axes": (0, 1)}, ValueError, "`axes` is"),
        ({"rank": 2, "axes": 2}, ValueError, "`axes` is"),
        ({"rank": 2, "axes": "in"}, ValueError, "`axes` is"),
        ({"rank": 2, "calibration": [X]}, TypeError, "result of `calibrate"),
        ({"rank": 2, "calibration": {"v": INPUTS}}, ValueError, "none of these"),
        ({"rank": 2, "calibration": {"w": INPUTS}, "axes": 0}, ValueError, "`axes`"),
        (
            {"rank": 2, "calibration": {"w": INPUTS._replace(moment=np.eye(3))}},
            ValueError,
            "do not fit",
        ),
    ],
)
def test_compress_names_a_bad_choice(options, error, message):
    with pytest.raises(error, match=message):
        nn.compress(KEY, {"w": W}, **options)


def test_abstract_weights_are_sent_to_template():
    abstract = jax.ShapeDtypeStruct(W.shape, W.dtype)
    for function in (nn.compress, nn.init_adapters):
        with pytest.raises(TypeError, match=r"abstract.*nn\.template"):
            function(KEY, abstract, rank=2)


def test_weights_in_a_closure_are_an_error():
    with pytest.raises(ValueError, match="first argument"):
        nn.calibrate(lambda _, x: x @ W, W, [X])
