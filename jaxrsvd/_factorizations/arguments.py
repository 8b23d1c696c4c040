"""The kinds of argument that several functions take, as checks for `@driver`."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxrsvd._checks import (
    check_flag,
    check_key,
    check_rank,
    check_steps,
    check_tolerance,
)
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.transfer import snapshot
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.convert import as_matrix, as_named_operator


class Call(NamedTuple):
    """A call's usage for messages, its raw arguments, and the matrices converted so far."""

    usage: str
    given: dict[str, Any]
    matrices: dict[str, Any]

    @property
    def shape(self) -> tuple[int, ...]:
        """The rows and columns of the first matrix."""
        return next(iter(self.matrices.values())).shape[-2:]


# A check takes a value, its parameter's name and the call, and returns the value converted.
Check = Callable[[Any, str, Call], Any]


def a_key(value: Any, name: str, call: Call) -> Array:
    return check_key(value, call.usage)


def a_matrix(value: Any, name: str, call: Call) -> Operator:
    """Take anything that `as_operator` does, or a result that stands for a matrix."""
    if isinstance(value, tuple) and hasattr(value, "as_operator"):
        # Some results, such as a CUR, need the factored matrix: the call's first matrix.
        as_operator = snapshot(value).as_operator
        needed = len(inspect.signature(as_operator).parameters)
        value = as_operator(*[*call.matrices.values()][:needed])
    return call.matrices.setdefault(name, as_named_operator(value, name))


def a_panel(value: Any, name: str, call: Call) -> Array:
    """Take a dense array, such as a basis or a sample."""
    return call.matrices.setdefault(name, as_matrix(value, name))


def a_rank(value: Any, name: str, call: Call) -> int:
    return check_rank(value, call.shape, name)


def a_tolerance(value: Any, name: str, call: Call) -> Any:
    return check_tolerance(value, name)


def a_result(value: Any, name: str, call: Call) -> Any:
    """Take an earlier result. Its exact type is checked later, by `Start.read`."""
    if not hasattr(value, "as_operator"):
        raise TypeError(
            f"`{name}` must be an earlier result of this function, whole and without its "
            f"`info`, but got a `{type(value).__name__}`. If you unpacked it, put it back "
            f"together, as in `jaxrsvd.SVD(U, S, Vh)`."
        )
    return value


def optional(check: Check) -> Check:
    """Extend a check to accept None."""
    return lambda value, name, call: None if value is None else check(value, name, call)


# The options of `svd` and the other functions that can run the solver.
ITERATION: dict[str, Check] = {
    "rtol": optional(a_tolerance),
    "max_steps": lambda value, *_: check_steps(value),
    "start": optional(a_result),
    "full_output": lambda value, name, _: check_flag(value, name),
}
# The options of the functions that find their own rank.
ADAPTIVE: dict[str, Check] = {
    "max_rank": a_rank,
    "rtol": optional(a_tolerance),
    "atol": optional(a_tolerance),
}


def check_panel(
    A: Operator, panel: Array, rank: int | None, name: str
) -> tuple[Array, int]:
    """Return a checked basis or sample of `A` in their common type, and the rank."""
    m, width = panel.shape
    if m != A.shape[0] or width > m:
        raise ValueError(
            f"`{name}` needs {A.shape[0]} rows, like `A`, and at most as many columns, "
            f"but has shape {panel.shape}."
        )
    if rank is not None and rank > width:
        raise ValueError(
            f"`rank` must be at most the {width} columns of `{name}`, but got {rank}."
        )
    dtype = working_dtype(A.dtype, panel.dtype)
    return panel.astype(dtype), min(width, A.shape[1]) if rank is None else rank
