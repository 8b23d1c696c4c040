"""The decorator that gives every public function its contracts."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd._api.checks import check_key, check_rank, check_steps, check_tolerance
from jaxrsvd._api.mesh import on_mesh
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.transfer import as_array, snapshot
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.convert import as_matrix, as_named_operator
from jaxrsvd._operators.entry import compiled
from jaxrsvd._operators.low_rank import LowRank
from jaxrsvd._operators.sparse.matrix import presorted

P = ParamSpec("P")
R = TypeVar("R")

# An argument's name tells its role, the same in every function.
OPERATORS = ("A", "X", "approximation", "M", "M_inverse")
PANELS = ("Q", "Y", "Omega", "left", "right")
# A number for each row, or for each column. Inside they are columns.
VECTORS = {"weights": 0, "scale": 1}
RANKS = ("rank", "max_rank")
TOLERANCES = ("rtol", "atol")
TRACED = ("key", "max_steps", "start", *TOLERANCES, *OPERATORS, *PANELS, *VECTORS)


def driver(function: Callable[P, R]) -> Callable[P, R]:
    """Check the arguments, compile `function` and map it over batch axes.

    Inside, the key is typed, matrices are single operators, and whatever is not named in
    `TRACED` is static. All batch elements get the same key.
    """
    signature = inspect.signature(function)
    static = tuple(name for name in signature.parameters if name not in TRACED)
    required = [p for p in signature.parameters.values() if p.default is p.empty]
    words = [p.name + "=..." * (p.kind is p.KEYWORD_ONLY) for p in required]
    usage = f"{function.__name__}({', '.join(words)})"
    options = ", ".join(
        f"`{name}`" for name in list(signature.parameters)[len(required) :]
    )

    def mapped(**arguments: Any) -> R:
        traced = {name: arguments[name] for name in arguments if name in TRACED}
        matrix = next(arguments[n] for n in (*OPERATORS, *PANELS) if n in arguments)
        return on_mesh(
            lambda own: _map_batch(function, arguments | own), traced, matrix
        )

    mapped.__name__ = function.__name__
    program = compiled(mapped, static)

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError as error:
            if args and "key" in signature.parameters:  # The usual cause of a gap.
                check_key(args[0], usage)
            more = f", with the options {options}" if options else ""
            raise TypeError(f"{error}. The call is `{usage}`{more}.") from None
        bound.apply_defaults()
        return program(**_convert(bound.arguments, usage))

    return checked


def check_panel(
    A: Operator, panel: Array, rank: int | None, name: str
) -> tuple[Array, int]:
    """Return a basis or sample of `A` in their common type, and the rank it gives."""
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


def _convert(arguments: dict[str, Any], usage: str) -> dict[str, Any]:
    converted: dict[str, Any] = {}
    shape: tuple[int, ...] = ()
    for name, value in arguments.items():
        if name == "key":
            value = check_key(value, usage)
        elif name in OPERATORS:
            value = _operator(value, name, converted.get("A"))
            shape = shape or value.shape
        elif name in PANELS:
            value = as_matrix(value, name)
            shape = shape or value.shape[-2:]
        elif name in VECTORS:
            value = _vector(value, name, shape[VECTORS[name]])
        elif name in RANKS and (value is not None or name in usage):
            value = check_rank(value, shape, name)
        elif name in TOLERANCES and value is not None:
            value = check_tolerance(value, name)
        elif name == "max_steps":
            value = check_steps(value)
        elif name == "start" and value is not None:
            _check_result(value)
        elif name not in TRACED:
            _check_static(value, name)
        converted[name] = value
    return converted


def _operator(value: Any, name: str, A: Operator | None) -> Operator:
    """Convert a matrix or a result. Some results refer to the matrix that they factor."""
    if not (isinstance(value, tuple) and hasattr(value, "as_operator")):
        return as_named_operator(value, name)
    value = snapshot(value)
    takes_matrix = inspect.signature(value.as_operator).parameters
    return value.as_operator(A) if takes_matrix and A else value.as_operator()


def _vector(value: Any, name: str, length: int) -> Any:
    """Check `weights` or `scale`. A flag becomes None or (), which stay static."""
    if value is None or (name == "scale" and isinstance(value, bool | np.bool_)):
        return () if value else None
    value = as_array(value, name)
    if value.shape[-1:] != (length,) or jnp.iscomplexobj(value):
        unit = "column, or be True or False" if name == "scale" else "row"
        raise ValueError(
            f"`{name}` must hold {length} real numbers, one for each {unit}, but has shape "
            f"{value.shape} and type {value.dtype}."
        )
    if not isinstance(value, jax.core.Tracer) and value.is_fully_addressable:
        known = np.asarray(jax.device_get(value), float)
        if name == "scale" and not np.all((known > 0) & (known < np.inf)):
            raise ValueError(
                "`scale` must be positive and finite. True allows constant columns."
            )
        sums = known.sum(axis=-1)
        if name == "weights" and not (
            known.min() >= 0 and np.all((sums > 1.001) & (sums < np.inf))
        ):
            raise ValueError(
                "`weights` count samples, so they must be finite, not negative, and add "
                "up to more than 1. For shares, multiply by the number of samples."
            )
    return lax.expand_dims(value, (value.ndim,))


def _check_result(value: Any) -> None:
    if not (isinstance(value, LowRank) or hasattr(value, "as_operator")):
        raise TypeError(
            f"`start` must be an earlier result of this function, whole and without its "
            f"`info`, but got a `{type(value).__name__}`. If you unpacked it, put it back "
            f"together, as in `jaxrsvd.SVD(U, S, Vh)`."
        )


def _check_static(value: Any, name: str) -> None:
    try:
        hash(value)
    except TypeError:
        raise TypeError(
            f"`{name}` must be static and hashable (a number, a string or a frozen "
            f"dataclass of them), but got {value!r}."
        ) from None


def _batch_shape(value: Any) -> tuple[int, ...]:
    if isinstance(value, Operator):
        return value.batch_shape
    return max((it.shape[:-2] for it in jax.tree.leaves(value)), key=len, default=())


def _map_batch(function: Callable[..., R], arguments: dict[str, Any]) -> R:
    batches = {
        name: _batch_shape(value)
        for name, value in arguments.items()
        if name in (*OPERATORS, *PANELS, *VECTORS, "start") and _batch_shape(value)
    }
    if not batches:
        return function(
            **arguments
            | presorted({n: arguments[n] for n in OPERATORS if n in arguments})
        )
    if len(set(batches.values())) > 1:
        raise ValueError(f"The batch axes must agree, but they are {batches}.")
    stacks = {name: arguments[name] for name in batches}
    return jax.vmap(lambda own: _map_batch(function, arguments | own))(stacks)
