"""Parse the arguments, run the job, and turn every failure into one line."""

import argparse
import os
import re
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

import jax
import numpy as np

import jaxrsvd
from jaxrsvd import gallery
from jaxrsvd._command import large, memory, output
from jaxrsvd._command.read import Input, Matrix, check_finite_on_disk, read_matrix
from jaxrsvd._command.tables import DECIMALS, DELIMITERS, TableFlags
from jaxrsvd._operators.algebra import Diagonal
from jaxrsvd._operators.centring import standardize

INTERRUPTED = 130
_DEFAULT_RANK = 10
_EXAMPLE = "the Laplace single-layer operator (built-in example)"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    try:
        arguments = _parse(argv)
        with jax.enable_x64(True):
            text = _run(**vars(arguments))
        _print(text)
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
    parser = _Parser(
        prog="python -m jaxrsvd",
        description="Compute the leading singular values and vectors of a matrix.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="a table (CSV, TSV, text), .npy, .npz or Matrix Market, also compressed "
        "(default: a built-in example)",
    )
    parser.add_argument(
        "--rank",
        type=int,
        metavar="K",
        help=f"how many singular values (default: {_DEFAULT_RANK}, "
        "or the smaller side if that is less)",
    )
    parser.add_argument(
        "--rtol",
        type=float,
        metavar="T",
        help="iterate until each value has this relative accuracy (default: a fixed "
        "effort, which can leave errors of a few percent on a flat spectrum)",
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="random seed (default: 0)"
    )
    parser.add_argument(
        "--center", action="store_true", help="subtract each column's mean, as PCA does"
    )
    parser.add_argument(
        "--scale",
        action="store_true",
        help="divide each column by its standard deviation",
    )
    parser.add_argument("--out", metavar="FILE.npz", help="save U, S and Vh here")
    parser.add_argument(
        "--array", metavar="NAME", help="the array to factor in an .npz of several"
    )
    _add_table_flags(parser)
    arguments = parser.parse_args(argv)
    flags = TableFlags(*(vars(arguments).pop(name) for name in TableFlags._fields))
    arguments.flags = flags
    given = flags.given() + ["--array"] * (arguments.array is not None)
    if given and arguments.file is None:
        parser.error(f"{given[0]} needs a FILE")
    if flags.skip is not None and not 0 <= flags.skip <= sys.maxsize:
        parser.error(f"--skip must be a number of lines, got {flags.skip}")
    if arguments.rank is not None and arguments.rank < 1:
        parser.error(f"--rank must be at least 1, got {arguments.rank}")
    if arguments.rtol is not None and not 0 <= arguments.rtol < 1:
        parser.error(f"--rtol must be at least 0 and below 1, got {arguments.rtol}")
    if not 0 <= arguments.seed < 2**63:
        parser.error(f"--seed must be from 0 to 2**63 - 1, got {arguments.seed}")
    return arguments


def _add_table_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "tables (default: told from the content)"
    ).add_argument
    switch = argparse.BooleanOptionalAction
    add("--header", action=switch, help="the first row names the columns")
    add("--labels", action=switch, help="the first column names the rows")
    add(
        "--delimiter",
        type=_delimiter,
        metavar="D",
        help=f"{', '.join(DELIMITERS.values())} or one character",
    )
    add("--decimal", type=_decimal, metavar="D", help="point or comma")
    add("--skip", type=int, metavar="N", help="ignore the first N lines")


def _delimiter(text: str) -> str:
    marks = {name: mark for mark, name in DELIMITERS.items()} | {r"\t": "\t"}
    if not re.fullmatch(r'[^\w"\r\n.+-]', mark := marks.get(text, text)):
        raise argparse.ArgumentTypeError(
            f"expected {', '.join(DELIMITERS.values())} or one character that is no "
            f"part of a number, got {text!r}"
        )
    return mark


