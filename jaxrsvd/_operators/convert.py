"""Turn whatever holds a matrix into an `Operator`."""

from typing import Any, TypeAlias

import jax
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxrsvd._jax.dtypes import is_numeric
from jaxrsvd._jax.sparse import is_jax_sparse
from jaxrsvd._jax.transfer import SAMPLE_ROWS, as_array, from_host, snapshot
from jaxrsvd._operators.algebra import Adjoint
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.dense import Dense, ExactDense
from jaxrsvd._operators.host.foreign import from_foreign
from jaxrsvd._operators.host.reader import Reader
from jaxrsvd._operators.sparse.matrix import from_jax, from_scipy

MatrixLike: TypeAlias = Any  # Whatever `as_operator` takes.


def as_operator(A: MatrixLike, *, precision: str | None = None) -> Operator:
    """Return `A` as an operator. Every factorization calls this on its input.

    Convert once yourself to reuse a NumPy or sparse matrix in many calls, or to pass it
    through `jax.jit`.

    Args:
        A: An operator; a JAX or NumPy array, or anything that converts to one; a SciPy
            sparse matrix; a BCOO or BCSR array; or a SciPy or lineax operator. Leading
            axes form a batch.
        precision: For a dense `A`, the `jax.lax.Precision` of all products with it:
            "highest", "high" or "default". The lower ones are faster on TPUs and recent
            GPUs, and keep as few as three digits there. Unless given it is "highest",
            except in products that only steer a basis, where that costs no accuracy.

    Examples:
        >>> jaxrsvd.as_operator([[1, 2], [3, 4]]).H @ jnp.ones(2)
        Array([4., 6.], dtype=float32)
    """
    operator = as_named_operator(A, "A")
    if precision is None:
        return operator
    if str(precision).lower() not in ("default", "high", "highest"):
        raise ValueError(
            f'`precision` must be "highest", "high" or "default", but got {precision!r}.'
        )
    if not isinstance(operator, Dense):
        raise ValueError(
            f"`precision` applies to a dense array, but got {operator}. Set it on the "
            "arrays that the operator is built from."
        )
    level = lax.Precision(str(precision).lower())
    kind = ExactDense if level == lax.Precision.HIGHEST else Dense
    return kind(operator.array, level)


def as_named_operator(A: MatrixLike, name: str) -> Operator:
    """Like `as_operator`, with the argument's `name` for error messages."""
    if isinstance(A, Operator):
        if jax.tree_util.all_leaves([A]):
            raise TypeError(
                f"{type(A).__name__} must be a pytree. Make it a dataclass and decorate "
                "it with `jax.tree_util.register_dataclass`."
            )
        return snapshot(A)
    if scipy.sparse.issparse(A):
        _check_axes(A.shape, name, batch=False)
        return from_scipy(A)
    if is_jax_sparse(A):
        _check_axes(A.shape, name)
        return from_jax(A)
    return from_foreign(A) or Dense(as_matrix(A, name), lax.Precision.HIGHEST)


def host_sample(A: MatrixLike) -> np.ndarray | None:
    """Return rows of `A` as the host holds them, to check their precision, or None."""
    file = A.H if isinstance(A, Adjoint) else A
    if isinstance(reader := getattr(file, "host", None), Reader):
        A = reader.sample()
        A = A.T if A is not None and reader.source.transposed else A
    if scipy.sparse.issparse(A):
        if A.dtype.itemsize < 8:
            return None
        rows = A.tocsr()[:: -(-A.shape[0] // SAMPLE_ROWS)]
        # Rounding can hide the spread only of a column with no implicit zeros.
        is_full = np.bincount(rows.indices, minlength=A.shape[1]) >= rows.shape[0]
        return rows[:, is_full].toarray()
    if A is None or isinstance(A, Operator) or is_jax_sparse(A) or from_foreign(A):
        return None
    if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(A)):
        return None
    return np.moveaxis(from_host(A, "A"), -2, 0)


def as_matrix(A: Any, name: str) -> Array:
    """Return a dense argument as a JAX array with two axes or more."""
    A = as_array(A, name)
    if not is_numeric(A.dtype):
        raise TypeError(f"`{name}` must hold numbers, but has dtype {A.dtype}.")
    _check_axes(A.shape, name)
    return A


def _check_axes(shape: tuple[int, ...], name: str, batch: bool = True) -> None:
    if len(shape) < 2 or (len(shape) > 2 and not batch):
        raise ValueError(
            f"`{name}` must be a matrix, with 2 axes, but has shape {shape}. Reshape "
            f"it, as in `{name}.reshape(len({name}), -1)`."
        )
    if 0 in shape[-2:]:
        raise ValueError(
            f"`{name}` needs at least 1 row and 1 column, but has shape {shape}."
        )
