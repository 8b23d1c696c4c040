"""Every function, on every path and form of matrix, under every transform.

Tracing alone finds most faults here, and costs little. A seeded sample is also run.
"""

import functools
import inspect
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import jaxrsvd
from tests.support import (
    DRIVERS,
    KEY,
    assert_close,
    floats,
    gaussian,
    hermitian,
    make_mesh,
    needs_square,
    power_law,
    with_spectrum,
)

# No two dimensions are equal, so that no axis can pass for another.
OUTER, BATCH, RANK = 2, 5, 3
SHAPES = {"tall": (23, 13), "wide": (13, 23), "large": (150, 141), "full": (23, RANK)}
TARGETS = ("cpu", "gpu", "tpu")


def with_start(name, **options):
    def call(key, A, rank):
        function = getattr(jaxrsvd, name)
        shapes = jax.eval_shape(
            lambda A: function(key, A, rank), jaxrsvd.as_operator(A)
        )
        start = jax.tree.map(lambda leaf: gaussian(leaf.shape, leaf.dtype), shapes)
        return function(key, A, rank, start=start, **options)

    return call


def with_options(name, **options):
    return functools.partial(getattr(jaxrsvd, name), **options)


def preconditioned(key, A, rank):
    M = jaxrsvd.nystrom_preconditioner(jaxrsvd.nystrom(key, A, rank), 0.1)
    return M @ jnp.ones(M.shape[1], M.dtype)


def streamed(key, A, rank):
    A = jaxrsvd.as_operator(A)
    sketch = jaxrsvd.StreamingSketch.create(key, A.shape, rank, dtype=A.dtype)
    return sketch.add_rows(0, A).svd()


FUNCTIONS = DRIVERS | {
    "nystrom_preconditioner": preconditioned,
    "soft_threshold": lambda key, A, rank: jaxrsvd.nn.soft_threshold(key, A, rank, 0.1),
    "stream": streamed,
    "pca transform": lambda key, A, rank: jaxrsvd.pca(key, A, rank).transform(A),
}
SOLVED = ("svd", "eigh", "low_rank", "pca")
# These choose a path only where the matrix is large.
OPTIONS = {
    **{f"{name} to rtol": with_options(name, rtol=1e-9) for name in SOLVED},
    **{f"{name} from a start": with_start(name) for name in SOLVED},
    **{f"{name} warm to rtol": with_start(name, rtol=1e-9) for name in SOLVED[:2]},
    "svd with info": with_options("svd", full_output=True),
    "eigh shifted": with_options(
        "eigh", which="smallest", finder=jaxrsvd.SubspaceIteration(shift=True)
    ),
    "nystrom filtered": with_options("nystrom", finder=jaxrsvd.ChebyshevIteration()),
    "givens": with_options(
        "svd", finder=jaxrsvd.PowerIteration(1, 2, jaxrsvd.GivensSRFT())
    ),
    "sparse sign": with_options(
        "svd", finder=jaxrsvd.SubspaceIteration(1, 2, jaxrsvd.SparseSign())
    ),
}


def as_sparse(A):
    indices = np.argwhere(np.ones(A.shape)).astype(np.int32)
    return sparse.BCOO((A.ravel(), indices), shape=A.shape)


FORMS = {
    "dense": lambda A: A,
    "sparse": as_sparse,
    "function": lambda A: jaxrsvd.LinearOperator(
        A.shape, lambda x: A @ x, dtype=A.dtype
    ),
}
# Each of these differs from those only in its products.
OPERATORS = {
    "blocks": lambda A: jaxrsvd.LinearOperator(
        A.shape, None, matmat=lambda X: A @ X, dtype=A.dtype
    ),
    "narrow": lambda A: A.astype(jnp.bfloat16),
    "factors": lambda A: jaxrsvd.LowRank(A, A[: A.shape[1]]),
    "with a constant": lambda A: (
        jaxrsvd.as_operator(A) + jaxrsvd.as_operator(scipy.sparse.eye_array(*A.shape))
    ),
    "open_matrix": lambda A: (
        jaxrsvd.open_matrix(np.eye(*A.shape)) + jaxrsvd.as_operator(A)
    ),
    "kernel_operator": lambda A: jaxrsvd.kernel_operator(
        lambda x, y: jnp.exp(x @ y), A, A[: A.shape[1]]
    ),
    "jacobian_operator": lambda A: jaxrsvd.jacobian_operator(
        lambda x: jnp.tanh(A @ x), A[0]
    ),
    "gauss_newton_operator": lambda A: (
        jaxrsvd.as_operator(A)
        @ jaxrsvd.gauss_newton_operator(
            lambda x, rows: jnp.sin(rows @ x),
            lambda y, _: jnp.sum(y**2),
            A[0].real,
            [A[:3].real, A[3:6].real],
        )
    ),
    "hessian_operator": lambda A: jaxrsvd.hessian_operator(
        lambda x: jnp.cosh(A @ x).sum(), A[0]
    ),
}


