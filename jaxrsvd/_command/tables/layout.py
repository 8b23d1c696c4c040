"""Guess from a table's first lines what the flags leave open.

`find_layout` takes the steps in the order of this file: the delimiter, the usual columns,
the header, and the labels. A row that may be damaged data goes to the body, which
reports the damage. Where two readings are likely, the error names the flag to give.
"""

import itertools
import re
import statistics
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from jaxrsvd._command.tables.rows import (
    COMMENT_MARKS,
    EDGE,
    GLANCE,
    Columns,
    Lines,
    Row,
    is_missing,
    is_number,
    is_word,
    skip_cells,
    split_rows,
)

DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
DECIMALS = {".": "point", ",": "comma"}

# A larger sample sees past more lines of titles, and takes longer.
_SAMPLE_LINES = 500
_SAMPLE_CHARACTERS = 2**17
_FEWEST_LINES = 4
# The start of a line shows its delimiter, however wide the table is.
_LINE_START = 500
_YEARS = range(1800, 2101)
_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?")
_INDEX_NAME = re.compile(r"(.*[_ .])?(id|index)|idx|row|level_\d|#", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"(?<![^,\s])[-+−]?\d+,\d+([eE][-+]?\d+)?(?![^,\s])")


class TableFlags(NamedTuple):
    """The flags of the same names. None leaves the choice to the content."""

    header: bool | None = None
    labels: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip: int | None = None

    def given(self) -> list[str]:
        """Spell the flags that are set as they are typed."""
        return [
            f"--no-{name}" if value is False else f"--{name}"
            for name, value in self._asdict().items()
            if value is not None
        ]


class TableLayout(NamedTuple):
    """Where the numbers are.

    Attributes:
        columns: What the cells of each row stand for.
        header: The rows that name the columns.
        first: The first row of numbers.
        hidden: How many cells are cut from `first` and the header, after `EDGE` cells.
    """

    columns: Columns
    header: list[Row]
    first: Row
    hidden: int


def find_layout(read: Callable[[], Lines], flags: TableFlags) -> TableLayout:
    """Return the layout of the lines from `read()`."""
    delimiter, sample, lost = _read_sample(read, flags)
    usual = _usual_columns(sample, delimiter)
    header, body = _split_top(sample, usual, flags.header)
    head, first, width = header[-1] if header else None, body[0], usual.width
    if head and first.length >= len(head.cells) > width:
        width = len(head.cells)  # A named column is empty.
    if delimiter == "," and width == 2 and not flags.given():
        _check_two_columns(head, body)
    labels = _count_labels(head, body, flags.labels)
    text = _find_text(body, labels, width)
    if labels + len(text) >= width:
        raise first.error(width - 1, "is a label, and no numbers follow it")
    if head and head.length < width and not labels:
        header = []  # It is a title.
    if delimiter == "," and not (header or flags.delimiter or flags.decimal):
        above = [row for row in sample[: sample.index(first)] if not row.is_skipped()]
        for title in above[-1:]:
            _check_decimal_commas(title, body)
    hidden = lost.get(first.number, 0)
    text = tuple(j if j < EDGE else j + hidden for j in text)
    columns = Columns(delimiter, width + hidden, labels, text)
    return TableLayout(columns, header, first, hidden)


# The sample and its delimiter.


def _read_sample(
    read: Callable[[], Lines], flags: TableFlags
) -> tuple[str, list[Row], dict[int, int]]:
    """Return the delimiter, the first rows, and the cells cut from each long line."""
    starts = [line[:_LINE_START] for _, line in _first_lines(read())]
    declared = re.match(r'"?sep=(.)\W*$', "".join(starts[:1]), re.IGNORECASE)
    delimiter = flags.delimiter or (
        declared[1] if declared else _find_delimiter(starts, flags.decimal)
    )
    may_cut = all(line.count('"') % 2 == 0 for _, line in _first_lines(read()))
    lines, lost, count = [], {}, 0
    for number, line in itertools.islice(_first_lines(read()), bool(declared), None):
        if may_cut and (start := skip_cells(line, delimiter, EDGE)):
            count = count or max(_count_cells(line, delimiter) - 2 * EDGE, 0)
            if end := skip_cells(line, delimiter, count, start):
                line, lost[number] = line[:start] + line[end:], count
        lines.append((number, line))
    rows = [row for row in split_rows(lines, delimiter) if row.cells or row.length == 1]
    return delimiter, rows, lost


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


def _count_cells(line: str, delimiter: str) -> int:
    """Count them in whole tenths of `EDGE`."""
    count, end, step = 0, 0, EDGE // 10
    while end := skip_cells(line, delimiter, step, end) or 0:
        count += step
    return count


