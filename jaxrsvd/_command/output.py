"""What the command prints, and the file of factors that it writes."""

import os
import signal
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxrsvd import Info, Operator, Status
from jaxrsvd._files import replacing

# More than a screenful of values is better read from the output file.
_MOST_VALUES = 50


def describe_matrix(A: Any) -> str:
    if isinstance(A, Operator):
        storage = "dense, read from disk in blocks"
    else:
        storage = "dense" if isinstance(A, np.ndarray) else f"sparse, {A.nnz} stored"
    return f"shape: {A.shape[0]} x {A.shape[1]}, {A.dtype}, {storage}"


def describe_values(S: np.ndarray, info: Info, rtol: float | None) -> Iterator[str]:
    """List the leading singular values, their accuracy and what would improve it."""
    yield f"singular values ({'approximate' if rtol is None else f'rtol {rtol:g}'}):"
    yield from (f"{j:4d}  {value:#.7g}" for j, value in enumerate(S[:_MOST_VALUES], 1))
    if len(S) > _MOST_VALUES:
        yield f"      and {len(S) - _MOST_VALUES} more, which --out saves"
    line = f"accuracy of the values: about {float(info.error):.0e} or better (relative)"
    if info.status == Status.LIMITED_BY_ROUNDING:
        line += ", limited by rounding"
    elif rtol is None and info.error > 0.01:
        line += "; try --rtol 1e-4 for more digits"
    yield line


def check_output(path: str, source: str | None) -> None:
    """Refuse, before any work is done, an output that cannot or must not be written."""
    target = Path(os.path.realpath(path))
    try:
        if not os.path.basename(path) or (target.exists() and not target.is_file()):
            raise OSError("it is a folder or a device; name a file, such as out.npz")
        if not target.parent.is_dir():
            raise OSError(f"there is no folder {target.parent}; create it first")
        if (
            target.exists()
            and source
            and Path(source).exists()
            and target.samefile(source)
        ):
            raise OSError("it is the input file; choose another name")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError("it is read-only; choose another name")
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror or error}") from None


def write_factors(path: str, **arrays: Any) -> None:
    """Write a `.npz` of `U`, `S` and `Vh`, and of any `mean` and `scale`."""
    # By default SIGTERM ends Python at once, which would leave the temporary file.
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with replacing(path) as file:
            np.savez(file, **arrays)
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from None
    finally:
        signal.signal(signal.SIGTERM, before)
