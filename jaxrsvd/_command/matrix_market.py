"""Read Matrix Market text strictly.

`scipy.io.mmread` is not used: it reads `1,5` as 1 and `1.5D+03` as 1.5, drops extra
numbers on a line, and fills a truncated symmetric array with zeros.
"""

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import IO, NamedTuple

import numpy as np
import scipy.sparse

from jaxrsvd._command.memory import check_size

_NUMBERS_IN_A_VALUE = {
    "real": 1,
    "double": 1,
    "integer": 1,
    "unsigned-integer": 1,
    "complex": 2,
    "pattern": 0,
}
# For each symmetry, A[j, i] as a function of A[i, j].
_MIRRORS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conjugate,
}
# A Hermitian matrix computed in single precision has this much noise on its diagonal.
_DIAGONAL_RTOL = 1e-6


class _Header(NamedTuple):
    sparse: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int


class _Lines:
    """The lines that hold data. The latest is remembered, for error messages."""

    def __init__(self, text: Iterable[str]) -> None:
        self._numbered = enumerate(text, start=1)
        self.number, self.latest = 0, ""

    def banner(self) -> str:
        return next((line for _, line in self._numbered if line.strip()), "")

    def __iter__(self) -> Iterator[str]:
        for number, line in self._numbered:
            if (data := line.strip()) and data[0] != "%":
                self.number, self.latest = number, line
                yield data.replace("D", "e").replace("d", "e")  # Fortran's exponent.

    def error(self, expected: str) -> ValueError:
        found = self.latest.strip()[:60]
        return ValueError(f"line {self.number} is {found!r}; expected {expected}")


def read_matrix_market(text: IO[str]) -> np.ndarray | scipy.sparse.coo_array:
    """Parse the lines of a Matrix Market file into float64 or complex128."""
    lines = _Lines(text)
    header = _read_header(lines)
    table = _read_table(lines, header)
    _check_range(table, text)
    values = _values(table, header)
    if header.sparse:
        A = _sparse_matrix(table[:, :2], values, header)
    else:
        A = _dense_matrix(values, header)
    if header.symmetry != "general":
        _check_diagonal(A.diagonal(), values, header.symmetry)
    if header.entries and not lines.latest[-1].isspace():
        # The file may be truncated, but hand-typed files often lack a last newline too.
        print(
            f"jaxrsvd: warning: the last line, {lines.latest.strip()!r}, has no line "
            "end; check that the file was not cut short",
            file=sys.stderr,
        )
    return A


def _read_header(lines: _Lines) -> _Header:
    banner = lines.banner().strip()
    match banner.lower().lstrip("%").split():
        case [
            "matrixmarket",
            "matrix",
            "coordinate" | "array" as form,
            field,
            symmetry,
        ] if (
            field in _NUMBERS_IN_A_VALUE
            and symmetry in ("general", *_MIRRORS)
            and (form, field) != ("array", "pattern")
        ):
            sparse = form == "coordinate"
        case _:
            raise ValueError(
                f"the first line is {banner[:80]!r}; expected '%%MatrixMarket matrix', "
                "then coordinate or array, then real, integer, complex or (coordinate "
                "only) pattern, then general, symmetric, skew-symmetric or hermitian"
            )

    sizes = next(iter(lines), "").split()
    if not sizes:
        raise ValueError("ends before the line of sizes; copy or save it again")
    if len(sizes) != 2 + sparse or not all(
        s.isdecimal() and len(s) < 40 for s in sizes
    ):
        names = "rows, columns and entries" if sparse else "rows and columns"
        raise lines.error(f"the numbers of {names}, separated by spaces")
    m, n = int(sizes[0]), int(sizes[1])
    if symmetry != "general" and m != n:
        raise lines.error(f"a square size, as the first line says {symmetry}")

    itemsize = 16 if field == "complex" else 8
    if sparse:
        entries = int(sizes[2])
        check_size((m, n), entries * (itemsize + 16), itemsize)
    else:
        below = n * (n - 1) // 2
        entries = {"general": m * n, "skew-symmetric": below}.get(symmetry, below + n)
        check_size((m, n), m * n * itemsize, itemsize)
    return _Header(sparse, field, symmetry, (m, n), entries)


