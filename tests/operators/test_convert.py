import collections

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

from jaxrsvd import as_operator, pca
from tests.support import KEY, assert_close, equations

A = np.arange(12.0).reshape(4, 3)
FORMS = {
    "Fortran order": np.asfortranarray,
    "negative strides": lambda A: A[::-1].copy()[::-1],
    "big-endian": lambda A: A.astype(">f4"),
    "big-endian integers": lambda A: A.astype(">i8"),
    "long double": lambda A: A.astype(np.longdouble),
    "read-only": lambda A: np.broadcast_to(A, A.shape),
    "np.matrix": lambda A: scipy.sparse.csr_matrix(A).todense(),
    "frame": pd.DataFrame,
    "nullable frame": lambda A: pd.DataFrame(A).convert_dtypes(),
    "lists": np.ndarray.tolist,
    "other sequences": lambda A: collections.deque(map(collections.UserList, A)),
    "buffer": memoryview,
}


@pytest.mark.parametrize("form", FORMS)
def test_any_array_like_is_the_same_matrix(form):
    assert_close(as_operator(FORMS[form](A)).to_dense(), A, 0)


@pytest.mark.parametrize("dtype", ["float32", "complex128", "bfloat16", "int8", "bool"])
@pytest.mark.slow
def test_a_large_array_is_copied_wherever_it_starts(dtype):
    entries = (np.arange(2**22 + 64) % 7).astype(dtype)
    aligned = -entries.ctypes.data % 64 // entries.itemsize
    for start in (aligned, aligned + 1):
        B = entries[start : start + 2**22].reshape(-1, 1024)
        expected, operator = B.copy(), as_operator(B)
        B[:] = 0
        assert np.array_equal(operator.array, expected) and expected.any()
        assert operator.array.dtype == dtype and not operator.array.committed
        B[:] = expected


def test_a_large_array_can_be_closed_over_or_donated():
    B, x = np.ones((1024, 1024), np.float32), np.ones(1024, np.float32)
    assert_close(jax.jit(lambda x: as_operator(B) @ x)(x), 1024 * x, 0)
    double = jax.jit(lambda operator: 2 * operator.array, donate_argnums=0)
    assert_close(double(as_operator(B)), 2 * np.ones_like(B), 0)
    assert (B == 1).all()


def test_a_large_array_is_placed_on_the_current_mesh():
    B = np.ones((1024, 1024), np.float32)
    with jax.set_mesh(jax.make_mesh((1,), ("rows",), devices=jax.devices()[:1])):
        assert as_operator(B).array.sharding == jnp.asarray(B).sharding


def test_large_integers_do_not_wrap_without_64_bit_types():
    with jax.enable_x64(False):
        assert as_operator(np.array([[2**40]])).to_dense()[0, 0] == 2.0**40


@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        (np.ma.masked_less(A, 2), TypeError, "masked"),
        ([["a", "b"]], TypeError, "text"),
        (pd.DataFrame({"x": [1.0], "name": ["a"]}), TypeError, "DataFrame with text"),
        (None, TypeError, "NoneType"),
        ([[1, 2], [3]], ValueError, "does not form a matrix"),
        (np.ones(4), ValueError, r"2 axes.*\(4,\)"),
        (np.ones((0, 4)), ValueError, r"at least 1 row.*\(0, 4\)"),
    ],
)
def test_what_is_no_matrix_is_refused_with_its_cause(bad, error, message):
    with pytest.raises(error, match=message):
        as_operator(bad)


def test_precision_lowers_the_products_with_the_matrix():
    program = jax.make_jaxpr(as_operator(A, precision="default").matmat)(A.T)
    dots = [e for e in equations(program.jaxpr) if e.primitive.name == "dot_general"]
    assert [dot.params["precision"][0].name for dot in dots] == ["DEFAULT"]
    with pytest.raises(ValueError, match="highest"):
        as_operator(A, precision="fast")
    with pytest.raises(ValueError, match="dense"):
        as_operator(scipy.sparse.csr_array(A), precision="default")


class Container:
    """A long sequence of whatever `item` makes of it, which counts its slices."""

    shape, X = (10**6, 3), A

    def __init__(self, item):
        self.item, self.slices = item, 0

    def __len__(self):
        return self.shape[0]

    def __getitem__(self, index):
        self.slices += 1
        assert self.slices < 10
        return self.item(self)


ITEMS = {
    "views, as in AnnData": lambda value: value,
    "sparse rows": lambda _: scipy.sparse.csr_matrix(A[:1]),
    "records": lambda _: {"x": A[0]},
    "samples and labels": lambda _: (A[0], 1),
    "names": lambda _: "cell",
    "none by number": lambda _: {}[0],
}


@pytest.mark.parametrize("item", ITEMS)
def test_what_only_looks_like_a_sequence_is_refused_at_once(item):
    for call in (
        lambda value: pca(KEY, value, 2),
        lambda value: as_operator([value, value]),
        lambda value: as_operator(A) @ value,
    ):
        with pytest.raises(TypeError, match=r"matrix of numbers.*\.X` of an AnnData"):
            call(Container(ITEMS[item]))


@pytest.mark.parametrize(
    "form",
    [scipy.sparse.csr_array, BCOO.fromdense, scipy.sparse.linalg.aslinearoperator],
)
@pytest.mark.slow(but=["csr_array"])
def test_the_advice_for_a_product_with_a_sparse_matrix_can_be_followed(form):
    operator, B = as_operator(A), form(A.T)
    with pytest.raises(TypeError, match=r"wrap it as `as_operator\(x\)`"):
        operator @ B
    assert_close((operator @ as_operator(B)).to_dense(), A @ A.T, 0)
    with pytest.raises(TypeError, match="wrap that in `as_operator`"):
        scipy.sparse.csr_array(A.T) @ operator
