"""Time several implementations of one job under the same conditions."""

import dataclasses
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

Call = Callable[[int], Any]


@dataclasses.dataclass(frozen=True)
class Contender:
    """One way to do the job.

    Attributes:
        name: The label of its row.
        prepare: Imports the library, converts the input and returns the function of a
            seed that is timed. It runs once, off the clock.
        error: Measures the error of what that function returns, off the clock.
        peer: The name that `--peer` selects it by, or None for our own code.
    """

    name: str
    prepare: Callable[[], Call]
    error: Callable[[Any], float]
    peer: str | None = None


@dataclasses.dataclass(frozen=True)
class Rules:
    """How a race is run.

    Attributes:
        peers: The peers that take part, or None for all.
        seeds: The number of timed calls of each contender, each with a new seed.
        pause: Seconds of rest before each call. Idle BLAS and OpenMP threads spin for
            up to 0.2 s, which would slow whichever library runs next.
    """

    peers: Collection[str] | None = None
    seeds: int = 5
    pause: float = 0.3

    def admit(self, contender: Contender) -> bool:
        """Tell whether `contender` takes part. Our own code always does."""
        return self.peers is None or contender.peer in (None, *self.peers)


@dataclasses.dataclass(frozen=True)
class Result:
    """The measurements of a contender that finished.

    Attributes:
        seconds: The median time of a call after the first.
        error: The median error of those calls; NaN if any of them was NaN.
        first_call: The time of the first call, with any compilation.
    """

    seconds: float
    error: float
    first_call: float


@dataclasses.dataclass(frozen=True)
class Absent:
    """Why a peer has no measurements."""

    reason: str


Outcome = Result | Absent


def race(contenders: Sequence[Contender], rules: Rules) -> dict[str, Outcome]:
    """Run the contenders in turn, round after round, and take medians.

    Taking turns spreads any drift in the machine's speed over all of them. A peer that
    is missing or raises drops out; an exception in our own code propagates.

    Args:
        contenders: The implementations, with distinct names.
        rules: Who takes part, how many rounds there are, and the pause between calls.

    Returns:
        The outcome of each admitted contender by name, in the order given.

    Examples:
        >>> square = Contender("square", lambda: lambda seed: seed**2, error=float)
        >>> race([square], Rules(pause=0))["square"].error  # Of 1, 4, 9, 16, 25.
        9.0
    """
    lanes = [_Lane(contender) for contender in contenders if rules.admit(contender)]
    names = [lane.contender.name for lane in lanes]
    if len(set(names)) < len(names):
        raise ValueError(f"contenders must have distinct names, got {names}")
    jax.clear_caches()  # An earlier race on the same shapes would hide the compilation.
    for seed in range(1 + rules.seeds):
        for lane in lanes:
            if lane.absent is None:
                with lane.dropping_out_on_error():
                    lane.run(seed, rules.pause)
    return {lane.contender.name: lane.outcome() for lane in lanes}


@dataclasses.dataclass
class _Lane:
    """The record of one contender during a race. The first entry is the first call."""

    contender: Contender
    call: Call | None = None
    absent: Absent | None = None
    times: list[float] = dataclasses.field(default_factory=list)
    errors: list[float] = dataclasses.field(default_factory=list)

    def run(self, seed: int, pause: float) -> None:
        if self.call is None:
            self.call = self.contender.prepare()
        time.sleep(pause)
        start = time.perf_counter()
        output = jax.block_until_ready(self.call(seed))
        self.times.append(time.perf_counter() - start)
        self.errors.append(self.contender.error(output))

    @contextmanager
    def dropping_out_on_error(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self.contender.peer is None:
                raise
            verb = "skipped" if isinstance(error, ModuleNotFoundError) else "failed"
            self.absent = Absent(f"{verb}: {explain(error)}")

    def outcome(self) -> Outcome:
        return self.absent or Result(
            seconds=float(np.median(self.times[1:])),
            error=float(np.median(self.errors[1:])),
            first_call=self.times[0],
        )


def explain(error: Exception) -> str:
    """Describe an exception in one line.

    Examples:
        >>> explain(ModuleNotFoundError(name="sklearn.utils"))
        'sklearn is not installed'
    """
    if isinstance(error, ModuleNotFoundError) and error.name:
        return f"{error.name.partition('.')[0]} is not installed"
    return f"{type(error).__name__}: {' '.join(str(error).split())}"
