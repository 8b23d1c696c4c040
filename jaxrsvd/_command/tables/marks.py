"""Find a table's delimiter and its decimal mark."""

import re
from collections.abc import Iterable, Iterator, Sequence

from jaxrsvd._command.tables.cells import is_number, to_number
from jaxrsvd._command.tables.flags import DECIMALS, DELIMITERS
from jaxrsvd._command.tables.rows import COMMENT_MARKS, Row, split_rows

# The start of a line shows its delimiter, however wide the table is.
LINE_START = 500


def find_delimiter(lines: Sequence[str], decimal: str | None) -> str:
    """Return the first delimiter that suits at least half as many lines as any does."""
    plain = [line for line in lines if not line.lstrip().startswith(COMMENT_MARKS)]
    if not any(re.search(r"\d", line) for line in plain[1:]):
        plain = list(lines)  # Every label may start with #.
    candidates = [mark for mark in DELIMITERS if mark != decimal]
    if decimal == "," and any('",' in line or ',"' in line for line in plain):
        candidates.insert(-1, ",")
    scores = {mark: sum(_suits(mark, line) for line in plain) for mark in candidates}
    return next(mark for mark in scores if 2 * scores[mark] >= max(scores.values()))


def _suits(delimiter: str, line: str) -> bool:
    """Tell whether a split gives numbers, and leaves none of them joined."""
    row = next(split_rows([(0, line[:LINE_START])], delimiter))
    if delimiter == " ":
        return any(map(is_number, row.cells))
    whole = row.cells[:-1] if len(line) >= LINE_START else row.cells
    return (
        row.length > 1
        and any(map(is_number, row.cells))
        and not any(_is_joined(cell, delimiter) for cell in whole)
    )


def _is_joined(cell: str, delimiter: str) -> bool:
    if delimiter == "," and re.fullmatch(r"\d+ (.* -?)?\d+", cell):
        return True  # The middle of "1,5 234,5" or "1,5 cat 2,5".
    if re.fullmatch(r"[-+.\deE]+[,;]", cell):
        return True
    return " " in cell and not is_number(cell) and all(map(is_number, cell.split()))


def shown_decimal(row: Row, columns: Iterable[int]) -> str | None:
    """Return the decimal mark of the row's first cell that allows only one."""
    return next(
        (marks[0] for _, marks in _marks(row, columns) if len(marks) == 1), None
    )


def find_decimal(rows: Iterable[Row], columns: Sequence[int]) -> str:
    """Return the first decimal mark that a row shows, or raise if one was needed."""
    doubt = None
    for row in rows:
        for column, marks in _marks(row, columns):
            if len(marks) == 1:
                return marks[0]
            if marks and doubt is None:
                doubt = row.error(
                    column,
                    f"is {row.cells[column]!r}, and no cell shows whether that mark is "
                    "decimal or separates thousands; give --decimal point or --decimal "
                    "comma",
                )
    if doubt:
        raise doubt
    return "."


def _marks(row: Row, columns: Iterable[int]) -> Iterator[tuple[int, list[str]]]:
    """Yield each column with a point or a comma, and the decimal marks that it allows."""
    for j in columns:
        if j < len(row.cells) and ("." in (cell := row.cells[j]) or "," in cell):
            yield j, [mark for mark in DECIMALS if to_number(cell, mark) is not None]
