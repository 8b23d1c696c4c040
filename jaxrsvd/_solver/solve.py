"""Run the solver, from a warm start for as long as that pays."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrsvd._finders.warm import completed
from jaxrsvd._jax.control import when, while_loop
from jaxrsvd._linalg.scaling import equilibrate
from jaxrsvd._operators.base import Operator
from jaxrsvd._solver.info import Status
from jaxrsvd._solver.plan import cold_plan, warm_plan
from jaxrsvd._solver.restarted import Solution, Solver

# The residuals of a start lie in no one Krylov space, so narrow blocks mend them slowly.
# After so many steps it is quicker to begin again without it.
WARM_STEPS = 2


def solve(
    key: Array,
    A: Operator,
    rank: int,
    which: str,
    rtol: Array,
    max_steps: Array,
    start: Array | None,
) -> Solution:
    """Find the wanted vectors of a constant `A`, from any earlier right vectors."""
    cold = Solver(key, A, which, cold_plan(A, rank), rtol)
    if start is None:
        return cold.run(max_steps)
    warm = Solver(key, A, which, warm_plan(A, rank), rtol)

    def improve(state: tuple) -> tuple:
        earlier, start, steps = state
        found = _after(earlier, warm.improve(start, steps))
        right = equilibrate(found.W) if which == "singular" else found.X[:, :rank]
        return found, right, steps + 1

    def wanting(found: Solution, steps: Array, limit: Array) -> Array:
        return ((steps == 0) | (found.info.status == Status.OUT_OF_STEPS)) & (
            steps < limit
        )

    start, limit = completed(start, key, rank), jnp.minimum(max_steps, WARM_STEPS)
    shapes = jax.eval_shape(warm.improve, start, limit)
    nothing = jax.tree.map(lambda it: jnp.zeros(it.shape, it.dtype), shapes)
    found, _, steps = while_loop(
        lambda it: wanting(it[0], it[2], limit), improve, (nothing, start, jnp.int32(0))
    )
    again = wanting(found, steps, max_steps)
    return when(again, lambda it: _after(it, cold.run(max_steps - steps)), found)


def _after(earlier: Solution, found: Solution) -> Solution:
    return found._replace(info=found.info._after(earlier.info.products))
