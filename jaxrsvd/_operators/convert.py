"""Turn whatever holds a matrix into an `Operator`."""

import os
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxrsvd._kernels.dtypes import is_numeric, working_dtype
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.dense import Dense
from jaxrsvd._operators.foreign import from_foreign
from jaxrsvd._operators.jax_sparse import is_jax_sparse
from jaxrsvd._operators.sparse import from_jax, from_scipy
from jaxrsvd._operators.transfer import to_device

MatrixLike: TypeAlias = Any  # Whatever `as_operator` takes.


def as_operator(A: MatrixLike, *, precision: str | None = None) -> Operator:
    """Return `A` as an operator. Every factorization calls this on its input.

    Convert once yourself to reuse a NumPy or sparse matrix in many calls, or to pass it
    through `jax.jit`.

    Args:
        A: An operator; a JAX or NumPy array, or anything that converts to one; a SciPy
            sparse matrix; a BCOO or BCSR array; or a SciPy or lineax operator. Leading
            axes form a batch.
        precision: For a dense `A`, the `jax.lax.Precision` of the products with it:
            "highest" unless given, "high" or "default". The lower ones are faster on
            TPUs and recent GPUs, and keep as few as three digits there.

    Examples:
        >>> jaxrsvd.as_operator([[1, 2], [3, 4]]).H @ jnp.ones(2)
        Array([4., 6.], dtype=float32)
    """
    operator = _convert(A)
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
    return Dense(operator.array, lax.Precision(str(precision).lower()))


def _convert(A: MatrixLike) -> Operator:
    if isinstance(A, Operator):
        if jax.tree_util.all_leaves([A]):
            raise TypeError(
                f"{type(A).__name__} must be a pytree. Make it a dataclass and decorate "
                "it with `jax.tree_util.register_dataclass`."
            )
        return A
    if scipy.sparse.issparse(A):
        _check_axes(A.shape, "A", batch=False)
        return from_scipy(A)
    if is_jax_sparse(A):
        _check_axes(A.shape, "A")
        return from_jax(A)
    return from_foreign(A) or Dense(as_matrix(A, "A"), lax.Precision.HIGHEST)


def as_matrix(A: Any, name: str) -> Array:
    """Return a dense argument as a JAX array with two axes or more."""
    if isinstance(A, np.ma.MaskedArray):
        raise TypeError(
            f"`{name}` is a masked array, and its mask would be ignored. Choose values "
            f"for the masked entries, as in `{name}.filled(0)`."
        )
    if getattr(A, "__jax_array__", None):
        A = A.__jax_array__()
    if any(isinstance(leaf, Array) for leaf in _first_entries(A)):
        A = jnp.asarray(A)
    else:
        A = to_device(_from_host(A, name))
    if not is_numeric(A.dtype):
        raise TypeError(f"`{name}` must hold numbers, but has dtype {A.dtype}.")
    _check_axes(A.shape, name)
    return A


def _first_entries(A: Any) -> list:
    """Return `A`, or the items of a list, which may be traced rows."""
    return list(A) if isinstance(A, list | tuple) else [A]


def _from_host(source: Any, name: str) -> np.ndarray:
    if isinstance(source, os.PathLike) or (isinstance(source, str) and "." in source):
        raise TypeError(
            f"`{name}` must be a matrix, but got the text or path {source!r}. Load the "
            "file, or pass a `.npy` file through `open_matrix`."
        )
    try:
        A = np.asarray(source)
        if A.dtype == object and A.ndim:  # As from a frame with columns of mixed types.
            A = np.array(A.tolist())
    except ValueError as error:
        raise ValueError(f"`{name}` does not form a matrix: {error}") from error
    if not is_numeric(A.dtype):
        cause = "text" if A.dtype.kind in "SUT" else f"dtype {A.dtype}"
        raise TypeError(
            f"`{name}` must be a matrix of numbers, but got a {type(source).__name__} "
            f"with {cause}. Pass a numeric array, a sparse matrix or a `LinearOperator`."
        )
    # JAX may wrap 64-bit integers around, and takes no long doubles or foreign byte order.
    if A.dtype.itemsize >= 8:
        return A.astype(working_dtype(A.dtype.newbyteorder("=")), copy=False)
    return A if A.dtype.isnative else A.astype(A.dtype.newbyteorder("="))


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
