import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxrsvd
from tests.support import DOUBLES, assert_close, equations, gaussian


def products(A, X, Y):
    return jaxrsvd.as_operator(A)._both_products(X, Y)


def arguments(dtype, *batch):
    shapes = (7, 5), (5, 2), (7, 3)
    return [jnp.asarray(gaussian((*batch, *shape), dtype)) for shape in shapes]


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.slow
def test_it_is_two_products_under_vmap_and_derivatives(dtype):
    A, X, Y = arguments(dtype, 4)
    right, left = jax.vmap(products)(A, X, Y)
    assert_close(right, A @ X, 1e-14)
    assert_close(left, A.mT.conj() @ Y, 1e-14)
    check_grads(jax.jit(products), (A[0], X[0], Y[0]), order=2)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_its_transpose_is_one_product(dtype):
    A, X, Y = arguments(dtype)
    cotangents = products(A, X, Y)
    transpose = jax.linear_transpose(lambda A: products(A, X, Y), A)
    plain = jax.linear_transpose(lambda A: (A @ X, A.T.conj() @ Y), A)
    assert_close(transpose(cotangents)[0], plain(cotangents)[0], 1e-6)
    program = equations(jax.make_jaxpr(transpose)(cotangents).jaxpr)
    assert [e.primitive.name for e in program].count("dot_general") == 1
