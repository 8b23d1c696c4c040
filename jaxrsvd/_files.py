"""Write a file so that it is either whole or untouched, and read a `.npy` header."""

import contextlib
import errno
import os
import secrets
import shutil
import tokenize
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Yield a new file, which takes the place of `path` once it is safely on disk."""
    target = Path(os.path.realpath(path))
    # Not from `tempfile`, whose files only their owner can read.
    partial = target.parent / f".jaxrsvd-{secrets.token_hex(8)}.tmp"
    try:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise OSError(errno.EACCES, "Not a regular file that may be written")
        with partial.open("xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:  # Name the user's file, not the temporary one.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return (shape, fortran_order, dtype), and leave the file at the start of the data."""
    try:
        is_v1 = npy.read_magic(file) == (1, 0)
        return (npy.read_array_header_1_0 if is_v1 else npy.read_array_header_2_0)(file)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
        raise ValueError(f"has a damaged or incomplete NumPy header: {error}") from None
