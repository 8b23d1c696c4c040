"""Read a table's numbers, a block of lines at a time.

`_convert` says what a row holds. `_load` is a shortcut to the same values for a block of
plain numbers. It gives up on all else, so it decides nothing and reports no fault.
"""

import cmath
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np

from jaxrsvd._command.memory import check_growth
from jaxrsvd._command.tables.layout import DECIMALS, TableLayout
from jaxrsvd._command.tables.rows import (
    EDGE,
    Columns,
    Row,
    is_missing,
    is_number,
    skip_cells,
    split_rows,
    to_number,
)

# A smaller block costs more calls, and less time when one odd line is in it.
_BLOCK_CHARACTERS = 2**18
_BLOCK_LINES = 4
_WIDE = 3 * EDGE  # A line of more cells is too long to be split all at once.
# A long line is read in pieces of this many characters, which hold under `EDGE` cells.
_PIECE = 2**14
# NumPy takes (5) for the complex number 5, but an accountant means -5.
_NOT_COMPLEX = r"[\d., ]\)|\( |\+\+"
_ODD_CHARACTERS = "\0\x1a\ufeff"  # Only one of NumPy and `split_rows` overlooks each.
# NumPy splits at these too, even at the no-break space in 7 000.
_ODD_SPACES = re.sub(r"[\S \t\n]", "", "".join(map(chr, range(0x3001))))


class _UnknownDecimalError(Exception):
    """A cell cannot be read until the decimal mark is known."""


def read_body(
    text: IO[str], layout: TableLayout, decimal: str | None
) -> tuple[np.ndarray, str]:
    """Return the matrix and its decimal mark: if not given, the first that a cell shows.

    Most files show it at once or never need it, so the search waits for a cell that does.
    """
    columns, first = layout.columns, layout.first
    shown = (
        marks[0] for marks in map(_marks, first.glance(columns)) if len(marks) == 1
    )
    decimal = decimal or next(shown, None)
    blocks, height = [], 0
    try:
        for block in _read_blocks(after(text, first.number - 1), layout, decimal):
            blocks.append(block)
            height += len(block)
            check_growth((height, block.shape[1]), block.itemsize)
    except _UnknownDecimalError:
        blocks.clear()
        lines = enumerate(after(text, first.number - 1), first.number)
        decimal = _find_decimal(split_rows(lines, columns.delimiter), columns)
        return read_body(text, layout, decimal)
    if not height:
        raise ValueError("has no rows of numbers outside its comments")
    return np.concatenate(blocks), decimal or "."


def after(text: IO[str], count: int) -> IO[str]:
    """Return `text`, moved to the end of line `count`."""
    text.seek(0)
    for _ in itertools.islice(text, count):
        pass
    return text


def _find_decimal(rows: Iterable[Row], columns: Columns) -> str:
    """Return the first decimal mark that a cell shows, or raise if one was needed."""
    doubt = None
    for row in rows:
        for j in () if row.is_skipped(columns) else columns.numeric():
            if len(marks := _marks(row.cell(j))) == 1:
                return marks[0]
            if marks and doubt is None:
                doubt = row.error(
                    j,
                    f"is {row.cell(j)!r}, and no cell shows whether that mark is decimal "
                    "or separates thousands; give --decimal point or --decimal comma",
                )
    if doubt:
        raise doubt
    return "."


def _marks(cell: str) -> list[str]:
    """Return the decimal marks that a cell allows, if it has a point or a comma."""
    if "." not in cell and "," not in cell:
        return []
    return [mark for mark in DECIMALS if to_number(cell, mark) is not None]


def _read_blocks(
    text: IO[str], layout: TableLayout, decimal: str | None
) -> Iterator[np.ndarray]:
    columns, number, dtype = layout.columns, layout.first.number, np.dtype(float)
    while lines := _next_lines(text, layout):
        block = _load(lines, layout, decimal, dtype)
        end = number + len(lines)
        if block is None:
            values = []
            numbered = enumerate(itertools.chain(lines, text), number)
            for row in split_rows(numbered, columns.delimiter):
                if not row.is_skipped(columns):
                    values.append(_convert(row, layout, decimal))
                if row.number + row.height >= end:
                    end = row.number + row.height  # A quoted cell may overrun.
                    break
            width = columns.width - columns.labels - len(columns.text)
            block = np.reshape(values, (-1, width))
        number, dtype = end, block.dtype
        del lines  # Before the next, which may be very long.
        yield block


