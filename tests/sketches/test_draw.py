"""The distributions of the orthonormal and the structured sketches."""

import functools

import jax
import numpy as np
import pytest
import scipy.fft

import jaxrsvd
from jaxrsvd._sketches.fourier import _random_angles, givens_chain
from tests.support import KEY, assert_close, assert_orthonormal, eps, name, wide

SRFT, GIVENS, SPARSE = jaxrsvd.SRFT(), jaxrsvd.GivensSRFT(), jaxrsvd.SparseSign()
ORTHONORMAL = jaxrsvd.Orthonormal()
DRAWS = 200


@functools.cache
def draws(sketch, shape, dtype=np.float64):
    draw = jax.vmap(lambda key: sketch.draw(key, shape, dtype))
    return np.asarray(draw(jax.random.split(KEY, DRAWS)))


def worst_condition(stack):
    return np.linalg.cond(stack).max()


@pytest.mark.parametrize(
    ("sketch", "shape", "dtype"),
    [
        (SRFT, (1, 1), np.float32),
        (SRFT, (8, 8), np.float64),
        (SRFT, (13, 5), np.complex64),
        (GIVENS, (1, 1), np.float64),
        (GIVENS, (7, 7), np.complex128),
    ],
    ids=name,
)
@pytest.mark.slow
def test_fourier_columns_are_orthogonal_and_equally_long(sketch, shape, dtype):
    Omega = sketch.draw(KEY, shape, dtype)
    assert (Omega.shape, Omega.dtype) == (shape, dtype)
    assert_orthonormal(Omega * (shape[1] / shape[0]) ** 0.5)
    if sketch == SRFT and np.iscomplexobj(Omega):
        assert_close(np.abs(Omega), np.full(shape, shape[1] ** -0.5), 10 * eps(dtype))


def test_a_chain_is_the_product_of_its_rotations():
    n = 11
    cos, sin = np.asarray(jax.jit(lambda: _random_angles(KEY, (n - 1,), float))())
    expected = np.eye(n)
    for i, (c, s) in enumerate(zip(cos, sin, strict=True)):
        expected[:, i : i + 2] @= np.array([[c, -s], [s, c]])
    chain = jax.jit(lambda X: givens_chain(KEY, n, float)(X))
    assert_close(chain(np.eye(n)), expected, 1e-14)


def test_orthonormal_is_the_q_of_the_gaussian_sketch():
    Q, R = np.linalg.qr(wide(jaxrsvd.Gaussian().draw(KEY, (9, 9), np.complex128)))
    expected = Q * np.sign(np.diag(R).real)
    assert_close(ORTHONORMAL.draw(KEY, (9, 9), np.complex128), expected, 1e-12)


@pytest.mark.parametrize("shape", [(1, 1), (3, 3), (40, 40)])
def test_a_square_sparse_sketch_has_full_rank(shape):
    stack = draws(SPARSE, shape)
    assert (np.count_nonzero(stack, axis=2) == min(8, shape[1])).all()
    assert worst_condition(stack) < 1e7


def test_one_entry_in_each_row_leaves_no_column_empty():
    assert worst_condition(draws(jaxrsvd.SparseSign(1), (20, 20))) <= 3


@pytest.mark.parametrize("sketch", [SRFT, GIVENS, SPARSE], ids=name)
@pytest.mark.slow(but=["SRFT"])
def test_a_structured_sketch_keeps_norms_on_average(sketch):
    stack = draws(sketch, (256, 26))
    assert_close((stack @ stack.mT).mean(axis=0), np.eye(256), 0.15)


@pytest.mark.parametrize("sketch", [SRFT, GIVENS, SPARSE], ids=name)
@pytest.mark.parametrize("rows", [np.s_[:16], np.s_[::16]], ids=["adjacent", "spaced"])
@pytest.mark.parametrize("basis", ["coordinates", "cosines", "hartley"])
@pytest.mark.slow(but=["cosines-adjacent-SRFT"])
def test_coherent_singular_vectors_are_not_missed(sketch, rows, basis):
    identity = np.eye(256)
    fourier = scipy.fft.fft(identity, norm="ortho")
    V = {
        "coordinates": identity,
        "cosines": scipy.fft.dct(identity, axis=0, norm="ortho"),
        "hartley": fourier.real - fourier.imag,
    }[basis]
    # A Gaussian 16 × 26 matrix has a condition number of about 7.
    assert worst_condition(V[rows] @ draws(sketch, (256, 26))) < 100


@pytest.mark.parametrize("sketch", [SRFT, SPARSE], ids=name)
def test_no_draw_cancels_a_short_constant_vector(sketch):
    assert np.abs(draws(sketch, (4, 1)).sum(axis=1)).min() > 1e-6


@pytest.mark.parametrize("sketch", [SRFT, GIVENS, SPARSE, ORTHONORMAL], ids=name)
def test_more_columns_than_rows_are_refused(sketch):
    with pytest.raises(ValueError, match="`width` must be at most 3"):
        sketch.draw(KEY, (3, 4), np.float32)
    with pytest.raises(ValueError, match="`width` must be at most 3"):
        sketch.sample(KEY, jaxrsvd.as_operator(np.eye(3)), 4)


@pytest.mark.parametrize(("value", "error"), [(0, ValueError), (2.5, TypeError)])
def test_nonzeros_is_a_positive_integer(value, error):
    with pytest.raises(error, match="`nonzeros`"):
        jaxrsvd.SparseSign(value)
