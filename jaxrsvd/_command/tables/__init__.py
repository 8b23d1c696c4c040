"""Read a table of numbers: CSV, TSV or text separated by whitespace.

`rows` says what a line holds, `layout` finds the header and the labels in the first
lines, and `body` reads the numbers. This file reports what they left out.

What is accepted:

- Text: UTF-8 and UTF-16 with or without a byte-order mark, UTF-32 with one, Windows code
  pages; any line ends; a final Ctrl-Z.
- Cells: double quotes, spaces around cells, trailing delimiters, a first line like `sep=;`.
- Numbers: `-1.5e3`, `1,5`, `1,234.5`, `1.234,5`, `1 234` (between spaces, with a no-break
  space), `1'234`, `−1`, `1.5D+03`, `(1+2j)`, `1+2i`; `TRUE` and `FALSE` as 1 and 0.
- Skipped: blank lines, rows of only delimiters, titles, and comments that start with `#`,
  `%`, `//` or `!`. In a table with labels, such a line is data if it has a row's cells; but
  if its label is the mark alone, as in `# 9 9`, only below the first row of numbers.
- Header: rows of names. Quoted numbers above unquoted ones. Evenly spaced years. The
  numbers 0, 1, … above an index or above cells none of which is written as an integer. Any
  numbers after an empty corner cell, above text labels or the index 0, 1, …
- Labels: leading columns of text or dates. Quoted integers beside unquoted numbers. Columns
  below an empty corner cell or `Unnamed: 0`. The column that R and `DataFrame.to_string`
  leave without a header cell. Distinct integers below a name such as `id` or `index`.
- Any later column of words is left out. It needs two rows or more, and in a very wide table
  must be within 10,000 columns of either end.

These have two readings, and so are errors that name a flag:

- A first row 0, 1, … above integers, or of rising integers above decimals.
- A named first column of consecutive integers beside decimals.
- `1,234`, or `1.234` between semicolons, when no cell shows the decimal mark.
- Lines such as `1,5` below one name, or with a part such as `,05`.
- Lines such as `1,5,2,5` below `a,b`, which may have unquoted decimal commas.
"""

from collections.abc import Iterator
from typing import IO

import numpy as np

from jaxrsvd._command.tables.body import after, read_body
from jaxrsvd._command.tables.layout import (
    DECIMALS,
    DELIMITERS,
    TableFlags,
    TableLayout,
    find_layout,
)
from jaxrsvd._command.tables.rows import EDGE

__all__ = ["DECIMALS", "DELIMITERS", "TableFlags", "read_table"]

# This many rows show what is usual in a table.
_SAMPLE = 100


def read_table(text: IO[str], flags: TableFlags) -> tuple[np.ndarray, str]:
    """Return the float64 or complex128 matrix in `text`, and lines for the report."""
    skip = flags.skip or 0
    layout = find_layout(lambda: enumerate(after(text, skip), skip + 1), flags)
    A, decimal = read_body(text, layout, flags.decimal)
    warnings = (f"warning: {doubt}" for doubt in _doubts(A, layout, flags))
    return A, "\n".join([*_describe(layout, decimal), *warnings])


def _describe(layout: TableLayout, decimal: str) -> Iterator[str]:
    (delimiter, width, labels, text), header, first, hidden = layout
    yield (
        f"table: delimiter {DELIMITERS.get(delimiter, repr(delimiter))}, "
        f"decimal {DECIMALS[decimal]}, numbers from row {first.number}"
    )
    row = header[-1] if header else first
    rows = _span("row", (header or [first])[0].number, row.number)
    yield f"header: {rows} ({_show(row.cells)})" if header else "header: none"
    columns, start = _span("column", 1, labels), _show(first.cells[:labels])
    yield f"labels: {columns} (starting {start})" if labels else "labels: none"
    lacking = max(width - hidden - row.length, 0)  # R's header is short.
    names = []
    for j in text:
        name = _show([row.cell(j - lacking - (hidden if j >= EDGE else 0))])
        names.append(f"column {j + 1} ({'' if header else 'starting '}{name})")
    if names:
        yield f"text, left out: {', '.join(names)}"


def _span(noun: str, first: int, last: int) -> str:
    return f"{noun} {first}" if first == last else f"{noun}s {first} to {last}"


def _show(cells: list[str]) -> str:
    return ", ".join(
        [repr(cell[:20]) for cell in cells[:4]] + ["..."] * (len(cells) > 4)
    )


def _doubts(A: np.ndarray, layout: TableLayout, flags: TableFlags) -> Iterator[str]:
    """Yield the signs, which no flag has settled, that some numbers are not data."""
    (delimiter, width, labels, _), header, first, hidden = layout
    # The first column spares nearly every table the sums of all the others.
    sums = (np.allclose(B[-1], B[:-1].sum(axis=0), atol=0) for B in (A[:, 0], A))
    if len(A) > 3 and A[-1].any() and all(sums):
        yield "the last row is the sum of the others; remove a row of totals"
    if flags.header is None and not header and min(A.shape) > 2:
        rises = np.diff(A[:_SAMPLE].real).min(axis=1) > 0
        if rises[0] and rises[1:].mean() <= 2 / 3:
            yield f"row {first.number} rises; give --header if it names the columns"
    may_be_index = flags.labels is None and not labels and len(A) > 2 and A.shape[1] > 1
    if may_be_index and A[0, 0] in (0, 1) and (np.diff(A[:, 0]) == 1).all():
        yield "column 1 counts the rows; give --labels if it is an index"
    if (
        header
        and delimiter != " "
        and (names := len(header[-1].cells) + hidden) > width
    ):
        yield f"the header names {names} columns, but the rows have {width}"
