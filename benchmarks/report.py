"""Format measurements as Markdown."""

from collections.abc import Iterable, Mapping, Sequence

from benchmarks.race import Absent, Outcome, Result


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Lay out a Markdown table that also lines up in a terminal.

    The first column is set to the left, and the others, the figures, to the right.

    Examples:
        >>> print(table(["Case", "Time"], [["square", "9 ms"]]))
        | Case   | Time |
        | :----- | ---: |
        | square | 9 ms |
    """
    cells = [[cell.replace("|", r"\|") for cell in row] for row in (header, *rows)]
    left, *right = (max(3, *map(len, column)) for column in zip(*cells, strict=True))
    cells.insert(1, [":".ljust(left, "-"), *(":".rjust(width, "-") for width in right)])
    padded = ([row[0].ljust(left), *map(str.rjust, row[1:], right)] for row in cells)
    return "\n".join(f"| {' | '.join(row)} |" for row in padded)


def duration(seconds: float) -> str:
    """Write a time with its unit.

    Examples:
        >>> duration(0.01234), duration(12.345678)
        ('12.3 ms', '12.35 s')
    """
    return f"{seconds * 1e3:.1f} ms" if seconds < 1 else f"{seconds:.2f} s"


def standings(outcomes: Mapping[str, Outcome]) -> str:
    """Tabulate a race, with times relative to the first finisher, and list absences."""
    results = {
        name: outcome
        for name, outcome in outcomes.items()
        if isinstance(outcome, Result)
    }
    first = next(iter(results.values()), None)
    rows = [
        [
            name,
            duration(result.seconds),
            f"{result.seconds / (first or result).seconds:.2f}×",
            f"{result.error:.1e}",
            duration(result.first_call),
        ]
        for name, result in results.items()
    ]
    header = ["Contender", "Time", "Relative time", "Error", "First call"]
    absences = bullets(
        f"{name} {outcome.reason}"
        for name, outcome in outcomes.items()
        if isinstance(outcome, Absent)
    )
    return f"{table(header, rows)}\n\n{absences}".rstrip()


def bullets(lines: Iterable[str]) -> str:
    """Lay out a Markdown list."""
    return "\n".join(f"- {line}" for line in lines)
