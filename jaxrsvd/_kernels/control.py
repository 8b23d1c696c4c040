"""Control flow for the inside of kernels that have their own derivative rule."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def when(needed: Array, update: Callable[[T], T], value: T) -> T:
    """Return `update(value)` if needed, else `value`.

    Under `vmap`, `lax.cond` always runs both sides. This runs `update` only if some
    member needs it, at the price of having no reverse derivative.
    """
    return lax.while_loop(
        lambda state: state[0],
        lambda state: (jnp.zeros_like(needed), update(state[1])),
        (needed, value),
    )[1]
