"""Tell what a cell holds: a number, a word, or neither."""

import cmath
import re
from collections.abc import Sequence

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
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty or stands for a value that is not there."""
    is_error = _ERROR.fullmatch(cell) and not re.search("[a-z]", cell)
    return bool(is_error or _MISSING.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Tell whether a cell is surely not meant as a number."""
    return not (is_number(cell) or is_missing(cell) or _ALMOST_A_NUMBER.fullmatch(cell))


def are_names(cells: Sequence[str]) -> bool:
    """Tell whether cells name rows or columns, and cannot be data with one mistake."""
    if len(cells) == 1 and re.match(r"[-+.]?\d(?!.*[-/:].*[-/:])", cells[0]):
        return False
    return not any(map(is_number, cells)) and any(map(is_word, cells))


def are_text(cells: Sequence[str]) -> bool:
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


def to_integers(cells: Sequence[str]) -> list[int]:
    """Return the values if every cell is written as an integer, else an empty list."""
    if all(re.fullmatch(r"-?[0-9]{1,18}", cell) for cell in cells):
        return [int(cell) for cell in cells]
    return []


def describe_fault(cell: str, decimal: str) -> str:
    """Say why a cell has no finite value."""
    shown = repr(cell[:40])
    if not cell:
        return "is empty; fill it in"
    if is_missing(cell):
        return f"is {shown}; replace every missing value, NaN and infinity"
    if cmath.isinf(to_number(cell, decimal) or 0):
        return f"is {shown}, too large for float64; scale the matrix down"
    if is_number(cell):
        return f"is {shown}, but the decimal mark is {decimal!r}; use one throughout"
    return f"is {shown}, not a number; correct or remove it"