def _find_delimiter(lines: Sequence[str], decimal: str | None) -> str:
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
    row = next(split_rows([(0, line)], delimiter))
    whole = row.cells[:-1] if len(line) >= _LINE_START else row.cells
    is_split = row.length > 1 and not any(_is_joined(it, delimiter) for it in whole)
    return (is_split or delimiter == " ") and any(map(is_number, row.cells))


def _is_joined(cell: str, delimiter: str) -> bool:
    if delimiter == "," and re.fullmatch(r"\d+ (.* -?)?\d+", cell):
        return True  # The middle of "1,5 234,5" or "1,5 cat 2,5".
    if re.fullmatch(r"[-+.\deE]+[,;]", cell):
        return True
    return " " in cell and not is_number(cell) and all(map(is_number, cell.split()))


# The columns.


def _usual_columns(sample: list[Row], delimiter: str) -> Columns:
    """Return the columns of the commonest rows with numbers, whatever is above them."""
    numeric = _with_numbers(row for row in sample if not row.is_skipped())
    if not any(is_number(row.cells[-1]) for row in numeric[1:]):
        # Every label may start with a comment mark.
        rows = [it for it in sample if _is_kept(it, Columns(delimiter, it.length, 1))]
        numeric = _with_numbers(rows) if _count_named(rows[1:]) else numeric
    if not numeric:
        raise ValueError(
            "has no rows of numbers near its start, and is not Matrix Market; "
            "if it is a table, give --delimiter or --skip"
        )
    lengths, top = statistics.multimode(row.length for row in numeric), numeric[0].cells
    is_data = all(map(is_number, top[:GLANCE])) and top[0] != "0"
    length = lengths[0] if is_data else max(lengths)
    width = max(len(row.cells) for row in numeric if row.length == length)

    def last_full(rows: list[Row]) -> list[Row]:
        full = [row for row in rows if len(row.cells) == width]
        return full[1:][-GLANCE:] or full  # The first may be a header.

    # If the sure rows have labels, then some lines that look like comments are rows too.
    sure = Columns(delimiter, width, min(_count_named(last_full(numeric)), 1))
    last = last_full([row for row in sample if _is_kept(row, sure)])
    labels = min(_count_named(last), width - 1)
    return Columns(delimiter, width, labels, _find_text(last, labels, width))


def _with_numbers(rows: Iterable[Row]) -> list[Row]:
    return [row for row in rows if any(map(is_number, row.cells))]


def _is_kept(row: Row, columns: Columns) -> bool:
    """Tell whether a row may be the header or the first row of numbers."""
    # A mark alone is no label here: `numpy.savetxt` writes a header as "# 0 1".
    may_be_label = columns.labels and row.cell(0) not in COMMENT_MARKS
    return not row.is_skipped(columns if may_be_label else None)


def _count_named(rows: Sequence[Row], count: int = 0) -> int:
    """Add to `count` the columns of names that follow that many."""
    while _are_names([row.cells[count] for row in rows if len(row.cells) > count]):
        count += 1
    return count


def _are_names(cells: Sequence[str]) -> bool:
    """Tell whether cells name rows or columns, and cannot be data with one mistake."""
    if len(cells) == 1 and re.match(r"[-+.]?\d(?!.*[-/:].*[-/:])", cells[0]):
        return False
    return not any(map(is_number, cells)) and any(map(is_word, cells))


def _find_text(rows: Sequence[Row], labels: int, width: int) -> tuple[int, ...]:
    """Return the columns of text that lie after the labels and the first column."""
    return tuple(
        j
        for j in range(max(labels, 1), width)
        if not is_number(rows[-1].cell(j))  # The quick way past most columns.
        and _are_text([row.cell(j) for row in rows])
    )


def _are_text(cells: Sequence[str]) -> bool:
    """Tell whether a column is mostly words, with no number even if split again."""
    present = [cell for cell in cells if not is_missing(cell)]
    pieces = (piece.split() for cell in present for piece in re.split(r"[,;|\t]", cell))
    if any(words and all(map(is_number, words)) for words in pieces):
        return False
    # "80 cat" may be the end of "5,80 cat", and "80 kg/m2" is a quantity.
    words = [
        cell for cell in present if is_word(cell) and not is_number(cell.split()[0])
    ]
    return len(cells) > 1 and 2 * len(words) > len(present)


# The header.


