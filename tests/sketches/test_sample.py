"""The fast products of the structured sketches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax

import jaxrsvd
from jaxrsvd import as_operator
from tests.support import (
    KEY,
    as_if_large,
    assert_close,
    equations,
    gaussian,
    hermitian,
    name,
    temporaries,
    wide,
    with_spectrum,
)

SRFT, GIVENS, SPARSE = jaxrsvd.SRFT(), jaxrsvd.GivensSRFT(), jaxrsvd.SparseSign()
N, WIDTH = 23, 10


def drawn(sketch, dtype=np.float64):
    """Return Ω in double precision, which a key fixes for single precision too."""
    return wide(sketch.draw(KEY, (N, WIDTH), np.result_type(dtype, np.float64)))


def program(function, *arguments):
    return list(equations(jax.make_jaxpr(function)(*arguments).jaxpr))


@pytest.mark.parametrize(
    ("sketch", "dtype", "adjoint"),
    [
        (SRFT, np.int8, False),
        (SRFT, jnp.bfloat16, True),
        (SRFT, np.complex128, True),
        (GIVENS, np.float64, False),
        (SPARSE, np.complex64, False),
        (SPARSE, np.float64, True),
    ],
    ids=name,
)
@as_if_large()
@pytest.mark.slow(but=["SparseSign-float64-bool"])
def test_blocks_add_up_to_the_product(sketch, dtype, adjoint):
    entries = 10 * gaussian((29, N), dtype if np.dtype(dtype).kind == "c" else float)
    entries = entries.astype(dtype)
    A = as_operator(entries.conj().T).H if adjoint else as_operator(entries)
    Y = sketch.sample(KEY, A, WIDTH)
    assert Y.dtype == A.dtype
    expected = entries.astype(A.dtype) @ drawn(sketch, A.dtype)
    assert_close(Y, expected, 50 * np.finfo(A.dtype).eps)


@pytest.mark.slow
def test_other_operators_are_multiplied_by_the_drawn_matrix():
    entries = gaussian((2, 5, N))
    expected = entries @ drawn(SRFT)
    assert_close(SRFT.sample(KEY, as_operator(entries), WIDTH), expected, 1e-13)
    sparse = as_operator(scipy.sparse.csr_array(entries[0]))
    assert_close(SRFT.sample(KEY, sparse, WIDTH), expected[0], 1e-13)


@pytest.mark.parametrize("sketch", [SRFT, GIVENS, SPARSE], ids=name)
@pytest.mark.slow(but=["SparseSign"])
def test_members_of_a_batch_keep_their_scale_and_their_nan(sketch):
    entries, scales = gaussian((5, N)), np.array([1e-30, 1e30, np.nan])
    stack = (scales[:, None, None] * entries).astype(np.float32)
    with jax.enable_x64(False):
        Y = jax.vmap(lambda A: sketch.sample(KEY, as_operator(A), WIDTH))(stack)
    for member, scale in zip(wide(Y)[:2], scales, strict=False):
        assert_close(member / scale, entries @ drawn(sketch), 1e-5)
    assert np.isnan(Y[2]).all()


@pytest.mark.parametrize("sketch", [SRFT, SPARSE], ids=name)
def test_derivatives_are_those_of_the_product(sketch):
    A, E, Omega = gaussian((5, N)), gaussian((5, N), seed=1), drawn(sketch)

    def loss(A):
        return (sketch.sample(KEY, as_operator(A), WIDTH) ** 2).sum() / 2

    gradient, curvature = jax.jit(lambda A: jax.jvp(jax.grad(loss), (A,), (E,)))(A)
    assert_close(gradient, A @ Omega @ Omega.T, 1e-13)
    assert_close(curvature, E @ Omega @ Omega.T, 1e-13)


@pytest.mark.parametrize("sketch", [SRFT, GIVENS, SPARSE], ids=name)
def test_only_a_derivative_takes_dense_products_and_at_full_precision(sketch):
    def total(A):
        return sketch.sample(KEY, as_operator(A), WIDTH).sum()

    def precisions(function):
        steps = program(function, np.ones((5, N)))
        return {
            step.params["precision"]
            for step in steps
            if step.primitive is lax.dot_general_p
        }

    assert precisions(total) == set()
    assert precisions(jax.grad(total)) == {(lax.Precision.HIGHEST,) * 2}


@pytest.mark.parametrize(
    ("sketch", "dtype", "adjoint"),
    [(SRFT, jnp.bfloat16, True), (SRFT, np.int8, False), (SPARSE, np.float32, True)],
    ids=name,
)
def test_no_copy_of_the_matrix_is_made(sketch, dtype, adjoint):
    def sample(A):
        return sketch.sample(KEY, as_operator(A).H if adjoint else as_operator(A), 16)

    A = jax.ShapeDtypeStruct((8192, 8192), dtype)
    assert temporaries(sample, A) < A.size / 4


@pytest.mark.parametrize("sketch", [SRFT, GIVENS, SPARSE], ids=name)
def test_a_sketch_exports_to_accelerators_and_forms_no_square(sketch):
    n = 100_003

    def both(A):
        return sketch.sample(KEY, as_operator(A), 4), sketch.draw(KEY, (n, 4), A.dtype)

    A = jax.ShapeDtypeStruct((20, n), np.float32)
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(both), platforms=("cuda", "tpu"))(A)
    assert f"{n}x{n}" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (jaxrsvd.svd, {"rank": 3, "finder": jaxrsvd.BlockKrylov(1, sketch=SRFT)}),
        (jaxrsvd.adaptive_svd, {"max_rank": 3, "rtol": 1e-6, "sketch": SPARSE}),
        (jaxrsvd.single_pass_svd, {"rank": 3, "sketch": jaxrsvd.Orthonormal()}),
    ],
    ids=name,
)
@pytest.mark.slow(but=["single_pass_svd-dict"])
def test_a_factorization_recovers_a_matrix_of_low_rank(function, options):
    A = with_spectrum((60, 47), [3, 2, 1])
    assert_close(function(KEY, A, **options).S, [3, 2, 1], 1e-10)


def test_eigh_samples_a_dense_matrix_by_fft():
    A, finder = hermitian(47, [3, -2, 1]), jaxrsvd.SubspaceIteration(0, sketch=SRFT)

    def values(A):
        return jaxrsvd.eigh(KEY, A, 3, finder=finder).eigenvalues

    assert_close(values(A), [3, -2, 1], 1e-10)
    transforms = [step for step in program(values, A) if step.primitive is lax.fft_p]
    assert {step.invars[0].aval.shape for step in transforms} == {A.shape}
