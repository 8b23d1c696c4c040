"""What `compress` did, as data and as a table."""

import dataclasses
from typing import Literal, NamedTuple

Status = Literal[
    "compressed",
    "not chosen",
    "would not shrink",
    "kept whole",
    "missed tolerance",
    "not finite",
]


class WeightReport(NamedTuple):
    """What became of one weight.

    Attributes:
        path: Its place in the tree, as `where` sees it.
        shape: Its shape, with any leading axes.
        status: "compressed", or why it was left alone: "not chosen", "would not shrink",
            "kept whole", "missed tolerance" or "not finite".
        size_before: The numbers that it held.
        size_after: The numbers that stand for it now.
        rank: The rank of its factors, even if they missed the tolerance and were dropped.
            None if it was never factored.
        error: The Frobenius error of those factors as stored, over the weight's norm:
            measured, not estimated. With a calibration, the same for the layer's
            outputs, ridge included; with a moment of outputs, the part due to rounding
            to a narrow type is an estimate. For a stack, the largest of its matrices.
    """

    path: str
    shape: tuple[int, ...]
    status: Status
    size_before: int
    size_after: int
    rank: int | None = None
    error: float | None = None


@dataclasses.dataclass(frozen=True, repr=False)
class CompressionReport:
    """The outcome of `compress`. It prints as a table.

    Attributes:
        weights: An entry for each floating array of two or more axes, in the tree's order.
        size_before: The floating-point numbers in the whole tree, biases included.
        size_after: The same for the new tree.
    """

    weights: tuple[WeightReport, ...]
    size_before: int
    size_after: int

    def __repr__(self) -> str:
        rows = [
            ("path", "shape", "rank", "before", "after", "error", "status"),
            *map(_cells, self.weights),
            ("total", "", "", f"{self.size_before:,}", f"{self.size_after:,}", "", ""),
        ]
        first, *widths, _ = (max(map(len, cells)) for cells in zip(*rows, strict=True))
        return "\n".join(
            "  ".join(
                [path.ljust(first), *map(str.rjust, figures, widths), status]
            ).rstrip()
            for path, *figures, status in rows
        )


def _cells(weight: WeightReport) -> tuple[str, ...]:
    return (
        weight.path or "(root)",
        "×".join(map(str, weight.shape)),
        "-" if weight.rank is None else str(weight.rank),
        f"{weight.size_before:,}",
        f"{weight.size_after:,}",
        "-" if weight.error is None else f"{weight.error:.3g}",
        weight.status,
    )
