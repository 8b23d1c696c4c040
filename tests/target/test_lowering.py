"""The programs that GPUs and TPUs get. They are lowered here, and not run."""

import re

import jax
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental import sparse

import jaxrsvd
from jaxrsvd._operators.host import packing
from jaxrsvd._target.choice import target
from tests.support import DRIVERS, KEY, floats

N = 140  # Wider than every default basis, so that no finder takes its exact shortcut.


SQUARE = np.zeros((N, N), np.float32)


def as_sparse(A):
    return sparse.BCOO((A[0], A[:, :2].astype(np.int32)), shape=(N, N))


def as_sum(A):
    closure = jaxrsvd.LinearOperator((N, N), lambda x: A @ x)
    return jaxrsvd.as_operator(A) + jaxrsvd.as_operator(as_sparse(A)) + closure


# An operator with entries at hand takes paths of its own, which a sum does not.
FORMS = {"dense": lambda A: A, "sparse": as_sparse, "sum": as_sum}
CASES = [(name, "dense") for name in DRIVERS]
CASES += [
    (name, "sparse") for name in ("svd", "pca", "cur", "eigh_from_rows", "rp_cholesky")
]
CASES += [(name, "sum") for name in ("svd", "eigh")]


@pytest.mark.parametrize(("name", "form"), CASES)
@pytest.mark.slow(but=["column_id_from_factors-dense"])
def test_programs_are_device_neutral_and_state_their_precision(name, form):
    def loss(A):
        operator = jaxrsvd.as_operator(FORMS[form](A))
        return sum(x.sum() for x in floats(DRIVERS[name](KEY, operator, 3)))

    # Differentiation replaces some fast paths, so the plain call is lowered too.
    both = jax.jit(lambda A: (loss(A), jax.grad(loss)(A)))
    with jax.default_matmul_precision("bfloat16"):
        text = jax.export.export(both, platforms=("cuda", "tpu"))(SQUARE).mlir_module()

    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert not [
        target for target in targets if re.search("lapack|cpu|callback", target)
    ]
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    steers = target().filters and form == "dense"
    allowed = ["HIGHEST", *["HIGH"] * steers]
    assert all(
        any(f"precision = [{p}, {p}]" in line for p in allowed) for line in products
    )


def lowered(function, *arguments, platform="cuda"):
    with jaxrsvd.tuned_for("gpu" if platform == "cuda" else platform):
        traced = jax.jit(function).trace(*arguments)
    return traced.lower(lowering_platforms=(platform,)).as_text()


def single(*shape):
    return jax.ShapeDtypeStruct(shape, np.float32)


def values(A):
    return jaxrsvd.svd(KEY, A, 20).S.sum()


def solvers(text):
    """Return the names and the operands of the calls to cuSOLVER's decompositions."""
    return {
        *re.findall(r"@cusolver_(syev|gesvd|geqrf)\w*\(.*: \(tensor<(\w+)xf32>", text)
    }


@pytest.mark.parametrize("function", [values, jax.grad(values)])
@pytest.mark.slow(but=["values0"])
def test_a_gpu_gets_none_of_the_tricks_of_a_cpu(function):
    text = lowered(function, single(1500, 1000))
    assert "triangular_solve" in text and "optimization_barrier" not in text


def refresh(key, G, rank):
    optimizer = jaxrsvd.optim.project_low_rank(
        optax.identity(), key=key, rank=rank, update_every=1
    )
    return optimizer.update(G, optimizer.init(G))


def gradient_of_svd(key, A, rank):
    return jax.grad(lambda A: jaxrsvd.svd(key, A, rank).S[0])(A)


def fixed_low_rank(key, A, rank):
    return jaxrsvd.low_rank(key, A, rank, finder=jaxrsvd.ChebyshevIteration())


WIDTHS = {
    jaxrsvd.svd: [80],
    fixed_low_rank: [80],
    jaxrsvd.pca: [80],
    jaxrsvd.eigh: [80, 160],  # The first decides whether to restart.
    jaxrsvd.nystrom: [80],
    refresh: [64],
    gradient_of_svd: [80],
}


