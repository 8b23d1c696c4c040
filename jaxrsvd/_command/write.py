"""Save the factors so that the output is either whole or untouched."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jaxrsvd._files import replacing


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
    with _naming(path), replacing(path) as file:
        np.savez(file, U=U, S=S, Vh=Vh)


@contextlib.contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror or error}") from None
