"""Warn of numbers that were read as data, but may not be."""

from collections.abc import Iterator

import numpy as np

from jaxrsvd._command.tables.flags import TableFlags
from jaxrsvd._command.tables.layout import Layout

# This many rows show what is usual in a table.
_SAMPLE = 100


def doubts(A: np.ndarray, layout: Layout, flags: TableFlags) -> Iterator[str]:
    """Yield each doubt that no flag has settled."""
    if _ends_in_totals(A):
        yield "the last row is the sum of the others; remove a row of totals"
    if flags.header is None and not layout.header and _first_row_alone_rises(A):
        yield f"row {layout.first.number} rises; give --header if it names the columns"
    if flags.labels is None and not layout.labels and _first_column_counts(A):
        yield "column 1 counts the rows; give --labels if it is an index"
    names = len(layout.header[-1].cells) + layout.hidden if layout.header else 0
    if names > layout.width and layout.delimiter != " ":
        yield f"the header names {names} columns, but the rows have {layout.width}"


def _ends_in_totals(A: np.ndarray) -> bool:
    # The first test spares nearly every table the sums of all the columns.
    return (
        len(A) > 3
        and bool(A[-1].any())
        and all(
            np.allclose(part[-1], part[:-1].sum(axis=0), atol=0)
            for part in (A[:, 0], A)
        )
    )


def _first_row_alone_rises(A: np.ndarray) -> bool:
    rises = np.diff(A[:_SAMPLE].real).min(axis=1, initial=1) > 0
    return bool(min(A.shape) > 2 and rises[0] and rises[1:].mean() <= 2 / 3)


def _first_column_counts(A: np.ndarray) -> bool:
    counts = A[0, 0] in (0, 1) and (np.diff(A[:, 0]) == 1).all()
    return bool(len(A) > 2 and A.shape[1] > 1 and counts)
