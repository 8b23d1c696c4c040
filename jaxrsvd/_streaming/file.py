"""The file of a `StreamingSketch`, as docs/streams.md specifies it.

Users keep these files. A change of layout or meaning takes a new version number, and the
reader goes on reading every earlier one.
"""

import contextlib
import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from jaxrsvd._files import replacing

FORMAT = "jaxrsvd.StreamingSketch"
VERSION = 1
# The arrays, with a letter for the length of each axis.
AXES = {"Omega": "nk", "Psi": "ml", "Theta": "nq", "Y": "mk", "Z": "nl", "W": "mq"}
DTYPES = ("float32", "float64", "complex64", "complex128")
# The exceptions that reading a damaged archive can raise.
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


def write_sketch(
    path: str | os.PathLike[str], rank: int, arrays: dict[str, Any]
) -> None:
    """Write the current version, replacing the file atomically."""
    with replacing(path) as file:
        np.savez(file, format=FORMAT, version=VERSION, rank=rank, **arrays)


def read_sketch(path: str | os.PathLike[str]) -> tuple[int, dict[str, np.ndarray]]:
    """Return the rank and the arrays in a file of any version up to the current one."""
    with Path(path).open("rb") as file:
        try:
            return _read(file)
        except ValueError as error:
            raise ValueError(f"Cannot load {path}: {error}.") from error.__cause__


def _read(file: IO[bytes]) -> tuple[int, dict[str, np.ndarray]]:
    foreign = ValueError("it is not a file from `StreamingSketch.save`")
    if not b"PK".startswith(file.read(2)):  # A cut zip signature counts as damage.
        raise foreign
    with _reporting_damage():
        archive = zipfile.ZipFile(file)
    has_format = "format.npy" in archive.namelist()
    if not has_format or _array(archive, "format").tolist() != FORMAT:
        raise foreign
    version = _integer(archive, "version")
    if version > VERSION:
        raise ValueError(
            f"it has format version {version}, and this release reads up to {VERSION}. "
            "Upgrade jaxrsvd"
        )
    rank, arrays = (_integer(archive, "rank"), {n: _array(archive, n) for n in AXES})
    if not _fit_together(rank, arrays):
        found = ", ".join(f"{n} {X.dtype}{list(X.shape)}" for n, X in arrays.items())
        raise ValueError(f"its arrays do not form a sketch of rank {rank}: {found}")
    return rank, arrays


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    if f"{name}.npy" not in archive.namelist():
        raise ValueError(f"it lacks the array `{name}`")
    with _reporting_damage():
        # Read it whole, so that the checksum is verified before the header is believed.
        X = npy.read_array(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
    return X if X.dtype.isnative else X.astype(X.dtype.newbyteorder("="))


def _integer(archive: zipfile.ZipFile, name: str) -> int:
    value = _array(archive, name)
    if value.ndim or value.dtype.kind not in "iu" or value < 1:
        raise ValueError(f"its `{name}` must be a positive integer, but is {value!r}")
    return int(value)


def _fit_together(rank: int, arrays: dict[str, np.ndarray]) -> bool:
    dtype, size = arrays["Y"].dtype, dict[str, int]()
    for name, X in arrays.items():
        if X.ndim != 2 or X.dtype != dtype:
            return False
        for axis, length in zip(AXES[name], X.shape, strict=True):
            if length < 1 or size.setdefault(axis, length) != length:
                return False
    return dtype.name in DTYPES and rank <= size["k"] <= min(size[a] for a in "mnl")


@contextlib.contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except DAMAGE as error:
        raise ValueError(f"it is truncated or damaged ({error})") from error
