import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from jax.test_util import check_grads

import jaxrsvd
from jaxrsvd import as_operator
from tests.support import KEY, assert_close, gaussian, temporaries

INDICES = np.array(
    [[3, 1], [0, 2], [3, 1], [1, 0], [0, 0], [5, 3]]
)  # The last is padding.
SHAPE = (5, 3)


def bcoo(values):
    return sparse.BCOO((values, jnp.asarray(INDICES)), shape=SHAPE)


def scattered(values):
    A = np.zeros(SHAPE, values.dtype)
    np.add.at(A, tuple(INDICES[:-1].T), values[:-1])
    return A


AWKWARD = {
    "duplicates": scipy.sparse.coo_array((np.arange(5.0), INDICES[:-1].T), SHAPE),
    "unsorted, empty rows, stored zero": scipy.sparse.csr_matrix(
        ([1.0, 0.0, 3.0], np.array([2, 0, 1], np.int64), [0, 2, 2, 2, 3, 3]), SHAPE
    ),
    "no entries": scipy.sparse.csr_array(SHAPE),
    "diagonals": scipy.sparse.eye_array(5, 3, dtype=int),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_scipy_matrices_give_the_dense_answers(case):
    A = AWKWARD[case]
    before = A.copy()
    assert_close(as_operator(A).to_dense(), A.toarray(), 0)
    assert_close(as_operator(A).H.to_dense(), A.toarray().T, 0)
    np.testing.assert_array_equal(A.data, before.data)


def test_indices_outside_a_scipy_matrix_are_refused():
    A = scipy.sparse.csr_array(([1.0], [7], [0, 1, 1]), (2, 2))
    with pytest.raises(ValueError, match="ind"):
        as_operator(A)


@pytest.mark.slow
def test_traced_and_concrete_patterns_agree():
    values = gaussian(6, np.complex128)
    for convert in (as_operator, jax.jit(as_operator)):
        operator = convert(bcoo(values))
        assert_close(operator.to_dense(), scattered(values), 1e-15)
        assert_close(operator.H.to_dense(), scattered(values).conj().T, 1e-15)


@pytest.mark.slow
def test_products_differentiate_in_values_and_block():
    def round_trip(values, X):
        operator = as_operator(bcoo(values))
        return operator.H @ (operator @ X)

    arguments = (gaussian(6, np.complex128), gaussian((3, 2), np.complex128))
    check_grads(jax.jit(round_trip), arguments, order=2, eps=1e-6)


@pytest.mark.parametrize("form", [sparse.BCOO, sparse.BCSR])
@pytest.mark.slow
def test_batch_axes_are_mapped_over(form):
    A = gaussian((2, 9, 4)) * (gaussian((2, 9, 4), seed=1) > 0)
    S = jaxrsvd.svd(KEY, form.fromdense(A, n_batch=1), 2).S
    assert_close(S, np.linalg.svd(A).S[:, :2], 1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.slow
def test_no_transform_makes_an_array_of_entries_times_width(dtype):
    rng = np.random.default_rng(0)
    entries = (np.ones(10**6, dtype), rng.integers(0, 5000, (2, 10**6)))
    operator = as_operator(scipy.sparse.coo_array(entries, (5000, 5000)))
    X = jnp.ones((2, 5000, 50), dtype)
    stack = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), operator)

    def loss(op, X):
        return (op.H @ (op @ X)).real.sum()

    limit = 10**6 * 100 * X.itemsize / 6
    assert temporaries(jax.vmap(loss, (None, 0)), operator, X) < limit
    assert temporaries(jax.vmap(loss), stack, X) < limit
    assert temporaries(jax.grad(loss, (0, 1), allow_int=True), operator, X) < limit
