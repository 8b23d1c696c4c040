"""The one reading of a row: its cells, their values, and whether it is a comment."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

Lines: TypeAlias = Iterable[tuple[int, str]]  # Each with its number, counting from 1.

COMMENT_MARKS = ("#", "%", "//", "!")
# This many cells of a row show what kind of row it is, however wide the table is.
GLANCE = 50
# This many columns at either end may hold text. Those between them must be numbers.
EDGE = 10_000
_LARGEST_FIELD = 2**31 - 1

_BOOLEANS = {"true": 1.0, "false": 0.0}
_SPACES = " \xa0\u2009\u202f'’"  # These separate thousands with either decimal mark.
_TO_PYTHON = {
    decimal: str.maketrans(f"{decimal}−–dDiI", ".--eejj", f"{other}{_SPACES}()")
    for decimal, other in (".,", ",.")
}
# Fortran drops the E from an exponent of three digits.
_LONG_EXPONENT = re.compile(r"([-+]?[0-9]?\.[0-9]+)([-+][1-9][0-9][0-9])")
_MISSING = re.compile(
    r"|[-–—.?*]+|[-+]?(nan|inf|infinity)|<?na>?|n/a|n\.a\.|nat|null|none|missing"
    r"|#(n/a|nv|name\?|[a-z/0]+!)|###+|err:\d{3}",
    re.IGNORECASE,
)
# A spreadsheet's errors, in capitals of any language: #NOM?, #ДЕЛ/0!, #¡REF!, #N/D.
_ERROR = re.compile(
    r"#([^\s\d#!?][^\s!?]*[!?]|\w[/.]\w\.?|\w+_DISPO\w+|YOK|HI.NYZIK|NEDOSTUPN.)"
)
# A number with a unit or a typo, such as 5%, $5, 1_000 or O.5, but not 31.12.2020.
_ALMOST_A_NUMBER = re.compile(
    r"(?!\d\d?\.\d\d?\.\d\d)([-+−(<>~'$€£ ]*|[lOo][.,])[.,]?\d[\d.,_ ]*\D{0,2}"
)


def _grammar(decimal: str, other: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:,\d\d(?={other}))*(?:[{other}{_SPACES}]\d{{3}})+|\d+"
    real = rf"(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+−]?\d+)?"
    both = rf"[-+−]?(?:{real} ?[-+−] ?-?)?{real}[ijIJ]"
    return re.compile(rf"(?P<real>[-+−–]?{real})|{both}|\({both}\)", re.ASCII)


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", r"\.")}


def to_number(cell: str, decimal: str) -> float | complex | None:
    """Return the value of a cell that is written with this decimal mark, or None.

    Examples:
        >>> [to_number(cell, ",") for cell in ("−1.234,5", "1D3", "1+2i", "1.5")]
        [-1234.5, 1000.0, (1+2j), None]
    """
    if not (match := _NUMBER[decimal].fullmatch(cell)):
        if fortran := _LONG_EXPONENT.fullmatch(cell):
            return float("e".join(fortran.groups()))
        return _BOOLEANS.get(cell.lower())
    text = cell.translate(_TO_PYTHON[decimal])
    return float(text) if match["real"] else complex(text.replace("+-", "-"))


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return bool(_NUMBER["."].fullmatch(cell)) or to_number(cell, ",") is not None


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty or stands for a value that is not there."""
    is_error = _ERROR.fullmatch(cell) and not re.search("[a-z]", cell)
    return bool(is_error or _MISSING.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Tell whether a cell is surely not meant as a number."""
    return not (is_number(cell) or is_missing(cell) or _ALMOST_A_NUMBER.fullmatch(cell))


class Columns(NamedTuple):
    """What the cells of a row stand for.

    Attributes:
        delimiter: The character between cells. A space stands for any whitespace.
        width: How many columns there are.
        labels: How many of them come before the numbers.
        text: The later ones that hold text, which are left out too.
    """

    delimiter: str
    width: int
    labels: int
    text: tuple[int, ...] = ()

    def numeric(self) -> Iterator[int]:
        """Yield the columns of the matrix."""
        return (j for j in range(self.labels, self.width) if j not in self.text)


class Row(NamedTuple):
    """A record of the file.

    Attributes:
        number: The number of its first line.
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

    def cell(self, column: int) -> str:
        """Return the cell at this index, which is empty beyond the end of the row."""
        return self.cells[column] if column < len(self.cells) else ""

    def fits(self, columns: Columns) -> bool:
        """Tell whether it has a cell for each column, and any others are empty."""
        return len(self.cells) <= columns.width <= self.length

    def glance(self, columns: Columns) -> list[str]:
        """Return its first cells that are neither labels nor in a column of text."""
        _, width, labels, text = columns
        cells = enumerate(self.cells[labels : labels + GLANCE], labels)
        return [cell for j, cell in cells if min(j, width - 1) not in text]

    def is_skipped(self, columns: Columns | None = None) -> bool:
        """Tell whether it is blank or a comment. A lone `""` is a missing value.

        A comment mark may also start a name, a label or a spreadsheet's error. The
        cells after it tell, if they fit the columns.
        """
        if not self.cells or not self.line.lstrip().startswith(COMMENT_MARKS):
            return not self.cells and self.length != 1
        first, *rest = self.cells[:GLANCE]
        if rest and re.match("[#%][,;]", self.line):
            return False  # The mark is the name of a column.
        if columns and rest and self.fits(columns):
            values = self.glance(columns)
            is_prose = first in COMMENT_MARKS and any(map(is_word, values))
            if columns.labels and not is_prose and any(map(is_number, values)):
                return False  # It starts a label.
            capitals = columns.delimiter != " " and re.match(r"#[^\W\da-z]{2}", first)
            if capitals and not columns.labels and all(map(is_number, values[1:])):
                return False  # It starts an error that `is_missing` may not know.
        if re.fullmatch("###+", first):  # A rule, or a column too narrow to show.
            return not (rest and all(map(is_number, rest)))
        is_error = is_missing(first) and re.search(r"\w", first)
        return not is_error or (bool(rest) and all(map(is_word, rest)))

    def error(self, column: int, cause: str) -> ValueError:
        """Return the error about the cell at this index."""
        return ValueError(f"row {self.number}, column {column + 1} {cause}")


def split_rows(lines: Lines, delimiter: str) -> Iterator[Row]:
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


def skip_cells(line: str, delimiter: str, count: int, start: int = 0) -> int | None:
    """Return the position after that many cells and their delimiters, if there are.

    Split into cells, a very long line takes many times the memory of its numbers.
    """
    mark = re.escape(delimiter)
    cell = rf'(?:[^"{mark}]++|"[^"]*")*+{mark}'
    if delimiter == " ":
        cell = r'[ \t]*+(?:[^" \t]++|"[^"]*")++[ \t]'
    match = re.compile(f"(?:{cell}){{{count}}}+").match(line, start)
    return match.end() if match else None
