"""Tell a file's format from its first bytes, and read a finite matrix from it."""

import codecs
import gzip
import io
import re
import zipfile
import zlib
from typing import IO, Any, TypeAlias, cast

import numpy as np
import scipy.sparse

from jaxrsvd import Operator
from jaxrsvd._command.large import find_non_finite, open_if_large
from jaxrsvd._command.matrix_market import read_matrix_market
from jaxrsvd._command.numpy_files import read_npy, read_npz

Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_array | Operator

_HEAD_BYTES = 4096
_NPY = b"\x93NUMPY"
_CONVERT = "and save the matrix with numpy.save"
_OTHER_FORMATS = {
    rb"\Z": "is empty; copy or save it again",
    rb"\x80[\x02-\x05]|c(numpy|copy_reg)": (
        f"is a pickle, which is never loaded; if you trust it, load it {_CONVERT}"
    ),
    rb"MATLAB": f"is a MATLAB file; load it with scipy.io.loadmat {_CONVERT}",
    rb"\x89HDF": f"is an HDF5 file; load it with h5py {_CONVERT}",
    rb"\x89PNG|\xff\xd8\xff": f"is an image; load it in grey {_CONVERT}",
    rb".{257}ustar": "is a tar archive; unpack it and give the matrix file inside",
    rb"BZh|\xfd7zXZ|\x28\xb5\x2f\xfd|\x1f\x8b": (
        "is compressed, and not by one round of gzip; decompress it first"
    ),
    rb"version https://git-lfs": "is a Git LFS pointer; run git lfs pull",
}


def read_matrix(path: str) -> Matrix:
    """Return the matrix at `path`, in the floating type that keeps its precision.

    A large `.npy` file stays on disk, and its values are not checked here.

    Raises:
        ValueError: One line with the path, the cause and the way out.
    """
    try:
        # Arithmetic on a NaN or an infinity must not warn before it is reported.
        with open(path, "rb") as file, np.errstate(all="ignore"):
            content = _unwrap(file)
            if content is file and _head(file).startswith(_NPY):
                if operator := open_if_large(file, path):
                    return operator
                file.seek(0)
            A = _read(content)
        if scipy.sparse.issparse(A):
            A = scipy.sparse.csr_array(A)
        _check_finite(A)
    except (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"{path}: is cut short or damaged ({error}); copy or save it again"
        ) from None
    except OSError as error:
        raise ValueError(f"{path}: cannot be read: {error.strerror or error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return A


def check_finite_on_disk(path: str) -> None:
    """Raise as `read_matrix` does for a NaN or an infinity, at the cost of a pass."""
    if found := find_non_finite(path):
        raise ValueError(f"{path}: {_describe_non_finite(*found)}")


def _unwrap(file: IO[bytes]) -> IO[bytes]:
    """Return the content as a seekable stream, out of a pipe or gzip if need be."""
    if not file.seekable():
        file = io.BytesIO(file.read())
    if _head(file).startswith(b"\x1f\x8b"):
        return cast(IO[bytes], gzip.GzipFile(fileobj=file))
    return file


def _head(file: IO[bytes]) -> bytes:
    head = file.read(_HEAD_BYTES)
    file.seek(0)
    return head


def _read(file: IO[bytes]) -> np.ndarray | scipy.sparse.sparray:
    head = _head(file)
    if head.startswith(_NPY):
        return read_npy(file)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz(file)
    encoding = _encoding(head)
    start = head.decode(encoding, errors="replace")
    if re.match(r"\s*%+\s*matrixmarket", start, re.IGNORECASE):
        # Comments come in any code page. A replaced byte in a number is still refused.
        with io.TextIOWrapper(file, encoding, errors="replace") as text:
            return read_matrix_market(text)
    raise ValueError(_describe_unknown(head, start))


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return "utf-8-sig"


def _describe_unknown(head: bytes, start: str) -> str:
    for signature, description in _OTHER_FORMATS.items():
        if re.match(signature, head, re.DOTALL):
            return description
    if "\0" in start:
        return f"is not .npy, .npz or Matrix Market; load it in Python {_CONVERT}"
    return (
        "is text that does not start with '%%MatrixMarket'; if it is a CSV or another "
        "table, convert it: numpy.save('A.npy', numpy.loadtxt(FILE, delimiter=','))"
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
