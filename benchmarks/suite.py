"""The types in which a suite describes itself to `python -m benchmarks`."""

import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

from benchmarks.matrices import Matrix
from benchmarks.race import Rules


@dataclasses.dataclass(frozen=True)
class Case:
    """A matrix, loaded on demand, and the rank to factor it at."""

    about: str
    rank: int
    load: Callable[[], Matrix]

    def __str__(self) -> str:
        return f"{self.about}, rank {self.rank}"


class Suite(NamedTuple):
    """A family of races.

    Attributes:
        cases: The cases by name. `str(case)` describes one without loading its data.
        peers: The `peer` names of its contenders.
        run: Runs the cases that it is given, yielding blocks of Markdown as they are
            ready.
    """

    cases: Mapping[str, Any]
    peers: Collection[str]
    run: Callable[[Mapping[str, Any], Rules], Iterator[str]]
