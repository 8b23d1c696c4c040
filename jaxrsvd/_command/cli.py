"""Parse the arguments, run the job, and turn every failure into one line."""

import argparse
import os
import re
import sys
import time
from collections.abc import Iterator, Sequence
from typing import NoReturn

import jax
import numpy as np

import jaxrsvd
from jaxrsvd import gallery
from jaxrsvd._command import memory, output
from jaxrsvd._command.layout import DELIMITERS, TableFlags
from jaxrsvd._command.read import Matrix, check_finite, read_matrix
from jaxrsvd._jax.randomness import independent
from jaxrsvd._operators.algebra import Diagonal
from jaxrsvd._operators.centring import standardize

INTERRUPTED = 130
_DELIMITER_HELP = f"{', '.join(DELIMITERS.values())} or one character"
_EXAMPLE = "the Laplace single-layer operator (built-in example)"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    try:
        arguments = _parse(argv)
        with jax.enable_x64(True):
            _print("\n".join(_run(arguments)))
    except argparse.ArgumentError as error:
        return _fail(f"{error} (see --help)", status=2)
    except KeyboardInterrupt:
        return _fail("interrupted", status=INTERRUPTED)
    except MemoryError:
        return _fail("out of memory; lower --rank, or use a machine with more memory")
    except (ValueError, EOFError) as error:
        return _fail(str(error))
    except Exception as error:
        return _fail(f"{type(error).__name__}: {error}")
    return 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise argparse.ArgumentError(None, message)


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    summary = "Compute the leading singular values and vectors of a matrix."
    parser = _Parser("python -m jaxrsvd", description=summary, allow_abbrev=False)
    add, switch = parser.add_argument, argparse.BooleanOptionalAction
    formats = "a table (CSV, TSV, text), .npy, .npz or Matrix Market, also compressed"
    add("file", nargs="?", metavar="FILE", help=f"{formats} (default: an example)")
    add("--rank", type=int, metavar="K", help="how many values (default: up to 10)")
    add("--rtol", type=float, metavar="T", help="iterate to this relative accuracy")
    add("--seed", type=int, default=0, metavar="N", help="random seed (default: 0)")
    add("--center", action="store_true", help="subtract each column's mean, for a PCA")
    add("--scale", action="store_true", help="scale each column to unit variance")
    add("--out", metavar="FILE.npz", help="save U, S and Vh here")
    add("--array", metavar="NAME", help="the array to factor in an .npz of several")
    add = parser.add_argument_group("tables (default: told from the text)").add_argument
    add("--header", action=switch, help="the first row names the columns")
    add("--labels", action=switch, help="the first column names the rows")
    add("--totals", action=switch, help="the last row holds totals: leave it out")
    add("--delimiter", type=_delimiter, metavar="D", help=_DELIMITER_HELP)
    add("--decimal", type=_decimal, metavar="D", help="point or comma")
    add("--skip", type=int, metavar="N", help="ignore the first N lines")
    add("--skip-columns", type=int, metavar="N", help="leave out the first N columns")
    args = parser.parse_args(argv)
    args.flags = TableFlags(*(getattr(args, name) for name in TableFlags._fields))
    given = args.flags.given() + ["--array"] * (args.array is not None)
    if given and args.file is None:
        parser.error(f"{given[0]} needs a FILE")
    for name, least in {"rank": 1, "seed": 0, "skip": 0, "skip-columns": 0}.items():
        value = getattr(args, name.replace("-", "_"))
        if value is not None and not least <= value < 2**63:
            limit = f"at least {least}" if value < least else "below 2**63"
            parser.error(f"--{name} must be {limit}, got {value}")
    if args.rtol is not None and not 0 <= args.rtol < 1:
        parser.error(f"--rtol must be at least 0 and below 1, got {args.rtol}")
    return args


def _delimiter(text: str) -> str:
    marks = {name: mark for mark, name in DELIMITERS.items()} | {r"\t": "\t"}
    if not re.fullmatch(r'[^\w"\r\n.+-]', mark := marks.get(text, text)):
        cause = f"expected {_DELIMITER_HELP} that is no part of a number, got {text!r}"
        raise argparse.ArgumentTypeError(cause)
    return mark


def _decimal(text: str) -> str:
    if (mark := {"point": ".", "comma": ","}.get(text, text)) not in (".", ","):
        raise argparse.ArgumentTypeError(f"expected point or comma, got {text!r}")
    return mark


