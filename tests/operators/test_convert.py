import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from jaxrsvd import as_operator
from tests.support import assert_close, equations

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
}


@pytest.mark.parametrize("form", FORMS)
def test_any_array_like_is_the_same_matrix(form):
    assert_close(as_operator(FORMS[form](A)).to_dense(), A, 0)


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
