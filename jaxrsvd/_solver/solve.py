"""Run the solver, from a warm start for as long as that pays."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxrsvd._finders.warm import completed
from jaxrsvd._jax.control import when, while_loop
from jaxrsvd._linalg.scaling import equilibrate, magnitude
from jaxrsvd._operators.base import Operator
from jaxrsvd._solver.errors import scores_of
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
    found, steps = _improve(warm, start)

    def begin_again(found: Solution) -> Solution:
        anew = cold.run(max_steps)
        gain = scores_of(anew.values[:rank], which) - scores_of(
            found.values[:rank], which
        )
        better = (steps == 0) | anew.info.converged | ~(gain.sum() < 0)
        best = jax.tree.map(functools.partial(jnp.where, better), anew, found)
        products = found.info.products + anew.info.products
        return best._replace(info=best.info._replace(products=products))

    return when((steps == 0) | _is_unfinished(found), begin_again, found)


def _improve(solver: Solver, start: Array) -> tuple[Solution, Array]:
    """Take steps while the next may well converge, and none from a blank start."""
    rank, is_given = solver.plan.rank, magnitude(start) > 0

    def step(state: tuple) -> tuple:
        earlier, start, steps = state
        found = solver.improve(start, steps)
        found = found._replace(info=found.info._after(earlier.info.products))
        right = (
            equilibrate(found.W) if solver.which == "singular" else found.X[:, :rank]
        )
        return found, right, steps + 1

    def is_promising(state: tuple) -> Array:
        found, _, steps = state
        is_near = _is_unfinished(found) & (found.info.error**2 <= solver.rtol)
        return jnp.where(steps == 0, is_given, is_near & (steps < WARM_STEPS))

    start, zero = completed(start, solver.key, rank), jnp.int32(0)
    shapes = jax.eval_shape(solver.improve, start, zero)
    nothing = jax.tree.map(lambda it: jnp.zeros(it.shape, it.dtype), shapes)
    found, _, steps = while_loop(is_promising, step, (nothing, start, zero))
    return found, steps


def _is_unfinished(found: Solution) -> Array:
    return found.info.status == Status.OUT_OF_STEPS
