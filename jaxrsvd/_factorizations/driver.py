"""The decorator that checks arguments, compiles a function and maps it over a batch."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from jaxrsvd._factorizations.arguments import Call, Check
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.entry import compiled
from jaxrsvd._operators.mesh import on_mesh
from jaxrsvd._operators.sparse.matrix import presorted

P = ParamSpec("P")
R = TypeVar("R")


def driver(**checks: Check) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Check a public function's arguments, compile it, and map it over batch axes.

    Each keyword names a parameter, and gives the function from `arguments.py` that checks
    and converts it. The converted value is traced, unless it is None, a flag or a Python
    integer. All other parameters are static.

    Axes before the last two of a traced argument form a batch, so the function's body sees
    single matrices. All members of a batch get the same key.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        signature = inspect.signature(function)
        usage, options = _usage(function.__name__, signature)

        def mapped(traced: dict, *, static: tuple, first: str) -> R:
            body = functools.partial(function, **dict(static))
            return on_mesh(functools.partial(_map_batch, body), traced, traced[first])

        mapped.__name__ = function.__name__
        program = compiled(mapped, ("static", "first"))

        def convert(arguments: dict[str, Any]) -> tuple[dict, tuple, Call]:
            call, traced, static = Call(usage, arguments, {}), {}, []
            for name, value in arguments.items():
                value = checks.get(name, _hashable)(value, name, call)
                if name in checks and not isinstance(value, int | None):
                    traced[name] = value
                else:
                    static.append((name, value))
            return traced, tuple(static), call

        @functools.wraps(function)
        def checked(*args: P.args, **kwargs: P.kwargs) -> R:
            try:
                bound = signature.bind(*args, **kwargs)
            except TypeError as error:
                # Check the first argument first, as a forgotten key is the usual cause.
                convert(dict(zip(signature.parameters, args[:1], strict=False)))
                raise TypeError(f"{error}. The call is `{usage}`{options}.") from None
            bound.apply_defaults()
            traced, static, call = convert(bound.arguments)
            return program(traced, static=static, first=next(iter(call.matrices)))

        return checked

    return decorate


def _usage(name: str, signature: inspect.Signature) -> tuple[str, str]:
    """Return the shortest call, and a clause that lists the options."""
    required = [p for p in signature.parameters.values() if p.default is p.empty]
    words = [p.name + "=..." * (p.kind is p.KEYWORD_ONLY) for p in required]
    options = [f"`{name}`" for name in list(signature.parameters)[len(required) :]]
    clause = f", with the options {', '.join(options)}" if options else ""
    return f"{name}({', '.join(words)})", clause


def _hashable(value: Any, name: str, call: Call) -> Any:
    try:
        hash(value)
    except TypeError:
        raise TypeError(
            f"`{name}` must be static and hashable (a number, a string or a frozen "
            f"dataclass of them), but got {value!r}."
        ) from None
    return value


def _batch_shape(value: Any) -> tuple[int, ...]:
    if isinstance(value, Operator):
        return value.batch_shape
    return max(
        (jnp.shape(leaf)[:-2] for leaf in jax.tree.leaves(value)), key=len, default=()
    )


def _map_batch(function: Callable[..., R], arguments: dict[str, Any]) -> R:
    shapes = {name: _batch_shape(value) for name, value in arguments.items()}
    batches = {name: shape for name, shape in shapes.items() if shape}
    if not batches:
        return function(**presorted(arguments))
    if len(set(batches.values())) > 1:
        raise ValueError(f"The batch axes must agree, but they are {batches}.")
    stacks = {name: arguments[name] for name in batches}
    return jax.vmap(lambda slices: _map_batch(function, arguments | slices))(stacks)
