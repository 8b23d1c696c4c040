"""Find where a table's numbers start, and which rows above them are its header."""

import itertools
from collections.abc import Sequence

from jaxrsvd._command.tables.cells import (
    are_names,
    is_missing,
    is_number,
    is_word,
    to_integers,
)
from jaxrsvd._command.tables.labels import (
    count_corner,
    count_named,
    find_text,
    is_counter,
)
from jaxrsvd._command.tables.rows import GLANCE, Row
from jaxrsvd._command.tables.wide import EDGE

_YEARS = range(1800, 2101)


def split_top(
    rows: list[Row], width: int, header: bool | None
) -> tuple[list[Row], list[Row]]:
    """Return the header rows and the body, leaving out the titles above them.

    A row that may be damaged data goes to the body, which reports the damage.
    """
    full = [row for row in rows if len(row.cells) == width]
    labels = min(count_named(full[1:][-GLANCE:] or full, 0), width - 1)
    text = find_text(full[1:][-GLANCE:] or full, labels, width)
    bare = [row.without(text, width) if row.length >= width else row for row in rows]
    first = next(
        (i for i, row in enumerate(bare) if _is_data(row, width - len(text), labels)),
        len(rows) - 1,
    )
    while labels and first and _is_damaged(bare[first - 1], bare[first], labels):
        first -= 1
    heads = _named_header(rows[:first], width, labels)
    body = rows[rows.index(heads[-1]) + 1 if heads else first :]
    if heads and len(body) > 1 and _is_index_name([*heads, body[0]], labels):
        body = body[1:]
    if header is False:
        return [], [row for row in heads if row.length >= width] + body
    # Repeated names are the upper level of a header, whose lower may be numbers.
    upper = heads and len(set(heads[-1].cells)) < width and not any(body[0].cells[:1])
    if (not heads or upper) and (
        header or _numbers_the_columns(body, width, labels, text)
    ):
        heads, body = [*heads, body[0]], body[1:]
        if len(body) > 1 and _is_index_name([*heads, body[0]], labels):
            body = body[1:]
    return heads, body


def _is_data(row: Row, width: int, labels: int) -> bool:
    cells = row.cells[: labels + GLANCE]
    if not any(map(is_word, cells)):
        return True
    words, numbers = (sum(map(test, cells[labels:])) for test in (is_word, is_number))
    return len(row.cells) == width and numbers > 0 and words <= numbers


def _is_damaged(row: Row, below: Row, labels: int) -> bool:
    """Tell whether a row may be a label whose values are missing or wrong."""
    apart = row.number + row.height < below.number
    heads = not any(below.cells[:1]) or _are_years(to_integers(below.cells[labels:]))
    if len(row.cells) == 1 and (apart or heads):
        return False  # It is a title, padded with delimiters.
    return row.length > labels and not any(map(is_word, row.cells[labels:]))


def _named_header(above: Sequence[Row], width: int, labels: int) -> list[Row]:
    """Return the last run of rows that have about one name for each column."""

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
    return heads[:1] if heads and are_names(heads[0].cells[-1:]) else heads[:0]


def _is_index_name(rows: Sequence[Row], labels: int) -> bool:
    """Tell whether the last row is the line on which pandas names the index."""
    *above, row = rows
    if not (are_names(row.cells) and len(row.cells) <= max(labels, 1)):
        return False
    if row.length == len(row.cells):
        return above[-1].line.startswith(" ")
    return len(above) > 1 and all(len(it.cells) == row.length for it in above[-2:])


def _numbers_the_columns(
    rows: Sequence[Row], width: int, labels: int, text: tuple[int, ...]
) -> bool:
    """Do `_is_numeric_header` for a table that may have columns of text."""
    if text and _counts(to_integers(rows[0].cells)):
        return True
    bare = [row.without(text, width) for row in rows]
    return _is_numeric_header(bare, width - len(text), labels)


def _is_numeric_header(rows: Sequence[Row], width: int, labels: int) -> bool:
    """Tell whether the first row numbers the columns, or raise if nothing tells."""
    first, *body = rows
    if not body or not width - max(labels, 1) <= len(first.cells) <= width:
        return False
    if first.ends_in_quote() and not any('"' in row.line.rstrip()[-1:] for row in body):
        return True  # R quotes names, and no numbers.
    short, corner = width - first.length, count_corner(first)
    index = to_integers([cell for row in body for cell in row.cells[:1]])
    if corner and (labels or (len(index) > 2 and index == list(range(len(index))))):
        return not any(map(is_missing, first.cells[corner:]))
    named = len(list(itertools.takewhile(is_word, first.cells)))
    values = to_integers(first.cells[max(corner, named) :])
    if not values or (short <= 0 and len(first.cells) < width):
        return False
    start = width - len(values)
    below = [cell for row in body for cell in row.cells[start : start + GLANCE]]
    differs = not any(to_integers([cell]) for cell in below)
    steps = {after - before for before, after in itertools.pairwise(values)}

    if _counts(values):
        indexed = short > 0 or corner > 0
        sure = differs or (indexed and (labels > 0 or is_counter(sorted(index))))
        if corner:
            sure = sure or len(values) > 1
        elif named:  # The word is a typo unless there is an index below it.
            sure = sure and bool(labels or index)
    elif _are_years(values) and not _are_years(to_integers(body[0].cells[start:])):
        sure = len(steps) == 1 and abs(min(steps)) <= 10
    elif differs and len(values) > 2 and len(body) > 2 and min(steps) > 0:
        sure = short > 0 and first.line.startswith(" ")
    else:
        return False
    if sure:
        return True
    raise first.error(
        len(first.cells) - len(values),
        f"starts {', '.join(map(str, values[:3]))}, which may name the columns or be "
        "data; give --header or --no-header",
    )


def _counts(values: list[int]) -> bool:
    """Tell whether values are 0, 1, ..., as far as a long line is sure to be whole."""
    start = values[: EDGE // 2]
    return bool(values) and start == list(range(len(start)))


def _are_years(values: list[int]) -> bool:
    ordered = sorted(set(values))
    return (
        len(values) > 1
        and values in (ordered, ordered[::-1])
        and all(value in _YEARS for value in values)
    )
