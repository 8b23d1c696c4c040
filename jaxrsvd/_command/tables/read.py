"""Read a table, and say what was taken for its header and labels."""

import itertools
from typing import IO

import numpy as np

from jaxrsvd._command.tables.body import UnknownDecimalError, read_body
from jaxrsvd._command.tables.doubts import doubts
from jaxrsvd._command.tables.flags import DECIMALS, DELIMITERS, TableFlags
from jaxrsvd._command.tables.layout import Layout, find_layout
from jaxrsvd._command.tables.marks import find_decimal, shown_decimal
from jaxrsvd._command.tables.rows import GLANCE, split_rows
from jaxrsvd._command.tables.wide import EDGE


def read_table(text: IO[str], flags: TableFlags) -> tuple[np.ndarray, str]:
    """Return the float64 or complex128 matrix in `text`, and lines for the report."""
    skip = flags.skip or 0
    layout = find_layout(lambda: enumerate(_after(text, skip), skip + 1), flags)
    above, start = layout.first.number - 1, itertools.islice(layout.columns(), GLANCE)
    decimal = flags.decimal or shown_decimal(layout.first, start)
    try:
        A = read_body(_after(text, above), layout, decimal)
    except UnknownDecimalError:
        rows = split_rows(enumerate(_after(text, above), above + 1), layout.delimiter)
        decimal = find_decimal(filter(layout.holds_data, rows), list(layout.columns()))
        A = read_body(_after(text, above), layout, decimal)
    warnings = (f"warning: {doubt}" for doubt in doubts(A, layout, flags))
    return A, "\n".join(
        [_describe(layout, decimal or "."), *_left_out(layout), *warnings]
    )


def _after(text: IO[str], count: int) -> IO[str]:
    """Return `text`, moved to the end of line `count`."""
    text.seek(0)
    for _ in itertools.islice(text, count):
        pass
    return text


def _describe(layout: Layout, decimal: str) -> str:
    delimiter = DELIMITERS.get(layout.delimiter, repr(layout.delimiter))
    header = labels = "none"
    if layout.header:
        top, bottom = layout.header[0], layout.header[-1]
        header = f"{_span('row', top.number, bottom.number)} ({_show(bottom.cells)})"
    if layout.labels:
        cells = layout.first.cells[: layout.labels]
        labels = f"{_span('column', 1, layout.labels)} (starting {_show(cells)})"
    return (
        f"table: delimiter {delimiter}, decimal {DECIMALS[decimal]}, "
        f"numbers from row {layout.first.number}\nheader: {header}\nlabels: {labels}"
    )


def _left_out(layout: Layout) -> list[str]:
    """Return a line that names the columns of text, if there are any."""
    row = layout.header[-1] if layout.header else layout.first
    lacking = max(layout.width - layout.hidden - row.length, 0)  # R's header is short.
    names = []
    for column in layout.text:
        j = column - lacking - (layout.hidden if column >= EDGE else 0)
        cell = _show(row.cells[j : j + 1] or [""])
        names.append(f"column {column + 1} ({'starting ' * (not layout.header)}{cell})")
    return [f"text, left out: {', '.join(names)}"] if names else []


def _span(noun: str, first: int, last: int) -> str:
    return f"{noun} {first}" if first == last else f"{noun}s {first} to {last}"


def _show(cells: list[str]) -> str:
    return ", ".join(
        [repr(cell[:20]) for cell in cells[:4]] + ["..."] * (len(cells) > 4)
    )