def _run(args: argparse.Namespace) -> Iterator[str]:
    """Factor the matrix, save the factors, and yield the lines of the report."""
    if args.out is not None:
        output.check_output(args.out, args.file)
    if args.file is not None:
        A, notes = read_matrix(args.file, args.array, args.flags)
    else:
        A, notes = np.asarray(gallery.laplace()), []
    rank, rtol, key = _choose_rank(A, args.rank), args.rtol, jax.random.key(args.seed)
    operator, statistics = _prepared(jaxrsvd.as_operator(A), args.center, args.scale)
    on_disk = isinstance(A, jaxrsvd.Operator)

    start = time.perf_counter()
    result, info = jaxrsvd.svd(key, operator, rank, rtol=rtol, full_output=True)
    U, S, Vh = map(np.asarray, result)
    seconds = time.perf_counter() - start
    if not np.isfinite(S).all():
        if on_disk:
            check_finite(np.load(args.file, mmap_mode="r"))
        raise ValueError(f"the result overflows {S.dtype}; scale the matrix down")
    if rtol is not None and not info.converged:
        raise ValueError(
            f"--rtol {rtol:g} is out of reach: the values stayed at about "
            f"{info.error:.0e}; raise --rtol, or try a larger --rank"
        )
    if on_disk:  # Estimate and bound with a quarter of the usual passes over the file.
        error = jaxrsvd.svd(independent(key), operator - result.as_operator(), 1).S[0]
        bound, risk = jaxrsvd.bound_error(key, operator, result, iterations=1)
    else:
        error = jaxrsvd.estimate_error(key, operator, result)
        bound, risk = jaxrsvd.bound_error(key, operator, result)

    yield from (f"matrix: {args.file or _EXAMPLE}", output.describe_matrix(A), *notes)
    if statistics:
        steps = {"mean": "centered", "scale": "divided by their standard deviations"}
        yield f"columns: {' and '.join(steps[name] for name in statistics)}"
    yield f"rank: {rank} (seed {args.seed})"
    yield from output.describe_values(S, info, rtol)
    yield f"error estimate: {error:#.7g} (spectral norm of A - U S Vh)"
    yield f"error bound:    {bound:#.7g} (fails with probability {risk:.0e})"
    if args.file is None:
        dense = np.asarray(operator.to_dense())
        least = np.append(np.linalg.svdvals(dense), 0)[rank]
        yield f"actual error:   {np.linalg.norm(dense - (U * S) @ Vh, 2):#.7g}"
        yield f"optimal error:  {least:#.7g} (the least for any matrix of rank {rank})"
    yield f"time: {seconds:.2f} s for the SVD, including compiling"
    if args.out is not None:
        output.write_factors(args.out, U=U, S=S, Vh=Vh, **statistics)
        yield f"saved {', '.join(['U', 'S', 'Vh', *statistics])}: {args.out}"


def _prepared(
    A: jaxrsvd.Operator, center: bool, scale: bool
) -> tuple[jaxrsvd.Operator, dict[str, np.ndarray]]:
    """Return the matrix to factor, and any column means and scales that were removed."""
    if not (center or scale):
        return A, {}
    centred, shift, correction, divisors, *_ = standardize(A, None, scale)
    statistics = {"scale": np.asarray(divisors)} if scale else {}
    if not center:
        return A @ Diagonal(1 / divisors[:, None]), statistics
    return centred, {"mean": np.asarray(shift + correction)[0]} | statistics


def _choose_rank(A: Matrix, rank: int | None) -> int:
    m, n = A.shape
    rank = rank or min(10, m, n)
    if rank > min(m, n):
        limit = f"from 1 to {min(m, n)} for a {m} x {n} matrix"
        raise ValueError(f"--rank must be {limit}, got {rank}")
    needed = memory.workspace(A.shape, rank, A.dtype.itemsize)
    memory.check_fits(needed, f"rank {rank} of a {m} x {n} matrix", "lower --rank")
    return rank


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"  # It may not cover a file's name.
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except OSError as error:
        # Python flushes again as it exits, and would report the same failure at length.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise ValueError(f"cannot print the report: {error.strerror}") from None


def _fail(message: str, status: int = 1) -> int:
    print("jaxrsvd: error:", *message.splitlines(), file=sys.stderr, flush=True)
    return status
