"""Refuse a job that memory cannot hold, before anything is allocated.

The limit is physical memory, or the container's if that is lower. Twice the stored matrix
must fit, with the workspace for the rank; a matrix that stays on disk counts as nothing. A
header is refused before its data is read, a table as soon as its rows are too many, and a
pipe once it has delivered half the limit. Where the system does not report its memory
(Windows), nothing is refused in advance.
"""

import contextlib
import math
import os
from pathlib import Path

# Where Linux states a container's limit: control groups, versions 2 and 1.
_CONTAINER_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)
# Low estimates of the peak, so that only a hopeless job is refused.
_COPIES = 2
_PANELS = 4
_OVERSAMPLE = 10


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
    """Check that a header declares a matrix that can be loaded and factored."""
    if len(shape) != 2:
        raise ValueError(
            f"holds a {len(shape)}-D array of shape {shape}, not a matrix; "
            "reshape it to two axes, such as A.reshape(len(A), -1)"
        )
    if min(shape) < 1:
        raise ValueError(
            f"declares shape {shape}; a matrix needs at least one row and one column"
        )
    check_fits(
        _COPIES * stored_bytes + workspace(shape, 1, itemsize),
        f"declares a {shape[0]} x {shape[1]} matrix that",
        "check the header, or use a machine with more memory",
    )


def check_growth(shape: tuple[int, int], itemsize: int) -> None:
    """Check the rows read so far from a file that does not declare its size."""
    check_fits(
        _COPIES * math.prod(shape) * itemsize + workspace(shape, 1, itemsize),
        f"starts with a {shape[0]} x {shape[1]} matrix that",
        "save it with numpy.save, which can be read from disk in blocks",
    )


def check_pipe(size: int) -> None:
    """Check the bytes read so far from a pipe, which stay in memory beside the matrix."""
    check_fits(
        _COPIES * size,
        f"is a pipe whose start, of {size:,} bytes,",
        "save the matrix with numpy.save, which can be read from disk in blocks",
    )


def workspace(shape: tuple[int, ...], rank: int, itemsize: int) -> int:
    """Return the fewest bytes that a factorization needs beside the matrix."""
    return _PANELS * sum(shape) * min(rank + _OVERSAMPLE, *shape) * itemsize


def check_fits(needed: int, subject: str, way_out: str) -> None:
    """Raise a `ValueError` about `subject` if `needed` bytes exceed the memory."""
    if needed > (limit := memory_limit()):
        raise ValueError(
            f"{subject} needs at least {needed / 2**30:.3g} GiB, and the memory "
            f"here is {limit / 2**30:.3g} GiB; {way_out}"
        )
