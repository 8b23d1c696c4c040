"""A `.npy` file that stays on disk, where every pass over it counts."""

import math
import os
import sys
from typing import IO, Any

import numpy as np
from jax import Array

import jaxrsvd
from jaxrsvd._command import memory
from jaxrsvd._command.numpy_files import check_length, read_header, working_dtype
from jaxrsvd._jax.randomness import independent
from jaxrsvd._operators.host.open_matrix import BLOCK_ENTRIES
from jaxrsvd._operators.host.sources import NpyFile

# A matrix stays on disk from this many bytes on, or from this share of the memory.
THRESHOLD = 2**30
MEMORY_SHARE = 1 / 4


def open_if_large(file: IO[bytes], path: str) -> jaxrsvd.Operator | None:
    """Return an operator for the plain `.npy` file at `path`, unless it is small."""
    shape, stored = read_header(file)
    dtype, entries = working_dtype(stored), math.prod(shape)
    if entries * dtype.itemsize < min(THRESHOLD, MEMORY_SHARE * memory.memory_limit()):
        return None
    memory.check_size(shape, 0, dtype.itemsize)
    check_length(shape, os.path.getsize(path) - file.tell() - entries * stored.itemsize)
    return jaxrsvd.open_matrix(path, dtype=dtype, progress=sys.stderr.isatty())


def measure_error(key: Array, A: jaxrsvd.Operator, result: jaxrsvd.SVD) -> tuple:
    """Return an estimate of the error and a bound on it, in 8 passes in place of 35."""
    estimate = jaxrsvd.svd(independent(key), A - result.as_operator(), 1).S[0]
    return estimate, jaxrsvd.bound_error(key, A, result, iterations=1)


def find_non_finite(path: str) -> tuple[Any, int, int] | None:
    """Return the first stored value that is not finite, with its row and column."""
    source = NpyFile(path)
    m, n = source.shape
    height = max(BLOCK_ENTRIES // n, 1)
    for start in range(0, m, height):
        rows = source.read(start, min(start + height, m))
        if not (finite := np.isfinite(rows)).all():
            i, j = divmod(int(finite.argmin()), n)
            row, column = (j, start + i) if source.transposed else (start + i, j)
            return rows[i, j], row, column
    return None
