"""Cut up very long lines. Split into cells, one takes many times its numbers' memory."""

import re
from collections.abc import Iterable

# This many columns at either end show the layout. Those between them must be numbers.
EDGE = 10_000


def skip_cells(line: str, delimiter: str, count: int, start: int = 0) -> int | None:
    """Return the position after that many cells and their delimiters, if there are."""
    mark = re.escape(delimiter)
    cell = rf'(?:[^"{mark}]++|"[^"]*")*+{mark}'
    if delimiter == " ":
        cell = r'[ \t]*+(?:[^" \t]++|"[^"]*")++[ \t]'
    match = re.compile(f"(?:{cell}){{{count}}}+").match(line, start)
    return match.end() if match else None


def narrow(
    lines: Iterable[tuple[int, str]], delimiter: str
) -> tuple[list[tuple[int, str]], dict[int, int]]:
    """Cut the same number of cells out of the middle of each very long line.

    Returns:
        The lines, and for the number of each one that was cut, how many cells it lost.
    """
    kept, lost, count = [], {}, 0
    for number, line in lines:
        if start := skip_cells(line, delimiter, EDGE):
            count = count or max(_count_cells(line, delimiter) - 2 * EDGE, 0)
            if count and (end := skip_cells(line, delimiter, count, start)):
                line, lost[number] = line[:start] + line[end:], count
        kept.append((number, line))
    return kept, lost


def _count_cells(line: str, delimiter: str) -> int:
    """Count them in whole tenths of `EDGE`."""
    count, end, step = 0, 0, EDGE // 10
    while end := skip_cells(line, delimiter, step, end) or 0:
        count += step
    return count
