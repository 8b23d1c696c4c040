"""Matrices with known factors, and the checks that many tests share."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params

import jaxrsvd

KEY = jax.random.key(0)
DTYPES = [np.float32, np.float64, np.complex64, np.complex128]
DOUBLES = [np.float64, np.complex128]
FINDERS = [
    jaxrsvd.SubspaceIteration(),
    jaxrsvd.PowerIteration(iterations=1),
    jaxrsvd.BlockKrylov(iterations=2, oversample=3),
]


def name(value):
    """Name a parameter of a test."""
    return getattr(value, "__name__", type(value).__name__)


def eps(dtype):
    return float(np.finfo(dtype).eps)


def gaussian(shape, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal(shape)
    if np.issubdtype(dtype, np.complexfloating):
        X = X + 1j * rng.standard_normal(shape)
    return X.astype(dtype)


def wide(X):
    """Return a NumPy array in double precision."""
    return np.asarray(X).astype(np.result_type(X.dtype, np.float64))


def haar(rows, columns, dtype=np.float64, seed=0):
    return np.linalg.qr(wide(gaussian((rows, columns), dtype, seed)))[0]


def with_spectrum(shape, values, dtype=np.float64, seed=0):
    U, V = (haar(n, len(values), dtype, 2 * seed + i) for i, n in enumerate(shape))
    return ((U * values) @ V.conj().T).astype(dtype)


def hermitian(size, values, dtype=np.float64, seed=0):
    U = haar(size, len(values), dtype, seed)
    return ((U * values) @ U.conj().T).astype(dtype)


def power_law(count, exponent=0.5):
    return np.arange(1.0, count + 1) ** -exponent


def norm(X):
    return np.linalg.norm(wide(X), 2)


def dense(result):
    return wide(result.as_operator().to_dense())


def assert_close(actual, expected, tolerance):
    """Compare arrays relative to the largest expected entry."""
    expected = np.asarray(expected)
    assert np.shape(actual) == expected.shape
    bound = tolerance * np.abs(expected).max()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=bound, equal_nan=False)


def assert_orthonormal(Q):
    gram = wide(Q).conj().T @ wide(Q)
    assert_close(gram, np.eye(Q.shape[1]), 100 * eps(Q.dtype))


def equations(jaxpr):
    """Yield every equation of a program, nested ones included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def temporaries(function, *arguments):
    compiled = jax.jit(function).lower(*arguments).compile()
    return compiled.memory_analysis().temp_size_in_bytes


def counting(A):
    """Return `A` as an operator, and a list that gets the name of each product run."""
    calls, A = [], jnp.asarray(A)

    def product(label, M):
        def multiply(X):
            jax.debug.callback(lambda: calls.append(label))
            return M @ X

        return multiply

    forward, adjoint = product("A", A), product("AH", A.conj().T)
    operator = jaxrsvd.LinearOperator(A.shape, None, matmat=forward, rmatmat=adjoint)
    return operator, calls
