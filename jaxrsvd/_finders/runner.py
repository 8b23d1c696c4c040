"""Turn the step of a method into a loop.

So a step need not know about stopping early, about reading a file once for two products, or
about recording products for a derivative. A search to a tolerance, whose number of
steps has no small bound, has an outer loop of its own.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrsvd._derivatives.outer_products import Recorder, gathers_outer_products
from jaxrsvd._jax.control import any_in_batch, fori_loop, while_loop
from jaxrsvd._operators.algebra import Wrapper
from jaxrsvd._operators.base import Operator

T = TypeVar("T")
Step = Callable[[Operator, T], T]


def iterate(
    step: Step[T],
    A: Operator,
    state: T,
    steps: int,
    *,
    until: Callable[[T], Array] | None = None,
    round_trips: bool = False,
) -> T:
    """Return the state after repeating `step(A, state)`.

    Args:
        step: It multiplies by the operator that it is given. Whatever else may be
            differentiated belongs in the state, and not in a closure.
        A: The matrix.
        state: A pytree of arrays.
        steps: How often to repeat the step.
        until: Tells from a state that no more steps are needed. A batch goes on as long as
            any element needs to, which costs less than masking the others.
        round_trips: Whether a step multiplies `A` by `state.X`, then multiplies its adjoint
            by a block, and makes the result the next `X` by `equilibrate`. A file is then
            read once a step, and for a fixed number of steps.
    """
    if not steps:
        return state
    if round_trips and A.H._fuses_round_trip():
        until = None
    return _run(A, state, step=step, steps=steps, until=until, round_trips=round_trips)


def repeat(
    step: Step[T], A: Operator, state: T, steps: Array | int, *, round_trips: bool
) -> T:
    """Do `iterate` with no derivative, and so for a number of steps that may be traced."""
    if not (round_trips and A.H._fuses_round_trip()):
        return fori_loop(steps, lambda _, state: step(A, state), state)

    def advance(index: Array, carry: tuple) -> tuple:
        reader = _ReadAhead(A, [carry[1]], index + 1 < steps)
        return step(reader, carry[0]), reader.ahead[0]

    return fori_loop(steps, advance, (state, A.matmat(state.X)))[0]  # type: ignore[attr-defined]


@gathers_outer_products
def _run(
    A: Operator, state: T, *, step: Step[T], steps: int, until: Any, round_trips: bool
) -> T:
    if isinstance(A, Recorder):
        # A reverse derivative needs a fixed number of steps, and a branch would store A.
        return A.scan(functools.partial(_unless, until, step), state, steps)
    if until is None:
        return repeat(step, A, state, steps, round_trips=round_trips)
    return while_loop(
        lambda carry: (carry[0] < steps) & any_in_batch(~until(carry[1])),
        lambda carry: (carry[0] + 1, step(A, carry[1])),
        (jnp.int32(0), state),
    )[1]


def _unless(until: Any, step: Step[T], A: Operator, state: T) -> T:
    after = step(A, state)
    if until is None:
        return after
    needed = any_in_batch(~until(state))
    return jax.tree.map(functools.partial(jnp.where, needed), after, state)


@dataclasses.dataclass(frozen=True)
class _ReadAhead(Wrapper):
    """Forms the next product with `A` in the same pass as the one with its adjoint."""

    ahead: list[Array]
    more: Array

    def matmat(self, X: Array) -> Array:
        return self.ahead[0]

    def rmatmat(self, Y: Array) -> Array:
        image, self.ahead[0] = self.operator.H._round_trip(Y, self.more)
        return image
