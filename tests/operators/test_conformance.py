"""Every factorization against LAPACK, over a sample of kinds, types, shapes and transforms.

`pytest -m slow` runs a sample eight times as large.
"""

import itertools

import chex
import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental import sparse

import jaxrsvd
from jaxrsvd import as_operator
from tests.support import (
    DTYPES,
    FACTORIZATIONS,
    KEY,
    assert_close,
    assert_orthonormal,
    eps,
    floats,
    gaussian,
    hermitian,
    needs_square,
    power_law,
    wide,
    with_spectrum,
)

# Each kind is built from an array, which may be traced unless the kind lives on the host.
KINDS = {
    "dense": lambda A: A,
    "bcoo": lambda A: sparse.BCOO.fromdense(A, nse=A.size),
    "closure": lambda A: jaxrsvd.LinearOperator(A.shape, lambda x: A @ x),
    "kernel": lambda A: jaxrsvd.kernel_operator(
        lambda row, j: row[j], A, np.arange(A.shape[1])
    ),
    "algebra": lambda A: (as_operator(2 * A.T) - as_operator(A).T).T,
}
HOST_KINDS = {
    "csc": scipy.sparse.csc_array,
    "scipy-operator": scipy.sparse.linalg.aslinearoperator,
    "blocks": lambda A: jaxrsvd.open_matrix(A, block_rows=16),
}
SHAPES = {  # Rows, columns and rank. Hermitian functions take the square of the shorter.
    "tall": (170, 140, 3),  # Both sides exceed every default basis.
    "wide": (140, 170, 3),
    "square": (140, 140, 3),
    "row": (1, 7, 1),
    "column": (7, 1, 1),
    "full": (9, 4, 4),
}
# These must find the best approximation under a tail that only iterating gets past.
ITERATING = ("svd", "eigh", "nystrom", "qr", "low_rank", "pca")
TRANSFORMS = ("plain", "jit", "vmap", "grad")


def sample(rounds):
    """Deal each value of each axis equally often, and pair them at random."""
    rng, names = np.random.default_rng(0), list(FACTORIZATIONS) * rounds

    def deal(values):
        hand = list(itertools.islice(itertools.cycle(values), len(names)))
        return [hand[i] for i in rng.permutation(len(hand))]

    axes = deal(KINDS | HOST_KINDS), deal(DTYPES), deal(SHAPES), deal(TRANSFORMS)
    for name, kind, dtype, shape, transform in zip(names, *axes, strict=True):
        if transform == "grad" and kind in HOST_KINDS:
            kind = "dense"
        yield name, kind, dtype.__name__, shape, transform


def approximation(result, A):
    needs_matrix = hasattr(result, "columns") or hasattr(result, "rows")
    needs_matrix |= isinstance(result, jaxrsvd.PCA)
    return (result.as_operator(A) if needs_matrix else result.as_operator()).to_dense()


def check(name, kind, dtype, shape, transform):
    (m, n, rank), factorize = SHAPES[shape], FACTORIZATIONS[name]
    tail = (0.2 if name in ITERATING else 1e-4) * power_law(min(m, n) - rank)
    values = np.r_[np.arange(rank, 0, -1.0), tail]
    A = (
        hermitian(min(m, n), values, dtype)
        if needs_square(name)
        else with_spectrum((m, n), values, dtype)
    )
    mean = wide(A).mean(axis=0) * (name == "pca")
    U, exact, Vh = np.linalg.svd(wide(A) - mean)
    best = U[:, :rank] * exact[:rank] @ Vh[:rank] + mean
    # The other functions may lose a modest multiple of the tail.
    tolerance = 1000 * eps(dtype) + tail[:1].sum() * (1e-5 if name in ITERATING else 50)
    build = (KINDS | HOST_KINDS)[kind]

    if transform == "grad":
        # The approximation of (1 + t)A is 1 + t times that of A, whatever the method.
        def loss(t):
            B = (1 + t).astype(dtype) * A
            return (
                approximation(factorize(KEY, build(B), rank), B) * weights
            ).real.sum()

        weights = A.conj() + gaussian(A.shape, dtype) / A.size
        slope = jax.jit(jax.grad(loss))(np.zeros((), A.real.dtype))
        assert_close(slope, (best * weights).real.sum(), tolerance)
        return

    operator = as_operator(build(A))
    if transform == "vmap":
        results = jax.vmap(lambda key: factorize(key, operator, rank))(
            jax.random.split(KEY)
        )
        result = jax.tree.map(lambda stack: stack[1], results)
    else:
        call = VARIANTS[transform]
        result = call(lambda key, A: factorize(key, A, rank), operator)
    assert {x.real.dtype for x in floats(result)} == {A.real.dtype}
    assert_close(approximation(result, A), best, tolerance)

    match jax.tree.map(np.asarray, result):
        case jaxrsvd.SVD(U, S, Vh) | jaxrsvd.AdaptiveSVD(U, S, Vh):
            assert_close(S, exact[:rank], tolerance)
            assert_orthonormal(U)
            assert_orthonormal(Vh.T)
        case jaxrsvd.Eigh(S, V):
            assert_close(S, exact[:rank], tolerance)
            assert_orthonormal(V)
        case jaxrsvd.PCA(Vh, variances):
            assert_close(variances, exact[:rank] ** 2 / max(len(A) - 1, 1), tolerance)
            assert_orthonormal(Vh.T)
        case jaxrsvd.QR(Q) | jaxrsvd.LowRank(Q):
            assert_orthonormal(Q)
        case _:
            assert "id" in name or name in ("cur", "rp_cholesky")


def make_variants():
    """Borrow chex's wrappers for running a function with and without `jit`."""

    def with_options(**options):
        @chex.variants(**options)
        def call(self, function, operator):
            return self.variant(function)(KEY, operator)

        (variant,) = call
        return lambda *arguments: variant(
            type("Case", (chex.TestCase,), {})(), *arguments
        )

    return {"plain": with_options(without_jit=True), "jit": with_options(with_jit=True)}


VARIANTS = make_variants()


@pytest.mark.parametrize(
    ("name", "kind", "dtype", "shape", "transform"), list(sample(4))
)
@pytest.mark.slow(but=["svd-dense-complex64-square-jit"])
def test_the_best_approximation_is_found(name, kind, dtype, shape, transform):
    # Single precision runs without x64, as users run it, in half of the cases.
    with jax.enable_x64(np.finfo(dtype).bits == 64 or len(name) % 2 == 0):
        check(name, kind, np.dtype(dtype), shape, transform)