@pytest.mark.parametrize("function", WIDTHS)
@pytest.mark.slow(but=["eigh", "svd"])
def test_cusolver_gets_a_small_batched_eigh_and_no_svd(function):
    text = lowered(lambda A: function(KEY, A, 50), single(4096, 4096))
    assert solvers(text) == {("syev", f"2x{n}x{n}") for n in WIDTHS[function]}


@pytest.mark.slow
def test_a_batch_goes_to_cusolver_at_once_and_as_it_is():
    assert solvers(lowered(values, single(32, 2048, 2048))) == {("syev", "32x48x48")}


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.slow(but=["cuda"])
def test_an_svd_has_four_distinct_products_with_the_matrix(platform):
    def products(A, **options):
        text = lowered(
            lambda A: values(jaxrsvd.as_operator(A, **options)), A, platform=platform
        )
        found = re.findall(r"dot_general.*precision = \[(\w+).* : (.*)", text)
        return [precision for precision, types in set(found) if "1500x1000" in types]

    A = single(1500, 1000)
    assert sorted(products(A)) == ["HIGH", "HIGH", "HIGHEST", "HIGHEST"]
    assert products(A, precision="highest") == ["HIGHEST", "HIGHEST"]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    "function",
    [
        lambda A: jaxrsvd.pca(KEY, A, 20).mean,
        lambda A: jaxrsvd.SRFT().sample(KEY, jaxrsvd.as_operator(A), 64),
        lambda A: jaxrsvd.as_operator(A.astype(np.uint8)) @ A[0],
    ],
    ids=["pca", "SRFT", "uint8"],
)
@pytest.mark.parametrize(("m", "n", "fewest"), [(131072, 16384, 32), (8000, 4000, 8)])
@pytest.mark.slow
def test_blocks_of_rows_are_a_small_share_of_the_matrix(
    function, platform, m, n, fewest
):
    text = lowered(function, single(m, n), platform=platform)
    heights = re.findall(rf"dynamic_slice.* sizes = \[(\d+), {n}\]", text)
    assert heights
    assert all(fewest <= m / int(height) <= 128 for height in heights)


@pytest.mark.parametrize(
    "function",
    [
        lambda A, _: jaxrsvd.svd(KEY, A, 3),
        lambda A, _: jaxrsvd.cur(KEY, A, 3),
        lambda A, _: jaxrsvd.rp_cholesky(KEY, A, 3).factor,
        lambda _, B: jaxrsvd.SparseSign().sample(KEY, jaxrsvd.as_operator(B), 20),
    ],
    ids=["svd", "cur", "rp_cholesky", "SparseSign"],
)
@pytest.mark.slow(but=["cur"])
def test_sparse_products_neither_add_by_a_scatter_nor_call_cusparse(function):
    A = jaxrsvd.as_operator(
        scipy.sparse.random_array((N, N), density=0.1, dtype="f4", rng=0)
    )
    text = lowered(function, A, SQUARE)
    assert "gather" in text and "cusparse" not in text
    assert not re.search(r"stablehlo\.scatter.*\n.*\n.*stablehlo\.add .*<f32>", text)


def test_a_sparse_product_holds_a_bounded_number_of_partial_sums():
    def product(values, indices, X):
        return jaxrsvd.as_operator(sparse.BCOO((values, indices), shape=(N, N))) @ X

    indices = jax.ShapeDtypeStruct((10**8, 2), np.int32)
    text = lowered(product, single(10**8), indices, single(N, 32))
    widths = {int(width) for width in re.findall(r"tensor<12500000x8x(\d+)xf32>", text)}
    assert max(widths) * 12_500_000 < 1.1 * 2**27


def test_doubles_from_the_host_are_refused_on_a_tpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    bits = packing.pack_on_host(np.ones(2))
    with pytest.raises(TypeError, match="A TPU has no doubles"):
        lowered(
            lambda words: packing.unpack(words, np.dtype(float)), bits, platform="tpu"
        )
