"""Where stored rows come from: a `.npy` file, or an array that can be sliced."""

import abc
import contextlib
import copy
import math
import os
import sys
import threading
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxrsvd._files import read_npy_header
from jaxrsvd._jax.dtypes import is_numeric
from jaxrsvd._operators.lifetimes import Borrow, Reference

# Seconds after which a read of one row counts as waiting for a lock.
LOCK_TIMEOUT = 2


class Source(abc.ABC):
    """A matrix, or its transpose, whose rows can be read.

    Attributes:
        shape: The shape as stored.
        dtype: The type as stored.
        identity: A value that distinguishes it from other sources.
        transposed: Whether the stored rows are the columns of the user's matrix.
        chunk_rows: Reads are cheapest in multiples of this.
        is_sparse: Whether its rows come as SciPy sparse arrays.
        is_lazy: Whether a read computes whole chunks, however large they are.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    identity: Hashable
    transposed: bool = False
    chunk_rows: int = 1
    is_sparse: bool = False
    is_lazy: bool = False

    @abc.abstractmethod
    def read(self, start: int, stop: int) -> Any:
        """Return a copy of the rows from `start` to `stop`."""

    def borrowed(self, borrow: Borrow) -> "Source":
        return self

    def unchanged(self) -> contextlib.AbstractContextManager:
        """Return a context that raises if the matrix is known to change within it."""
        return contextlib.nullcontext()

    def _set_shape_and_dtype(self, shape: Any, dtype: np.dtype, name: str) -> None:
        if len(shape) != 2 or min(shape) < 1:
            raise ValueError(
                f"{name} must hold a matrix, with 2 axes and at least 1 row and 1 column, "
                f"but has shape {shape}."
            )
        if not is_numeric(dtype.newbyteorder("=")):
            raise TypeError(f"{name} must hold numbers, but has dtype {dtype}.")
        m, n = map(int, shape)
        self.shape, self.dtype = (n, m) if self.transposed else (m, n), dtype


class NpyFile(Source):
    """A `.npy` file, reopened for each read: mmap's pages would count as memory used."""

    def __init__(self, path: str | os.PathLike) -> None:
        self.path = os.path.abspath(path)
        with open(self.path, "rb") as file:
            try:
                shape, self.transposed, dtype = read_npy_header(file)
            except ValueError as error:
                raise ValueError(
                    f"{self.path} is not a .npy file (it {error}). Open other formats with "
                    "their own library (h5py, zarr, scipy.io), and pass the result."
                ) from None
            offset = file.tell()
            file.seek(0)
            self._header = file.read(offset)
        self._set_shape_and_dtype(shape, dtype, self.path)
        self.identity = self.path, self._header
        if os.path.getsize(self.path) < offset + math.prod(shape) * dtype.itemsize:
            raise self._truncated()

    def read(self, start: int, stop: int) -> np.ndarray:
        rows = np.empty((stop - start, self.shape[1]), self.dtype)
        with open(self.path, "rb") as file:
            if file.read(len(self._header)) != self._header:
                raise OSError(
                    f"{self.path} no longer has the shape, type and order that it was "
                    "opened with. Call `open_matrix` again."
                )
            file.seek(len(self._header) + start * rows[0].nbytes)
            if file.readinto(rows.view(np.uint8).data) < rows.nbytes:
                raise self._truncated()
        return rows

    @contextlib.contextmanager
    def unchanged(self) -> Iterator[None]:
        before = self._version()
        yield
        if self._version() != before:
            raise OSError(f"{self.path} was modified while it was being read.")

    def _version(self) -> tuple[int, ...]:
        status = os.stat(self.path)
        return status.st_ino, status.st_size, status.st_mtime_ns

    def _truncated(self) -> EOFError:
        m, n = self.shape[::-1] if self.transposed else self.shape
        return EOFError(
            f"{self.path} is truncated: it ends before the {m} x {n} values that it "
            "declares. Copy or save it again."
        )


