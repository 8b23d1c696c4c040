import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import jaxrsvd
import jaxrsvd.nn
from jaxrsvd.optim import project_low_rank
from tests.support import (
    KEY,
    assert_close,
    gaussian,
    haar,
    make_mesh,
    wide,
    with_spectrum,
)

SHAPE, RANK = (6, 9), 2
STACK = (-2,), (-1,)  # The `axes` of a stack of matrices.


@dataclasses.dataclass(frozen=True)
class Exact(jaxrsvd.Finder):
    """The whole space, which gives LAPACK's subspace and compiles quickly."""

    def basis(self, key, A, rank):
        return jnp.eye(A.shape[0], dtype=A.dtype)


@pytest.fixture
def promotion():
    """Adam and Adafactor themselves fail under strict promotion."""
    with jax.numpy_dtype_promotion("standard"):
        yield


def projected(inner, update_every=2, **options):
    options = {"key": KEY, "rank": RANK, "finder": Exact()} | options
    return project_low_rank(inner, update_every=update_every, **options)


def steps(optimizer, gradients, params=None, **extra):
    """Return the updates and the state after each step, at fixed parameters."""
    state = optimizer.init(gradients[0] if params is None else params)
    results = []
    for gradient in gradients:
        updates, state = optimizer.update(gradient, state, params, **extra)
        results.append((updates, state))
    return results


def gradients(count, shape=SHAPE, dtype=np.float64):
    return [jnp.asarray(gaussian(shape, dtype, seed)) for seed in range(count)]


def projector(G):
    U = np.linalg.svd(wide(G))[0][:, :RANK]
    return U @ U.conj().T


def test_the_default_finder_recovers_a_gradient_of_low_rank():
    G = jnp.asarray(with_spectrum((20, 30), [2.0, 1.0]))
    [(update, _)] = steps(projected(optax.sgd(0.5), finder=None), [G])
    assert_close(update, -0.5 * G, 1e-12)


