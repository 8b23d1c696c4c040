"""Tell a file's format from its first bytes, and read a finite matrix from it."""

import io
import os
import re
import zipfile
from typing import IO, Any, TypeAlias

import numpy as np
import scipy.sparse
from charset_normalizer import from_bytes
from xopen import xopen

from jaxrsvd import Operator
from jaxrsvd._command import memory
from jaxrsvd._command.layout import TableFlags
from jaxrsvd._command.matrix_market import read_matrix_market
from jaxrsvd._command.numpy_files import read_npy, read_npz
from jaxrsvd._command.table import read_table

Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_array | Operator

# In order of preference. One Windows code page suffices, as all encode numbers alike.
# Offered every encoding, the detector would take a table's °C for a Chinese character.
_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252", "latin_1"]
_ENCODINGS += ["utf_16_le", "utf_16_be"]  # With no byte-order mark.
_CONVERT = "and save the matrix with numpy.save"
_OTHER_FORMATS = {
    rb"\Z": "is empty; copy or save it again",
    rb"\x80[\x02-\x05]|c(numpy|copy_reg)": "is a pickle, which is never loaded; "
    f"if you trust it, load it {_CONVERT}",
    rb"MATLAB ... MAT": f"is a MATLAB file; load it with scipy.io.loadmat {_CONVERT}",
    rb"\xd0\xcf\x11\xe0": "is an Excel or other Office file; save it as CSV",
    rb"\x89HDF": f"is an HDF5 file; load it with h5py {_CONVERT}",
    rb".{257}ustar[\0 ]": "is a tar archive; unpack it and give the matrix file inside",
}


def read_matrix(
    path: str, array: str | None = None, flags: TableFlags | None = None
) -> tuple[Matrix, list[str]]:
    """Return the matrix at `path`, and what the report should say about its reading.

    The values of a large `.npy` file, which stays on disk, are not checked here.
    """
    try:
        # Reopen by descriptor to hide the name, or xopen would go by the extension.
        with open(path, "rb") as named, open(os.dup(named.fileno()), "rb") as file:
            content = _unwrap(file)
            A, notes = _read(content, path if content is file else None, array, flags)
        if scipy.sparse.issparse(A):
            A = scipy.sparse.csr_array(A)
        if not isinstance(A, Operator):
            check_finite(A)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # Each decompressor has its own exception types.
        damage = f"it is cut short or damaged ({error}); copy or save it again"
        cause = getattr(error, "strerror", None) or damage
        raise ValueError(f"{path}: cannot be read: {cause}") from None
    return A, notes


def check_finite(A: Any) -> None:
    """Refuse a dense or CSR matrix with a NaN or an infinity, and name its place."""
    is_dense = isinstance(A, np.ndarray)
    for start in range(0, A.shape[0], height := A.shape[0] // 64 + 1):
        rows = A[start : start + height]  # A mapped file may not fit in memory.
        if not np.isfinite(rows if is_dense else rows.data).all():
            entries = scipy.sparse.coo_array(rows.astype(np.result_type(A.dtype, "f4")))
            first = np.isfinite(entries.data).argmin()
            raise ValueError(
                f"has a non-finite value, {entries.data[first]}, at row "
                f"{start + entries.row[first] + 1}, column {entries.col[first] + 1} "
                "(counting from 1); replace every NaN and infinity"
            )


def _unwrap(file: IO[bytes]) -> IO[bytes]:
    """Return the content as a seekable stream, out of a pipe, compression or a zip."""
    if not file.seekable():
        pipe, file = file, io.BytesIO()
        while file.write(pipe.read(2**20)):
            subject = f"is a pipe whose start, of {file.tell():,} bytes,"
            memory.check_fits(2 * file.tell(), subject, memory.USE_DISK)
        file.seek(0)
    file = xopen(file, "rb", threads=0)
    if _head(file).startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(file)
        if len(names := archive.namelist()) == 1 and not names[0].endswith(".npy"):
            return archive.open(names[0])
    return file


def _head(file: IO[bytes]) -> bytes:
    """Return the first 64 KiB or so, without splitting a character of any encoding."""
    file.seek(0)
    head = file.read(2**16)
    while not head[-2:].isascii() and len(head) < 2**17 and (more := file.read(4)):
        head += more
    file.seek(0)
    return head


@np.errstate(all="ignore")  # A NaN or an infinity must not warn before it is reported.
def _read(
    file: IO[bytes], path: str | None, array: str | None, flags: TableFlags | None
) -> tuple[Any, list[str]]:
    """Read any format. `path` is None if the content was piped or unpacked."""
    head, flags = _head(file), flags or TableFlags()
    array_flag = [] if array is None else ["--array"]
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        _refuse_flags("an archive", flags.given())
        return read_npz(file, array), []
    if head.startswith(b"\x93NUMPY"):
        _refuse_flags("a .npy file", array_flag + flags.given())
        return read_npy(file, path), []
    for signature, description in _OTHER_FORMATS.items():
        if re.match(signature, head, re.DOTALL):
            raise ValueError(description)
    with io.TextIOWrapper(file, _encoding(head), "replace") as text:
        if re.search(r"(?i)(^\s*%|%%)\s*matrixmarket", text.read(4096)):
            text.seek(0)
            _refuse_flags("a Matrix Market file", array_flag + flags.given())
            return read_matrix_market(text), []
        _refuse_flags("a table", array_flag)
        return read_table(text, flags)


def _encoding(head: bytes) -> str:
    """Return the first of `_ENCODINGS` that decodes `head` to text with no NUL."""
    found = from_bytes(head, cp_isolation=_ENCODINGS, threshold=np.inf)
    for text in sorted(found, key=lambda match: _ENCODINGS.index(match.encoding)):
        if "\0" not in str(text) and re.search("[!-~]", str(text)):
            return text.encoding.replace("_8", "_8_sig") if text.bom else text.encoding
    raise ValueError(f"is not a table, .npy, .npz or Matrix Market; load it {_CONVERT}")


def _refuse_flags(kind: str, flags: list[str]) -> None:
    if flags:
        raise ValueError(f"is {kind}, to which {flags[0]} does not apply; leave it out")
