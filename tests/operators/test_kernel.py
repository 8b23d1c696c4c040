"""`kernel_operator` and `plus_identity` against the matrices that they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.tree_util import Partial
from scipy.spatial.distance import cdist

from jaxrsvd import LinearOperator, as_operator, kernel_operator, open_matrix
from tests.support import assert_close, gaussian, retuned, temporaries

X, Y = gaussian((37, 3)), gaussian((23, 3), seed=1)


def rbf(length, x, y):
    return jnp.exp(-jnp.sum((x - y) ** 2) / length)


def wave(x, y):
    return jax.lax.complex(jnp.cos(x @ y), x[0] * y[1])


@pytest.fixture(autouse=True)
def small_tiles():
    with retuned(tile=400):
        yield


@pytest.mark.slow
def test_products_and_entries_are_those_of_the_matrix():
    K = kernel_operator(wave, X, Y)
    A = np.cos(X @ Y.T) + 1j * np.outer(X[:, 0], Y[:, 1])
    V = gaussian((37, 4), np.complex128)
    assert_close(K.to_dense(), A, 1e-14)
    assert_close(K @ V[:23], A @ V[:23], 1e-14)
    assert_close(K.H @ V, A.conj().T @ V, 1e-14)
    assert_close(K.diagonal(), np.diag(A), 1e-14)
    assert_close(K.columns([3, -1, 3]), A[:, [3, -1, 3]], 1e-14)
    assert np.isnan(K.columns([23])).all()


def test_gradients_reach_the_points_and_what_the_kernel_captures():
    def loss(form, length, X):
        return jnp.sin(form(lambda x, y: rbf(length, x, y), X) @ X).sum()

    def dense(kernel, X):
        return jax.vmap(lambda x: jax.vmap(lambda y: kernel(x, y))(X))(X)

    actual, expected = (
        jax.jit(jax.grad(loss, (1, 2)), static_argnums=0)(form, 2.0, X)
        for form in (kernel_operator, dense)
    )
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-12), actual, expected)


def test_neither_a_product_nor_its_gradient_holds_the_matrix():
    def loss(length, X):
        return (kernel_operator(Partial(rbf, length), X) @ X).sum()

    points = jax.ShapeDtypeStruct((100_000, 10), np.float32)
    assert temporaries(jax.value_and_grad(loss, (0, 1)), np.float32(2), points) < 2e8


def test_a_partial_kernel_compiles_once():
    traces = []

    @jax.jit
    def total(K):
        traces.append(K)
        return K.diagonal().sum()

    assert [total(kernel_operator(Partial(rbf, width), X)) for width in (1.0, 2.0)] == [
        37,
        37,
    ]
    assert len(traces) == 1


@pytest.mark.slow
def test_a_multiple_of_the_identity_is_added():
    A = np.exp(-cdist(X, X, "sqeuclidean") / 2)
    K = kernel_operator(Partial(rbf, 2.0), X).plus_identity(0.5)
    assert_close(K @ X, A @ X + X / 2, 1e-14)
    stack = as_operator(np.stack([A, 2 * A])).plus_identity(1j)
    assert_close(stack.H.to_dense()[1], 2 * A - 1j * np.eye(37), 1e-14)
    with pytest.raises(ValueError, match="square"):
        as_operator(X).plus_identity(1)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((X, X), TypeError, "function of two points"),
        ((jnp.multiply, X), ValueError, "must return a scalar"),
        ((jnp.dot, X[:0]), ValueError, "at least one point"),
    ],
)
def test_a_mistake_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        kernel_operator(*arguments)


INTEGERS = [np.dtype(f"{kind}{size}") for kind in "iu" for size in (1, 2, 4, 8)]


@pytest.mark.parametrize("dtype", INTEGERS, ids=str)
def test_indices_of_any_integer_type_choose_the_same_columns(dtype):
    points, limits = np.arange(300.0), np.iinfo(dtype)
    K = kernel_operator(Partial(jnp.subtract), points)
    chosen = [2, -3 if limits.min else 3, limits.max, limits.min]
    expected = np.transpose(
        [points - (points[j] if -300 <= j < 300 else np.nan) for j in chosen]
    )
    for place in (np.asarray, jnp.asarray):
        np.testing.assert_array_equal(
            K.columns(place(np.array(chosen, dtype))), expected
        )


def test_a_huge_index_does_not_wrap_around_without_64_bit_types():
    with jax.enable_x64(False):
        K = kernel_operator(jnp.subtract, np.arange(3.0))
        assert np.isnan(K.columns(np.array([2**32 + 1]))).all()


@pytest.mark.slow
def test_every_operator_takes_rows_and_columns_by_narrow_indices():
    points, indices = np.arange(300.0), jnp.array([2, 127], np.uint8)
    A = points[:, None] - points
    for operator in (
        as_operator(A),
        as_operator(scipy.sparse.csr_array(A)),
        kernel_operator(Partial(jnp.subtract), points),
        LinearOperator(A.shape, lambda x: A @ x),
        open_matrix(A),
    ):
        assert_close(operator._entries(columns=indices), A[:, [2, 127]], 0)
        assert_close(operator._entries(rows=indices), A[[2, 127]], 0)