def _decimal(text: str) -> str:
    for mark, name in DECIMALS.items():
        if text in (mark, name):
            return mark
    raise argparse.ArgumentTypeError(f"expected point or comma, got {text!r}")


def _run(
    file: str | None,
    rank: int | None,
    rtol: float | None,
    seed: int,
    center: bool,
    scale: bool,
    out: str | None,
    array: str | None,
    flags: TableFlags,
) -> str:
    if out is not None:
        output.check_output(out, file)
    A, notes = (
        Input(np.asarray(gallery.laplace()))
        if file is None
        else read_matrix(file, array, flags)
    )
    rank = _choose_rank(A, rank)
    key = jax.random.key(seed)
    operator, columns = _prepared(jaxrsvd.as_operator(A), center, scale)
    on_disk = isinstance(A, jaxrsvd.Operator)

    start = time.perf_counter()
    result, info = jax.block_until_ready(
        jaxrsvd.svd(key, operator, rank, rtol=rtol, full_output=True)
    )
    seconds = time.perf_counter() - start

    U, S, Vh = map(np.asarray, result)
    if not np.isfinite(S).all():
        if file and on_disk:
            check_finite_on_disk(file)
        raise ValueError(f"the result overflows {S.dtype}; scale the matrix down")
    if rtol is not None and not info.converged:
        raise ValueError(
            f"--rtol {rtol:g} is out of reach: the values stayed at about "
            f"{info.error:.0e}; raise --rtol, or try a larger --rank"
        )
    if on_disk:
        error, bound = large.measure_error(key, operator, result)
    else:
        error = jaxrsvd.estimate_error(key, operator, result)
        bound = jaxrsvd.bound_error(key, operator, result)
    lines = [
        output.describe_matrix(file or _EXAMPLE, A),
        *notes.splitlines(),
        *output.describe_columns(columns),
        output.describe_values(S, seed, rtol),
        output.describe_accuracy(info, rtol),
        output.describe_error(float(error)),
        output.describe_bound(*map(float, bound)),
    ]
    if file is None:
        lines.append(
            output.compare_with_optimum(np.asarray(operator.to_dense()), U, S, Vh)
        )
    lines.append(f"time: {seconds:.2f} s for the SVD, including compiling")
    if out is not None:
        output.write_factors(out, U, S, Vh, **columns)
        lines.append(f"saved {', '.join(['U', 'S', 'Vh', *columns])}: {out}")
    return "\n".join(lines)


def _prepared(
    A: jaxrsvd.Operator, center: bool, scale: bool
) -> tuple[jaxrsvd.Operator, dict[str, np.ndarray]]:
    """Return the matrix to factor, and what its columns lost and were divided by."""
    if not (center or scale):
        return A, {}
    centred, shift, rest, divisors, *_ = standardize(A, None, scale)
    columns = {"scale": np.asarray(divisors)} if scale else {}
    if not center:
        return A @ Diagonal(1 / divisors[:, None]), columns
    return centred, {"mean": np.asarray(shift + rest)[0]} | columns


def _choose_rank(A: Matrix, rank: int | None) -> int:
    m, n = A.shape
    if rank is None:
        rank = min(_DEFAULT_RANK, m, n)
    if rank > min(m, n):
        raise ValueError(
            f"--rank must be from 1 to {min(m, n)} for a {m} x {n} matrix, got {rank}"
        )
    needed = memory.workspace(A.shape, rank, A.dtype.itemsize)
    memory.check_fits(needed, f"rank {rank} of a {m} x {n} matrix", "lower --rank")
    return rank


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"  # It may lack the letters of a file name.
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except OSError as error:
        # Python flushes again as it exits, and would report the same failure at length.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise ValueError(f"cannot print the report: {error.strerror}") from None


def _fail(message: str, status: int = 1) -> int:
    print("jaxrsvd: error:", *message.splitlines(), file=sys.stderr, flush=True)
    return status