def _next_lines(text: IO[str], layout: TableLayout) -> list[str]:
    if layout.columns.width > _WIDE:
        return list(itertools.islice(text, 1))
    size = max(_BLOCK_CHARACTERS, _BLOCK_LINES * len(layout.first.line))
    chunk = text.read(size) + text.readline()  # Faster than `readlines`.
    return chunk.removesuffix("\n").split("\n") if chunk else []


def _convert(
    row: Row, layout: TableLayout, decimal: str | None
) -> list[float | complex]:
    """Return the values of a row, or raise about its first fault."""
    delimiter, width, labels, text = layout.columns
    last = row.line.rpartition(delimiter)[2].strip().removeprefix('"')
    if row.height > 1 and is_number(last):
        raise row.error(0, "starts a row with a quote that is not closed; close it")
    if not row.fits(layout.columns):
        length = row.length if row.length < width else len(row.cells)
        raise row.error(
            min(length, width),
            f"is {'missing' if length < width else 'extra'}: the table has {width} "
            f"columns and this row has {length}{_hint(row, layout, None)}",
        )
    doubtful = "" if decimal else ".," if delimiter == ";" else ","
    values = []
    cells = row.cells + [""] * (width - len(row.cells))
    for j, cell in enumerate(cells[labels:], labels):
        if j in text:
            if is_number(cell):
                cause = "the column starts with text; make it all numbers or all text"
                raise row.error(j, f"is {cell[:40]!r}, but {cause}")
            continue
        if doubtful and any(mark in cell for mark in doubtful):
            raise _UnknownDecimalError
        value = to_number(cell, decimal or ".")
        if value is None or not cmath.isfinite(value):
            hint = "" if is_number(cell) else _hint(row, layout, j)
            raise row.error(j, _describe_fault(cell, decimal or ".") + hint)
        values.append(value)
    return values


def _describe_fault(cell: str, decimal: str) -> str:
    """Say why a cell has no finite value."""
    shown = repr(cell[:40])
    if not cell:
        return "is empty; fill it in"
    if is_missing(cell):
        return f"is {shown}; replace every missing value, NaN and infinity"
    if cmath.isinf(to_number(cell, decimal) or 0):
        return f"is {shown}, too large for float64; scale the matrix down"
    if is_number(cell):
        return f"is {shown}, but the decimal mark is {decimal!r}; use one throughout"
    return f"is {shown}, not a number; correct or remove it"


def _hint(row: Row, layout: TableLayout, column: int | None) -> str:
    """Name the flags that would take the cell out of the matrix."""
    ways, delimiter, width = [], layout.columns.delimiter, layout.columns.width
    if row.number == layout.first.number and not layout.header:
        ways.append(f"--skip {row.number} if the row is not data")
        ways.append("--header if it names the columns")
    if column == 0:
        ways.append("--labels if the column labels the rows")
    if (delimiter, width, row.length) == (",", 2, 1):
        ways.append("--decimal comma if the table is one column")
    hints = [f"give {', or '.join(ways)}"] if ways else []
    may_be_split = "." not in row.line and re.search(r"\d,\d", row.line)
    if delimiter == "," and column is None and may_be_split:
        hints.append("unquoted decimal commas have this effect")
    return f" ({'; '.join(hints)})" if hints else ""


def _load(
    lines: list[str], layout: TableLayout, decimal: str | None, dtype: np.dtype
) -> np.ndarray | None:
    """Return the values of the lines if they are plain finite numbers."""
    columns = layout.columns
    if not _is_plain("\n".join(lines), columns.delimiter, dtype):
        return None
    padding = max(layout.first.length + layout.hidden - columns.width, 0)
    try:
        with warnings.catch_warnings(action="ignore"):  # About a block of blank lines.
            if columns.width > _WIDE:
                values = _load_in_pieces(lines[0], columns, padding, decimal, dtype)
            else:
                values = _load_whole(lines, columns, padding, decimal, dtype)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _is_plain(text: str, delimiter: str, dtype: np.dtype) -> bool:
    """Tell whether NumPy is sure to find the same cells in the text as `split_rows`."""
    odd = _ODD_CHARACTERS + (_ODD_SPACES if delimiter == " " else "")
    return not (
        any(character in text for character in odd)
        or ('"' in text and not _has_plain_quotes(text, delimiter))
        or (dtype.kind == "c" and re.search(_NOT_COMPLEX, text))
    )


