"""Save the factors so that the output is either whole or untouched."""

import contextlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike


def check_output(path: str, source: str | None) -> None:
    """Refuse, before any work is done, an output that cannot or must not be written."""
    with _naming(path):
        target = Path(os.path.realpath(path))
        if not os.path.basename(path) or (target.exists() and not target.is_file()):
            raise OSError("it is a folder or a device; name a file, such as out.npz")
        if not target.parent.is_dir():
            raise OSError(f"there is no folder {target.parent}; create it first")
        if target.exists():
            if source and os.path.exists(source) and target.samefile(source):
                raise OSError("it is the input file; choose another name")
            if not os.access(target, os.W_OK):
                raise OSError("it is read-only; choose another name")
        tempfile.TemporaryFile(dir=target.parent).close()


def write_factors(path: str, U: ArrayLike, S: ArrayLike, Vh: ArrayLike) -> None:
    """Write version 1 of the output format: a `.npz` of exactly `U`, `S` and `Vh`."""
    target = Path(os.path.realpath(path))
    # Not from `tempfile`, whose files only their owner can read.
    partial = target.with_name(f".jaxrsvd-{secrets.token_hex(8)}.tmp")
    with _naming(path):
        try:
            with partial.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, partial)
                np.savez(file, U=U, S=S, Vh=Vh)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


@contextlib.contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror or error}") from None