def _read_table(lines: _Lines, header: _Header) -> np.ndarray:
    """Return the numbers of the body, one entry a row."""
    names = ["ROW", "COLUMN"] if header.sparse else []
    names += [[], ["VALUE"], ["REAL", "IMAGINARY"]][_NUMBERS_IN_A_VALUE[header.field]]
    body = itertools.islice(lines, header.entries)
    padded = itertools.chain(["0 " * len(names)], body)  # A dummy row sets the width.
    try:
        table = np.loadtxt(padded, comments=None, ndmin=2)[1:]
    except ValueError:
        raise lines.error(
            f"'{' '.join(names)}', in numbers such as 12 or -1.5e3, with no commas"
        ) from None
    if len(table) < header.entries:
        raise ValueError(
            f"ends after {len(table)} of its {header.entries} entries; "
            "copy or save it again, or correct the line of sizes"
        )
    if any(lines):
        raise lines.error(
            f"the end of the file after {header.entries} entries; "
            "correct the line of sizes"
        )
    return table


def _check_range(table: np.ndarray, text: IO[str]) -> None:
    """Refuse a finite number that was read as an infinity."""
    if (infinite := np.isinf(table)).any():
        entry, position = divmod(int(infinite.argmax()), table.shape[1])
        text.seek(0)
        lines = _Lines(text)
        next(itertools.islice(lines, entry + 1, None))  # The line of sizes comes first.
        if "inf" not in (number := lines.latest.split()[position]).lower():
            raise ValueError(
                f"line {lines.number} has {number[:40]!r}, too large for float64; "
                "scale the matrix down"
            )


def _values(table: np.ndarray, header: _Header) -> np.ndarray:
    if header.field == "pattern":
        return np.ones(len(table))
    if header.field == "complex":
        return np.ascontiguousarray(table[:, -2:]).view(np.complex128)[:, 0]
    values = table[:, -1]
    if header.field.endswith("integer") and (wrong := np.trunc(values) != values).any():
        raise ValueError(
            f"entry {wrong.argmax() + 1} is {values[wrong.argmax()]}, but the first "
            f"line says {header.field}; correct the value, or change that word to real"
        )
    return values


def _dense_matrix(values: np.ndarray, header: _Header) -> np.ndarray:
    if header.symmetry == "general":
        return values.reshape(header.shape, order="F")
    A = np.zeros(header.shape, values.dtype)
    columns, rows = np.triu_indices(len(A), int(header.symmetry == "skew-symmetric"))
    A[columns, rows] = _MIRRORS[header.symmetry](values)
    A[rows, columns] = values
    return A


def _sparse_matrix(
    positions: np.ndarray, values: np.ndarray, header: _Header
) -> scipy.sparse.coo_array:
    wrong = (np.clip(np.trunc(positions), 1, header.shape) != positions).any(axis=1)
    if wrong.any():
        row, column = positions[wrong.argmax()]
        raise ValueError(
            f"entry {wrong.argmax() + 1} is at row {row:.15g}, column {column:.15g}; "
            f"rows count from 1 to {header.shape[0]} and columns from 1 to "
            f"{header.shape[1]}, in whole numbers"
        )
    rows, columns = positions.T.astype(np.int64) - 1
    if header.symmetry != "general":
        _check_one_triangle(rows, columns, header)
        off = rows != columns
        values = np.append(values, _MIRRORS[header.symmetry](values[off]))
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
    return scipy.sparse.coo_array((values, (rows, columns)), shape=header.shape)


def _check_one_triangle(rows: np.ndarray, columns: np.ndarray, header: _Header) -> None:
    """Refuse an entry that comes with its mirror image: it would count twice."""
    n = header.shape[0]
    lower, upper = rows > columns, rows < columns
    twice = np.isin(columns[upper] * n + rows[upper], rows[lower] * n + columns[lower])
    if twice.any():
        i, j = rows[upper][twice][0] + 1, columns[upper][twice][0] + 1
        raise ValueError(
            f"lists both ({i}, {j}) and ({j}, {i}), but a {header.symmetry} file holds "
            "one triangle; remove the other, or change that word to general"
        )


def _check_diagonal(diagonal: np.ndarray, values: np.ndarray, symmetry: str) -> None:
    tolerance = _DIAGONAL_RTOL * np.abs(values).max(initial=0)
    wrong = np.abs(diagonal - _MIRRORS[symmetry](diagonal)) > tolerance
    if wrong.any():
        raise ValueError(
            f"has {diagonal[wrong.argmax()]} on the diagonal in row "
            f"{wrong.argmax() + 1}, which a {symmetry} matrix cannot; "
            "correct the value or the first line"
        )
