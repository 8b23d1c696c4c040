"""Refuse a table in which some numbers may not be data, until a flag settles it."""

import re
from typing import Any

import numpy as np

from jaxrsvd._command.cells import Row, has_comment_mark, is_integer, is_number, is_word
from jaxrsvd._command.layout import GLANCE, Columns, TableFlags

_LONG_RUN = 8  # This many values are in order by chance once in 20,000 times.
_is_id_name = re.compile(
    r"#?[A-Z]?ID|.*[a-z]I[Dd]|(?i:(.*[_ .])?id|id[_ .].*|index|n[or]\.|sample|subject)"
).fullmatch
_TOTAL = r"(grand |sub-?)?totals?"
_SUMMARY = rf"(?i)\W*({_TOTAL}\b\D*|(sum|summe|gesamt|mean|average)\W+)\d"


def check_labels(rows: list[Row], columns: Columns, flags: TableFlags) -> None:
    """Refuse a row that is labelled as totals, or whose label may start a comment."""
    is_guessed = columns.labels and not (flags.labels or flags.skip_columns)
    for row in rows:
        if flags.totals is not False and re.fullmatch(_TOTAL, row.cell(0).lower()):
            way_out = "give --totals if it is the last row, or else remove it"
            raise row.error(0, f"; {way_out}, or give --no-totals if it is data")
        if is_guessed and has_comment_mark(row.line):
            raise row.error(0, ", a label or a comment; give --labels if it is a label")


def check_first_row(
    A: np.ndarray, columns: Columns, header: list[Row], first: Row
) -> None:
    """Refuse a first row that looks like years, wavelengths or column numbers."""
    X = A[:GLANCE, :GLANCE]
    n, steps = X.shape[1], np.diff(X)
    is_ordered: Any = (steps > 0).all(axis=1) | (steps < 0).all(axis=1)
    is_equispaced = is_ordered & np.isclose(steps, steps[:, :1]).all(axis=1)
    is_years = np.isin(X, range(1800, 2101)).all(axis=1)
    counts_from_0 = (X[0] == np.arange(n)).all()
    is_integral = all(map(is_integer, columns.glance(first)))
    differs = (is_integral and (X[1:] % 1).all()) or X[0].min() > X[1:].max()

    def stands_out(matches: Any) -> bool:
        """Tell whether the first row matches, and fewer than half of the others do."""
        return matches[0] and matches[1:].mean() < 1 / 2

    strong = (
        stands_out(is_years)
        or (stands_out(is_ordered) and n >= _LONG_RUN)
        or (counts_from_0 and differs and n > 2)
    )
    weak = (  # Signs that are common in data, so they count only without a header.
        (counts_from_0 and is_integral and (n > 1 or columns.width == 1))
        or (is_ordered[0] and differs and n > (1 if len(X) >= _LONG_RUN else 2))
        or (stands_out(is_equispaced) and (n > 3 or (n == 3 and abs(steps[0, 0]) >= 5)))
    )
    if strong or (weak and not header):
        other = f"--skip {first.number}" if header else "--no-header"
        cause = f", in a row that may be names or data; give --header or {other}"
        raise first.error(next(columns.numeric()), cause)


def check_last_row(A: np.ndarray, line: str, dropped: bool) -> None:
    """Refuse a last row that is labelled as a summary, or sums most of the columns."""
    # Allow 1%, since the totals may have been rounded.
    is_sum = abs(np.einsum("ij->j", A[:-1]) - A[-1]) < 0.01 * abs(A[-1])
    sums = np.count_nonzero(np.count_nonzero(A[:-1, is_sum], axis=0) > 1)
    limit = A[[0, -1]].any(axis=0).sum() / 2 if len(A) > 3 else max(A.shape[1] - 1, 2)
    if sums > limit or re.match(_SUMMARY, line):
        way_out = "give --totals to leave it out, or --no-totals if it is data"
        way_out = "--totals drops only one row, so remove it" if dropped else way_out
        raise ValueError(f"the last row, {line[:30]!r}, may hold totals; {way_out}")


def check_columns(
    A: np.ndarray, columns: Columns, header: list[Row], has_labels: bool
) -> None:
    """Refuse a column of integers that is named as an id, or that looks like one."""
    has_decimals = (A[:GLANCE, :GLANCE] % 1).any(axis=0)
    for place, j in enumerate(columns.numeric(GLANCE)):
        if has_decimals[place]:
            continue
        column, is_first = A[:, place], place == 0 and not has_labels
        may_count = len(A) > 2 if is_first else len(A) > 4 and column[0] in (0, 1)
        may_rise = is_first and len(A) >= _LONG_RUN and has_decimals.any()
        number_header = is_first and any(is_number(row.cell(j + 1)) for row in header)
        names = [row.cell(j) for row in header]
        if may_count and (np.diff(column) == 1).all():
            evidence = "counts the rows"
        elif may_rise and (np.diff(column) > 0).all():
            evidence = "has rising integers"
        elif any(map(is_word if number_header else _is_id_name, names)):
            evidence = f"is named {names[0][:20]!r}"
        else:
            continue
        drop = f"--skip-columns {j + 1}" if j else "--labels or --skip-columns N"
        keep = f"--skip-columns {columns.labels}" if j else "--no-labels"
        raise ValueError(
            f"column {j + 1} {evidence}, so it may be an id; give {drop} to leave out "
            f"the columns up to there, or {keep} if it is data"
        )
