"""Tools for writing derivative rules."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_derivatives import SymbolicZero

T = TypeVar("T")


def with_derivative_of(function: Callable[..., T], value: T, *arguments: Any) -> T:
    """Return `value`, but under differentiation run `function(*arguments)` instead.

    The two must agree to rounding, and `function` must capture no traced value. This
    keeps a fast path that has no derivative, or a poor one, out of every gradient.
    """
    return _substitute(function, lax.stop_gradient(value), arguments)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _substitute(function: Callable[..., T], value: T, arguments: tuple) -> T:
    return value


@functools.partial(_substitute.defjvp, symbolic_zeros=True)
def _substitute_jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple:
    return push_forward(function, primals[1], tangents[1])


def push_forward(function: Callable, primals: tuple, tangents: tuple) -> tuple:
    """Do `jax.jvp` without filling in symbolic zeros, which may be as large as A."""
    structure: Any
    leaves, structure = jax.tree.flatten(primals)
    changes = {
        i: tangent
        for i, tangent in enumerate(structure.flatten_up_to(tangents))
        if not isinstance(tangent, SymbolicZero)
    }

    def of_moving(moving: dict) -> Any:
        merged = [moving.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(*structure.unflatten(merged))

    return jax.jvp(of_moving, ({i: leaves[i] for i in changes},), (changes,))