def _split_top(
    sample: list[Row], columns: Columns, flag: bool | None
) -> tuple[list[Row], list[Row]]:
    """Return the header and the body, without comments and the titles above them."""
    rows = [row for row in sample if _is_kept(row, columns)]
    data = (i for i, row in enumerate(rows) if _is_data(row, columns))
    start = next(data, len(rows) - 1)
    while start and _is_damaged(rows[start - 1], rows[start], columns):
        start -= 1
    header = _named_header(rows[:start], columns)
    start = rows.index(header[-1]) + 1 if header else start
    body = _below(header, rows[start:], columns)
    if flag is False:
        return [], [row for row in header if row.length >= columns.width] + body
    if header:  # Repeated names are an upper level, and the lower one may be numbers.
        is_open = len(set(header[-1].cells)) < columns.width and not body[0].cell(0)
    else:
        is_open = flag or not _names_are_commented(sample, rows[0])
    if is_open and (flag or _is_numeric_header(body, columns)):
        if not body[1:]:
            raise ValueError("has a header and no numbers below it")
        header = [*header, body[0]]
        body = _below(header, body[1:], columns)
    return header, body


def _is_data(row: Row, columns: Columns) -> bool:
    """Tell whether a row has no words, or is whole and has as many numbers."""
    _, width, labels, text = columns
    if not any(map(is_word, row.cells[:labels] + row.glance(columns))):
        return True
    if row.length < width:  # It may lack its text.
        width, text = width - len(text), ()
    values = row.glance(columns._replace(text=text))
    words, numbers = sum(map(is_word, values)), sum(map(is_number, values))
    is_whole = all(j in text for j in range(len(row.cells), width))
    return is_whole and len(row.cells) <= width and numbers >= max(words, 1)


def _is_damaged(row: Row, below: Row, columns: Columns) -> bool:
    """Tell whether a row may be a label whose values are missing or wrong."""
    apart = row.number + row.height < below.number
    heads = not below.cell(0) or _are_years(_integers(below.glance(columns)))
    if len(row.cells) == 1 and (apart or heads):
        return False  # It is a title, padded with delimiters.
    has_words = any(map(is_word, row.glance(columns)))
    return row.length > columns.labels > 0 and not has_words


def _named_header(above: Sequence[Row], columns: Columns) -> list[Row]:
    """Return the last run of rows that have about one name for each column."""
    width, labels = columns.width, columns.labels

    def is_header(row: Row) -> bool:
        if row.length < width:  # R and pandas write no cell above the labels.
            return row.length >= width - max(labels, 1) or row.line.startswith(" ")
        return width == 1 or any(map(is_word, row.cells[max(labels, 1) :]))

    if len(above) > 1 and _is_index_name(above, labels) and is_header(above[-2]):
        above = above[:-1]
    heads: list[Row] = []
    for row in reversed(above):
        if not is_header(row) or (heads and row.length != heads[0].length):
            break
        if heads and width - labels == 1 and row.number + 1 < heads[0].number:
            break
        heads.insert(0, row)
    if width - labels > 1:
        return heads
    # Above one column, a second word or a number with a typo may be the first value.
    return heads[:1] if heads and _are_names(heads[0].cells[-1:]) else heads[:0]


def _below(header: list[Row], rows: list[Row], columns: Columns) -> list[Row]:
    """Return the rows without the name of the index, if that comes first."""
    named = header and rows[1:] and _is_index_name([*header, rows[0]], columns.labels)
    return rows[1:] if named else rows


def _is_index_name(rows: Sequence[Row], labels: int) -> bool:
    """Tell whether the last row is the line on which pandas names the index."""
    *above, row = rows
    if not (_are_names(row.cells) and len(row.cells) <= max(labels, 1)):
        return False
    if row.length == len(row.cells):
        return above[-1].line.startswith(" ")
    return len(above) > 1 and all(len(it.cells) == row.length for it in above[-2:])


def _names_are_commented(sample: list[Row], first: Row) -> bool:
    """Tell whether a row of numbers is below a header as `numpy.savetxt` writes it."""
    return all(map(is_number, first.cells[:GLANCE])) and any(
        len([cell for cell in row.cells if cell != "#"]) == len(first.cells)
        for row in sample[: sample.index(first)][-1:]
    )


