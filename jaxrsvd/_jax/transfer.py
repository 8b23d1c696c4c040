"""Bring host memory to the device, as it is at the time of the call.

JAX may read a NumPy array after the call that took it has returned, or keep using its
memory. A caller who refills the array would then change an earlier result. So nothing on
the host reaches JAX except through `to_device`, which copies first. It also refuses what
JAX would silently change: masked entries, and values that 32 bits cannot hold.
"""

import numbers
import os
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxrsvd._jax.dtypes import is_numeric, working_dtype
from jaxrsvd._jax.sparse import is_jax_sparse

T = TypeVar("T")

# The CPU backend adopts a buffer that starts at a multiple of this, and copies any other.
ALIGNMENT = 64
# An object whose items are still sequences this many levels down has no numbers in it.
MAX_NESTING = 8
# The number of rows that `check_spread` samples, and the rounding error that it allows,
# relative to a column's standard deviation (its spread).
SAMPLE_ROWS, SPREAD_RTOL = 1024, 0.03
_ARRAY_PROTOCOLS = ("__array__", "__array_interface__", "__array_struct__")


def to_device(A: np.ndarray, name: str = "An array") -> Array:
    """Return a copy that later changes to `A` do not reach."""
    A = unmasked(A, name)
    dtype = jax.dtypes.canonicalize_dtype(A.dtype.newbyteorder("="))
    memory = np.empty(A.size * dtype.itemsize + ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % ALIGNMENT
    # JAX transposes several times faster than NumPy.
    is_fortran = A.flags.f_contiguous and not A.flags.c_contiguous
    copy = np.ndarray(A.shape, dtype, memory, start, order="F" if is_fortran else "C")
    narrow(A, copy, name)
    on_mesh = not jax.sharding.get_abstract_mesh().empty
    return jnp.asarray(copy) if on_mesh else jax.device_put(copy)


def unmasked(source: Any, name: str) -> Any:
    """Return an array, or a list of them, as plain data if nothing is masked."""
    if isinstance(source, list | tuple):
        is_flat = not source or isinstance(source[0], numbers.Number)
        return source if is_flat else [unmasked(part, name) for part in source]
    source = np.asanyarray(source)  # A netCDF variable gives a masked array.
    if np.ma.is_masked(source):
        raise TypeError(
            f"{name} has masked entries, and its mask would be ignored. Choose values for "
            "them, as with `.filled(0)`."
        )
    return np.asarray(source)


def narrow(A: np.ndarray, copy: np.ndarray, name: str) -> None:
    """Fill `copy` from `A`, and raise if a narrower type destroys the values."""
    events: list[str] = []
    with np.errstate(
        over="call", under="call", call=lambda event, _: events.append(event)
    ):
        copy[...] = A
    if copy.dtype.kind in "iu" and copy.itemsize < A.itemsize and (copy != A).any():
        raise _too_narrow(name, f"integers beyond the range of {copy.dtype}")
    if "overflow" in events:
        raise _too_narrow(name, f"values too large for {copy.dtype}")
    # Allow underflow in entries that are negligible beside the largest.
    limits = np.finfo(copy.dtype) if events else None
    if limits and np.abs(A).max() < limits.tiny / limits.eps**0.5:
        raise _too_narrow(name, f"values too small for {copy.dtype}")


def check_spread(X: np.ndarray, name: str, is_scaled: bool = False) -> None:
    """Raise if rounding to 32 bits would hide the spread of a column with a large mean.

    An error that is negligible beside the largest spread is allowed, unless the columns
    will be scaled (`is_scaled`).
    """
    if X.dtype.itemsize < 8 or X.dtype == np.complex64 or not is_numeric(X.dtype):
        return
    X = X[:: -(-len(X) // SAMPLE_ROWS)]
    X = X.reshape(len(X), -1).astype(np.result_type(X.dtype, float))
    with np.errstate(all="ignore"):
        spreads = X.std(axis=0)
        errors = (X.astype(working_dtype(X.dtype)) - X).std(axis=0)
        varies = spreads > 1e4 * np.finfo(float).eps * np.abs(X[0])
        matters = is_scaled or errors > 1e-6 * np.nanmax(spreads, initial=0)
    if (is_lost := varies & matters & (errors > SPREAD_RTOL * spreads)).any():
        cause = f"a column, number {is_lost.argmax()}, whose mean hides its spread"
        raise _too_narrow(f"`{name}`", cause, " or subtract a typical row first")


def _too_narrow(
    name: str, cause: str, alternative: str = " or rescale it"
) -> ValueError:
    return ValueError(
        f"{name} holds {cause}. JAX computes in 32 bits unless you call "
        f'`jax.config.update("jax_enable_x64", True)`. Do that,{alternative}.'
    )


def snapshot(tree: T) -> T:
    """Copy a pytree's NumPy arrays to the device. With none, return the same object."""

    def is_on_host(leaf: Any) -> bool:
        # JAX keeps the literals of a trace in a subclass, which may be weakly typed.
        weak = getattr(leaf, "weak_type", False)
        return isinstance(leaf, np.ndarray) and is_numeric(leaf.dtype) and not weak

    if not any(map(is_on_host, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda x: to_device(x) if is_on_host(x) else x, tree)


def on_device(tree: T) -> T:
    """Like `snapshot`, but move scalars too, which a transfer guard would refuse later."""

    def place(leaf: Any) -> Any:
        is_number = isinstance(leaf, int | float | complex | np.number | np.ndarray)
        return jax.device_put(leaf) if is_number else leaf

    return jax.tree.map(place, snapshot(tree))


def as_array(value: Any, name: str) -> Array:
    """Return an array, a number, a list, a frame or a series as a JAX array."""
    if getattr(value, "__jax_array__", None):
        value = value.__jax_array__()
    if isinstance(value, Array):
        return value
    if type(value) in (int, float, complex):  # A Python scalar stays weakly typed.
        return jax.device_put(value)
    if isinstance(value, list | tuple) and any(isinstance(x, Array) for x in value):
        return jnp.asarray(snapshot(value))
    try:
        return to_device(from_host(value, name), f"`{name}`")
    except jax.errors.TracerArrayConversionError:  # Traced items in a nested list.
        return jnp.asarray(snapshot(value))


def from_host(source: Any, name: str) -> np.ndarray:
    """Return an array, a list, a frame or a series as a NumPy array of numbers."""
    if isinstance(source, os.PathLike) or (isinstance(source, str) and "." in source):
        raise TypeError(
            f"`{name}` must be a matrix, but got the text or path {source!r}. Load the "
            "file, or pass a `.npy` file through `open_matrix`."
        )
    if not _starts_with_number(source):
        raise _not_numbers(source, name)
    try:
        A = np.asarray(unmasked(source, f"`{name}`"))
        if A.dtype == object and A.ndim:  # As from a frame with columns of mixed types.
            A = np.array(A.tolist())
    except ValueError as error:
        raise ValueError(f"`{name}` does not form a matrix: {error}") from error
    if not is_numeric(A.dtype):
        cause = "text" if A.dtype.kind in "SUT" else f"dtype {A.dtype}"
        raise _not_numbers(source, name, f" with {cause}")
    # JAX takes no long doubles, and its 32-bit integers may be too narrow.
    if A.dtype.itemsize >= 8 and A.dtype.char not in "dFD":
        return A.astype(complex if A.dtype.kind == "c" else float)
    return A


def _starts_with_number(value: Any, depth: int = MAX_NESTING) -> bool:
    """Tell whether nested sequences hold numbers, by their first entry alone.

    NumPy would first fetch every entry. Array-likes pass: their dtype is checked later.
    """
    if isinstance(value, list | tuple):
        return not value or _starts_with_number(value[0], depth)
    if isinstance(value, numbers.Number | memoryview) or any(
        hasattr(value, name) for name in _ARRAY_PROTOCOLS
    ):
        return True
    is_sequence = hasattr(value, "__len__") and hasattr(value, "__getitem__")
    if not is_sequence or isinstance(value, str | bytes | Mapping):
        return depth == MAX_NESTING
    if not depth or _is_sparse(value):
        return False
    try:
        first = next(iter(value), 0)
        if not _starts_with_number(first, depth - 1):
            return False
        np.shape(first)
    except (LookupError, ValueError):  # A mapping, or ragged (sample, label) pairs.
        return False
    return True


def _is_sparse(value: Any) -> bool:
    return scipy.sparse.issparse(value) or is_jax_sparse(value)


def _not_numbers(source: Any, name: str, cause: str = "") -> TypeError:
    """Return the error for an argument that is not a dense array, with the fix."""
    wrap = f"or to multiply an operator by it, wrap it as `as_operator({name})`"
    if _is_sparse(source):
        fix = f"Only a dense array will do here. Pass `{name}.todense()`, {wrap}."
    elif hasattr(source, "matvec") or hasattr(source, "mv"):  # SciPy's, or lineax's.
        fix = f"Pass `as_operator({name}).to_dense()`, {wrap}."
    # A backed AnnData's matrix has `to_memory`. So has the AnnData, which holds it as `X`.
    elif hasattr(source, "to_memory") and not hasattr(source, "X"):
        fix = f"For a matrix on disk, pass `open_matrix({name})`."
    elif callable(source) or hasattr(source, "solve"):
        fix = "Wrap a function or a solver in a `LinearOperator`: SciPy's, for NumPy code."
    elif cause and not hasattr(source, "X"):
        fix = "Pass a numeric array."
    else:
        fix = f"Pass the matrix that it holds, such as `{name}.X` of an AnnData."
    kind = type(source).__name__
    return TypeError(
        f"`{name}` must be a matrix of numbers, but got a {kind}{cause}. {fix}"
    )
