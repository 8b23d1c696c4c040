"""Read `.npy` and `.npz` files, checking each header before the data behind it."""

import math
import os
import sys
import zipfile
from typing import IO, Any

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from jaxrsvd import Operator, open_matrix
from jaxrsvd._command import memory
from jaxrsvd._files import read_npy_header

# A matrix stays on disk if it takes this many bytes, or a quarter of the memory.
LARGE = 2**30
_SAVE_AGAIN = "save it again with scipy.sparse.save_npz"


def read_npy(file: IO[bytes], path: str | None = None) -> np.ndarray | Operator:
    """Read the one matrix in a `.npy` file. A large one stays on disk if it has a path."""
    shape, _, stored = read_npy_header(file)
    dtype, entries = _working_dtype(stored), math.prod(shape)
    size, end = entries * dtype.itemsize, file.tell() + entries * stored.itemsize
    if path and size >= min(LARGE, memory.memory_limit() / 4):
        memory.check_size(shape, 0, dtype.itemsize)
        A: Any = open_matrix(path, dtype=dtype, progress=sys.stderr.isatty())
        has_more = os.path.getsize(path) > end
    else:
        memory.check_size(shape, size, dtype.itemsize)
        file.seek(0)
        try:
            A, has_more = npy.read_array(file).astype(dtype, copy=False), any(file)
        except ValueError:
            raise EOFError(f"it ends before its {entries} values") from None
    if has_more:
        raise ValueError("has more data after its first array; save the matrix alone")
    return A


def read_npz(file: IO[bytes], array: str | None) -> np.ndarray | scipy.sparse.sparray:
    """Read a SciPy sparse matrix, or the named or only array of a NumPy archive."""
    archive = zipfile.ZipFile(file)
    names = [member.removesuffix(".npy") for member in archive.namelist()]
    if not names or not all(member.endswith(".npy") for member in archive.namelist()):
        raise ValueError(
            "is a zip file with no NumPy matrix; save a spreadsheet as CSV, or "
            "unpack or load anything else and save it with numpy.save"
        )
    if array in names or (array is None and len(names) == 1):
        return read_npy(archive.open(f"{array or names[0]}.npy"))
    if array is not None or not {"format", "shape", "data"} <= set(names):
        fault = (
            f"has {len(names)} arrays" if array is None else f"has no array {array!r}"
        )
        listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
        raise ValueError(f"{fault}; --array takes one of {listed}")

    size = 0
    for name in names:
        shape, _, stored = read_npy_header(archive.open(f"{name}.npy"))
        size += abs(math.prod(shape)) * stored.itemsize
        if name == "data":
            dtype = _working_dtype(stored)
        elif name not in ("format", "_is_array") and stored.kind not in "iu":
            raise ValueError(f"has {stored} in {name}.npy, not integers; {_SAVE_AGAIN}")
    memory.check_fits(size, "declares data that", _SAVE_AGAIN)
    shape = tuple(npy.read_array(archive.open("shape.npy")).ravel().tolist())
    memory.check_size(shape, size, dtype.itemsize)
    file.seek(0)
    try:
        A = scipy.sparse.load_npz(file)
        _check_indices(A)
    except (ValueError, KeyError, TypeError, NotImplementedError) as error:
        message = f"is not a valid sparse matrix ({error}); {_SAVE_AGAIN}"
        raise ValueError(message) from None
    # `A.astype` would sum duplicate entries in the stored type, which may overflow.
    A.data = A.data.astype(dtype)
    return A


def _working_dtype(stored: np.dtype) -> np.dtype:
    """Return the native floating type that keeps the precision of `stored`."""
    if stored.kind in "biu" or stored.char in "efdFD":
        return np.promote_types(stored, "f8" if stored.kind in "biu" else "f4")
    pickled = "pickled objects, which are never loaded"
    raise ValueError(
        f"holds {pickled if stored.hasobject else f'values of type {stored}'}; save "
        "numbers with numpy.save, or a sparse matrix with scipy.sparse.save_npz"
    )


def _check_indices(A: scipy.sparse.sparray) -> None:
    """Refuse indices that would send a native kernel outside its arrays."""
    if A.format in ("csr", "csc", "bsr"):  # SciPy checks COO, and any DIA is valid.
        # `check_format` skips this when the last pointer says that nothing is stored.
        if (A.indptr[1:] < A.indptr[:-1]).any():
            raise ValueError("indptr must not decrease")
        A.check_format(full_check=True)
    if A.format == "bsr" and np.remainder(A.shape, A.blocksize).any():
        raise ValueError("the blocks must tile the matrix")
