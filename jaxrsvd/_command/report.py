"""The text that the command prints."""

import numpy as np

from jaxrsvd import Operator
from jaxrsvd._command.read import Matrix

# More than a screenful of values is better read from the output file.
_MOST_VALUES = 50


def describe_matrix(name: str, A: Matrix) -> str:
    """Name the matrix with its shape, type and storage."""
    if isinstance(A, Operator):
        storage = "dense, read from disk in blocks"
    else:
        storage = "dense" if isinstance(A, np.ndarray) else f"sparse, {A.nnz} stored"
    return f"matrix: {name}\nshape: {A.shape[0]} x {A.shape[1]}, {A.dtype}, {storage}"


def describe_result(S: np.ndarray, error: float, seed: int, rtol: float | None) -> str:
    """List the leading singular values and the error estimate."""
    quality = (
        "approximate; --rtol sets an accuracy" if rtol is None else f"rtol {rtol:g}"
    )
    lines = [f"rank: {len(S)} (seed {seed})", f"singular values ({quality}):"]
    lines += [f"{j:4d}  {value:#.7g}" for j, value in enumerate(S[:_MOST_VALUES], 1)]
    if len(S) > _MOST_VALUES:
        lines.append(f"      and {len(S) - _MOST_VALUES} more, which --out saves")
    lines.append(f"error estimate: {error:#.7g} (spectral norm of A - U S Vh)")
    return "\n".join(lines)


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
