"""Split lines into cells with the `csv` module."""

import csv
import itertools
import re
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from jaxrsvd._command.tables.cells import is_missing, is_number, is_word

COMMENT_MARKS = ("#", "%", "//", "!")
# This many cells of a row show what kind of row it is, however wide the table is.
GLANCE = 50
_LARGEST_FIELD = 2**31 - 1


class Row(NamedTuple):
    """A record of the file.

    Attributes:
        number: The number of its first line, counting from 1.
        height: How many lines it takes.
        line: The text of the first.
        cells: Its cells, stripped, without the empty ones at the end.
        length: How many cells it has with those.
    """

    number: int
    height: int
    line: str
    cells: list[str]
    length: int

    def is_blank(self) -> bool:
        """Tell whether it is only delimiters. A lone `""` is a missing value."""
        return not self.cells and self.length != 1

    def is_comment(self, labelled_width: int | None = None) -> bool:
        """Tell a comment from `#N/A` and, given their width, from rows labelled `#1`."""
        if not self.line.lstrip().startswith(COMMENT_MARKS):
            return False
        if len(self.cells) > 1 and re.match("[#%][,;]", self.line):
            return False  # The mark is the name of a column.
        if len(self.cells) == labelled_width and is_number(self.cells[-1]):
            return self.cells[0] in COMMENT_MARKS
        if self.length == labelled_width and is_number("".join(self.cells[1:2])):
            return False
        if self.cells[0].startswith("###") and self.cells[1:]:  # Too narrow a column.
            return not (
                is_missing(self.cells[0]) and all(map(is_number, self.cells[1:]))
            )
        first, *rest = self.cells[:GLANCE]
        is_error = is_missing(first) and re.search(r"\w", first)
        return not is_error or (bool(rest) and all(map(is_word, rest)))

    def without(self, columns: Collection[int], width: int) -> "Row":
        """Leave out those columns. A short row lacks its first cells, as in R."""
        if not columns:
            return self
        start = max(width - self.length, 0)
        cells = [it for j, it in enumerate(self.cells, start) if j not in columns]
        length = self.length - sum(start <= j for j in columns)
        line = self.line.rstrip().rstrip('"') if width - 1 in columns else self.line
        return self._replace(line=line, cells=cells, length=length)

    def ends_in_quote(self) -> bool:
        """Tell whether its last cell is quoted, though no comma in it calls for that."""
        return bool(re.search(r'"[^",]+"\s*$', self.line))

    def error(self, column: int, cause: str) -> ValueError:
        """Return the error about the cell at this index."""
        return ValueError(f"row {self.number}, column {column + 1} {cause}")


def split_rows(lines: Iterable[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    """Yield the rows of numbered lines. A space stands for any run of spaces and tabs."""

    def tidy(line: str) -> str:
        line = line.strip(" \n\x1a\ufeff")  # DOS ends a file with Ctrl-Z.
        return line.replace("\t", " ").strip() if delimiter == " " else line

    csv.field_size_limit(_LARGEST_FIELD)
    lines = iter(lines)
    for number, line in lines:
        # A quoted cell may go on over the next lines, but a comment may not.
        rest = () if line.lstrip().startswith(COMMENT_MARKS) else lines
        record = itertools.chain([tidy(line)], (" " + tidy(more) for _, more in rest))
        reader = csv.reader(record, delimiter=delimiter, skipinitialspace=True)
        fields = next(reader)
        cells = [field.strip() for field in fields]
        while cells and not cells[-1]:
            cells.pop()
        yield Row(
            number, reader.line_num, line, cells, len(fields) if line.strip() else 0
        )
