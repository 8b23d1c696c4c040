"""Every kind of operator gives the dense answers, under every transform."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import jaxrsvd
from jaxrsvd import LinearOperator, as_operator
from tests.support import assert_close, eps, gaussian, temporaries

KINDS = {
    "dense": as_operator,
    "scipy": lambda A: as_operator(scipy.sparse.csc_array(A)),
    "bcoo": lambda A: as_operator(sparse.BCOO.fromdense(A, nse=A.size + 3)),
    "bcsr": lambda A: as_operator(sparse.BCSR.fromdense(A)),
    "matvec": lambda A: LinearOperator(A.shape, lambda x: A @ x),
    "rmatvec": lambda A: LinearOperator(
        A.shape, lambda x: A @ x, lambda y: A.conj().T @ y
    ),
    "matmat": lambda A: LinearOperator(A.shape, None, matmat=lambda X: A @ X),
    "sum": lambda A: as_operator(3 * A) - 2 * as_operator(A),
    "product": lambda A: (
        as_operator(A[:, ::-1]) @ as_operator(np.eye(5, dtype=bool)[::-1])
    ),
    "adjoint": lambda A: as_operator(A.conj().T).H,
    "transpose": lambda A: as_operator(A.T).T,
}


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow(but=["scipy-float32", "sum-complex128"])
def test_products_match_the_dense_matrix(kind, dtype):
    A = gaussian((11, 5), dtype)
    operator = KINDS[kind](A)
    assert (operator.shape, operator.dtype) == (A.shape, dtype)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(operator))
    X, Y = gaussian((2, 5, 3), np.complex64, 1), gaussian((2, 3, 11), np.float32, 2)

    @jax.jit
    def products(op):
        return [
            *(op @ X, op @ X[0], op @ X[0, :, 0], Y @ op, Y[0, 0] @ op),
            *(op.H @ Y[0].T, op.T @ Y[0].T, op.to_dense(), (2j * op).H.to_dense()),
        ]

    expected = [
        *(A @ X, A @ X[0], A @ X[0, :, 0], Y @ A, Y[0, 0] @ A),
        *(A.conj().T @ Y[0].T, A.T @ Y[0].T, A, (2j * A).conj().T),
    ]
    for actual, wanted in zip(products(operator), expected, strict=True):
        assert actual.dtype == wanted.dtype
        assert_close(actual, wanted, 20 * eps(dtype))


def test_arrays_on_the_left_defer_to_the_operator():
    A, x = gaussian((11, 5)), gaussian(11)
    assert_close(x @ as_operator(A), x @ A, 1e-14)
    assert_close(jnp.asarray(x) @ as_operator(A), x @ A, 1e-14)
    assert_close((np.float64(3) * as_operator(A) / 2).to_dense(), 1.5 * A, 1e-14)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, np.float16, np.uint8])
def test_a_narrow_matrix_is_multiplied_exactly_without_a_wide_copy(dtype):
    A = np.random.default_rng(0).integers(0, 100, (4100, 2000)).astype(np.float32)
    operator, X = as_operator(A.astype(dtype)), gaussian((2000, 3), np.float32)

    def round_trip(op):
        return op.H @ (op @ X)

    assert_close(jax.jit(round_trip)(operator), A.T @ (A @ X.astype(float)), 1e-5)
    assert temporaries(round_trip, operator) < A.nbytes / 2


def test_shapes_that_do_not_fit_are_refused():
    operator = as_operator(np.ones((3, 2)))
    for mistake in (
        lambda: operator @ operator,
        lambda: operator + operator.H,
        lambda: operator @ np.ones(3),
        lambda: np.ones(2) @ operator,
    ):
        with pytest.raises(ValueError, match=r"\(3, 2\)"):
            mistake()
    with pytest.raises(TypeError, match="as_operator"):
        operator + np.ones((3, 2))
    with pytest.raises(TypeError, match="scalar"):
        operator * np.ones(2)


def test_a_subclass_that_is_no_pytree_is_told_how_to_become_one():
    class Identity(jaxrsvd.Operator):
        shape, dtype = (2, 2), np.dtype("float32")
        matmat = rmatmat = lambda self, X: X

    with pytest.raises(TypeError, match="register_dataclass"):
        as_operator(Identity())
