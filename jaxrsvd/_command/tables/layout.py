"""Work out a table's layout from its first lines."""

import itertools
import re
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from jaxrsvd._command.tables.cells import are_names, is_number
from jaxrsvd._command.tables.flags import TableFlags
from jaxrsvd._command.tables.labels import count_labels, count_named, find_text
from jaxrsvd._command.tables.marks import LINE_START, find_delimiter
from jaxrsvd._command.tables.rows import COMMENT_MARKS, GLANCE, Row, split_rows
from jaxrsvd._command.tables.top import split_top
from jaxrsvd._command.tables.wide import EDGE, narrow

# A larger sample sees past more lines of titles, and takes longer.
_SAMPLE_LINES = 500
_SAMPLE_CHARACTERS = 2**17
_FEWEST_LINES = 4
_DECIMAL_COMMA = re.compile(r"(?<![^,\s])[-+−]?\d+,\d+([eE][-+]?\d+)?(?![^,\s])")

Lines = Iterable[tuple[int, str]]


class Layout(NamedTuple):
    """Where the numbers are.

    Attributes:
        delimiter: The character between cells. A space stands for any whitespace.
        header: The rows that name the columns.
        first: The first row of numbers.
        labels: How many columns come before the numbers.
        width: How many columns there are, with those.
        text: The later columns that hold text, which are left out too.
        padding: How many empty cells end the first row.
        hidden: How many cells are cut from the middle of `first` and the header.
    """

    delimiter: str
    header: list[Row]
    first: Row
    labels: int
    width: int
    text: tuple[int, ...]
    padding: int
    hidden: int

    @property
    def is_wide(self) -> bool:
        """Whether a line is too long to be split all at once."""
        return self.width > 3 * EDGE

    def columns(self) -> Iterator[int]:
        """Yield the columns of the matrix."""
        return (j for j in range(self.labels, self.width) if j not in self.text)

    def holds_data(self, row: Row) -> bool:
        """Tell whether a row below the header is neither blank nor a comment."""
        if row.is_blank():
            return False
        if not row.is_comment(self.width if self.labels else None):
            return True
        # Before a row's numbers, the mark is a label, or starts a spreadsheet's error.
        is_error = self.delimiter != " " and re.match(r"#[^\W\da-z]{2}", row.cells[0])
        if (
            not (self.labels or is_error)
            or not len(row.cells) <= self.width <= row.length
        ):
            return False
        cells = row.cells + [""] * (self.width - len(row.cells))
        return self.width > 1 and all(is_number(cells[j]) for j in self.columns() if j)


def find_layout(read: Callable[[], Lines], flags: TableFlags) -> Layout:
    """Return the layout of the lines from `read()`, guessing what the flags leave open."""
    delimiter, sample, lost = _read_sample(read, flags)
    everything = [row for row in split_rows(sample, delimiter) if not row.is_blank()]
    rows, width = _drop_comments(everything)
    has_header = flags.header
    if has_header is None and _names_are_commented(everything, rows[0]):
        has_header = False
    header, body = split_top(rows, width, has_header)
    if not body:
        raise ValueError("has a header and no numbers below it")
    head, first = header[-1] if header else None, body[0]
    if head and len(head.cells) > width and first.length >= len(head.cells):
        width = len(head.cells)  # A named column is empty.
    if delimiter == "," and width == 2 and not flags.given():
        _check_two_columns(head, body)
    labels = count_labels(head, body, flags.labels)
    text = find_text(body, labels, width)
    if labels + len(text) >= width:
        raise first.error(width - 1, "is a label, and no numbers follow it")
    if head and head.length < width and not labels:
        header = []  # It is a title.
    if delimiter == "," and not (header or flags.delimiter or flags.decimal):
        for title in rows[: rows.index(first)][-1:]:
            _check_decimal_commas(title, body)
    hidden, padding = lost.get(first.number, 0), max(first.length - width, 0)
    text = tuple(j if j < EDGE else j + hidden for j in text)
    return Layout(
        delimiter, header, first, labels, width + hidden, text, padding, hidden
    )


