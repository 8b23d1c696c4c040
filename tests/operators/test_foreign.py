import subprocess
import sys

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import jaxrsvd
from jaxrsvd._operators.host import packing
from tests.support import DTYPES, KEY, assert_close, eps, gaussian


@pytest.mark.parametrize("dtype", DTYPES)
def test_scipy_products_keep_their_precision(dtype):
    A, X, Y = (gaussian(shape, dtype) for shape in [(7, 5), (5, 2), (7, 2)])
    operator = jaxrsvd.as_operator(aslinearoperator(A))
    assert (operator @ X).dtype == dtype
    assert_close(operator @ X, A @ X, 10 * eps(dtype))
    assert_close(operator.H @ Y, A.conj().T @ Y, 10 * eps(dtype))


@pytest.mark.parametrize("dtype", DTYPES)
def test_packed_arrays_survive_a_thread_without_doubles(dtype):
    X = gaussian((3, 2), dtype)
    with jax.enable_x64(False):
        crossed = jnp.asarray(packing.pack_on_host(X))
    np.testing.assert_array_equal(packing.unpack(crossed, X.dtype), X, strict=True)


def test_eigh_of_a_sparse_solve_needs_no_adjoint():
    n = 200
    T = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    inverse = LinearOperator((n, n), splu(T.tocsc()).solve, dtype=float)
    expected = (2 * np.sin(np.arange(1, 4) * np.pi / (2 * n + 2))) ** -2
    assert_close(jaxrsvd.eigh(KEY, inverse, 3).eigenvalues, expected, 1e-11)
    with pytest.raises(TypeError, match="Give it `rmatvec`"):
        jaxrsvd.as_operator(inverse).H @ np.ones(n)


def test_a_batch_is_one_block_and_the_same_object_is_traced_once():
    A, shapes, traces = gaussian((7, 5)), [], []
    host = LinearOperator(
        A.shape, None, matmat=lambda X: shapes.append(X.shape) or A @ X, dtype=float
    )
    multiply = jax.jit(lambda op, X: traces.append(1) or jax.vmap(op.matmat)(X))
    X = gaussian((3, 5, 2))
    for _ in range(2):
        A *= 2
        assert_close(multiply(jaxrsvd.as_operator(host), X), A @ X, 1e-14)
    assert (shapes, traces) == ([(5, 6)] * 2, [1])


def test_derivatives_pass_through_a_scipy_operator():
    A, x, y = (gaussian(shape, np.complex128) for shape in [(7, 5), 5, 7])
    operator = jaxrsvd.as_operator(aslinearoperator(A))
    assert_close(jax.jvp(operator.matvec, (x,), (x,))[1], A @ x, 1e-14)
    assert_close(jax.vjp(operator.matvec, x)[1](y)[0], A.T @ y, 1e-14)


@pytest.mark.parametrize(
    ("matmat", "error", "message"),
    [
        (lambda X: X[1:], ValueError, "must return shape"),
        (lambda X: 1j * X, TypeError, "complex `dtype`"),
        (lambda X: 1 // 0, ZeroDivisionError, "by zero"),
    ],
)
def test_a_faulty_scipy_operator_raises(matmat, error, message):
    host = LinearOperator((3, 3), None, matmat=matmat, dtype=float)
    with pytest.raises(error, match=message):
        jaxrsvd.as_operator(host) @ np.ones(3)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.slow
def test_lineax_operators_match_their_matrices(dtype):
    A = jnp.asarray(gaussian((5, 5), dtype))
    space = {
        "a": jax.ShapeDtypeStruct((2, 2), dtype),
        "b": jax.ShapeDtypeStruct((), dtype),
    }
    for operator in (
        lineax.MatrixLinearOperator(A) + lineax.DiagonalLinearOperator(A[0]),
        lineax.FunctionLinearOperator(
            lambda x: (A[:3, :4] @ x["a"].ravel(), A[0] * x["b"]), space
        ),
    ):
        ours, expected = jaxrsvd.as_operator(operator), operator.as_matrix()
        assert ours.dtype == dtype
        assert_close(ours.to_dense(), expected, 10 * eps(dtype))
        assert_close(ours.H.to_dense(), expected.conj().T, 10 * eps(dtype))


def test_gradients_reach_a_lineax_operator_which_is_traced_once():
    x, traces = gaussian(4), []
    total = jax.jit(lambda op: traces.append(1) or (op @ x).sum())

    def convert(d):
        return jaxrsvd.as_operator(lineax.DiagonalLinearOperator(d))

    for d in jnp.eye(2, 4):
        assert_close(total(convert(d)), d @ x, 1e-15)
    assert traces == [1]
    assert_close(jax.grad(lambda d: total(convert(d)))(d), x, 1e-15)


@pytest.mark.slow
def test_lineax_is_not_imported():
    code = (
        "import sys, jaxrsvd; jaxrsvd.as_operator([[1]]); exit('lineax' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


def test_a_scipy_operator_of_no_stated_type_computes_in_double_precision():
    difference = LinearOperator((9, 9), lambda x: x - np.roll(x, 1, axis=0))
    x = gaussian(9)
    assert jaxrsvd.as_operator(difference).dtype == np.float64
    assert_close(jaxrsvd.as_operator(difference) @ x, x - np.roll(x, 1), 1e-15)
