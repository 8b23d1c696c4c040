"""A Chebyshev filter around an eigenproblem whose products are cheap.

On a graph, orthogonalizing a block costs many times as much as multiplying it. So each
Krylov block is p(A) times the last, for a polynomial p that is small on the unwanted
eigenvalues. Only the choice of the basis changes. Its Ritz values and residuals are still
those of A, so `rtol` keeps its meaning.

The Ritz vectors of A span no Krylov space of p(A), so a filtered restart would stall. A
basis that has not converged is therefore dropped, and the next gets a filter of higher
degree. When a higher degree would not help, unfiltered restarts finish the work.
"""

import dataclasses
import math
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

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
    solve,
)
from jaxrsvd._solver.problems import KrylovBasis, Problem
from jaxrsvd._solver.stopping import GUARDS

T = TypeVar("T")

# From this many rows on, a filter saves more time than it takes to compile.
FILTERED_SIZE = 2048
# A new filter aims for GROWTH times the last degree, and needs at least half of that.
FIRST_DEGREE, GROWTH, LAST_DEGREE = 8, 3, 1944
# The unwanted end of the spectrum is taken to lie beyond the Ritz values of the first step,
# by this share of their range.
MARGIN = 0.2
# A filter must amplify each wanted value by at least cosh(LEAST_GAIN).
LEAST_GAIN = 0.5
# A wanted value ties with the cut if its growth rate arccosh(x) is below TIED √eps.
TIED = 8
# Where products are not cheap, a filter begins only after this many plain steps.
LATE = 24


class Polynomial(NamedTuple):
    """The Chebyshev polynomial bounded by 1 from `cut` to the unwanted end, `far`."""

    degree: Array
    cut: Array
    far: Array

    def mapped(self, X: Array, AX: Array) -> Array:
        """Return (AX - centre X) / radius, which maps that interval to [-1, 1]."""
        centre, radius = self.cut / 2 + self.far / 2, self.cut / 2 - self.far / 2
        return scale(AX - scale(X, centre), reciprocal(radius))


# The state of the solver, the filter in use, and the next one.
_Carry = tuple[State, Polynomial, Polynomial]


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


def solve_eigenproblem(
    key: Array,
    problem: Problem,
    plan: Plan,
    rtol: Array,
    max_steps: ArrayLike,
    start: Array | None = None,
) -> Solution:
    """Like `lanczos.solve`, with a filter if that pays. The problem must not be squared."""
    if (delay := _steps_before_filter(problem, plan)) is None:
        return solve(key, problem, plan, rtol, max_steps, start)
    plain = Lanczos(key, problem, plan, rtol, max_steps)

    def step(carry: _Carry) -> _Carry:
        before, polynomial, proposal = carry
        filtered: Any = Filtered(problem, polynomial)
        state = dataclasses.replace(plain, problem=filtered).step(before)
        filtered_columns = plan.size - before.basis.Q.width - plan.width
        columns = state.columns + (polynomial.degree - 1) * filtered_columns

        # Choose the next filter from the Ritz values of a basis that had no restart.
        is_filtered = polynomial.degree > 1
        candidate = _next_filter(
            polynomial.degree, proposal.far, problem, state, plan.rank
        )
        proposal = _select(is_filtered | (state.steps == 1), candidate, proposal)
        # Once half the digits are correct, plain restarts are cheaper than a new basis.
        is_due = is_filtered | ((state.steps == delay) & _lacks_digits(state, rtol))
        drop = is_due & (proposal.degree > 1) & state.more & ~state.history.probing
        # A probe for missed values keeps only converged vectors, so the filter can stay.
        degree = jnp.where(state.verdict.finished, polynomial.degree, 1)
        empty = plain.begin(random_block(key, problem, plan, state.steps))
        after = _select(drop, empty, state)._replace(columns=columns, steps=state.steps)
        return (
            after,
            _select(drop, proposal, polynomial._replace(degree=degree)),
            proposal,
        )

    state = plain.begin(first_block(key, problem, plan, start))
    no_filter = Polynomial(jnp.int32(1), jnp.ones_like(rtol), -jnp.ones_like(rtol))
    return plain.end(
        while_loop(lambda carry: carry[0].more, step, (state, no_filter, no_filter))[0]
    )


def _steps_before_filter(problem: Problem, plan: Plan) -> int | None:
    """Return the steps after which to begin filtering, or None for never."""
    n, cost = problem.A.shape[0], problem.A._cost()
    if n >= FILTERED_SIZE and 2 * cost.column <= n * plan.size:
        return 1  # A block costs far less to multiply than to orthogonalize.
    # Eigenvalues may cluster so tightly at one end that restarts alone never resolve them.
    is_costly = cost.dear_pass or cost.by_column
    return None if problem.has_two_ends or is_costly else LATE


def _select(flag: Array, tree: T, other: T) -> T:
    return jax.tree.map(lambda *pair: jnp.where(flag, *pair), tree, other)


def _lacks_digits(state: State, rtol: Array) -> Array:
    """Tell whether some wanted value has fewer than half the digits that it needs."""
    errors = state.verdict.errors
    sizes = jnp.abs(state.values[: len(errors)]) * relative_unit(state.values)
    return jnp.any(errors**2 > sizes * allowed_errors(sizes, rtol))


def _next_filter(
    degree: Array, far: Array, problem: Problem, state: State, rank: int
) -> Polynomial:
    """Return the next filter, given the last `degree`. Degree 1 means that none helps.

    The damped interval begins at a Ritz value past the rank. By interlacing it then holds
    no wanted eigenvalue, whatever the basis has missed.
    """
    values = state.values
    cut, end = values[rank + GUARDS], values[-1]
    far = jnp.where(state.steps == 1, end + MARGIN * (end - values[0]), far)
    new = Polynomial(degree, cut, -cut if problem.has_two_ends else far)
    wanted = values[jnp.array([0, rank - 1])][None]
    x = jnp.abs(new.mapped(1 + 0 * wanted, wanted))[0]
    # At x beyond the interval, the polynomial is cosh(degree × growth).
    first_growth, last_growth = jnp.arccosh(jnp.maximum(x, 1))
    # Limit the degree: p(λ₁) must neither overflow nor swamp p at the last wanted value.
    log_precision = -math.log(epsilon(values.dtype))
    spread = jnp.maximum(3 * (first_growth - last_growth), first_growth / 2)
    limit = jnp.minimum(log_precision / jnp.maximum(spread, 1e-6), LAST_DEGREE)
    aim = jnp.maximum(GROWTH * degree, FIRST_DEGREE)
    degree = jnp.minimum(limit.astype(jnp.int32), aim)
    # If the cut ties with the last wanted value, the filter would not favour that value.
    is_apart = last_growth > TIED * epsilon(values.dtype) ** 0.5
    amplifies = is_apart & (degree.astype(x.dtype) * last_growth > LEAST_GAIN)
    return new._replace(degree=jnp.where(amplifies & (2 * degree >= aim), degree, 1))
