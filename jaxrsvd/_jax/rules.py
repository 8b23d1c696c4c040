"""Tools for writing derivative rules."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad

from jaxrsvd._jax.opaque import opaque, push_forward

T = TypeVar("T")


def with_jvp(
    rule: Callable[..., tuple], *, symbolic_zeros: bool = False
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Do `jax.custom_jvp`, so that the rule holds to any order and under any transform.

    Keyword arguments are static, and `rule(primals, tangents)` gets them as well. With
    `symbolic_zeros`, the tangent of a constant is an `ad.Zero`.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @functools.wraps(function)
        def call(*arguments: Any, **static: Any) -> T:
            def derive(primals: tuple, tangents: tuple) -> tuple:
                filled = tangents if symbolic_zeros else with_zeros(tangents)
                return rule(primals, filled, **static)

            return opaque(functools.partial(function, **static), rule=derive)(
                *arguments
            )

        return call

    return decorate


def with_zeros(tangents: T) -> T:
    """Return tangents with arrays in place of their symbolic zeros."""
    return jax.tree.map(
        ad.instantiate_zeros, tangents, is_leaf=lambda it: isinstance(it, ad.Zero)
    )


def differentiate_as(
    smooth: Callable[..., T], fast: Callable[..., T], *arguments: Any
) -> T:
    """Return `fast(*arguments)`, but under differentiation run `smooth` instead.

    The two must agree to rounding, and capture no traced value. This keeps a fast path
    that has no derivative, or a poor one, out of every gradient.
    """
    return opaque(fast, rule=functools.partial(push_forward, smooth))(*arguments)


def with_derivative_of(smooth: Callable[..., T], value: T, *arguments: Any) -> T:
    """Do `differentiate_as` for a value that is already at hand."""
    return differentiate_as(
        lambda _, *rest: smooth(*rest),
        lambda value, *_: value,
        lax.stop_gradient(value),
        *arguments,
    )


def self_adjoint_solve(
    apply: Callable[[Array], Array], B: Array, solve: Callable[[Array], Array]
) -> Array:
    """Return `solve(B)`, with the derivatives of the solution of `apply(X) = B`.

    Neither function is transposed: on real and imaginary parts, both are symmetric.
    """

    def split(X: Array) -> tuple[Array, ...]:
        return (X.real, X.imag) if jnp.iscomplexobj(X) else (X,)

    def join(parts: tuple[Array, ...]) -> Array:
        return lax.complex(*parts) if len(parts) == 2 else parts[0]

    return join(
        lax.custom_linear_solve(
            lambda parts: split(apply(join(parts))),
            split(B),
            lambda _, parts: split(solve(join(parts))),
            symmetric=True,
        )
    )