def test_the_subspace_is_that_of_the_last_refresh():
    Gs = gradients(5)
    for step, (update, _) in enumerate(steps(projected(optax.identity(), 3), Gs)):
        assert_close(update, projector(Gs[step // 3 * 3]) @ Gs[step], 1e-10)


@pytest.mark.slow
def test_under_scan_the_finder_runs_only_to_refresh_and_each_key_is_new(promotion):
    keys = []

    @dataclasses.dataclass(frozen=True)
    class Recording(Exact):
        def basis(self, key, A, rank):
            record = lambda data: keys.append(tuple(data.tolist()))  # noqa: E731
            jax.debug.callback(record, jax.random.key_data(key))
            return super().basis(key, A, rank)

    inner, Gs = optax.adam(optax.linear_schedule(1.0, 0.5, 4)), gradients(7)
    optimizer = projected(inner, 3, finder=Recording())
    _, updates = jax.lax.scan(
        lambda state, G: optimizer.update(G, state)[::-1],
        optimizer.init(Gs[0]),
        jnp.stack(Gs),
    )
    jax.effects_barrier()
    assert len(keys) == len(set(keys)) == 3
    assert_close(updates, [step[0] for step in steps(projected(inner, 3), Gs)], 1e-9)


@pytest.mark.parametrize("tall", [False, True])
@pytest.mark.slow
def test_first_moments_rotate_and_second_moments_are_averaged(tall, promotion):
    turn = np.transpose if tall else np.asarray
    Gs = gradients(2, dtype=np.complex128)
    optimizer = projected(optax.scale_by_adam(0.5, 0.75), 1)
    (_, first), (_, second) = steps(optimizer, [jnp.asarray(turn(G)) for G in Gs])
    old, new = wide(first.bases), wide(second.bases)
    assert_close(new @ new.conj().T, projector(Gs[1]), 1e-10)
    R0, R1, C = (Q.conj().T @ X for Q, X in [(old, Gs[0]), (new, Gs[1]), (new, old)])
    weights = np.abs(C) ** 2
    weights += (1 - weights.sum(1, keepdims=True)) / RANK
    assert_close(turn(second.inner_state.mu), C @ R0 / 4 + R1 / 2, 1e-10)
    expected = 0.75 * weights @ np.abs(R0) ** 2 / 4 + np.abs(R1) ** 2 / 4
    assert_close(turn(second.inner_state.nu), expected, 1e-10)


def test_a_first_moment_that_happens_to_be_positive_still_rotates():
    R = np.array([[2.0] * 8 + [0], [0] * 8 + [1.0]])
    Gs = [jnp.asarray(haar(6, RANK, seed=seed) @ R) for seed in (0, 1)]
    optimizer = projected(optax.trace(1.0), 1)
    [(_, state)] = steps(optimizer, Gs[:1])
    state = state._replace(inner_state=optax.TraceState(jnp.ones((RANK, 9))))
    update, _ = optimizer.update(Gs[1], state)
    momentum = state.bases @ state.inner_state.trace
    assert_close(update, Gs[1] + projector(Gs[1]) @ momentum, 1e-10)


def test_a_stored_copy_of_the_parameters_follows_the_basis():
    keeper = optax.GradientTransformation(lambda W: W, lambda G, W, _: (G, W))
    W, *Gs = gradients(3)
    for _, state in steps(projected(keeper, 1), Gs, W):
        assert_close(state.inner_state, state.bases.T @ W, 1e-12)


@pytest.mark.slow
def test_weight_decay_acts_in_the_subspace(promotion):
    W, G = gradients(2)
    [(update, _)] = steps(projected(optax.adamw(1.0, weight_decay=0.1)), [G], W)
    [(plain, _)] = steps(projected(optax.adam(1.0)), [G])
    assert_close(update - plain, -0.1 * projector(G) @ W, 1e-10)


@pytest.mark.parametrize(
    "inner",
    [
        optax.adagrad(0.3),
        optax.adafactor(0.1, min_dim_size_to_factor=2),
        optax.rmsprop(optax.linear_schedule(0.0, 0.03, 3), momentum=0.5, centered=True),
        optax.inject_hyperparams(optax.lion)(0.03),
        optax.MultiSteps(optax.adam(0.1), 2),
    ],
    ids=["adagrad", "adafactor", "rmsprop", "lion", "multi_steps"],
)
@pytest.mark.slow(but=["multi_steps"])
def test_other_optimizers_descend(inner, promotion):
    optimizer, [W] = projected(inner, 5), gradients(1)

    def step(carry, _):
        W, state = carry
        update, state = optimizer.update(W, state, W)
        return (W + update, state), None

    (end, _), _ = jax.lax.scan(step, (W, optimizer.init(W)), length=200)
    assert np.linalg.norm(end) < 0.2 * np.linalg.norm(W)


@pytest.mark.filterwarnings("ignore:No weight")
def test_small_leaves_pass_through(promotion):
    shapes = {"scalar": (), "vector": (9,), "thin": (9, RANK)}
    Gs = [{k: gaussian(s, seed=i) for k, s in shapes.items()} for i in range(2)]
    ours, plain = (
        steps(optimizer, Gs)
        for optimizer in (projected(optax.adam(1.0)), optax.adam(1.0))
    )
    jax.tree.map(np.testing.assert_array_equal, ours[-1][0], plain[-1][0])


@pytest.mark.parametrize("bad", [0.0, np.nan])
def test_a_refresh_waits_for_a_usable_gradient(bad):
    G0, G1, G2 = gradients(3)
    useless = jnp.full(SHAPE, bad)
    sequence = [useless, G0, G1, G1, useless, G1, G2]
    results = steps(projected(optax.identity(), 4), sequence)
    np.testing.assert_array_equal(results[0][0], useless)
    np.testing.assert_array_equal(results[4][1].bases, results[1][1].bases)
    for step, source in [(1, G0), (2, G0), (5, G1), (6, G1)]:
        assert_close(results[step][0], projector(source) @ sequence[step], 1e-10)


@pytest.mark.slow
def test_each_matrix_of_a_stack_has_its_own_basis_and_waits_alone(promotion):
    G0, G1, G2 = gradients(3)
    sequences = [[G0, G1, G2], [0 * G0, G2, G1]]
    optimizer = projected(optax.adam(1.0), axes=STACK)
    together = steps(optimizer, list(jnp.array(sequences).swapaxes(0, 1)))
    alone = [steps(optimizer, sequence)[-1][0] for sequence in sequences]
    assert_close(together[-1][0], alone, 1e-9)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.complex64])
@pytest.mark.slow
def test_types_are_kept(dtype):
    optimizer, G = projected(optax.sgd(1.0, 0.9)), gradients(1)[0].astype(dtype)
    state = optimizer.init(G)
    update, after = jax.jit(optimizer.update)(G, state)
    assert update.dtype == after.bases.dtype == dtype
    assert jax.tree.map(jax.typeof, after) == jax.tree.map(jax.typeof, state)
    G = np.asarray(G).astype(complex)
    assert_close(np.asarray(update).astype(complex), -projector(G) @ G, 0.03)


def test_extra_arguments_reach_the_inner_optimizer():
    def update(G, state, params=None, *, gain):
        return gain * G, state

    inner = optax.GradientTransformationExtraArgs(lambda _: (), update)
    [G] = gradients(1)
    [(result, _)] = steps(
        optax.chain(optax.scale(2.0), projected(inner)), [G], gain=3.0
    )
    assert_close(result, 6 * projector(G) @ G, 1e-10)


@pytest.mark.slow
def test_partitions_work_inside_and_outside(promotion):
    G0, G1 = gradients(2)
    Gs = [{"w": G0, "a": {"w": G1}}, {"w": G1, "a": {"w": G0}}]
    labels, adam = {"w": "plain", "a": {"w": "adam"}}, optax.adam(1.0)

    def partition(inner):
        return optax.multi_transform({"plain": optax.identity(), "adam": inner}, labels)

    expected = steps(projected(adam, 1), [G1, G0])[-1][0]
    inside = steps(projected(partition(adam), 1), Gs)[-1][0]
    outside = steps(partition(projected(adam, 1)), Gs)[-1][0]
    assert_close(inside["a"]["w"], expected, 1e-10)
    assert_close(outside["a"]["w"], expected, 1e-10)
    np.testing.assert_array_equal(outside["w"], G1)


def test_a_run_resumes_from_a_state_stored_by_numpy(tmp_path, promotion):
    Gs = [{"w": G, "b": G[0]} for G in gradients(3)]
    _, (_, state), (expected, _) = steps(projected(optax.adam(1.0)), Gs)
    np.savez(tmp_path / "state.npz", *jax.tree.leaves(state))
    optimizer = projected(optax.adam(1.0))
    with np.load(tmp_path / "state.npz") as stored:
        state = jax.tree.structure(optimizer.init(Gs[0])).unflatten(stored.values())
    update, _ = optimizer.update(Gs[2], state)
    jax.tree.map(np.testing.assert_array_equal, update, expected)


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("inner", optax.adam, TypeError),
        ("key", 0, TypeError),
        ("rank", 0, ValueError),
        ("rank", 0.5, TypeError),
        ("update_every", 0, ValueError),
        ("finder", "krylov", TypeError),
    ],
)
def test_a_bad_argument_is_named(name, value, error):
    with pytest.raises(error, match=f"`{name}` must be"):
        projected(**{"inner": optax.sgd(1.0), name: value})


