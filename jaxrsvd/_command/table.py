"""Read a table of numbers by the rules in docs/command.md, a block of lines at a time."""

import cmath
import re
import sys
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any

import numpy as np

from jaxrsvd._command import cells, doubts, memory
from jaxrsvd._command.cells import Row, has_comment_mark, is_number, to_number
from jaxrsvd._command.layout import DELIMITERS, Columns, TableFlags, find_layout

# Smaller blocks need more NumPy calls, but send less text to `_convert` if NumPy fails.
_BLOCK_CHARACTERS = 2**18


def read_table(text: IO[str], flags: TableFlags) -> tuple[np.ndarray, list[str]]:
    """Return the float64 or complex128 matrix in `text`, and lines for the report."""

    def numbered(skip: int, stop: int) -> cells.Lines:
        text.seek(0)
        return islice(enumerate(text, 1), skip, stop - 1)

    skip, stop = flags.skip or 0, sys.maxsize  # Reading ends before line `stop`.
    if flags.totals:
        stop = max((n for n, line in numbered(skip, stop) if _is_row(line)), default=1)
    columns, header, body = find_layout(numbered(skip, stop), flags)
    doubts.check_labels(body, columns, flags)
    first, decimal = body[0], flags.decimal or _find_decimal(body, columns)
    flag = f"--skip {first.number}" if header else f"--header or --skip {first.number}"
    hints = {first.number: f" (give {flag} if the row is not data)"}
    del body  # The cells of a few very long rows take more memory than the matrix.

    deque(numbered(0, first.number), maxlen=0)  # Go to the first row of numbers.
    step = max(_BLOCK_CHARACTERS, 4 * len(first.line))
    blocks, size, end, last, dtype = [], 0, first.number, "", np.dtype(float)
    while end < stop and (chunk := text.read(step) + text.readline()):
        lines = chunk.split("\n")
        del lines[min(len(lines) - chunk.endswith("\n"), stop - end) :]  # No copy.
        records = cells.split_rows(enumerate(lines, end), columns.delimiter, text)
        end, last = end + len(lines), next(filter(_is_row, reversed(lines)), last)
        if (block := _parse_fast(chunk, lines, columns, decimal, dtype)) is None:
            rows = [row for row in records if not columns.is_comment(row)]
            end = max([end, *(row.end for row in rows)])  # A quoted cell may overrun.
            doubts.check_labels(rows, columns, flags)
            decimal = decimal or _find_decimal(rows, columns)
            block = np.array([_convert(row, columns, decimal, hints) for row in rows])
        if len(block):
            blocks.append(block)
            dtype, size = block.dtype, size + block.nbytes
            memory.check_fits(2 * size, f"up to row {end - 1}, it", memory.USE_DISK)
    A = np.concatenate(blocks)

    if flags.header is None and len(A) > 1:
        doubts.check_first_row(A.real, columns, header, first)
    if flags.totals is not False:
        doubts.check_last_row(A, last, bool(flags.totals))
    if flags.skip_columns is None and flags.labels is not False and A.shape[1] > 1:
        doubts.check_columns(A.real, columns, header, bool(flags.labels))
    notes = list(_describe(columns, header, first, decimal))
    return A, [*notes, f"totals, left out: row {stop}"] if flags.totals else notes


def _is_row(line: str) -> bool:
    """Tell whether a line is neither a comment nor only delimiters."""
    return bool(re.search(r"\w", line)) and not has_comment_mark(line)


