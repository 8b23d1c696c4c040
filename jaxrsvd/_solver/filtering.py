"""A Chebyshev filter around an eigenproblem whose products are cheap.

On a graph, orthogonalizing a block costs many times as much as multiplying it. So each
Krylov block is p(A) times the last, for a polynomial p that is small on the unwanted
eigenvalues. Only the choice of the basis changes. Its Ritz values and residuals are still
those of A, and so is the promise of `rtol`.

The Ritz vectors of A span no Krylov space of p(A), so a filtered restart would stall. A
basis that falls short is therefore dropped, and the next one gets a sharper filter. When no
sharper one pays, plain restarts finish the work.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrsvd._jax.control import fori_loop, while_loop
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._linalg.eigh import relative_unit
from jaxrsvd._linalg.scaling import reciprocal, scale
from jaxrsvd._solver.info import allowed_errors
from jaxrsvd._solver.lanczos import (
    Lanczos,
    Plan,
    Solution,
    State,
    first_block,
    random_block,
)
from jaxrsvd._solver.problems import KrylovBasis, Problem
from jaxrsvd._solver.stopping import GUARDS

# From this size on, a filter saves more time than it takes to compile.
FILTERED_SIZE = 2048
# The degree grows by a factor. A new basis pays only if it reaches half of that target.
FIRST_DEGREE, GROWTH, LAST_DEGREE = 8, 3, 216
# The first basis falls short of the far end of the spectrum by less than this share.
MARGIN = 0.2
# At each wanted value, the polynomial is at least the hyperbolic cosine of this.
LEAST_GAIN = 0.5


class Polynomial(NamedTuple):
    """The Chebyshev polynomial of this degree that is at most 1 between `cut` and `far`."""

    degree: Array
    cut: Array
    far: Array

    def mapped(self, X: Array, AX: Array) -> Array:
        """Multiply by A, shifted and scaled so that the interval becomes [-1, 1]."""
        centre, radius = self.cut / 2 + self.far / 2, self.cut / 2 - self.far / 2
        return scale(AX - scale(X, centre), reciprocal(radius))


@dataclasses.dataclass(frozen=True)
class Filtered:
    """A problem whose next Krylov block is p(A) times the last. All else is the same."""

    problem: Problem
    polynomial: Polynomial

    def __getattr__(self, name: str) -> Any:
        return getattr(self.problem, name)

    def next_block(self, basis: KrylovBasis) -> Array:
        """Apply the three-term recurrence, unless the basis is full."""
        problem, mapped = self.problem, self.polynomial.mapped
        image = problem.next_block(basis)

        def recur(_: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
            before, last = terms
            product = problem.inverse_metric(problem.multiply(last))
            return last, 2 * mapped(last, product) - before

        block = basis.Q.last(image.shape[1])
        is_full = basis.Q.width == basis.Q.panel.shape[1]
        more = jnp.where(is_full, 0, self.polynomial.degree - 1)
        X = fori_loop(more, recur, (block, mapped(block, image)))[1]
        # An eigenvalue beyond `far` may overflow.
        return jnp.where((more > 0) & jnp.isfinite(X).all(), X, image)


def filter_pays(problem: Problem, plan: Plan) -> bool:
    """Tell whether narrow blocks cost far less to multiply than to orthogonalize."""
    n, column = problem.A.shape[0], problem.A._cost().column
    return (
        plan.width < plan.checked and n >= FILTERED_SIZE and 2 * column <= n * plan.size
    )


def solve_filtered(
    key: Array,
    problem: Problem,
    plan: Plan,
    rtol: Array,
    max_steps: Array,
    start: Array | None = None,
) -> Solution:
    """Do `lanczos.solve` for a problem that is not squared, with a filter chosen after each step."""
    plain = Lanczos(key, problem, plan, rtol, max_steps)

    def step(carry: tuple[State, Polynomial]) -> tuple[State, Polynomial]:
        before, polynomial = carry
        filtered: Any = Filtered(problem, polynomial)
        state = dataclasses.replace(plain, problem=filtered).step(before)
        filtered_columns = plan.size - before.basis.Q.width - plan.width
        columns = state.columns + (polynomial.degree - 1) * filtered_columns

        sharper, pays = _sharpened(polynomial, problem, state, plan.rank)
        # With half the digits in hand, a few plain restarts are cheaper than a new basis.
        pays &= (polynomial.degree > 1) | ((state.steps == 1) & _is_far(state, rtol))
        anew = pays & state.more & ~state.history.probing
        # A probe keeps only converged vectors, and so can keep the filter.
        degree = jnp.where(state.verdict.finished, polynomial.degree, 1)
        empty = plain.begin(random_block(key, problem, plan, state.steps))
        after, polynomial = jax.tree.map(
            lambda *pair: jnp.where(anew, *pair),
            (empty, sharper),
            (state, polynomial._replace(degree=degree)),
        )
        return after._replace(columns=columns, steps=state.steps), polynomial

    state = plain.begin(first_block(key, problem, plan, start))
    none = Polynomial(jnp.int32(1), jnp.ones_like(rtol), -jnp.ones_like(rtol))
    return plain.end(while_loop(lambda carry: carry[0].more, step, (state, none))[0])


def _is_far(state: State, rtol: Array) -> Array:
    errors = state.verdict.errors
    sizes = jnp.abs(state.values[: len(errors)]) * relative_unit(state.values)
    return jnp.any(errors**2 > sizes * allowed_errors(sizes, rtol))


def _sharpened(
    old: Polynomial, problem: Problem, state: State, rank: int
) -> tuple[Polynomial, Array]:
    """Return the next filter after these Ritz values, and whether it is worth using.

    A Ritz value is never more wanted than the true one in its place. So the cut lies
    beyond all the wanted eigenvalues, whatever the basis has missed.
    """
    values = state.values
    cut, end = values[rank + GUARDS], values[-1]
    far = jnp.where(state.steps == 1, end + MARGIN * (end - values[0]), old.far)
    new = Polynomial(old.degree, cut, -cut if problem.has_two_ends else far)
    wanted = values[jnp.array([0, rank - 1])][None]
    x = jnp.abs(new.mapped(1 + 0 * wanted, wanted))[0]
    # At x beyond the interval, the polynomial is cosh(degree × growth).
    first_growth, last_growth = jnp.arccosh(jnp.maximum(x, 1))
    # The first value must not drown the last wanted one in rounding, nor overflow.
    log_precision = -math.log(epsilon(values.dtype))
    spread = jnp.maximum(3 * (first_growth - last_growth), first_growth / 2)
    most = jnp.minimum(log_precision / jnp.maximum(spread, 1e-6), LAST_DEGREE)
    wish = jnp.maximum(GROWTH * old.degree, FIRST_DEGREE)
    degree = jnp.minimum(most.astype(jnp.int32), wish)
    # If the cut ties with the last wanted value, the filter would not favour that value.
    amplifies = degree.astype(x.dtype) * last_growth > LEAST_GAIN
    return new._replace(degree=degree), (2 * degree >= wish) & amplifies