def test_the_default_finder_finds_a_direction_orthogonal_to_its_basis():
    U, optimizer = np.eye(40), projected(optax.identity(), 1, finder=None)
    rows = with_spectrum((RANK, 60), [1e-30, 1e-32], np.complex64)
    Gs = [jnp.asarray(U[:, i : i + RANK] @ rows, rows.dtype) for i in (0, 30)]
    for G, (update, _) in zip(Gs, steps(optimizer, Gs), strict=True):
        assert_close(update, G, 1e-5)


@pytest.mark.parametrize("axes", [1, ((0, 2), (1,))])
@pytest.mark.slow
def test_axes_make_a_kernel_one_matrix(axes, promotion):
    def kernel(X):
        return X.reshape(2, 3, 9).swapaxes(1, 2)

    Gs, adam = gradients(3), optax.adam(1.0)
    expected = steps(projected(adam), Gs)[-1][0]
    update, state = steps(projected(adam, axes=axes), list(map(kernel, Gs)))[-1]
    assert optax.tree.get(state, "mu").shape == (RANK, 9, 1)
    assert_close(update, kernel(expected), 1e-10)


@pytest.mark.parametrize("inner", [optax.adam(1.0), optax.sgd(1.0, 0.9)])
@pytest.mark.parametrize("rank", [31, 32, 42, 43, 60])
@pytest.mark.filterwarnings("ignore:No weight")
def test_the_state_is_never_larger_than_the_inner_one(inner, rank):
    def size(optimizer):
        state = jax.eval_shape(optimizer.init, jnp.zeros((3, 3, 64, 64)))
        return sum(X.size for X in jax.tree.leaves(state) if X.dtype.kind == "f")

    always = size(projected(inner, rank=rank, axes=STACK, only_if_smaller=False))
    assert always == 9 * 64 * rank + size(inner) * rank // 64
    assert size(projected(inner, rank=rank, axes=STACK)) == min(always, size(inner))


def test_a_gradient_of_none_gives_no_update():
    [G], optimizer = gradients(1), projected(optax.sgd(1.0, 0.9))
    params = {"absent": None, "frozen": G, "w": G}
    state, gradient = optimizer.init(params), params | {"frozen": None}
    update, _ = jax.jit(optimizer.update)(gradient, state, params)
    assert update["absent"] is update["frozen"] is None
    assert_close(update["w"], -projector(G) @ G, 1e-10)


