"""Find a table's delimiter, header and labels in its first lines.

The commonest rows show which columns hold numbers, and the numbers start at the first row
that looks like them. A row above it that may be damaged data goes to the body, whose
reader reports the damage. Where there are two readings, the error names the flag to give.
"""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import dropwhile, filterfalse, islice, pairwise, product, takewhile
from typing import NamedTuple

from jaxrsvd._command.cells import (
    Lines,
    Row,
    has_comment_mark,
    is_integer,
    is_missing,
    is_number,
    is_word,
    split_rows,
)

DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
GLANCE = 50  # This many cells show what kind of row it is, however wide the table is.

_is_unnamed = re.compile(r"|Unnamed: \d+(\.\d+)?").fullmatch
_is_index_name = re.compile(r"(?i)(.*[_ .])?(id|index)|idx|row|level_\d|#").fullmatch


class TableFlags(NamedTuple):
    """The flags of the same names. None leaves the choice to the content."""

    header: bool | None = None
    labels: bool | None = None
    totals: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip: int | None = None
    skip_columns: int | None = None

    def given(self) -> list[str]:
        """Return the flags that are set, spelled as on the command line."""
        flags = ((name.replace("_", "-"), v) for name, v in self._asdict().items())
        return [f"--{'no-' * (v is False)}{name}" for name, v in flags if v is not None]


class Columns(NamedTuple):
    """A table's delimiter, and which columns hold labels, text and numbers."""

    delimiter: str  # A space stands for any run of spaces and tabs.
    width: int
    labels: int  # How many columns come before the numbers.
    text: tuple[int, ...]  # The later columns that hold text, and are left out.

    def numeric(self, most: int | None = None) -> Iterator[int]:
        """Yield the columns of the matrix, or the first few."""
        columns = range(self.labels, self.width)
        return islice(filterfalse(self.text.__contains__, columns), most)

    def glance(self, row: Row) -> list[str]:
        """Return a row's first cells in the columns of the matrix."""
        return [row.cell(j) for j in self.numeric(GLANCE)]

    def is_comment(self, row: Row) -> bool:
        """Tell whether a row starts with a comment mark, and cannot be data or names."""
        if not has_comment_mark(row.line) or not row.fits(self.width):
            return bool(has_comment_mark(row.line))
        first, values = row.cells[0], self.glance(row)
        if re.match(r"\s*#[^\s\d.+-]", row.line) and first == first.upper():
            # A full row starts with a spreadsheet error (#N/A) or a column name (#ID).
            return len(row.cells) < self.width
        is_prose = sum(map(is_number, values)) <= sum(map(is_word, values))
        return is_prose or 0 in self.numeric(1)


def find_layout(
    lines: Lines, flags: TableFlags
) -> tuple[Columns, list[Row], list[Row]]:
    """Return the columns, the rows of the header, and the first rows of the body."""
    sample = list(_first_lines(lines))
    declared = sample and re.match(r'(?i)"?sep=(.)\W*$', sample[0][1])
    delimiter = declared[1] if declared else _find_delimiter(sample, flags.decimal)
    delimiter = flags.delimiter or delimiter
    rows = list(split_rows(sample[bool(declared) :], delimiter))
    labels = flags.skip_columns or int(bool(flags.labels))
    usual = _usual_columns(rows, delimiter, labels)
    above, body = _split_top([row for row in rows if not usual.is_comment(row)], usual)
    header, body = _find_header(above, body, usual, flags.header)
    if not body:
        raise ValueError("has no rows of numbers below its header and comments")
    _check_width([] if header else above[-1:], body, usual, flags)
    if flags.skip_columns is None and flags.labels is not False:
        labels = max(labels, _count_index(header, body))
    text = [j for j in usual.text if not any(is_number(row.cell(j)) for row in body)]
    while labels in text and flags.labels is not False:
        labels += 1
    text = [j for j in text if j >= max(labels, 1) and len(body) > 1]
    if labels + len(text) >= usual.width:
        raise body[0].error(usual.width - 1, ", a label, and no numbers follow it")
    return Columns(delimiter, usual.width, labels, tuple(text)), header, body


def _first_lines(lines: Lines) -> Lines:
    """Yield 500 lines, or as few as 5 long ones. A comment counts as 1/100 of a line."""
    share = 0.0
    for number, line in (pair for pair in lines if not pair[1].isspace()):
        yield number, line
        size = min(max(len(line) / 2**17, 1 / 500), 1 / 5)
        if (share := share + (size / 100 if has_comment_mark(line) else size)) >= 1:
            return


