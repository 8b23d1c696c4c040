import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxrsvd import (
    LinearOperator,
    gauss_newton_operator,
    hessian_operator,
    jacobian_operator,
)
from tests.support import KEY, assert_close, equations, gaussian

A, X = gaussian((5, 3)), gaussian(3, seed=1)


def softplus_loss(A, x):
    return jnp.log(1 + jnp.exp(A @ x)).sum()


def softplus_hessian(A, x):
    return A.T @ np.diag(1 / (2 + 2 * np.cosh(A @ x))) @ A


@jax.jit
def both_ways(operator):
    return operator.to_dense(), operator.H.to_dense()


def assert_matrix(operator, expected, tolerance=1e-13):
    forward, adjoint = both_ways(operator)
    assert_close(forward, expected, tolerance)
    assert_close(adjoint, np.conj(expected).T, tolerance)


def test_pytrees_are_flattened_in_the_order_of_ravel_pytree():
    def f(p):
        return {"z": p["x"].sum(), "y": p["W"] @ p["x"]}

    J = jacobian_operator(f, {"x": X, "W": A, "unused": None})
    expected = np.block([[np.kron(np.eye(5), X), A], [np.zeros(15), np.ones(3)]])
    assert_matrix(J, expected)


def test_the_hessian_matches_its_closed_form():
    H = hessian_operator(lambda p: softplus_loss(A, jnp.hstack(p)), (X[:2], X[2]))
    assert_matrix(H, softplus_hessian(A, X))


def test_a_holomorphic_jacobian_is_not_conjugated():
    B, z = gaussian((5, 3), np.complex128), gaussian(3, np.complex128, 1)
    J = jacobian_operator(lambda z: B @ z**2, z, holomorphic=True)
    assert_matrix(J, 2 * B * z)


@pytest.mark.parametrize(
    ("narrow", "widest"), [(jnp.bfloat16, np.float32), (np.float32, np.float64)]
)
def test_each_leaf_keeps_its_type_and_the_operator_takes_the_widest(narrow, widest):
    def loss(p):
        assert (p[0].dtype, p[1].dtype) == (narrow, widest)
        return (p[0] ** 2).astype(widest) * p[1]

    point = jnp.array(3, narrow), jnp.array(2, widest)
    H, J = hessian_operator(loss, point), jacobian_operator(loss, point)
    assert H.dtype == J.dtype == widest
    assert_matrix(H, [[4, 6], [6, 0]])
    assert_matrix(J, [[12, 9]])


def test_a_custom_vjp_serves_in_both_directions():
    @jax.custom_vjp
    def exp(x):
        return jnp.exp(x)

    exp.defvjp(lambda x: 2 * (exp(x),), lambda y, cotangent: (y * cotangent,))
    J = np.exp(A @ X)[:, None] * A
    assert_matrix(jacobian_operator(lambda x: exp(A @ x), X), J)
    assert_matrix(hessian_operator(lambda x: exp(A @ x).sum(), X), A.T @ J)


@pytest.mark.parametrize("build", [jacobian_operator, hessian_operator])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_data_are_leaves_and_products_have_full_precision(build, wrap):
    data = jnp.asarray(A)
    operator = build(wrap(lambda x: softplus_loss(data, x)), X)
    leaves = jax.tree.leaves(operator)
    assert leaves and all(isinstance(leaf, jax.Array) for leaf in leaves)
    assert {leaf.shape for leaf in leaves} == {A.shape, X.shape}
    program = jax.make_jaxpr(both_ways)(operator).jaxpr
    products = [e for e in equations(program) if e.primitive.name == "dot_general"]
    assert {e.params["precision"] for e in products} == {
        2 * (jax.lax.Precision.HIGHEST,)
    }


def test_gradients_reach_the_point_and_the_captured_data():
    def trace(A, x):  # Of the Hessian, Aᵀ diag(exp(Ax)) A.
        return hessian_operator(lambda x: jnp.exp(A @ x).sum(), x).to_dense().trace()

    dA, dx = jax.jit(jax.grad(trace, (0, 1)))(A, X)
    growth, squares = np.exp(A @ X), (A**2).sum(1)
    assert_close(dx, A.T @ (growth * squares), 1e-13)
    assert_close(dA, growth[:, None] * (2 * A + np.outer(squares, X)), 1e-13)


def test_points_can_be_mapped_over():
    def hessian(x):
        return hessian_operator(Partial(softplus_loss, A), x).to_dense()

    expected = [softplus_hessian(A, x) for x in (X, 2 * X)]
    assert_close(jax.jit(jax.vmap(hessian))(np.stack([X, 2 * X])), expected, 1e-13)


