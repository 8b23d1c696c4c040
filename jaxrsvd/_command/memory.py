"""Refuse a job that memory cannot hold, before anything is allocated.

The estimates are low, so that only a hopeless job is refused. Where the system does not
report its memory (Windows), nothing is refused in advance.
"""

import contextlib
import functools
import math
import os
from pathlib import Path

# Where Linux states a container's limit: control groups, versions 2 and 1.
_CONTAINER_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)
USE_DISK = "save the matrix with numpy.save, which can be read from disk in blocks"


@functools.cache
def memory_limit() -> float:
    """Return the bytes of memory of this machine or container; infinity if unknown."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def check_size(shape: tuple[int, ...], stored_bytes: int, itemsize: int) -> None:
    """Check that a declared shape is a matrix that fits in memory twice, plus workspace."""
    if len(shape) != 2 or min(shape) < 1:
        raise ValueError(
            f"holds a {len(shape)}-D array of shape {shape}; a matrix has two axes, with "
            "at least one row and one column, as A.reshape(len(A), -1) has"
        )
    check_fits(
        2 * stored_bytes + workspace(shape, 1, itemsize),
        f"declares a {shape[0]} x {shape[1]} matrix that",
        "check the header, or use a machine with more memory",
    )


def workspace(shape: tuple[int, ...], rank: int, itemsize: int) -> int:
    """Return the bytes of four oversampled blocks, which any factorization needs."""
    return 4 * sum(shape) * min(rank + 10, *shape) * itemsize


def check_fits(needed: int, subject: str, way_out: str) -> None:
    """Raise a `ValueError` about `subject` if `needed` bytes exceed the memory."""
    if needed > (limit := memory_limit()):
        raise ValueError(
            f"{subject} needs at least {needed / 2**30:.3g} GiB, and the memory "
            f"here is {limit / 2**30:.3g} GiB; {way_out}"
        )
