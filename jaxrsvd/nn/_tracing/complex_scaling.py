"""Recognize a complex array multiplied or divided by a real scalar.

From JAX 0.12 that traces to five equations: real, mul or div, imag, mul or div, complex.
"""

from collections.abc import Callable
from typing import Any

from jax import Array, lax

from jaxrsvd.nn._tracing.rules import bind
from jaxrsvd.nn._tracing.view import View, is_view

LENGTH = 5  # The number of equations in the pattern.


def scaled_by_parts(jaxpr: Any, start: int, read: Callable[[Any], Any]) -> View | None:
    """Return the scaled view if the equations from `start` are that pattern, else None."""
    window = jaxpr.eqns[start : start + LENGTH]
    match [equation.primitive.name for equation in window]:
        case ["real", ("mul" | "div") as name, "imag", other, "complex"] if (
            name == other
        ):
            real, first, imag, second, joined = window
        case _:
            return None
    side = int(name == "mul" and first.invars[1] is real.outvars[0])
    factor, imag_factor = first.invars[1 - side], second.invars[1 - side]
    links = [
        (real.invars[0], imag.invars[0]),
        (real.outvars[0], first.invars[side]),
        (imag.outvars[0], second.invars[side]),
        *zip(first.outvars + second.outvars, joined.invars, strict=True),
    ]
    is_same_scalar = not factor.aval.ndim and (
        factor is imag_factor
        or getattr(factor, "val", 0) == getattr(imag_factor, "val", None)
    )
    if not is_same_scalar or any(a is not b for a, b in links):
        return None
    later = [operand for eqn in jaxpr.eqns[start + LENGTH :] for operand in eqn.invars]
    temporaries = {id(equation.outvars[0]) for equation in window[:-1]}
    view, number = read(real.invars[0]), read(factor)
    if (
        temporaries & {*map(id, later + jaxpr.outvars)}
        or is_view(number)
        or not is_view(view)
    ):
        return None

    def change(X: Array) -> Array:
        pairs = (
            ((number, part) if side else (part, number)) for part in (X.real, X.imag)
        )
        return lax.complex(*(bind(first, *pair) for pair in pairs))

    return view.scaled(change)
