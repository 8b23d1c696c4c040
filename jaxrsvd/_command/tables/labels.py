"""Find the columns of a table that label its rows, or hold other text."""

import itertools
import math
import re
from collections.abc import Sequence

from jaxrsvd._command.tables.cells import are_names, are_text, is_word, to_integers
from jaxrsvd._command.tables.rows import Row

_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?")
_INDEX_NAME = re.compile(r"(.*[_ .])?(id|index)|idx|row|level_\d|#", re.IGNORECASE)
_CHOOSE = "which may label the rows or be data; give --labels or --no-labels"


def count_labels(head: Row | None, body: list[Row], flag: bool | None) -> int:
    """Return the number of label columns, or raise if nothing tells."""
    if flag is False:
        return 0
    count = max(count_corner(head), _count_index_names(head)) if head else 0
    count = max(count, flag or 0)
    count = count_named(body, count)
    if count or head is None:
        return count or int(_is_quoted_index(body))
    return int(_is_index(head, body))


def count_corner(head: Row) -> int:
    """Count the cells with no name at the start of a header."""
    return len(list(itertools.takewhile(_UNNAMED.fullmatch, head.cells)))


def _count_index_names(head: Row) -> int:
    """Count the words before the numbers 0, 1, ... that pandas gives its columns."""
    count = len(list(itertools.takewhile(is_word, head.cells)))
    numbers = to_integers(head.cells[count:])
    return count if numbers[:1] == [0] and _is_run(numbers) else 0


def count_named(rows: Sequence[Row], count: int) -> int:
    """Add to `count` the columns of names that follow that many."""
    while are_names([row.cells[count] for row in rows if len(row.cells) > count]):
        count += 1
    return count


def find_text(rows: Sequence[Row], labels: int, width: int) -> tuple[int, ...]:
    """Return the columns of text that lie after the labels and the first column."""
    return tuple(
        j
        for j in range(max(labels, 1), width)
        if not _is_float(rows[-1].cells[j : j + 1])  # The quick way past most columns.
        and are_text([cell for row in rows for cell in row.cells[j : j + 1] or [""]])
    )


def _is_float(cells: list[str]) -> bool:
    try:
        return math.isfinite(float(cells[0]))
    except (ValueError, IndexError):
        return False


def is_counter(values: list[int]) -> bool:
    """Tell whether values count up from 0 or 1."""
    return values[:1] in ([0], [1]) and _is_run(values)


def _is_run(values: list[int]) -> bool:
    return all(after == before + 1 for before, after in itertools.pairwise(values))


def _is_quoted_index(body: list[Row]) -> bool:
    """Tell whether integers are quoted in the first column alone, as R's row names are."""
    return all(re.fullmatch(r'"\d+"[^"]*\d[^"]*', row.line) for row in body)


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
    values = to_integers([cell for row in body for cell in row.cells[:1]])
    ragged = any(row.length < first.length for row in body[1:3])
    if not values or len(set(values)) < len(values) or ragged:
        return False
    if head.length == len(first.cells) - 1:  # R's header, or a title of as many words.
        if first.line.startswith('"') or (len(values) > 2 and is_counter(values)):
            return True
    elif _INDEX_NAME.fullmatch(head.cells[0]):
        return True
    elif len(values) < 3 or not _is_run(values) or not _has_decimals(first):
        return False
    raise first.error(0, f"starts {', '.join(map(str, values[:3]))}, {_CHOOSE}")


def _has_decimals(row: Row) -> bool:
    """Tell whether the next cell after the first, apart from text, is no integer."""
    cell = next(itertools.filterfalse(is_word, row.cells[1:]), "0")
    return not to_integers([cell])
