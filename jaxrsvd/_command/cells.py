"""Split lines into rows of cells, and tell numbers from words."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

Lines: TypeAlias = Iterable[tuple[int, str]]  # Each with its number, counting from 1.

GROUPING = "\xa0\u2009\u202f'’"  # Like a space, these only ever separate thousands.
has_comment_mark = re.compile(r"\s*(#|%|//|!)").match
is_integer = re.compile(r"-?\d+").fullmatch
is_missing = re.compile(
    r"(?i:|[-–—.?*]+|[-+]?(nan|inf|infinity)|<?na>?|n[./][ad]\.?|nat|null|none|missing)"
    r"|Err:\d+|#(?=\D)[^a-z]*[!?/#][^a-z]*"  # A spreadsheet's errors.
).fullmatch
# A number with a unit or a typo, such as 5%, $5, 80 kg or 1_000, but not 31.12.2020.
_is_quantity = re.compile(
    r"(?!\d{1,4}\.\d\d?\.\d)([A-Z]*\$|[-+−(<>≤≥~'€£¥₹. ])*"
    r"\d([\d.,;|_\s'’]|(?<=[,;\s])-|[eE][-+]\d)*+(\D{0,3}|(?<=\s)\S+)"
).fullmatch


def _grammar(decimal: str, other: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark. `other` groups digits."""
    groups = rf"[1-9]\d{{0,2}}(?:,\d\d(?=[{other}]))*(?:[{other} {GROUPING}]\d{{3}})+"
    fraction = r"\.\d*" if decimal == "." else r",\d+"
    real = rf"(?:(?:\d+|{groups})(?:{fraction})?|[{decimal}]\d+)(?:[eEdD][-+−]?\d+)?"
    cplx = rf"[-+−]?(?:{real} ?[-+−] ?-?)?{real}[ijIJ]"
    fortran = r"[-+]?\d?\.\d+(?P<power>[-+][1-9]\d\d)"  # Fortran's 1.5-100: 1.5E-100.
    forms = rf"(?P<real>[-+−–]?{real})|{cplx}|\({cplx}\)|{fortran}|(?i:true|false)"
    return re.compile(forms, re.ASCII)


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = {
    decimal: str.maketrans(f"{decimal}−–dDiI", ".--eejj", f"{other} {GROUPING}()")
    for decimal, other in (".,", ",.")
}


def to_number(cell: str, decimal: str) -> float | complex | None:
    """Return the value of a cell such as −1.234,5, 1D3, 1+2i or TRUE, or else None."""
    if not (match := _NUMBER[decimal].fullmatch(cell)):
        return None
    if cell.isalpha():
        return float(cell.lower() == "true")
    if match["power"]:
        return float(f"{cell[:-4]}e{match['power']}")
    text = cell.translate(_TO_PYTHON[decimal])
    return float(text) if match["real"] else complex(text.replace("+-", "-"))


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_word(cell: str) -> bool:
    """Tell whether a cell is surely not meant as a number."""
    return not (is_number(cell) or is_missing(cell) or _is_quantity(cell))


class Row(NamedTuple):
    """A record of the file, which takes several lines if a quoted cell does."""

    number: int  # Of its first line.
    end: int  # The number of the line after its last.
    line: str  # The text of its first line.
    cells: list[str]  # Stripped, and without the empty ones at the end.
    length: int  # The number of cells, counting the empty ones at the end.

    def cell(self, column: int) -> str:
        """Return the cell at this index, which is empty beyond the end of the row."""
        return self.cells[column] if column < len(self.cells) else ""

    def fits(self, width: int) -> bool:
        """Tell whether the row has at least `width` cells, and any more are empty."""
        return len(self.cells) <= width <= self.length

    def error(self, column: int, cause: str) -> ValueError:
        cell = repr(self.cell(column)[:40]) if self.cell(column) else "empty"
        return ValueError(f"row {self.number}, column {column + 1} is {cell}{cause}")


def split_rows(lines: Lines, delimiter: str, more: Iterable[str] = ()) -> Iterator[Row]:
    """Yield the non-empty rows. A quoted cell in the last one may continue in `more`."""

    def tidy(line: str) -> str:
        line = line.strip(" \n\x1a\ufeff")  # DOS ends a file with Ctrl-Z.
        return (line.replace("\t", " ").strip() if delimiter == " " else line) + "\n"

    lines = iter(lines)
    for number, line in lines:
        below = itertools.chain((text for _, text in lines), more)
        record = map(
            tidy, itertools.chain([line], () if has_comment_mark(line) else below)
        )
        reader = csv.reader(record, delimiter=delimiter, skipinitialspace=True)
        try:
            cells = list(map(str.strip, next(reader)))
        except csv.Error:
            raise ValueError(f"row {number} has an open quote or a huge cell") from None
        length = len(cells)
        while cells and not cells[-1]:
            cells.pop()
        if cells or line.strip() == '""':  # A missing value in a table of one column.
            yield Row(number, number + reader.line_num, line, cells, length)
