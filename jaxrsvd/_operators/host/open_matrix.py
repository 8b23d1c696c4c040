"""Open a matrix that is too large for memory."""

import os
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxrsvd._checks import check_flag, check_integer
from jaxrsvd._jax.transfer import narrow
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.host.reader import Reader, SparseReader
from jaxrsvd._operators.host.sources import NpyFile, Sliceable, Source
from jaxrsvd._operators.host.sparse_rows import SparseStored
from jaxrsvd._operators.host.stored import Stored

# Entries in a block. A smaller block stays in cache; a larger one amortizes its callback.
BLOCK_ENTRIES = 2**22
# A block grows by up to this factor to hold a whole storage chunk, to decode it once.
MAX_GROWTH = 16
# Sparse density is estimated from the first rows, and is at least 1 / MAX_SPARSITY.
SAMPLE_ROWS, MAX_SPARSITY = 64, 100
# A sparse entry counts as this many dense ones, for its index and SciPy's temporaries.
SPARSE_ENTRY = 8


def open_matrix(
    source: Any,
    *,
    block_rows: int | None = None,
    progress: bool = False,
    dtype: DTypeLike | None = None,
) -> Operator:
    """Return an operator that reads its matrix a block at a time, whenever it is used.

    The next block is read while the last one is multiplied. `svd` makes five passes by
    default, or more if both sides are long, and the single-pass functions one. No file is
    kept open.

    Args:
        source: The path of a `.npy` file, or anything with `shape`, `dtype` and row
            slicing: a memmap, an HDF5 data set, a Zarr or dask array. Slices that are SciPy
            sparse matrices, as from a backed AnnData, stay sparse.
        block_rows: The rows in a block; for data in Fortran order, the columns. By
            default about four million entries, in whole chunks if there are any.
        progress: Whether to show a bar for each pass, on standard error.
        dtype: The floating type to compute in. By default, as for an array in memory.

    Raises:
        EOFError: If the file is truncated.

    Examples:
        >>> import numpy as np, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(f"{folder}/A.npy", np.ones((9, 4), np.uint8))
        ...     print(jaxrsvd.open_matrix(f"{folder}/A.npy").H @ jnp.ones(9))
        [9. 9. 9. 9.]
    """
    rows = (
        NpyFile(source) if isinstance(source, str | os.PathLike) else Sliceable(source)
    )
    if block_rows is None:
        block_rows = _default_height(rows)
    height = min(check_integer(block_rows, "block_rows", 1), rows.shape[0])
    progress = check_flag(progress, "progress")
    kind, reader = (SparseStored, SparseReader) if rows.is_sparse else (Stored, Reader)
    A = kind(reader(rows, _choose_dtype(rows.dtype, dtype), height, progress))
    is_narrowed = rows.dtype.kind in "fc" and A.dtype.itemsize < rows.dtype.itemsize
    if dtype is None and is_narrowed:
        first = A.host.sample()  # JAX will narrow the values: check that they survive.
        values = first.data if rows.is_sparse else first
        narrow(values, np.empty(values.shape, A.dtype), "`source`")
    return A.H if rows.transposed else A


def _default_height(source: Source) -> int:
    (m, n), chunk = source.shape, source.chunk_rows
    if source.is_sparse and not source.is_lazy:
        sample = source.read(0, min(SAMPLE_ROWS, m))
        n = SPARSE_ENTRY * max(sample.nnz // sample.shape[0], n // MAX_SPARSITY, 1)
    height = max(BLOCK_ENTRIES // n, 1)
    if 1 < chunk <= MAX_GROWTH * height or source.is_lazy:
        return max(height // chunk, 1) * chunk
    return -(-m // -(-m // height))  # Equal heights, so the last block pads little.


def _choose_dtype(stored: np.dtype, wanted: DTypeLike | None) -> np.dtype:
    if wanted is None:
        return stored.newbyteorder("=")
    dtype = jnp.dtype(wanted)
    if dtype.char not in ("FD" if stored.kind == "c" else "fdFD"):
        raise TypeError(
            "`dtype` must be complex64 or complex128, or for real data float32 or "
            f"float64, but got {dtype} for data of type {stored}."
        )
    return dtype.newbyteorder("=")