@pytest.mark.parametrize("build", [jacobian_operator, hessian_operator])
def test_partials_of_one_function_share_a_program(build):
    first, second = (build(Partial(softplus_loss, c * A), c * X) for c in (1, 2))
    assert jax.tree.structure(first) == jax.tree.structure(second)


def test_a_variable_bound_anew_is_seen():
    def f(x):
        return data @ x

    for data in (A, 2 * A):
        assert_close(jacobian_operator(f, X).to_dense(), data, 1e-13)


@pytest.mark.parametrize(
    ("build", "f", "x", "message"),
    [
        (hessian_operator, jnp.sin, X, "one scalar"),
        (hessian_operator, lambda x: (x.sum(), x), X, "auxiliary"),
        (hessian_operator, jnp.argmax, X, r"`loss\(params\)` must hold real"),
        (hessian_operator, jnp.sum, {"n": np.arange(3)}, r"`params\['n'\]`.*int64"),
        (hessian_operator, jnp.sum, [X, jnp.tanh], r"`params\[1\]`"),
        (hessian_operator, jnp.linalg.norm, 1j * X, "real and imaginary"),
        (hessian_operator, X, jnp.sum, "function comes first"),
        (jacobian_operator, jnp.sin, 1, "`x` must hold real floats"),
        (jacobian_operator, jnp.sin, 1j * X, "holomorphic=True"),
        (jacobian_operator, lambda x: x.astype(complex), X, r"`f\(x\)` must hold real"),
        (Partial(jacobian_operator, holomorphic=True), jnp.abs, 1j * X, "hold complex"),
    ],
)
def test_what_has_no_derivative_is_refused(build, f, x, message):
    with pytest.raises(TypeError, match=message):
        build(f, x)


def test_an_empty_point_is_refused():
    with pytest.raises(ValueError, match="at least one number"):
        hessian_operator(jnp.sum, {})


def on_host(function, *arrays):
    like = jax.ShapeDtypeStruct(X.shape, X.dtype)
    return jax.pure_callback(function, like, *arrays, vmap_method="sequential")


def sine(x):
    return on_host(np.sin, x)


def sine_tangent(x, change):
    return on_host(lambda x, change: np.cos(x) * np.asarray(change), x, change)


def test_the_advice_for_a_callback_can_be_followed():
    forward, backward, advised = (
        jax.custom_jvp(sine),
        jax.custom_vjp(sine),
        jax.custom_jvp(sine),
    )
    forward.defjvps(lambda change, _, x: sine_tangent(x, change))
    backward.defvjp(
        lambda x: (sine(x), x), lambda x, change: (sine_tangent(x, change),)
    )
    advised.defjvps(lambda change, _, x: on_host(np.cos, x) * change)
    advice = "`matvec` and `rmatvec` to `jaxrsvd.LinearOperator`"
    for f in (sine, forward):
        with pytest.raises(ValueError, match=f"only for coefficients.*{advice}"):
            jacobian_operator(f, X)
    with pytest.raises(ValueError, match="For a Hessian"):
        hessian_operator(lambda x: advised(x).sum(), X)
    with pytest.raises(TypeError, match=f"backward rule.*{advice}"):
        jacobian_operator(backward, X) @ X
    assert_close(jacobian_operator(backward, X).H @ X, np.cos(X) * X, 1e-13)

    product = Partial(sine_tangent, X)
    for operator in (
        jacobian_operator(advised, X),
        LinearOperator((3, 3), product, product),
    ):
        assert_matrix(operator, np.diag(np.cos(X)))


BATCHES = [A[:2], A[2:4], A[4:]]  # The last is shorter.


