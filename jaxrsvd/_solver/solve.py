"""Run the solver, from a warm start if that is near enough."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxrsvd._finders.warm import completed
from jaxrsvd._jax.control import when
from jaxrsvd._linalg.eigh import scores_of
from jaxrsvd._linalg.scaling import magnitude
from jaxrsvd._operators.base import Operator
from jaxrsvd._solver.info import Status
from jaxrsvd._solver.plan import cold_plan, warm_plan
from jaxrsvd._solver.refine import refine
from jaxrsvd._solver.restarted import Solution, Solver

# The small basis of a warm start suits easy problems. A cold one follows this many steps.
WARM_STEPS = 3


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
    refined = refine(A, completed(start, key, rank), which, rtol, magnitude(start) > 0)
    probe = functools.partial(warm.run, jnp.minimum(max_steps, WARM_STEPS))
    is_near, shapes = refined.excess <= 1, jax.eval_shape(probe, refined[:2])
    nothing = jax.tree.map(lambda it: jnp.zeros(it.shape, it.dtype), shapes)
    found = when(is_near, lambda _: probe(refined[:2]), nothing)

    def begin_again(found: Solution) -> Solution:
        anew = cold.run(max_steps)
        gain = scores_of(anew.values, which) - scores_of(found.values, which)
        is_worse = is_near & ~anew.info.converged & (gain[:rank].sum() < 0)
        best = jax.tree.map(functools.partial(jnp.where, is_worse), found, anew)
        products = found.info.products + anew.info.products
        return best._replace(info=best.info._replace(products=products))

    found = when(
        ~is_near | (found.info.status == Status.OUT_OF_STEPS), begin_again, found
    )
    return found._replace(info=found.info._after(refined.products))
