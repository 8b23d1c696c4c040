"""Say whether a race met its targets."""

from collections.abc import Iterable, Iterator, Mapping

from benchmarks.race import Outcome, Result


def verdict(holds: bool) -> str:
    """Word the outcome of a target."""
    return "holds" if holds else "is MISSED"


def against(
    outcomes: Mapping[str, Outcome],
    ours: str,
    peer: str,
    min_speedup: float,
    max_error_ratio: float | None = None,
) -> Iterator[str]:
    """Compare two contenders of a race, and claim nothing if one is absent.

    Examples:
        >>> outcomes = {"ours": Result(1.0, 0.3, 0), "peer": Result(3.0, 0.1, 0)}
        >>> print(*against(outcomes, "ours", "peer", 2, 1.5), sep=" ")
        Speed: 3.00× that of peer. The target of 2× holds.
        Error: 3.00× that of peer. The target of at most 1.5× is MISSED.
    """
    own, other = outcomes.get(ours), outcomes.get(peer)
    if not (isinstance(own, Result) and isinstance(other, Result)):
        yield f"No target was checked, because {peer} did not run."
        return
    speedup = other.seconds / own.seconds
    yield (
        f"Speed: {speedup:.2f}× that of {peer}. "
        f"The target of {min_speedup:g}× {verdict(speedup >= min_speedup)}."
    )
    if max_error_ratio is not None:
        ratio = own.error / other.error
        yield (
            f"Error: {ratio:.2f}× that of {peer}. The target of at most "
            f"{max_error_ratio:g}× {verdict(ratio <= max_error_ratio)}."
        )


def fastest_peer(outcomes: Mapping[str, Outcome], names: Iterable[str]) -> str:
    """Return the name of the quickest of these contenders that finished."""
    times = {n: it.seconds for n in names if isinstance(it := outcomes.get(n), Result)}
    return min(times, key=times.__getitem__, default="the peers")