def _is_numeric_header(rows: Sequence[Row], columns: Columns) -> bool:
    """Tell whether the first row numbers the columns, or raise if nothing tells."""
    (first, *body), (_, width, labels, text) = rows, columns
    if text and _is_counter(_integers(first.cells), (0,)):
        return True
    if not body or not width - max(labels, 1) <= len(first.cells) <= width:
        return False
    is_quoted = width - 1 not in text and re.search(r'"[^",]+"\s*$', first.line)
    if is_quoted and not any(row.line.rstrip().endswith('"') for row in body):
        return True  # R quotes names, and no numbers.

    # R and pandas write no cell above the labels.
    short = width - len(first.cells) if first.length < width else 0
    cells = [cell for j, cell in enumerate(first.cells, short) if j not in text]
    corner, index = _count_corner(first), _integers([row.cell(0) for row in body])
    if corner and (labels or (len(index) > 2 and _is_counter(index, (0,)))):
        return not any(map(is_missing, cells[corner:]))
    named = len(list(itertools.takewhile(is_word, cells)))
    start = max(corner, named)
    values = _integers(cells[start:])
    if not values or short + len(first.cells) < width:
        return False

    below = [row.glance(columns._replace(labels=start + short)) for row in body]
    differs = not any(_integers([cell]) for row in below for cell in row)
    steps = {after - before for before, after in itertools.pairwise(values)}
    if _is_counter(values, (0,)):
        indexed = (short or corner) and (labels or _is_counter(sorted(index)))
        sure = differs or indexed or (corner and len(values) > 1)
        if named and not (corner or labels or index):
            sure = False  # With no index below it, the word may be a typo.
    elif _are_years(values) and not _are_years(_integers(below[0])):
        sure = len(steps) == 1 and abs(min(steps)) <= 10
    elif differs and len(values) > 2 and len(body) > 2 and min(steps) > 0:
        sure = short and first.line.startswith(" ")  # As `DataFrame.to_string` writes.
    else:
        return False
    if sure:
        return True
    raise first.error(
        start,
        f"starts {', '.join(map(str, values[:3]))}, which may name the columns or be "
        "data; give --header or --no-header",
    )


def _integers(cells: Sequence[str]) -> list[int]:
    """Return the values if every cell is written as an integer, else an empty list."""
    if all(re.fullmatch(r"-?[0-9]{1,18}", cell) for cell in cells):
        return [int(cell) for cell in cells]
    return []


def _is_counter(values: list[int], starts: Sequence[int] = (0, 1)) -> bool:
    """Tell whether values count up, as far as a very long line is sure to be whole."""
    whole = values[: EDGE // 2]
    return any(whole == list(range(i, i + len(whole))) for i in starts if whole)


def _are_years(values: list[int]) -> bool:
    ordered = sorted(set(values))
    return (
        len(values) > 1
        and values in (ordered, ordered[::-1])
        and all(value in _YEARS for value in values)
    )


# The labels.


def _count_labels(head: Row | None, body: list[Row], flag: bool | None) -> int:
    """Return the number of label columns, or raise if nothing tells."""
    if flag is False:
        return 0
    if head is None:  # R quotes the numbers of its rows, and no others.
        quoted = all(re.fullmatch(r'"\d+"[^"]*\d[^"]*', row.line) for row in body)
        return _count_named(body, flag or 0) or int(quoted)
    # pandas names the levels of its index, and may number the columns after them.
    named = len(list(itertools.takewhile(is_word, head.cells)))
    named *= _is_counter(_integers(head.cells[named:]), (0,))
    count = _count_named(body, max(_count_corner(head), named, flag or 0))
    return count or int(_is_index(head, body))


def _count_corner(head: Row) -> int:
    """Count the cells with no name at the start of a header."""
    return len(list(itertools.takewhile(_UNNAMED.fullmatch, head.cells)))


def _is_index(head: Row, body: list[Row]) -> bool:
    """Tell whether a first column of numbers is an index."""
    first = body[0]
    if len(first.cells) < 2:
        return False
    # `DataFrame.to_string` leaves the space above the index blank.
    indent = first.line.find(first.cells[0]) + len(first.cells[0])
    aligned = len(head.line.rstrip()) == len(first.line.rstrip())
    if aligned and head.line.startswith(" " * (indent + 1)):
        return True
    values = _integers([cell for row in body for cell in row.cells[:1]])
    ragged = any(row.length < first.length for row in body[1:3])
    if not values or len(set(values)) < len(values) or ragged:
        return False
    beside = next(itertools.filterfalse(is_word, first.cells[1:]), "0")
    if head.length == len(first.cells) - 1:  # R's header, or a title of as many words.
        if first.line.startswith('"') or (len(values) > 2 and _is_counter(values)):
            return True
    elif _INDEX_NAME.fullmatch(head.cells[0]):
        return True
    elif len(values) < 3 or not _is_counter(values, values[:1]) or _integers([beside]):
        return False
    raise first.error(
        0,
        f"starts {', '.join(map(str, values[:3]))}, which may label the rows or be data; "
        "give --labels or --no-labels",
    )


# Commas that may be decimal.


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
    names = len(title.cells) > 1 and _are_names(title.cells) and not is_prose
    if names and longer and all(map(fits, body)):
        raise longer[0].error(
            len(title.cells),
            f"is beyond the {len(title.cells)} names in row {title.number}, as if the "
            "numbers had unquoted decimal commas; quote them or save the table with "
            f"semicolons, or give --skip {title.number} if that row is a title",
        )
