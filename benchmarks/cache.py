"""Keep arrays that are slow to compute in the user's cache folder."""

import hashlib
import os
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np


def folder() -> Path:
    """Return the cache folder, which is safe to delete at any time."""
    root = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(root) / "jaxrsvd-benchmarks"


def cached(name: str, build: Callable[[], np.ndarray]) -> np.ndarray:
    """Load the array called `name`; if it is missing or damaged, build and store it."""
    path = folder() / f"{name}.npy"
    with suppress(OSError, ValueError, EOFError):
        return np.load(path)
    array = build()
    try:
        _save_atomically(path, array)
    except OSError as error:
        warnings.warn(f"could not cache {path}: {error}", stacklevel=2)
    return array


def fingerprint(array: np.ndarray) -> str:
    """Return a short name that changes with the shape, dtype or entries of `array`."""
    digest = hashlib.sha256(f"{array.shape} {array.dtype}".encode())
    digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:16]


def _save_atomically(path: Path, array: np.ndarray) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch) / path.name
        np.save(draft, array)
        draft.replace(path)