def _find_delimiter(sample: Lines, decimal: str | None) -> str:
    """Return the first delimiter that splits at least half as many lines as the best."""
    lines = [line[:500] for _, line in sample if re.search(r"(?i)\d|true|false", line)]
    lines = [line for line in lines if not has_comment_mark(line)] or lines
    is_quoted = any('",' in line or ',"' in line for line in lines)
    scores = {mark: 0 for mark in DELIMITERS if mark != decimal or is_quoted}
    for mark, line in product(scores, lines[:: len(lines) // 50 + 1]):
        for row in split_rows([(0, line)], mark):
            uncut = row.cells[: -1 if len(line) == 500 else None]
            is_joined = any(_is_joined(cell, mark) for cell in uncut)
            is_split = (mark == " " or row.length > 1) and not is_joined
            scores[mark] += is_split and any(map(is_number, uncut))
    return next(mark for mark in scores if 2 * scores[mark] >= max(scores.values()))


def _is_joined(cell: str, delimiter: str) -> bool:
    """Tell whether a cell shows that another delimiter separates the numbers."""
    if delimiter == "," and re.fullmatch(r"\d+ (.* -?)?\d+", cell):
        return True  # The middle of "1,5 234,5" or "1,5 cat 2,5".
    if delimiter == " ":  # As in "5 kg,6 kg".
        return not is_number(cell) and any(map(is_number, re.split("[,;|]", cell)))
    pieces = [piece.rstrip(",") for piece in cell.split()]
    return bool(cell) and not is_number(cell) and all(map(is_number, pieces))


def _usual_columns(rows: list[Row], delimiter: str, labels: int) -> Columns:
    """Return the columns of the commonest rows that have numbers."""
    rows = [row for row in rows if any(map(is_number, row.cells))]
    rows = [row for row in rows if not has_comment_mark(row.line)] or rows
    if not rows:
        way_out = "save numbers without units, or give --delimiter or --skip"
        raise ValueError(f"has no rows of numbers near its start; {way_out}")
    counts = Counter(row.length for row in rows)
    length = max(counts, key=lambda length: length * counts[length])
    rows = [row for row in rows if row.length == length]
    width, text = max(len(row.cells) for row in rows), []
    last = rows[-1].cells + [""] * (width - len(rows[-1].cells))
    for j in (j for j, cell in enumerate(last) if not is_number(cell)):
        column = [row.cell(j) for row in rows if not is_missing(row.cell(j))]
        if 0 < len(column) <= 2 * sum(map(is_word, column)):
            text.append(j)
    return Columns(delimiter, width, labels, tuple(text))


def _split_top(rows: list[Row], columns: Columns) -> tuple[list[Row], list[Row]]:
    """Split the rows into the titles and header, and the rest, which may be data."""

    def is_all_numbers(row: Row) -> bool:
        return row.fits(columns.width) and all(map(is_number, columns.glance(row)))

    def is_prose(row: Row) -> bool:
        values = columns.glance(row)
        if any(map(is_word, values)):
            numbers = sum(map(is_number, row.cells[:GLANCE]))
            return 2 * numbers < len(values) and not is_number(values[0])
        names = {cell for cell in values if not is_missing(cell)}  # Such as 6h, 12h.
        is_named = len(names) > 1 if any(values) else is_word(row.cell(0))
        return is_named and not any(map(is_number, values))

    start = next((i for i, row in enumerate(rows) if is_all_numbers(row)), len(rows))
    # Try two rows, since pandas may put the name of its index below the header.
    for i, row in list(enumerate(rows[:start]))[-2:]:
        if rows[start:] and _lacks_corner_cell(row, rows[start:], columns):
            rows[i] = row._replace(cells=["", *row.cells], length=columns.width)
    while start and not is_prose(rows[start - 1]):
        start -= 1
    bare = (i for i in range(start) if all(map(is_number, rows[i].cells)))
    start = next(bare, start)  # A row of only numbers is no title: it may be data.
    return rows[:start], rows[start:]


def _lacks_corner_cell(row: Row, body: list[Row], columns: Columns) -> bool:
    """Tell whether a row is a header with no cell above the labels, as R writes it."""
    line, index = body[0].line, [below.cell(0) for below in body]
    is_indented = row.line.startswith(" " * (line.find(index[0]) + len(index[0]) + 1))
    is_aligned = is_indented and len(row.line.rstrip()) == len(line.rstrip())
    is_counter = len(index) > 2 and (_counts_from(index, 0) or _counts_from(index, 1))
    is_labelled = 0 not in columns.numeric(1) or line[0] == '"' or is_counter
    is_mixed = len(set(map(is_number, row.cells[:GLANCE]))) > 1
    is_short = row.length == columns.width - 1
    return is_short and not is_mixed and (is_labelled or is_aligned)


def _counts_from(texts: list[str], start: int) -> bool:
    return texts == list(map(str, range(start, start + len(texts))))


def _find_header(
    above: list[Row], body: list[Row], columns: Columns, flag: bool | None
) -> tuple[list[Row], list[Row]]:
    """Return the last run of rows that name every column, and the body below them."""
    header: list[Row] = []
    for row in above:
        values = columns.glance(row)
        is_full = len(row.cells) == columns.width and any(values)
        if not is_full or (header and any(map(is_number, values))):
            continue
        if not header or header[-1].end < row.number:
            header = [row]
        elif len(values) > 1 and any(map(is_word, values)):  # Units, or another level.
            header.append(row)
    for row in (row for row in above if header and row.number > header[-1].number):
        if any(map(is_number, columns.glance(row))) or all(columns.glance(row)):
            return header, [row, *body]  # Damaged data, which the body will report.
    if flag is False or not body:
        return [], header + body
    is_header = not header if flag else _is_numeric_header(header, body, columns)
    if is_header:
        return [*header, body[0]], body[1:]
    for row in above[-1:]:  # A label with no values is data, or names pandas' index.
        is_data = not _has_levels(header[:-1]) if header else row.end == body[0].number
        if is_data and row.fits(columns.width) and not any(columns.glance(row)):
            return header, [row, *body]
    return header, body


def _has_levels(header: list[Row]) -> bool:
    """Tell whether names repeat, as in the upper level of a header."""
    return any(len(set(row.cells)) < len(row.cells) for row in header)


def _is_numeric_header(header: list[Row], rows: list[Row], columns: Columns) -> bool:
    """Tell whether the numbers in the first row are column names, such as years."""
    top_cells, index = rows[0].cells[:GLANCE], [row.cell(0) for row in rows[1:4]]
    has_gap = any(map(is_missing, dropwhile(_is_unnamed, top_cells)))
    is_complete = len(rows[0].cells) == columns.width and not has_gap
    if not (index and is_complete) or (header and not _has_levels(header)):
        return False
    numeric = [j for j, cell in enumerate(top_cells) if is_number(cell)]
    first, *below = [[row.cell(j) for j in numeric] for row in rows[:GLANCE]]
    is_labelled = 0 in columns.text or index == ["0", "1", "2"]
    labels_are_unnamed = is_labelled and not any(row.cell(0) for row in header)
    if index[0] and not top_cells[0] and (labels_are_unnamed or _counts_from(first, 0)):
        return True  # The corner above the labels is empty.
    if _are_years(first) and not _are_years(below[0]):
        return True
    # pandas numbers its columns from 0. R quotes names, and no numbers.
    over_decimals = not any(is_integer(cell) for row in below for cell in row)
    is_numbered = len(first) > 1 and _counts_from(first, 0) and over_decimals
    quoted = [row for row in rows if re.search(r'"[-\d.]+"\s*$', row.line[-40:])]
    return not header and (is_numbered or quoted == rows[:1])


def _are_years(texts: list[str]) -> bool:
    years = [int(text) for text in texts if re.fullmatch(r"(18|19|20)\d\d|2100", text)]
    steps = {after - before for before, after in pairwise(years)}
    is_run = steps <= set(range(1, 11)) or steps <= set(range(-10, 0))
    return len(years) == len(texts) > 1 and is_run


def _check_width(
    above: list[Row], body: list[Row], columns: Columns, flags: TableFlags
) -> None:
    """Refuse a doubtful width: 1,5 as one number or two, or a header that does not fit."""
    (mark, width, *_), first = columns, body[0]
    lines = [row.line.strip() for row in body if width == 2]
    stray_zero = mark == "," and any(re.search(r",0\d|^-0,", line) for line in lines)
    is_odd = lines and (stray_zero or any(row.length == 1 for row in above))
    if is_odd and all(map(is_number, lines)) and not (flags.delimiter or flags.decimal):
        one = "--decimal comma" if mark == "," else "--delimiter semicolon"
        two = f"--delimiter {DELIMITERS.get(mark, mark)}"
        raise first.error(0, f", in a line of one number or two; give {one} or {two}")
    for row in (row for row in above if len(row.cells) > 1 and not row.fits(width)):
        no_flag = flags.labels is None and flags.skip_columns is None
        is_spaced = [f"{mark} " in line for line in (row.line, first.line)]
        is_prose = mark == " " or is_spaced == [True, False]
        if not is_prose or (no_flag and row.length == width - 1 and _has_index(body)):
            raise ValueError(
                f"row {row.number} has {len(row.cells)} names for {width} columns, as "
                "with an empty column or unquoted decimal commas; give --skip "
                f"{row.number} if it is a title, or --labels if column 1 has no name"
            )


def _has_index(body: list[Row]) -> bool:
    """Tell whether the rows start with distinct integers."""
    return len({row.cell(0) for row in body if is_integer(row.cell(0))}) == len(body)


def _count_index(header: list[Row], body: list[Row]) -> int:
    """Count the first columns that the file marks as labels, whatever they hold."""
    if all(re.match(r'"\d+".(?!.*"[-\d.,]+")', row.line.rstrip()) for row in body):
        return 1  # R quotes its row numbers, and no other number.
    if not header:
        return 0
    n = len(list(takewhile(is_word, header[-1].cells[:GLANCE])))
    if n and header[-1].cell(n) == "0" and is_integer(body[0].cell(n - 1)):
        return n  # pandas names the levels of its index, and numbers the columns.
    if _is_index_name(header[0].cell(0)) and header[0].cell(1) and _has_index(body):
        return 1
    return min(len(list(takewhile(_is_unnamed, row.cells))) for row in header)