class Sliceable(Source):
    """An array with `shape`, `dtype` and row slicing, read by one thread at a time."""

    def __init__(self, array: Any) -> None:
        if isinstance(array, jax.Array) or scipy.sparse.issparse(array):
            raise TypeError(
                f"`source` is a {type(array).__name__}, which is in memory already. Pass "
                "it to the factorization itself."
            )
        if not all(hasattr(array, name) for name in ("shape", "dtype", "__getitem__")):
            raise TypeError(
                "`source` must be the path of a .npy file, or have `shape`, `dtype` and "
                f"row slicing, but got a {type(array).__name__}."
            )
        if isinstance(array, np.ndarray):
            self.transposed = array.flags.f_contiguous and not array.flags.c_contiguous
        else:
            self.is_sparse = scipy.sparse.issparse(_sample(array))
            self.transposed = self.is_sparse and getattr(array, "format", "") == "csc"
        self._set_shape_and_dtype(array.shape, np.dtype(array.dtype), "`source`")
        self._array, self._lock = Reference(array), threading.Lock()
        self.identity = self._array, self.shape, self.dtype
        with contextlib.suppress(NotImplementedError):  # From Zarr, if chunks differ.
            chunks = getattr(array, "chunks", None)
            if isinstance(chunks, tuple) and isinstance(chunks[0], int):
                self.chunk_rows = chunks[0]
            elif isinstance(chunks, tuple):  # Dask lists the height of each chunk.
                self.chunk_rows, self.is_lazy = (
                    max(chunks[0]),
                    hasattr(array, "compute"),
                )

    def unchanged(self) -> contextlib.AbstractContextManager:
        if _holds_lock_of_h5py() and not self._reads_on_another_thread():
            raise RuntimeError(
                "`source` cannot be read from another thread, since this one holds h5py's "
                "lock, as it does within `for ... in file.items()`, `.values()` and "
                "`.visititems()`. Collect the data sets first: `list(file.items())`."
            )
        return super().unchanged()

    def _reads_on_another_thread(self) -> bool:
        """Try a read on another thread. A blocked read ends once h5py's lock is free."""
        array = self._array.get()
        if isinstance(array, np.ndarray | sys.modules["h5py"].Dataset):
            return isinstance(array, np.ndarray)
        thread = threading.Thread(target=self.read, args=(0, 1), daemon=True)
        thread.start()
        thread.join(LOCK_TIMEOUT)
        return not thread.is_alive()

    def borrowed(self, borrow: Borrow) -> Source:
        source = copy.copy(self)
        source._array = borrow(self._array)
        source.identity = source._array, self.shape, self.dtype
        return source

    def read(self, start: int, stop: int) -> Any:
        with self._lock:
            array = self._array.get()
            rows = array[:, start:stop].T if self.transposed else array[start:stop]
            rows = rows.compute() if self.is_lazy else rows
            if np.ma.is_masked(rows):
                raise ValueError("`source` has masked entries. Choose values for them.")
            if self.is_sparse:
                rows = scipy.sparse.csr_array(rows)
            else:  # The copy makes a lazy view read its data now.
                rows = np.array(rows, order="C")
            shape = tuple(array.shape)[:: -1 if self.transposed else 1]
        if shape != self.shape:
            raise ValueError(
                f"`source` was opened with shape {self.shape} but now has shape {shape}. "
                "Call `open_matrix` again."
            )
        if rows.shape != (stop - start, self.shape[1]):
            raise ValueError(
                f"`source[{start}:{stop}]` must have shape {(stop - start, shape[1])}, "
                f"but has shape {rows.shape}."
            )
        return rows


def _sample(array: Any) -> Any:
    """Return an example of a slice, or None. The first real read reports any failure."""
    if hasattr(array, "compute"):
        return getattr(array, "_meta", None)  # Dask's empty example of a chunk.
    for stop in (0, 1):
        with contextlib.suppress(Exception):
            return array[0:stop]
    return None


def _holds_lock_of_h5py() -> bool:
    """Tell whether this thread holds h5py's private lock, if h5py still has one."""
    lock = getattr(sys.modules.get("h5py._objects"), "phil", None)
    return getattr(lock, "_is_owned", bool)()
