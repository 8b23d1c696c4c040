"""Count what a compiled XLA program does, from its text.

The counts are for the shortest path: the cheapest side of each branch, and one turn of each
loop whose length is not known.
"""

import math
import re
from typing import NamedTuple

# These only name or rearrange buffers.
FREE = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "copy-done")
HEADING = re.compile(r"(ENTRY )?%?([\w.-]+) \(.*\{$")
INSTRUCTION = re.compile(r"\s+(?:ROOT )?\S+ = (.+?) ([a-z][\w-]*)\((.*)")
ARRAY = re.compile(r"[a-z]+(\d*)\[([\d,]*)\]")


class Work(NamedTuple):
    """The work of a program.

    Attributes:
        waits: The conditions that the host reads from the device before it can go on.
        kernels: The kernels and library calls that it launches.
        written: The bytes of their results, apart from updates in place.
    """

    waits: int = 0
    kernels: int = 0
    written: int = 0

    def plus(self, other: "Work", times: int = 1) -> "Work":
        """Return this work plus `other` repeated that many `times`."""
        return Work(*(a + times * b for a, b in zip(self, other, strict=True)))


def shortest_path(text: str) -> Work:
    """Count the work of a program, given `compiled.as_text()`."""
    computations: dict[str, Work] = {}  # Each is printed before those that call it.
    name = entry = ""
    for line in text.splitlines():
        if heading := HEADING.match(line):
            name, computations[heading[2]] = heading[2], Work()
            entry = name if heading[1] else entry
        elif name and (instruction := INSTRUCTION.match(line)):
            work = _work_of(instruction, computations)
            computations[name] = computations[name].plus(work)
    return computations[entry]


def _work_of(instruction: re.Match, computations: dict[str, Work]) -> Work:
    result, operation, rest = instruction.groups()
    names = re.findall(r"%([\w.-]+)", rest.partition(")")[2])
    called = [computations[name] for name in names if name in computations]
    if operation in FREE:
        return Work()
    if operation == "call":
        return called[0]
    if operation == "conditional":
        return min(called).plus(Work(waits=1))
    if operation == "while":
        _, body = called
        turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
        return Work().plus(body, int(turns[1])) if turns else body.plus(Work(waits=2))
    is_in_place = re.search("dynamic.update.slice", instruction.string)
    return Work(kernels=1, written=0 if is_in_place else _bytes(result))


def _bytes(result: str) -> int:
    """Return the size of a result. In a tuple, the first array is followed by scratch."""
    bits, shape = ARRAY.findall(result)[0]
    return math.prod(map(int, re.findall(r"\d+", shape))) * int(bits or 8) // 8
