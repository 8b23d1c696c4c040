"""Read a table's numbers, a block of lines at a time.

`numpy.loadtxt` reads a block of plain numbers. Any other block is read cell by cell,
which knows more ways to write a number and can name a fault.
"""

import cmath
import itertools
import re
from collections.abc import Iterator
from typing import IO

import numpy as np

from jaxrsvd._command.memory import check_growth
from jaxrsvd._command.tables.cells import describe_fault, is_number, to_number
from jaxrsvd._command.tables.layout import Layout
from jaxrsvd._command.tables.plain import load
from jaxrsvd._command.tables.rows import Row, split_rows

# A smaller block costs more calls, and less time when one odd line is in it.
_BLOCK_CHARACTERS = 2**18
_BLOCK_LINES = 4


class UnknownDecimalError(Exception):
    """A cell cannot be read until the decimal mark is known."""


def read_body(text: IO[str], layout: Layout, decimal: str | None) -> np.ndarray:
    """Read the matrix from `text`, which is at the first row of numbers.

    Raises:
        UnknownDecimalError: If `decimal` is None and turns out to matter. A point is
            taken as decimal, except between semicolons.
    """
    blocks, height = [], 0
    for block in _read_blocks(text, layout, decimal):
        blocks.append(block)
        height += len(block)
        check_growth((height, block.shape[1]), block.itemsize)
    if not height:
        raise ValueError("has no rows of numbers outside its comments")
    return np.concatenate(blocks)


def _read_blocks(
    text: IO[str], layout: Layout, decimal: str | None
) -> Iterator[np.ndarray]:
    number, dtype = layout.first.number, np.dtype(float)
    while lines := _next_lines(text, layout):
        block = load(lines, layout, decimal, dtype)
        end = number + len(lines)
        if block is None:
            values = []
            numbered = enumerate(itertools.chain(lines, text), number)
            for row in split_rows(numbered, layout.delimiter):
                if layout.holds_data(row):
                    values.append(_convert(row, layout, decimal))
                if row.number + row.height >= end:
                    end = row.number + row.height  # A quoted cell may overrun.
                    break
            block = np.reshape(
                values, (-1, layout.width - layout.labels - len(layout.text))
            )
        number, dtype = end, block.dtype
        del lines  # Before the next, which may be very long.
        yield block


def _next_lines(text: IO[str], layout: Layout) -> list[str]:
    if layout.is_wide:
        return list(itertools.islice(text, 1))
    size = max(_BLOCK_CHARACTERS, _BLOCK_LINES * len(layout.first.line))
    chunk = text.read(size) + text.readline()  # Faster than `readlines`.
    return chunk.removesuffix("\n").split("\n") if chunk else []


def _convert(row: Row, layout: Layout, decimal: str | None) -> list[float | complex]:
    """Return the values of a row, or raise about its first fault."""
    last = row.line.rpartition(layout.delimiter)[2].strip().removeprefix('"')
    if row.height > 1 and is_number(last):
        raise row.error(0, "starts a row with a quote that is not closed; close it")
    if row.length < layout.width or len(row.cells) > layout.width:
        length = row.length if row.length < layout.width else len(row.cells)
        raise row.error(
            min(length, layout.width),
            f"is {'missing' if length < layout.width else 'extra'}: the table has "
            f"{layout.width} columns and this row has {length}"
            + _hint(row, layout, None),
        )
    doubtful = "" if decimal else ".," if layout.delimiter == ";" else ","
    values = []
    for column in range(layout.labels, layout.width):
        cell = row.cells[column] if column < len(row.cells) else ""
        if column in layout.text:
            if is_number(cell):
                cause = (
                    "but the column starts with text; make it all numbers or all text"
                )
                raise row.error(column, f"is {cell[:40]!r}, {cause}")
            continue
        if doubtful and any(mark in cell for mark in doubtful):
            raise UnknownDecimalError
        value = to_number(cell, decimal or ".")
        if value is None or not cmath.isfinite(value):
            hint = "" if is_number(cell) else _hint(row, layout, column)
            raise row.error(column, describe_fault(cell, decimal or ".") + hint)
        values.append(value)
    return values


def _hint(row: Row, layout: Layout, column: int | None) -> str:
    """Name the flags that would take the cell out of the matrix."""
    ways = []
    if row.number == layout.first.number and not layout.header:
        ways.append(f"--skip {row.number} if the row is not data")
        ways.append("--header if it names the columns")
    if column == 0:
        ways.append("--labels if the column labels the rows")
    if (layout.delimiter, layout.width, row.length) == (",", 2, 1):
        ways.append("--decimal comma if the table is one column")
    hints = [f"give {', or '.join(ways)}"] if ways else []
    may_be_split = "." not in row.line and re.search(r"\d,\d", row.line)
    if layout.delimiter == "," and column is None and may_be_split:
        hints.append("unquoted decimal commas have this effect")
    return f" ({'; '.join(hints)})" if hints else ""