def _has_plain_quotes(text: str, delimiter: str) -> bool:
    """Tell whether quotes enclose only whole cells, each on one line, or none at all."""
    codes = np.frombuffer(b"\n%b\n" % text.encode("latin-1", "replace"), np.uint8)
    quotes, breaks = (np.flatnonzero(codes == ord(mark)) for mark in '"\n')
    ends = " \t\n" if delimiter == " " else delimiter + "\n"
    outside = np.concatenate([codes[quotes[::2] - 1], codes[quotes[1::2] + 1]])
    is_closed = not (np.searchsorted(quotes, breaks) % 2).any()
    if is_closed and np.isin(outside, [*map(ord, ends + '"')], kind="table").all():
        return True
    # A quote that starts no cell is an ordinary character, as in 5" disk.
    return text[0] != '"' and not any(f'{mark}"' in text for mark in ends + " ")


def _load_whole(
    lines: list[str],
    columns: Columns,
    padding: int,
    decimal: str | None,
    dtype: np.dtype,
) -> np.ndarray:
    """Read rows that end in `padding` empty cells, with the checks of `_convert`."""
    # With a field for every column, unlike with `usecols`, a ragged row fails.
    record: list[Any] = [("labels", "U1", (columns.labels,))]
    ends = (*columns.text, columns.width)
    for before, end in itertools.pairwise([columns.labels - 1, *ends]):
        record += [
            (f"values {end}", dtype, (end - before - 1,)),
            (f"text {end}", object),
        ]
    record[-1] = ("padding", "U1", (padding,))
    table = _loadtxt(lines, np.dtype(record), columns.delimiter, decimal)
    text = {cell.strip() for j in columns.text for cell in set(table[f"text {j}"])}
    if _hides_points(columns.delimiter, decimal):
        text = {cell.replace(".", ",").replace("?", ".") for cell in text}
    is_short = columns.delimiter == " " and "" in text  # NumPy may add a last cell.
    if is_short or (table["padding"] != "").any() or any(map(is_number, text)):
        raise ValueError
    return np.hstack([table[f"values {end}"] for end in ends])


def _load_in_pieces(
    line: str, columns: Columns, padding: int, decimal: str | None, dtype: np.dtype
) -> np.ndarray:
    """Read the middle of a line by itself, and its two ends as a narrower table."""
    delimiter, width, labels, text = columns
    first = max([labels, *(j for j in text if j < EDGE)]) + 1
    start = end = skip_cells(line, delimiter, first) or len(line)
    mark = re.compile("[ \t]" if delimiter == " " else re.escape(delimiter))
    pieces, count = [], 0
    while first + count < width - 2 * EDGE and (cut := mark.search(line, end + _PIECE)):
        pieces.append(_loadtxt([line[end : cut.start()]], dtype, delimiter, decimal))
        end, count = cut.end(), count + len(pieces[-1])
    text = tuple(j if j < first else j - count for j in text)
    ends = Columns(delimiter, width - count, labels, text)
    (row,) = _load_whole([line[:start] + line[end:]], ends, padding, decimal, dtype)
    before = first - labels - sum(j < first for j in text)
    return np.concatenate([row[:before], *pieces, row[before:]])[None]


def _loadtxt(
    lines: list[str], dtype: np.dtype, delimiter: str, decimal: str | None
) -> np.ndarray:
    if _hides_points(delimiter, decimal):
        if delimiter in ".,?":
            raise ValueError
        mark = "." if decimal else ","  # A mark that may not be decimal must fail.
        lines = [line.replace(".", "?").replace(",", mark) for line in lines]
    between = None if delimiter == " " else delimiter
    return np.loadtxt(lines, dtype, None, between, quotechar='"', ndmin=1)


def _hides_points(delimiter: str, decimal: str | None) -> bool:
    """Tell whether a point may separate thousands, so that NumPy must not see it."""
    return decimal == "," or (decimal is None and delimiter == ";")
