"""Read plain numbers with `numpy.loadtxt`, and give up on all else.

Whatever is read here, the reader of single cells in `body.py` must read alike.
"""

import itertools
import re
import warnings
from typing import Any

import numpy as np

from jaxrsvd._command.tables.cells import is_number
from jaxrsvd._command.tables.layout import Layout
from jaxrsvd._command.tables.wide import EDGE, skip_cells

# A long line is read in pieces of this many characters, which hold under `EDGE` cells.
_PIECE = 2**14
# NumPy takes (5) for the complex number 5, but an accountant means -5.
_NOT_COMPLEX = r"[\d., ]\)|\( |\+\+"


def load(
    lines: list[str], layout: Layout, decimal: str | None, dtype: np.dtype
) -> np.ndarray | None:
    """Return the values of the lines if they are plain finite numbers."""
    if dtype.kind == "c" and any(re.search(_NOT_COMPLEX, line) for line in lines):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):  # About a block of blank lines.
            if len(lines) == 1 and layout.is_wide:
                values = _load_in_pieces(lines[0], layout, decimal, dtype)
            else:
                values = _load_whole(lines, layout, decimal, dtype)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _load_whole(
    lines: list[str], layout: Layout, decimal: str | None, dtype: np.dtype
) -> np.ndarray:
    # With a field for every column, unlike with `usecols`, a ragged row fails.
    record: list[Any] = [("labels", "U1", (layout.labels,))]
    for before, after in itertools.pairwise(
        [layout.labels - 1, *layout.text, layout.width]
    ):
        record.append((f"values {after}", dtype, (after - before - 1,)))
        record.append((f"text {after}", object))
    record[-1] = ("padding", "U1", (layout.padding,))
    table = _loadtxt(lines, np.dtype(record), layout.delimiter, decimal)

    joined = len(table) < len(lines) and len(table) < len(lines) - lines.count("")
    if joined or (table["padding"] != "").any():
        raise ValueError
    for column in layout.text:
        cells = (
            cell.strip().replace("?", ".") for cell in set(table[f"text {column}"])
        )
        if any(map(is_number, cells)):
            raise ValueError
    return np.hstack([table[f"values {end}"] for end in (*layout.text, layout.width)])


def _load_in_pieces(
    line: str, layout: Layout, decimal: str | None, dtype: np.dtype
) -> np.ndarray:
    """Read the middle of a line by itself, and its two ends as a narrower table."""
    text = [column for column in layout.text if column < EDGE]
    first = max([layout.labels, *text]) + 1
    start = end = skip_cells(line, layout.delimiter, first) or len(line)
    mark = re.compile(
        "[ \t]" if layout.delimiter == " " else re.escape(layout.delimiter)
    )
    pieces, count = [], 0
    while first + count < layout.width - 2 * EDGE:
        if not (cut := mark.search(line, end + _PIECE)):
            break
        pieces.append(
            _loadtxt([line[end : cut.start()]], dtype, layout.delimiter, decimal)
        )
        end, count = cut.end(), count + len(pieces[-1])

    shifted = (column - count for column in layout.text[len(text) :])
    narrower = layout._replace(width=layout.width - count, text=(*text, *shifted))
    (row,) = _load_whole([line[:start] + line[end:]], narrower, decimal, dtype)
    before = first - layout.labels - len(text)
    return np.concatenate([row[:before], *pieces, row[before:]])[None]


def _loadtxt(
    lines: list[str], dtype: np.dtype, delimiter: str, decimal: str | None
) -> np.ndarray:
    _check_characters("\n".join(lines), delimiter)
    if decimal == "," or (decimal is None and delimiter == ";"):
        if delimiter in ".,":
            raise ValueError
        mark = "." if decimal else "?"  # A mark that may not be decimal must fail.
        lines = [line.replace(".", "?").replace(",", mark) for line in lines]
    between = None if delimiter == " " else delimiter
    return np.loadtxt(lines, dtype, None, between, quotechar='"', ndmin=1)


def _check_characters(text: str, delimiter: str) -> None:
    """Raise for what `numpy.loadtxt` would take, and read in its own way."""
    if "\0" in text:  # It passes for an empty cell.
        raise ValueError
    # It splits at any white space, such as the no-break space in 7 000.
    spaces = "\v\f\x1c\x1d\x1e\x1f"
    is_unusual = not text.isascii() or any(space in text for space in spaces)
    if delimiter == " " and is_unusual and re.search(r"[^\S \t\n]", text):
        raise ValueError
    # It leaves a quote open at the end, and sees none after a space.
    indented = rf'(^|{re.escape(delimiter)}) +"'
    if '"' in text and (
        text.count('"') % 2
        or (
            delimiter != " "
            and ' "' in text
            and re.search(indented, text, re.MULTILINE)
        )
    ):
        raise ValueError
