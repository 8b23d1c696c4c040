"""Tell a file's format from its first bytes, and read a finite matrix from it."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from jaxrsvd import Operator
from jaxrsvd._command.large import find_non_finite, open_if_large
from jaxrsvd._command.matrix_market import read_matrix_market
from jaxrsvd._command.memory import check_pipe
from jaxrsvd._command.numpy_files import read_npy, read_npz
from jaxrsvd._command.tables import TableFlags, read_table

Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_array | Operator

_HEAD_BYTES = 4096
_PIPE_BYTES = 2**20
_NPY = b"\x93NUMPY"
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_DAMAGE = (EOFError, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error)
_NO_FLAGS = TableFlags()
_WINDOWS = "jaxrsvd.windows"  # The name of an error handler for decoding.
_CONVERT = "and save the matrix with numpy.save"
_OTHER_FORMATS = {
    rb"\Z": "is empty; copy or save it again",
    rb"\x80[\x02-\x05]|c(numpy|copy_reg)": (
        f"is a pickle, which is never loaded; if you trust it, load it {_CONVERT}"
    ),
    rb"MATLAB ... MAT-file": f"is a MATLAB file; load it with scipy.io.loadmat {_CONVERT}",
    rb"\xd0\xcf\x11\xe0": "is an Excel or other Office file; save it as CSV",
    rb"\x89HDF": f"is an HDF5 file; load it with h5py {_CONVERT}",
    rb"\x89PNG|\xff\xd8\xff": f"is an image; load it in grey {_CONVERT}",
    rb".{257}ustar[\0 ]": "is a tar archive; unpack it and give the matrix file inside",
    rb"BZh[1-9]|\xfd7zXZ|\x28\xb5\x2f\xfd|\x1f\x8b": (
        "is compressed, and not by one round of gzip, bz2 or xz; decompress it first"
    ),
    rb"version https://git-lfs": "is a Git LFS pointer; run git lfs pull",
}


class Input(NamedTuple):
    """A matrix, and what the report should say about how it was read."""

    matrix: Matrix
    notes: str = ""


def read_matrix(
    path: str, array: str | None = None, flags: TableFlags = _NO_FLAGS
) -> Input:
    """Read the matrix at `path`, in the floating type that keeps its precision.

    A large `.npy` file stays on disk, and its values are not checked here.

    Raises:
        ValueError: One line with the path, the cause and the way out.
    """
    try:
        # Arithmetic on a NaN or an infinity must not warn before it is reported.
        with open(path, "rb") as file, np.errstate(all="ignore"):
            content = _unwrap(file)
            A, notes = _read(content, path if content is file else None, array, flags)
        if scipy.sparse.issparse(A):
            A = scipy.sparse.csr_array(A)
        if not isinstance(A, Operator):
            _check_finite(A)
    except _DAMAGE as error:
        raise ValueError(
            f"{path}: is cut short or damaged ({error}); copy or save it again"
        ) from None
    except OSError as error:
        raise ValueError(f"{path}: cannot be read: {error.strerror or error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return Input(A, notes)


def check_finite_on_disk(path: str) -> None:
    """Raise as `read_matrix` does for a NaN or an infinity, at the cost of a pass."""
    if found := find_non_finite(path):
        raise ValueError(f"{path}: {_describe_non_finite(*found)}")


def _unwrap(file: IO[bytes]) -> IO[bytes]:
    """Return the content as a seekable stream, out of a pipe or compression."""
    if not file.seekable():
        file = _drain(file)
    head = _head(file)
    for signature, decompress in _COMPRESSIONS.items():
        if re.match(signature, head):
            return decompress(file)
    if head.startswith(_ZIP):
        archive = zipfile.ZipFile(file)
        if len(names := archive.namelist()) == 1 and not names[0].endswith(".npy"):
            return archive.open(names[0])
        file.seek(0)
    return file


def _drain(pipe: IO[bytes]) -> IO[bytes]:
    """Copy a pipe into memory, unless it goes on past the size limit."""
    copy = io.BytesIO()
    while copy.write(pipe.read(_PIPE_BYTES)):
        check_pipe(copy.tell())
    copy.seek(0)
    return copy


def _head(file: IO[bytes]) -> bytes:
    head = file.read(_HEAD_BYTES)
    file.seek(0)
    return head


def _read(
    file: IO[bytes], path: str | None, array: str | None, flags: TableFlags
) -> Input:
    """Read any format. `path` is None unless the file is on disk as it is."""
    head = _head(file)
    if head.startswith(_ZIP):
        _refuse_flags("an archive", flags.given())
        return Input(read_npz(file, array))
    archive_flags = [] if array is None else ["--array"]
    if head.startswith(_NPY):
        _refuse_flags("a .npy file", archive_flags + flags.given())
        if path and (operator := open_if_large(file, path)):
            return Input(operator)
        file.seek(0)
        return Input(read_npy(file))
    with io.TextIOWrapper(file, _text_encoding(head), _WINDOWS) as text:
        start = text.read(_HEAD_BYTES)
        text.seek(0)
        if re.match(r"\s*%+\s*matrixmarket", start, re.IGNORECASE):
            _refuse_flags("a Matrix Market file", archive_flags + flags.given())
            return Input(read_matrix_market(text))
        _refuse_other_formats(head, start)
        _refuse_flags("a table", archive_flags)
        return Input(*read_table(text, flags))


def _refuse_flags(kind: str, flags: list[str]) -> None:
    if flags:
        raise ValueError(f"is {kind}, to which {flags[0]} does not apply; leave it out")


def _text_encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # With no byte-order mark, UTF-16 shows in the zero byte of every digit.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def _decode_as_windows(error: Any) -> tuple[str, int]:
    """Read bytes that are not UTF-8 as cp1252. Other code pages garble only names."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_WINDOWS, _decode_as_windows)


def _refuse_other_formats(head: bytes, start: str) -> None:
    for signature, description in _OTHER_FORMATS.items():
        if re.match(signature, head, re.DOTALL):
            raise ValueError(description)
    if "\0" in start:
        raise ValueError(
            f"is not a table, .npy, .npz or Matrix Market; load it in Python {_CONVERT}"
        )


def _check_finite(A: np.ndarray | scipy.sparse.csr_array) -> None:
    finite = np.isfinite(A if isinstance(A, np.ndarray) else A.data)
    if finite.all():
        return
    first = finite.argmin()
    if isinstance(A, np.ndarray):
        row, column = divmod(first, A.shape[1])
    else:
        row, column = A.tocoo().row[first], A.indices[first]
    raise ValueError(_describe_non_finite(A[row, column], row, column))


def _describe_non_finite(value: complex, row: Any, column: Any) -> str:
    return (
        f"has a non-finite value, {value}, at row {row + 1}, column "
        f"{column + 1} (counting from 1); replace every NaN and infinity"
    )
