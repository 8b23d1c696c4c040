"""Matrices with known factors, and the checks that many tests share."""

import contextlib
import dataclasses
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxrsvd
from jaxrsvd._jax.rules import tuning
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._target import cpu
from jaxrsvd._target.choice import target

KEY = jax.random.key(0)
DTYPES = [np.float32, np.float64, np.complex64, np.complex128]
DOUBLES = [np.float64, np.complex128]
FINDERS = [
    jaxrsvd.SubspaceIteration(),
    jaxrsvd.PowerIteration(iterations=1),
    jaxrsvd.BlockKrylov(iterations=2, oversample=3),
]


def _sampled(function):
    """Feed Stage B from a sample or a basis of the matrix."""

    def call(key, A, rank):
        A = jaxrsvd.as_operator(A)
        Omega = jaxrsvd.Gaussian().draw(
            key, (A.shape[1], min(2 * rank + 3, *A.shape)), A.dtype
        )
        Y = A @ Omega
        if function is jaxrsvd.eigh_from_sample:
            return function(Omega, Y, rank)
        if function.__name__.endswith("rows"):
            return function(A, Y, rank)
        Q = orthonormalize(Y)[0]
        if function.__name__.endswith("basis"):
            return function(A, Q, rank)
        return function(Q, Q.conj().T @ A, rank)

    return call


def _generalized(key, A, rank):
    A = jaxrsvd.as_operator(A)
    eye = jnp.broadcast_to(
        jnp.eye(A.shape[0], dtype=A.dtype), (*A.batch_shape, *A.shape)
    )
    return jaxrsvd.generalized_eigh(key, A, 2 * eye, eye / 2, rank)


def _standardized(key, A, rank):
    weights = 2 + np.arange(jaxrsvd.as_operator(A).shape[0]) % 3
    return jaxrsvd.pca(key, A, rank, scale=True, weights=weights)


def _blank(A, rank):
    A = jaxrsvd.as_operator(A)
    return jnp.zeros((*A.batch_shape, A.shape[0], rank), A.dtype)


def _adaptive(function, **options):
    return lambda key, A, rank: function(key, A, max_rank=rank, rtol=1e-4, **options)


_WHOLE = (
    "svd",
    "eigh",
    "nystrom",
    "qr",
    "low_rank",
    "pca",
    "column_id",
    "row_id",
    "two_sided_id",
    "cur",
    "single_pass_svd",
    "single_pass_eigh",
    "row_extraction_svd",
    "rp_cholesky",
)
# Every factorization, as a function of a key, a matrix and a rank.
FACTORIZATIONS = {
    **{name: getattr(jaxrsvd, name) for name in _WHOLE},
    **{
        name: _sampled(getattr(jaxrsvd, name))
        for name in jaxrsvd.__all__
        if "_from_" in name
    },
    "adaptive_svd": _adaptive(jaxrsvd.adaptive_svd),
    "adaptive_column_id": _adaptive(jaxrsvd.adaptive_column_id),
}
DRIVERS = {
    **FACTORIZATIONS,
    "find_range": jaxrsvd.find_range,
    "generalized_eigh": _generalized,
    "standardized pca": _standardized,
    "refine_basis": lambda key, A, rank: jaxrsvd.refine_basis(key, A, _blank(A, rank)),
    "rtol": lambda key, A, rank: jaxrsvd.svd(key, A, rank, rtol=1e-3, full_output=True),
    "find_range_adaptive": lambda key, A, rank: jaxrsvd.find_range_adaptive(
        key, A, max_rank=rank, rtol=0.1, norm="frobenius", sketch=jaxrsvd.SRFT()
    ),
    "probes": _adaptive(jaxrsvd.find_range_adaptive, probes=3),
    "estimate_norm": lambda key, A, _: jaxrsvd.estimate_norm(key, A),
    "estimate_error": lambda key, A, _: jaxrsvd.estimate_error(key, A, A / 2),
    "bound_error": lambda key, A, _: jaxrsvd.bound_error(key, A, A / 2).bound,
}


def needs_square(name):
    """Tell whether the function of this name takes only Hermitian matrices."""
    return any(word in name for word in ("eigh", "nystrom", "cholesky"))


def floats(result):
    leaves = [leaf for leaf in jax.tree.leaves(result) if leaf.dtype.kind in "fc"]
    assert leaves, "A check of each would pass on nothing."
    return leaves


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
    assert np.isfinite(expected).all(), "An infinite bound would let anything pass."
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
    """Return the bytes that a program takes on a CPU, whose figures the manual gives."""
    with jax.default_device(jax.devices("cpu")[0]), jaxrsvd.tuned_for("cpu"):
        compiled = jax.jit(function).lower(*arguments).compile()
    return compiled.memory_analysis().temp_size_in_bytes


def make_mesh(shape, *arguments, **options):
    """Do `jax.make_mesh`, or skip the test on a machine with too few accelerators."""
    if jax.device_count() < np.prod(shape):
        pytest.skip(f"It needs {np.prod(shape)} devices.")
    return jax.make_mesh(shape, *arguments, **options)


def counting(A, widths=None):
    """Return `A` as an operator, and a list that gets the name of each product run.

    The list `widths`, if given, gets the number of columns of each.
    """
    calls, A = [], jnp.asarray(A)

    def product(label, M):
        def multiply(X):
            jax.debug.callback(lambda: calls.append(label))
            if widths is not None:
                jax.debug.callback(lambda: widths.append(X.shape[1]))
            return M @ X

        return multiply

    forward, adjoint = product("A", A), product("AH", A.conj().T)
    operator = jaxrsvd.LinearOperator(A.shape, None, matmat=forward, rmatmat=adjoint)
    return operator, calls


@contextlib.contextmanager
def retuned(**changes):
    """Change some choices of the target in force."""
    with tuning(dataclasses.replace(target(), **changes)):
        yield


@contextlib.contextmanager
def as_if_large():
    """Give small matrices the programs of large ones: blocks, chunks and Cholesky QR."""
    with (
        mock.patch.multiple(cpu, DEEP_PANEL=0, SMALL_PRODUCT=0),
        retuned(direct_qr=0, small_array=0, block=1000),
    ):
        yield