def _read_sample(
    read: Callable[[], Lines], flags: TableFlags
) -> tuple[str, list[tuple[int, str]], dict[int, int]]:
    """Return the delimiter, and the first lines as `narrow` does."""
    starts, quotes_close = [], True
    for _, line in _first_lines(read()):
        starts.append(line[:LINE_START])
        quotes_close &= line.count('"') % 2 == 0
    line, delimiter = "", flags.delimiter  # The last one may be very long.
    declared = starts and re.match(r'"?sep=(.)\W*$', starts[0], re.IGNORECASE)
    if declared:
        delimiter = delimiter or declared[1]
    delimiter = delimiter or find_delimiter(starts, flags.decimal)
    lines = itertools.islice(_first_lines(read()), bool(declared), None)
    sample, lost = narrow(lines, delimiter) if quotes_close else (list(lines), {})
    return delimiter, sample, lost


def _first_lines(lines: Lines) -> Lines:
    share = 0.0
    for number, line in lines:
        if not line.isspace():
            yield number, line
            # A comment counts for little, so that a preamble may be long.
            weight = 0.01 if line.startswith(COMMENT_MARKS) else 1
            size = max(len(line) / _SAMPLE_CHARACTERS, 1 / _SAMPLE_LINES)
            share += weight * min(size, 1 / _FEWEST_LINES)
        if share >= 1:
            break


def _drop_comments(everything: list[Row]) -> tuple[list[Row], int]:
    """Return the rows that are not comments, and their usual number of cells."""
    plain = [row for row in everything if not row.is_comment()]
    numeric = [row for row in plain if any(map(is_number, row.cells))]
    marked = [row for row in everything if not row.is_comment(len(row.cells))]
    if not any(map(_ends_in_number, numeric[1:])) and count_named(marked[1:], 0):
        numeric = [row for row in marked if any(map(is_number, row.cells))]
    if not numeric:
        raise ValueError(
            "has no rows of numbers near its start, and is not Matrix Market; "
            "if it is a table, give --delimiter or --skip"
        )
    width = _usual_width(numeric)
    full = [row for row in numeric if len(row.cells) == width]
    labelled = width if count_named(full[1:] or full, 0) else None
    return [row for row in everything if not row.is_comment(labelled)], width


def _names_are_commented(everything: list[Row], first: Row) -> bool:
    """Tell whether a row of numbers is below a header as `numpy.savetxt` writes it."""
    return all(map(is_number, first.cells[:GLANCE])) and any(
        len([cell for cell in row.cells if cell != "#"]) == len(first.cells)
        for row in everything[: everything.index(first)][-1:]
    )


def _ends_in_number(row: Row) -> bool:
    return is_number(row.cells[-1])


def _usual_width(rows: Sequence[Row]) -> int:
    """Return the width of the commonest rows, counting a column that few of them fill."""
    first, *tied = statistics.multimode(row.length for row in rows)
    titled = not all(map(is_number, rows[0].cells[:GLANCE])) or rows[0].cells[0] == "0"
    length = max([first, *tied]) if titled else first
    return max(len(row.cells) for row in rows if row.length == length)


def _check_two_columns(head: Row | None, body: list[Row]) -> None:
    """Refuse two columns of integers that look like one with decimal commas."""
    if all(re.fullmatch(r"-?\d+(,\d+)?\s*", row.line) for row in body) and (
        (head and head.length == 1)
        or any(re.search(r",0\d|^-0,", row.line) for row in body)
    ):
        raise body[0].error(
            0,
            f"starts {body[0].line.strip()!r}, which may be one number or two; "
            "give --decimal comma or --delimiter comma",
        )


def _check_decimal_commas(title: Row, body: list[Row]) -> None:
    """Refuse a table whose title would be its header if some commas were decimal."""

    def fits(row: Row) -> bool:
        extra = len(row.cells) - len(title.cells)
        has_point = any("." in cell and is_number(cell) for cell in row.cells)
        return not has_point and 0 <= extra <= len(_DECIMAL_COMMA.findall(row.line))

    is_prose = ", " in title.line and ", " not in body[0].line
    longer = [row for row in body if len(row.cells) > len(title.cells)]
    names = len(title.cells) > 1 and are_names(title.cells) and not is_prose
    if names and longer and all(map(fits, body)):
        raise longer[0].error(
            len(title.cells),
            f"is beyond the {len(title.cells)} names in row {title.number}, as if the "
            "numbers had unquoted decimal commas; quote them or save the table with "
            f"semicolons, or give --skip {title.number} if that row is a title",
        )
