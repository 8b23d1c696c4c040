"""Every driver and its gradient lower for GPUs and TPUs. Nothing is run on either."""

import itertools
import re

import jax
import numpy as np
import pytest
from jax.experimental import sparse

import jaxrsvd
from jaxrsvd._operators.host import packing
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
READ_ENTRIES = ("svd", "pca", "cur", "eigh_from_rows", "find_range_adaptive")
# The other functions are built from the parts of these.
WHOLE = ("eigh", "nystrom", "low_rank", "single_pass_svd")
CASES = [(name, "dense") for name in (*READ_ENTRIES, *WHOLE, "bound_error", "rtol")]
CASES += [(name, "sparse") for name in ("svd", "pca", "cur")]
CASES += [(name, "sum") for name in ("svd", "eigh")]
SLOW = [
    pytest.param(*case, marks=pytest.mark.slow)
    for case in itertools.product(DRIVERS, FORMS)
    if case not in CASES
]


@pytest.mark.parametrize(("name", "form"), CASES + SLOW)
@pytest.mark.sampled(4)
def test_programs_are_device_neutral_and_ask_for_full_precision(name, form):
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
    assert products or (name, form) == ("bound_error", "sparse")  # That has only sums.
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


def lowered(function, *arguments, platform="cuda"):
    traced = jax.jit(function).trace(*arguments)
    return traced.lower(lowering_platforms=(platform,)).as_text()


def values(A):
    return jaxrsvd.svd(KEY, A, 20).S.sum()


@pytest.mark.parametrize("shape", [(1500, 1000), (131072, 16384)])
@pytest.mark.parametrize(("function", "most"), [(values, 8), (jax.grad(values), 30)])
@pytest.mark.sampled(2)
def test_a_gpu_meets_few_loops_and_branches(function, most, shape):
    text = lowered(function, jax.ShapeDtypeStruct(shape, np.float32))
    assert 0 < len(re.findall(r"stablehlo\.(while|case|if)\b", text)) <= most
    assert "triangular_solve" in text


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    "function",
    [
        lambda A: jaxrsvd.pca(KEY, A, 20).mean,
        lambda A: jaxrsvd.SRFT().sample(KEY, jaxrsvd.as_operator(A), 64),
    ],
    ids=["pca", "SRFT"],
)
def test_blocks_of_rows_are_sized_by_memory(function, platform):
    A = jax.ShapeDtypeStruct((131072, 16384), np.float32)
    text = lowered(function, A, platform=platform)
    heights = re.findall(r"dynamic_slice.* sizes = \[(\d+), 16384\]", text)
    assert heights
    assert all(32 <= A.shape[0] / int(height) <= 128 for height in heights)


def test_a_sparse_product_takes_few_scatters():
    def product(values, indices, X):
        return jaxrsvd.as_operator(sparse.BCOO((values, indices), shape=(N, N))) @ X

    shapes = ((10**8,), "f4"), ((10**8, 2), "i4"), ((N, 32), "f4")
    text = lowered(product, *(jax.ShapeDtypeStruct(*shape) for shape in shapes))
    chunks = re.findall(r"reshape.*-> tensor<(\d+)x\d{7}xf32>", text)
    assert chunks
    assert all(int(count) <= 64 for count in chunks)


def test_doubles_from_the_host_are_refused_for_a_tpu():
    bits = packing.pack_on_host(np.ones(2))
    with pytest.raises(TypeError, match="A TPU has no doubles"):
        lowered(lambda it: packing.unpack(it, np.dtype(float)), bits, platform="tpu")
