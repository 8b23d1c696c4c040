"""The command `python -m benchmarks`."""

import argparse
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from benchmarks import cache, machine
from benchmarks.race import Rules
from benchmarks.report import bullets
from benchmarks.suites import SUITES, dense

Plan = Mapping[str, Mapping[str, Any]]  # The chosen cases, by suite and then by name.


def main(argv: Sequence[str] | None = None) -> None:
    """Run the chosen cases and print a Markdown report, each part once it is ready."""
    parser = _parser()
    args = parser.parse_args(argv)
    try:
        plan = _plan(args)
    except (OSError, ValueError) as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")
    for block in _listing(plan) if args.list else _report(plan, Rules(args.peer)):
        print(block, end="\n\n", flush=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Time jaxrsvd beside other libraries and print a Markdown report.",
        epilog="Test matrices and exact singular values are cached in "
        f"{str(cache.folder()).replace('%', '%%')}, which is safe to delete.",
    )
    peers = sorted({peer for suite in SUITES.values() for peer in suite.peers})
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        type=Path,
        help="a .npy matrix to race in place of the suites",
    )
    add("--rank", type=int, help="the rank at which to factor that matrix")
    add(
        "--suite",
        action="append",
        choices=list(SUITES),
        help="run only this (repeatable)",
    )
    add("--case", action="append", metavar="NAME", help="run only this (repeatable)")
    add("--peer", action="append", choices=peers, help="race only this (repeatable)")
    add("--list", action="store_true", help="list the cases and run nothing")
    return parser


def _plan(args: argparse.Namespace) -> Plan:
    if args.file is None:
        if args.rank is not None:
            raise ValueError("--rank goes with a file; each built-in case has its own")
        return _select(args.suite or list(SUITES), args.case)
    if args.suite or args.case:
        raise ValueError("a file runs in place of the suites; drop --suite and --case")
    if args.rank is None:
        raise ValueError("a file needs --rank, such as --rank 20")
    # The backticks keep a file named like a built-in case from being taken for it.
    return {"dense": {f"`{args.file}`": dense.case_from_file(args.file, args.rank)}}


def _select(suites: Sequence[str], names: Sequence[str] | None) -> Plan:
    known = [name for suite in suites for name in SUITES[suite].cases]
    for name in names or ():
        if name not in known:
            raise ValueError(f"--case must be one of {', '.join(known)}; got {name!r}")
    plan = {
        suite: {
            n: case for n, case in SUITES[suite].cases.items() if n in (names or known)
        }
        for suite in suites
    }
    return {suite: cases for suite, cases in plan.items() if cases}


def _listing(plan: Plan) -> Iterator[str]:
    for suite, cases in plan.items():
        yield f"## {suite} (peers: {', '.join(SUITES[suite].peers)})"
        yield bullets(f"{name}: {case}" for name, case in cases.items())


def _report(plan: Plan, rules: Rules) -> Iterator[str]:
    yield "# jaxrsvd benchmarks"
    yield bullets(machine.describe())
    yield (
        f"Contenders take turns, with a pause of {rules.pause} s before each call. "
        f"Times and errors are medians over {rules.seeds} seeds. The first call, which "
        "includes any compilation, is shown apart."
    )
    for suite, cases in plan.items():
        yield f"## {suite}"
        yield from SUITES[suite].run(cases, rules)


if __name__ == "__main__":
    main()
