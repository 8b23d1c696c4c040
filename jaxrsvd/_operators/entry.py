"""The library's `jit`, for every compiled call whose arguments come from a user."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxrsvd._jax.rules import tuning
from jaxrsvd._jax.transfer import on_device
from jaxrsvd._operators.host.callbacks import hosts_in, supervised
from jaxrsvd._operators.lifetimes import PerOwner, borrowed, holds_objects
from jaxrsvd._target.choice import target

P = ParamSpec("P")
R = TypeVar("R")
Options = tuple[tuple[str, bool], ...]

NO_OWNERS: frozenset = frozenset()
with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def compiled(function: Callable[P, R], static: tuple[str, ...] = ()) -> Callable[P, R]:
    """Like `jax.jit`, with the arguments named in `static` passed by keyword.

    The program is traced for the device of its arguments, sees host memory as it is at the
    call, raises what a host operator raises, and is cached no longer than the user's
    functions and objects live.
    """

    def new_programs() -> Callable[[Options], Callable]:
        copy = functools.wraps(function)(lambda *args, **kw: function(*args, **kw))
        jit = functools.partial(jax.jit, copy, static_argnames=static)
        return functools.cache(lambda options: jit(compiler_options=dict(options)))

    programs = PerOwner(new_programs)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        statics: Any = {name: kwargs.pop(name) for name in static if name in kwargs}
        arguments = args, kwargs
        if _is_plain(arguments):
            chosen = target(arguments)
            program = programs[NO_OWNERS](_usable(chosen.compiler_options))
            # Only numbers are left to transfer, and only those that the program uses.
            with tuning(chosen), jax.transfer_guard_host_to_device("allow"):
                return program(*args, **kwargs, **statics)

        arguments = on_device(arguments)
        (passed, owners), chosen = borrowed(arguments), target(arguments)
        if owners and _is_staging():
            # An outer `jit` may compile after the objects die, so keep strong references.
            program, passed = function, arguments
        elif hosts_in(arguments) and _has_tracers(arguments):
            # A backward pass may also run after the objects die.
            program, passed = programs[NO_OWNERS](()), arguments
        else:
            program = programs[owners](_usable(chosen.compiler_options))
        run = functools.partial(program, *passed[0], **passed[1], **statics)
        with tuning(chosen):
            return supervised(run, hosts_in(passed))

    return call


def _is_plain(arguments: Any) -> bool:
    """Tell whether a call holds only device arrays and numbers, and no user's object."""
    leaves = jax.tree.leaves(arguments, holds_objects)
    return all(isinstance(leaf, jax.Array | float | np.number) for leaf in leaves)


def _usable(options: Options) -> Options:
    """Return the options for XLA, or none if this might not be the outermost `jit`."""
    is_outermost = options and get_opaque_trace_state() == _UNTRANSFORMED
    return options if is_outermost and _are_known(options) else ()


@functools.cache
def _are_known(options: Options) -> bool:
    """Tell whether XLA accepts these options, which its releases may rename or remove."""
    probe = jax.jit(lambda x: x, compiler_options=dict(options))
    try:
        probe.lower(jax.ShapeDtypeStruct((), np.float32)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _is_staging() -> bool:
    """Tell whether an outer `jit` or loop is tracing, so that constants are traced too."""
    return isinstance(jax.device_put(0), jax.core.Tracer)


def _has_tracers(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
