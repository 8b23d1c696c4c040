"""What a suite gives the command."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

from benchmarks.race import Rules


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