def test_tree_map_params_reaches_the_moments_and_not_the_bases():
    [G], optimizer = gradients(1), projected(optax.adam(1.0))
    state, specs = optimizer.init({"w": G, "b": G[0]}), {"w": "matrix", "b": "vector"}
    mapped = optax.tree_map_params(optimizer, lambda _, spec: spec, state, specs)
    assert optax.tree.get(mapped, "mu") == specs
    assert mapped.bases["w"] is state.bases["w"]


def test_injected_hyperparameters_work_or_name_static_args(promotion):
    def build(learning_rate, rank, update_every):
        return projected(optax.sgd(learning_rate), update_every, rank=rank)

    [G] = gradients(1)
    optimizer = optax.inject_hyperparams(build, static_args="rank")(0.5, RANK, 3)
    update, _ = jax.jit(optimizer.update)(G, optimizer.init(G))
    assert_close(update, -0.5 * projector(G) @ G, 1e-10)
    optimizer = optax.inject_hyperparams(build)(0.5, RANK, 3)
    with pytest.raises(TypeError, match="`static_args`"):
        jax.jit(optimizer.update)(G, optimizer.init(G))


@pytest.mark.parametrize("jit", [jax.jit, lambda f: f], ids=["jit", "eager"])
@pytest.mark.slow
def test_shardings_on_an_explicit_mesh_are_kept(jit, promotion):
    specs = {"rows": P("x"), "columns": P(None, "x"), "stack": P("x"), "bias": P("x")}
    shapes = {"rows": (8, 12), "columns": (8, 12), "stack": (4, 8, 12), "bias": (8,)}
    Gs = [
        {k: gaussian(shape, seed=seed) for k, shape in shapes.items()}
        for seed in (0, 1)
    ]
    optimizer = projected(optax.adam(1.0), 1, finder=None, axes=STACK)
    optimizer = optimizer._replace(update=jit(optimizer.update))
    expected = steps(optimizer, Gs)[-1][0]
    with jax.set_mesh(make_mesh((4,), ("x",), (AxisType.Explicit,))):
        Gs = jax.device_put(Gs, [specs, specs])
        update, state = steps(optimizer, Gs, Gs[0])[-1]
        before = Gs[0], optimizer.init(Gs[0])
    assert jax.tree.map(jax.typeof, (update, state)) == jax.tree.map(jax.typeof, before)
    assert jax.typeof(optax.tree.get(state, "mu")["columns"]).sharding.spec == P(
        None, "x"
    )
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-8), update, expected)


@pytest.mark.parametrize("shape", [SHAPE, SHAPE[::-1]])
@pytest.mark.parametrize("rate", [-0.1, 0.1])
@pytest.mark.slow(but=["-0.1-6x9"])
def test_the_residual_is_scaled_as_the_inner_optimizer_scales(promotion, shape, rate):
    G = gaussian(shape)
    inner = optax.chain(optax.scale_by_adam(eps=0), optax.scale(rate))
    options = {"key": KEY, "rank": 3, "update_every": 5, "finder": Exact()}
    optimizer = project_low_rank(inner, residual=True, **options)
    update, state = jax.jit(optimizer.update)(G, optimizer.init(G))
    G, update = (X if shape == SHAPE else X.T for X in (G, update))
    Q = np.asarray(state.bases)
    small = Q.T @ G
    factors = np.sqrt(3) / np.linalg.norm(small, axis=0)
    assert_close(update, rate * (Q @ np.sign(small) + (G - Q @ small) * factors), 1e-12)


@pytest.mark.slow
def test_weights_are_chosen_as_for_compress():
    params = {"norm": np.ones((12, 16)), "kernel": gaussian((12, 16, 2, 8))}

    def model(params, x):
        def layer(x, p):
            return jnp.einsum("d,dhk->hk", x * p["norm"], p["kernel"]).ravel(), None

        return jax.lax.scan(layer, x, params)[0]

    def chosen(rank=2, **options):
        optimizer = project_low_rank(
            optax.sgd(1), key=KEY, rank=rank, update_every=1, **options
        )
        state = optimizer.init(params)
        assert jax.eval_shape(optimizer.update, params, state)[0]["kernel"].ndim == 4
        return state.chosen()

    calibration = jaxrsvd.nn.calibrate(model, params, [np.ones(16)])
    assert chosen(calibration=calibration) == {"kernel": (12, 16, 2)}
    assert chosen(lambda path, _: 1, axes=((1,), (2, 3))) == {"kernel": (12, 16, 1)}
    with pytest.raises(
        ValueError, match=r"Cannot tell whether 'kernel'.*`calibration="
    ):
        chosen()
    with pytest.warns(UserWarning, match="No weight is projected.*kernel"):
        assert chosen(where=lambda path, _: "attention" in path) == {}
