"""What the command prints, and the file of factors that it writes."""

import contextlib
import os
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxrsvd import Info, Operator, Status
from jaxrsvd._command.read import Matrix
from jaxrsvd._files import replacing

# More than a screenful of values is better read from the output file.
_MOST_VALUES = 50
_POOR = 0.01


def describe_matrix(name: str, A: Matrix) -> str:
    """Name the matrix with its shape, type and storage."""
    if isinstance(A, Operator):
        storage = "dense, read from disk in blocks"
    else:
        storage = "dense" if isinstance(A, np.ndarray) else f"sparse, {A.nnz} stored"
    return f"matrix: {name}\nshape: {A.shape[0]} x {A.shape[1]}, {A.dtype}, {storage}"


def describe_columns(columns: Iterable[str]) -> list[str]:
    """Say what was done to the columns, if anything."""
    steps = {"mean": "centered", "scale": "divided by their standard deviations"}
    return [f"columns: {' and '.join(steps[it] for it in columns)}"] if columns else []


def describe_values(S: np.ndarray, seed: int, rtol: float | None) -> str:
    """List the leading singular values."""
    quality = "approximate" if rtol is None else f"rtol {rtol:g}"
    lines = [f"rank: {len(S)} (seed {seed})", f"singular values ({quality}):"]
    lines += [f"{j:4d}  {value:#.7g}" for j, value in enumerate(S[:_MOST_VALUES], 1)]
    if len(S) > _MOST_VALUES:
        lines.append(f"      and {len(S) - _MOST_VALUES} more, which --out saves")
    return "\n".join(lines)


def describe_accuracy(info: Info, rtol: float | None) -> str:
    """Give the estimated error of the values, and what would lower a large one."""
    line = f"accuracy of the values: about {float(info.error):.0e} or better (relative)"
    if info.status == Status.LIMITED_BY_ROUNDING:
        return f"{line}, limited by rounding"
    if rtol is None and info.error > _POOR:
        return f"{line}; try --rtol 1e-4 for more digits"
    return line


def describe_error(error: float) -> str:
    """Give the estimated error of the approximation."""
    return f"error estimate: {error:#.7g} (spectral norm of A - U S Vh)"


def describe_bound(bound: float, risk: float) -> str:
    """Give the upper bound on the error, and its chance of being wrong."""
    return f"error bound:    {bound:#.7g} (fails with probability {risk:.0e})"


def compare_with_optimum(
    A: np.ndarray, U: np.ndarray, S: np.ndarray, Vh: np.ndarray
) -> str:
    """Give the true error beside the least possible, both from a full SVD."""
    error = np.linalg.norm(A - (U * S) @ Vh, 2)
    optimum = np.append(np.linalg.svdvals(A), 0)[len(S)]
    return (
        f"actual error:   {error:#.7g}\n"
        f"optimal error:  {optimum:#.7g} (the least for any matrix of rank {len(S)})"
    )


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


def write_factors(
    path: str, U: ArrayLike, S: ArrayLike, Vh: ArrayLike, **columns: Any
) -> None:
    """Write a `.npz` of `U`, `S` and `Vh`, and of any `mean` and `scale`."""
    with _naming(path), replacing(path) as file:
        np.savez(file, U=U, S=S, Vh=Vh, **columns)


@contextlib.contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror or error}") from None