def _find_decimal(rows: list[Row], columns: Columns) -> str | None:
    """Return the first decimal mark that a cell shows, or None if no cell has a mark."""
    ambiguous = None
    for row, j in ((row, j) for row in rows for j in columns.numeric()):
        if "." in (cell := row.cell(j)) or "," in cell:
            marks = [mark for mark in ".," if to_number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
            ambiguous = ambiguous or (marks and (row, j))
    if not ambiguous:
        return None
    row, j = ambiguous  # 1.234 is a decimal, except where a spreadsheet may mean 1234.
    has_integers = any(cells.is_integer(other.cell(j)) for other in rows)
    if "," in row.cell(j) or columns.delimiter in (";\t" if has_integers else ";"):
        cause = ", and no cell shows whether that mark is decimal or groups digits"
        raise row.error(j, f"{cause}; give --decimal point or --decimal comma")
    return "."


def _convert(row: Row, columns: Columns, decimal: str | None, hints: dict) -> list:
    """Return a row's values, or raise at its first fault. `hints` is by row number."""
    (delimiter, width, _, text), hint = columns, hints.get(row.number, "")
    for j, cell in enumerate(row.cells if row.end > row.number + 1 else ()):
        has_row = re.search(r"\d", cell) and cell.count(delimiter) >= width - 1
        if "\n" in cell and has_row:
            raise row.error(j, ", with a quote that is not closed; close it")
    if not row.fits(width):
        length = row.length if row.length < width else len(row.cells)
        cause = f": the table has {width} columns and this row has {length}"
        raise row.error(min(length, width), cause + hint)
    for j in filter(lambda j: is_number(row.cell(j)), text):
        raise row.error(j, ", but the column starts with text; make it all one kind")
    values = []
    for j in columns.numeric():
        value = to_number(row.cell(j), decimal or ".")
        if value is None or not cmath.isfinite(value):
            raise row.error(j, _fault(row.cell(j), j, value, decimal) + hint)
        values.append(value)
    return values


def _fault(cell: str, column: int, value: complex | None, decimal: str | None) -> str:
    if value is not None:
        return ", too large for float64; scale the matrix down"
    if cells.is_missing(cell):
        return "; replace every missing value, NaN and infinity"
    if is_number(cell):
        return f", but the decimal mark is {decimal!r}; use one, or give --decimal"
    flag = f"--skip-columns {column + 1}" if column else "--labels"
    return f", not a number; correct it, or give {flag} if it is a label"


def _parse_fast(
    chunk: str, lines: list[str], columns: Columns, decimal: str | None, dtype: np.dtype
) -> np.ndarray | None:
    """Parse a block fast with NumPy, or return None if it needs the slower `_convert`."""
    delimiter, width, labels, text = columns
    may_have_comments = labels and any(mark in chunk for mark in "#%/!")
    if (
        not any(map(str.strip, lines))
        or (may_have_comments and any(map(has_comment_mark, lines)))
        or ('"' in chunk and lines[-1].count('"') % 2)
        or (delimiter == " " and any(mark in chunk for mark in cells.GROUPING))
        or (dtype.kind == "c" and re.search(r"[\d., ]\)", chunk))  # (5) may mean -5.
    ):
        return None
    if lines[0].endswith(delimiter) and width - 1 not in text:
        lines = [line.rstrip(delimiter) for line in lines]
    if decimal != ".":  # A mark that is not known to be decimal must make NumPy fail.
        comma = "." if decimal and delimiter != "," else ","
        lines = [line.replace(".", "'").replace(",", comma) for line in lines]
    # With a field for every column, unlike with `usecols`, a ragged row fails.
    record: list[Any] = [("labels", "U1", (labels,))]
    for before, j in zip((labels - 1, *text), (*text, width), strict=True):
        record += [(f"values {j}", dtype, (j - before - 1,)), (f"text {j}", object)]
    between = None if delimiter == " " else delimiter
    try:
        table = np.loadtxt(lines, record[:-1], None, between, quotechar='"', ndmin=1)
    except ValueError:
        return None
    values = np.hstack([table[f"values {j}"] for j in (*text, width)])
    words = {cell for j in text for cell in table[f"text {j}"]}
    has_number = any(is_number(word.strip().replace("'", "")) for word in words)
    is_plain = np.isfinite(values).all() and not has_number
    has_line_breaks = '"' in chunk and len(table) < len(lines) - lines.count("")
    return values if is_plain and not has_line_breaks else None


def _describe(
    columns: Columns, header: list[Row], first: Row, decimal: str | None
) -> Iterator[str]:
    def span(noun: str, start: int, end: int, texts: list[str], verb: str = "") -> str:
        shown = [repr(text[:20]) for text in texts[:4]] + ["..."] * (len(texts) > 4)
        place = f"{noun} {start}" if start == end else f"{noun}s {start} to {end}"
        return f"{place} ({verb}{', '.join(shown)})"

    (delimiter, _, labels, text), top = columns, [*header, first][0]
    name = DELIMITERS.get(delimiter, repr(delimiter))
    mark = "comma" if decimal == "," else "point"
    yield f"table: delimiter {name}, decimal {mark}, numbers from row {first.number}"
    rows = header and span("row", top.number, header[-1].number, top.cells)
    names = labels and span("column", 1, labels, first.cells[:labels], "starting ")
    yield from (f"header: {rows or 'none'}", f"labels: {names or 'none'}")
    if text:
        spans = (span("column", j + 1, j + 1, [top.cell(j)]) for j in text)
        yield f"text, left out: {', '.join(spans)}"