@pytest.mark.parametrize("width", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_batches_give_the_hessian_of_the_mean_over_all_samples(width):
    H = hessian_operator(
        lambda x, rows: softplus_loss(rows, x) / len(rows),
        X,
        iter(BATCHES),
        width=width,
    )
    assert_matrix(H, softplus_hessian(A, X) / 5)


def test_a_batch_counts_by_its_samples_whatever_else_it_holds():
    samples = np.r_[np.ones(96), 5]
    parts = np.split(samples, [32, 64, 96, 97])  # The last two have 1 and 0 samples.
    batches = [{"gain": 1.0, "key": jax.random.PRNGKey(0), "x": x} for x in parts]
    f, loss = lambda w, batch: w * batch["x"], lambda y, _: jnp.mean(y**2) / 2
    H = hessian_operator(lambda w, batch: loss(f(w, batch), batch), 1.0, batches)
    for operator in (H, gauss_newton_operator(f, loss, 1.0, batches)):
        assert_close(operator @ np.ones(1), [np.mean(samples**2)], 1e-13)


def test_batches_whose_arrays_disagree_on_the_samples_are_refused():
    batches = [(A[:2], A[:3]), (A[:1], A[:4])]
    with pytest.raises(ValueError, match=r"disagree.*batch\[1\]': \(3, 4\)"):
        hessian_operator(lambda x, batch: softplus_loss(batch[0], x), X, batches)


@pytest.mark.parametrize(
    "mode", ["eval", pytest.param("train", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_the_curvature_of_an_nnx_model_is_over_its_parameters(mode, jax_defaults):
    rngs, rows = nnx.Rngs(0), np.float32(A)
    shared = nnx.Linear(3, 3, rngs=rngs)
    layers = [shared, nnx.BatchNorm(3, rngs=rngs), nnx.Dropout(0.5, rngs=rngs), shared]
    model = nnx.Sequential(*layers)
    getattr(model, mode)()
    graph, params, rest = nnx.split(model, nnx.Param, ...)
    flat, unravel = ravel_pytree(params)

    def loss(model):
        return jnp.tanh(model(rows)).var()

    def flat_loss(flat):
        return loss(nnx.merge(graph, unravel(flat), rest, copy=True))

    expected = jax.jit(lambda v: jax.jvp(jax.grad(flat_loss), (flat,), (v,))[1])(flat)
    assert_close(hessian_operator(loss, model) @ flat, expected, 1e-4)
    assert not model.layers[1].mean[...].any()


@pytest.mark.slow
def test_the_curvature_of_an_equinox_model_is_over_its_floating_arrays():
    model = eqx.nn.Sequential(
        [eqx.nn.MLP(3, 1, 2, 0, key=KEY), eqx.nn.Dropout(0.5, inference=True)]
    )
    f, loss = lambda model, rows: jax.vmap(model)(rows), lambda y, _: (y**2).mean() / 2
    J = np.c_[A, np.ones(5)]
    assert_close(jacobian_operator(lambda m: f(m, A), model).to_dense(), J, 1e-13)
    H = hessian_operator(lambda model: loss(f(model, A), A), model)
    for operator in (H, gauss_newton_operator(f, loss, model, [A])):
        assert_close(operator.to_dense(), J.T @ J / 5, 1e-13)


def test_the_statistics_of_linen_are_no_parameters():
    variables = {"params": X, "batch_stats": A}
    H = hessian_operator(
        lambda v: softplus_loss(v["batch_stats"], v["params"]), variables
    )
    assert_close(H.to_dense(), softplus_hessian(A, X), 1e-13)


def test_the_gauss_newton_matrix_of_cross_entropy_is_the_fisher_matrix():
    W = gaussian((3, 4), seed=2)

    def f(params, rows):
        return {"logits": jnp.tanh(rows @ params["W"])}

    def loss(outputs, _):
        return -jax.nn.log_softmax(outputs["logits"])[:, 0].mean()

    expected = np.zeros((12, 12))
    for row in A:
        y = np.tanh(row @ W)
        J, p = np.kron(row, np.diag(1 - y**2)), np.exp(y) / np.exp(y).sum()
        expected += J.T @ (np.diag(p) - np.outer(p, p)) @ J / 5
    assert_matrix(gauss_newton_operator(f, loss, {"W": W}, BATCHES), expected)


def test_width_bounds_the_memory_of_a_block():
    images, kernel = np.ones((64, 3, 24, 24), "f4"), np.ones((8, 3, 3, 3), "f4")

    def loss(kernel, images):
        return jnp.tanh(jax.lax.conv(images, kernel, (1, 1), "SAME")).var()

    def memory(f):
        with jax.default_device(jax.devices("cpu")[0]):
            program = jax.jit(f).lower(kernel, images).compile()
        return program.memory_analysis().temp_size_in_bytes

    def products(width):
        block = np.ones((kernel.size, 16), "f4")
        return lambda w, x: hessian_operator(loss, w, [x], width=width) @ block

    assert memory(products(None)) <= 6 * memory(jax.grad(loss)) < memory(products(16))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"batches": []}, ValueError, "is empty"),
        ({"batches": {"x": A}}, TypeError, "list or a generator"),
        ({"batches": ["text"]}, TypeError, "pytree of arrays"),
        ({"batches": BATCHES, "width": 0}, ValueError, "`width`"),
    ],
)
def test_bad_batches_or_widths_get_a_clear_error(options, error, message):
    with pytest.raises(error, match=message):
        hessian_operator(lambda x, rows: softplus_loss(rows, x), X, **options)