def cases():
    """Give each function each form, target and size. Their pairings take turns."""
    forms = list(FORMS)
    for (i, name), j in itertools.product(enumerate(FUNCTIONS), range(3)):
        shape = "large" if j else ("wide", "tall")[i % 2]
        yield name, shape, forms[(i + j) % 3], TARGETS[(i // 3 + j) % 3]
    for i, name in enumerate(OPTIONS):
        yield name, "large", forms[i % 3], TARGETS[i // 3 % 3]
    # Here the shape and the target choose the method.
    yield from itertools.product(
        (*SOLVED, "nystrom"), ["large"], ["dense"], TARGETS[:2]
    )
    yield from itertools.product(SOLVED[::2], ["wide", "tall"], ["dense"], ["cpu"])
    yield from itertools.product(
        ["low_rank", "soft_threshold"], ["full"], ["dense"], ["cpu"]
    )
    for i, form in enumerate(OPERATORS):
        yield "pca", "large", form, TARGETS[i % 3]


def on_each_device(function):
    mesh = make_mesh((OUTER,), ("x",), axis_types=(jax.sharding.AxisType.Auto,))

    def local(stack):
        return jax.tree.map(lambda leaf: leaf[None], function(stack[0]))

    return jax.shard_map(local, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))


def grad_of_sum(function):
    return jax.grad(lambda stack: function(stack).sum())


def slope(loss):
    return lambda A: jax.jvp(loss, (A,), (A**2,))[1]


# The batch axes that each takes, and whether it gives a loss, its slope or its gradient.
TRANSFORMS = {
    "jit": ((), "loss", jax.jit),
    "vmap": ((BATCH,), "loss", jax.vmap),
    "jvp": ((), "slope", slope),
    "grad": ((), "gradient", jax.grad),
    "grad of vmap": ((BATCH,), "gradient", lambda f: grad_of_sum(jax.vmap(f))),
    "vmap of grad": ((BATCH,), "gradient", lambda f: jax.vmap(jax.grad(f))),
    "nested": (
        (OUTER, BATCH),
        "gradient",
        lambda f: grad_of_sum(jax.vmap(jax.vmap(f))),
    ),
    "scan": (
        (BATCH,),
        "gradient",
        lambda f: grad_of_sum(lambda stack: jax.lax.map(f, stack)),
    ),
    "shard_map": ((OUTER,), "gradient", lambda f: grad_of_sum(on_each_device(f))),
}
CASES = list(dict.fromkeys(cases()))


def problem(name, shape, form):
    """Return a loss that weighs every result, and the shape of its matrix."""
    function, (m, n) = (FUNCTIONS | OPTIONS)[name], SHAPES[shape]

    @jax.jit  # So that the transforms share its trace.
    def loss(A):
        results = floats(function(KEY, (FORMS | OPERATORS)[form](A), RANK))
        return sum(
            (x * gaussian(x.shape, x.dtype)).sum().astype(A.dtype) for x in results
        )

    return loss, (n, n) if needs_square(name) else (m, n)


def test_the_grid_has_every_public_function():
    public = {n for n in jaxrsvd.__all__ if inspect.isfunction(getattr(jaxrsvd, n))}
    assert public - {*FUNCTIONS, *OPERATORS} == {
        "as_operator",
        "check_operator",
        "tuned_for",
    }


@pytest.mark.parametrize(("name", "shape", "form", "target"), CASES)
@pytest.mark.slow(but=["svd-wide-dense-cpu"])
def test_every_transform_traces(name, shape, form, target):
    with jaxrsvd.tuned_for(target):
        loss, shape = problem(name, shape, form)
        for batch, kind, transform in TRANSFORMS.values():
            stack = jax.ShapeDtypeStruct(batch + shape, np.float64)
            result = jax.eval_shape(transform(loss), stack)
            assert result.shape == (stack.shape if kind == "gradient" else batch)


def sample(rounds):
    rng = np.random.default_rng(0)
    for transform in rounds * list(TRANSFORMS)[1:]:
        if transform != "grad":  # The others are compared with this.
            yield *CASES[rng.integers(len(CASES))], transform


@pytest.mark.parametrize(
    ("name", "shape", "form", "target", "transform"), list(sample(2))
)
@pytest.mark.slow
def test_each_member_gets_what_it_would_alone(name, shape, form, target, transform):
    batch, kind, transform = TRANSFORMS[transform]
    loss, shape = problem(name, shape, form)
    values, seeds = power_law(min(shape), 1), range(int(np.prod(batch)))
    members = [
        hermitian(len(values), values, seed=seed)
        if needs_square(name)
        else with_spectrum(shape, values, seed=seed)
        for seed in seeds
    ]
    with jaxrsvd.tuned_for(target):
        found = jax.jit(transform(loss))(np.reshape(members, batch + shape))
        alone = map(jax.jit(jax.value_and_grad(loss)), members)
        expected = [
            {"loss": value, "slope": (gradient * A**2).sum(), "gradient": gradient}[
                kind
            ]
            for A, (value, gradient) in zip(members, alone, strict=True)
        ]
    assert_close(found, np.reshape(expected, found.shape), 1e-6)


@pytest.mark.parametrize("name", [*SOLVED, "soft_threshold"])
@pytest.mark.slow
def test_leading_axes_give_each_member_its_gradient_where_the_basis_is_full(name):
    stack = gaussian((5, 64, 64 if name == "eigh" else 128), np.float32)
    stack = stack + stack.mT if name == "eigh" else stack
    centred = stack - stack.mean(axis=1, keepdims=True) * (name == "pca")
    U, S, Vh = np.linalg.svd(centred.astype(float), full_matrices=False)

    def loss(stack):
        result = FUNCTIONS[name](KEY, stack, 8)
        if isinstance(result, jaxrsvd.LowRank):
            return (result.to_dense() ** 2).sum() / 2
        S = result.singular_values if name == "pca" else result[name == "svd"]
        return (S**2).sum() / 2

    S = S[:, None, :8] - 0.1 * (name == "soft_threshold")
    assert_close(jax.grad(loss)(stack), U[..., :8] * S @ Vh[:, :8], 1e-3)


STACK = np.stack(
    [hermitian(140, power_law(140), np.float32, seed) for seed in range(2)]
)


@pytest.mark.parametrize("sketch", ["Hashed", "SRFT", "GivensSRFT", "SparseSign"])
@pytest.mark.slow
def test_the_key_alone_may_differ_between_devices(sketch):
    def values(_):
        key = jax.random.fold_in(KEY, jax.lax.axis_index("x"))
        finder = jaxrsvd.TunedKrylov(sketch=getattr(jaxrsvd, sketch)())
        return jaxrsvd.svd(key, STACK[0], 3, finder=finder).S

    assert_close(jax.jit(on_each_device(values))(STACK), 2 * [power_law(3)], 1e-5)


@pytest.mark.parametrize(
    "values", [power_law(30, 0.3), [3, 2, 1]], ids=["flat", "exact"]
)
@pytest.mark.slow
def test_a_driver_in_a_scan_differentiates_twice_in_reverse(values, curvature):
    A = hermitian(30, values)
    bend = (curvature(1e-7, A)[0] - curvature(-1e-7, A)[0]) / 2e-7
    assert_close(curvature(0.0, A)[1], bend, 1e-6)


@pytest.fixture(scope="module")
def curvature():
    D, weights = gaussian((2, 30, 30))

    def step(B, _):
        U, S, Vh = jaxrsvd.svd(KEY, B, 3, finder=jaxrsvd.BlockKrylov(1, 2))
        return B + U * S[None] @ Vh, None

    def loss(t, A):
        return (jax.lax.scan(step, A + t * D, length=2)[0] * weights).sum()

    return jax.jit(jax.value_and_grad(jax.grad(loss)))
