"""Turn the step of a method into a loop.

So a step need not know about stopping early, or about recording products for a derivative.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxrsvd._derivatives.recorder import Recorder, gathers_outer_products
from jaxrsvd._jax.control import any_in_batch, fori_loop, while_loop
from jaxrsvd._operators.base import Operator

T = TypeVar("T")
Step = Callable[[Operator, T], T]


def iterate(
    step: Step[T],
    A: Operator,
    state: T,
    steps: Array | int,
    until: Callable[[T], Array] | None = None,
) -> T:
    """Return the state after repeating `step(A, state)`.

    Args:
        step: It must multiply by the operator that it is given. Anything else that may be
            differentiated belongs in the state, and not in a closure.
        A: The matrix.
        state: A pytree of arrays.
        steps: How often to repeat the step. A traced number allows no derivative.
        until: Tells from a state that more steps would change nothing that matters. A
            derivative takes them anyway, and so does a batch if any element needs them.
    """
    if not isinstance(steps, int):
        return _loop(A, state, step=step, steps=steps, until=until)
    if not steps:
        return state
    return _differentiable_loop(A, state, step=step, steps=steps, until=until)


def _loop(A: Operator, state: T, *, step: Step[T], steps: Array | int, until: Any) -> T:
    if until is None:
        return fori_loop(steps, lambda _, state: step(A, state), state)
    return while_loop(
        lambda carry: (carry[0] < steps) & any_in_batch(~until(carry[1])),
        lambda carry: (carry[0] + 1, step(A, carry[1])),
        (jnp.int32(0), state),
    )[1]


def _recorded_loop(
    A: Recorder, state: T, *, step: Step[T], steps: int, until: Any
) -> T:
    """Ignore `until` in a derivative: skipping steps by a `cond` would copy `A`."""
    return A.scan(step, state, steps)


_differentiable_loop: Callable = gathers_outer_products(_loop, _recorded_loop)
