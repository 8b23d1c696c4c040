"""Block Lanczos with thick restarts.

A step fills the basis with Krylov blocks, and measures the residuals of its best Ritz
vectors. Unless they have converged, a restart keeps the leading Ritz vectors, and the next
step goes on from their residuals. So the memory stays fixed.

The product of the matrix with each block, its *image*, is kept. The projected matrix and
the residuals come from the images, not from the three-term recurrence, so they hold however
the blocks were chosen. `stopping.py` explains a *probe*, the search for a missed value.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrsvd._jax.control import fori_loop, when, while_loop
from jaxrsvd._jax.dtypes import real_dtype
from jaxrsvd._jax.randomness import hashed_uniform
from jaxrsvd._linalg.eigh import is_hermitian, relative_unit
from jaxrsvd._linalg.prefix import Prefix, first
from jaxrsvd._linalg.products import hermitian_part, inner, matmul
from jaxrsvd._linalg.scaling import column_norms, reciprocal, scale, unscale
from jaxrsvd._operators.base import Operator
from jaxrsvd._solver.info import Info, report
from jaxrsvd._solver.problems import KrylovBasis, Problem
from jaxrsvd._solver.residuals import Residuals, measure, ritz_values
from jaxrsvd._solver.stopping import (
    GUARDS,
    History,
    Verdict,
    judge,
    order_with_both_ends,
)
from jaxrsvd._target.choice import target

# The basis has PER_VALUE columns for each wanted value, and SPARE[bits of precision] more.
# Double precision gets more, since it is used with tighter tolerances.
PER_VALUE, SPARE = 2, {32: 40, 64: 64}
# The narrowest block that can reveal a repeated value. With one column, only a probe can.
PAIR = 2


class Plan(NamedTuple):
    """The numbers of columns in each part of the basis.

    Attributes:
        rank: The wanted vectors.
        checked: The Ritz vectors whose residuals are measured.
        keep: The most Ritz vectors that a restart keeps.
        least: The fewest Ritz vectors that a restart keeps.
        size: The full basis. It must have fewer columns than the matrix.
        width: One block.
    """

    rank: int
    checked: int
    keep: int
    least: int
    size: int
    width: int

    @classmethod
    def of(cls, A: Operator, rank: int) -> Self:
        """Size a basis that most problems fill once or twice.

        Narrow blocks need fewer columns in all, but each pass over the matrix has a cost.
        """
        cost, checked = A._cost(), rank + GUARDS
        if cost.dear_pass or (target().wide_blocks and not cost.by_column):
            width = _round_up(checked, target().lanes)
            # A restart keeps at least two blocks. With one, it would lose the last search
            # direction, and stall on clusters.
            return cls(rank, width, 3 * width, 2 * width, 5 * width, width)
        width = PAIR if cost.by_column else target().narrow_block
        size = _round_up(PER_VALUE * rank + SPARE[jnp.finfo(A.dtype).bits], width)
        return cls(
            rank, checked, _round_up((size + rank) // 2, width), checked, size, width
        )


class State(NamedTuple):
    """A basis, and what the last step learned from it.

    Attributes:
        basis: The blocks and their images.
        values: The Ritz values, most wanted first.
        vectors: The Ritz vectors, in the coordinates of the basis.
        verdict: The errors of the wanted values.
        history: What the stopping test remembers of earlier steps.
        hermitian: Whether the matrix passes for Hermitian.
        columns: The number of columns multiplied so far.
        steps: The steps taken.
        more: Whether another step follows.
    """

    basis: KrylovBasis
    values: Array
    vectors: Array
    verdict: Verdict
    history: History
    hermitian: Array
    columns: Array
    steps: Array
    more: Array


class Solution(NamedTuple):
    """Ritz vectors X, their images W under `multiply`, their values, and the outcome.

    The first `rank` are the wanted pairs. A derivative uses the `GUARDS` pairs after them,
    and the least wanted one, which comes last.
    """

    X: Array
    W: Array
    values: Array
    info: Info


def solve(
    key: Array,
    problem: Problem,
    plan: Plan,
    rtol: Array,
    max_steps: ArrayLike,
    start: Array | None = None,
) -> Solution:
    """Find the wanted eigenpairs to `rtol`. `start` holds earlier vectors, if any."""
    problem, X = problem.begin(first_block(key, problem, plan, start))
    lanczos = Lanczos(key, problem, plan, rtol, max_steps)
    return lanczos.end(
        while_loop(lambda state: state.more, lanczos.step, lanczos.begin(X))
    )


def first_block(key: Array, problem: Problem, plan: Plan, start: Array | None) -> Array:
    """Return random columns, each plus a combination of `start` of the same norm."""
    Omega = random_block(key, problem, plan, jnp.int32(0))
    if start is None:
        return Omega
    start = jnp.where(jnp.isfinite(start), start, 0)
    mixed = matmul(unscale(start, column_norms(start)), _mixing(start, plan.width))
    return Omega + scale(unscale(mixed, column_norms(mixed)), column_norms(Omega))


def random_block(key: Array, problem: Problem, plan: Plan, step: Array) -> Array:
    words = jnp.append(jax.random.key_data(key), step.astype(jnp.uint32))
    shape = problem.A.shape[0], plan.width
    return hashed_uniform(words, shape, salt=3).astype(problem.A.dtype)


@dataclasses.dataclass(frozen=True)
class Lanczos:
    """Restarted block Lanczos for one problem. Its inputs carry no gradient."""

    key: Array
    problem: Problem
    plan: Plan
    rtol: Array
    max_steps: ArrayLike

    def begin(self, X: Array) -> State:
        """Return the state with an empty basis, whose first block will be `X`."""
        rank, size, zero = self.plan.rank, self.plan.size, jnp.int32(0)
        if size >= len(X):
            raise ValueError(
                f"A basis of {size} columns does not fit in {len(X)} rows."
            )
        empty = Prefix(jnp.zeros((len(X), size), X.dtype), zero)
        values, no = jnp.zeros(size, real_dtype(X.dtype)), jnp.bool_(False)
        return State(
            KrylovBasis(empty, empty, X),
            values,
            jnp.zeros((size, size), X.dtype),
            Verdict(values[:rank], jnp.zeros(rank, bool), no, no),
            History(no, values[:rank], jnp.asarray(np.finfo(values.dtype).max), zero),
            hermitian=~no,
            columns=zero,
            steps=zero,
            more=~no,
        )

    def step(self, state: State) -> State:
        """Fill the basis, judge its Ritz pairs, and restart unless they are final."""
        problem, plan = self.problem, self.plan
        room = plan.size - state.basis.Q.width
        basis = fori_loop(
            lax.div(room, np.int32(plan.width)), self._add_block, state.basis
        )

        T = inner(basis.Q.panel, basis.W.panel)
        eigenvalues, V = problem.ritz_pairs(hermitian_part(T), plan.checked, self.rtol)
        if problem.has_two_ends:
            order = order_with_both_ends(eigenvalues, plan.rank, plan.checked)
            eigenvalues, V = eigenvalues[order], V[:, order]

        residuals = measure(problem, basis, eigenvalues, V, plan.checked)
        ritz = ritz_values(problem, T, eigenvalues, V, residuals, plan.rank, self.rtol)
        verdict, history = judge(problem, ritz, state.history, self.rtol, plan.width)

        hermitian = jnp.bool_(True) if problem.is_squared else is_hermitian(T)
        steps = state.steps + 1
        more = (~verdict.finished | verdict.needs_probe) & (
            steps < jnp.int32(self.max_steps)
        )
        more &= hermitian & ~jnp.isnan(residuals.norms).any()
        counts = state.columns + room, steps, more
        state = State(basis, ritz.values, V, verdict, history, hermitian, *counts)

        def restart(state: State) -> State:
            state = self._restart(state, residuals)
            return self._with_new_images(state, ritz.is_cancelled)

        return when(more, restart, state)

    def end(self, state: State) -> Solution:
        """Return the best Ritz pairs of the last step."""
        rank, verdict = self.plan.rank, state.verdict
        scores = self.problem.scores(state.values[:rank] * relative_unit(state.values))
        stalled = verdict.finished & ~verdict.needs_probe
        info = report(
            scores, verdict.errors, self.rtol, state.columns, state.hermitian, stalled
        )
        V, values = (
            jnp.concatenate([part[..., : rank + GUARDS], part[..., -1:]], axis=-1)
            for part in (state.vectors, state.values)
        )
        X, W = matmul(state.basis.Q.panel, V), matmul(state.basis.W.panel, V)
        return Solution(X, W, values, info)

    def _add_block(self, _: Array, basis: KrylovBasis) -> KrylovBasis:
        block = self.problem.orthonormalize(basis.X, basis.Q)
        image = self.problem.multiply(block)
        basis = KrylovBasis(basis.Q.append(block), basis.W.append(image), image)
        return basis._replace(X=self.problem.next_block(basis))

    def _restart(self, state: State, residuals: Residuals) -> State:
        """Keep the best Ritz vectors and go on from their residuals, or start a probe."""
        plan, (Q, W, _), probe = self.plan, state.basis, state.verdict.finished

        # Vary the number kept. A fixed number stagnates, and needs far more products.
        choices = (plan.keep - plan.least) // plan.width + 1
        count = plan.keep - lax.rem(state.steps - 1, np.int32(choices)) * plan.width
        # A probe must find the next value afresh, so it keeps only the wanted vectors. The
        # least wanted Ritz vectors serve as padding, so that whole blocks fill the rest.
        padding = (plan.size - plan.rank) % plan.width
        count = jnp.where(probe, plan.rank + padding, count)
        V = jnp.where(probe, jnp.roll(state.vectors, padding, axis=1), state.vectors)
        V = scale(V[:, : plan.keep], first(count, plan.keep))
        # A Newton-Schulz step keeps the loss of orthogonality from adding up over restarts.
        gram = inner(Q.panel, self.problem.metric(Q.panel))
        V = 1.5 * V - matmul(V, inner(V, matmul(gram, V))) / 2

        fresh = random_block(self.key, self.problem, plan, state.steps)
        X = jnp.where(probe, fresh, self._residual_block(residuals, state.verdict))
        Q, W = (self._padded(matmul(part.panel, V), count) for part in (Q, W))
        return state._replace(basis=KrylovBasis(Q, W, X))

    def _residual_block(self, residuals: Residuals, verdict: Verdict) -> Array:
        """Combine the unconverged residuals, at equal norms, into the next block.

        In exact arithmetic all of them lie in the span of one block.
        """
        R, norms, _ = residuals
        rank, unconverged = self.plan.rank, verdict.unconverged
        floor = jnp.where(unconverged, norms[:rank], norms[rank]).min()
        is_used = jnp.pad(unconverged, (0, len(norms) - rank), constant_values=True)
        weights = reciprocal(jnp.maximum(norms, floor), is_used & (norms > 0))
        return matmul(R, scale(_mixing(R, self.plan.width).T, weights).T)

    def _with_new_images(self, state: State, needed: Array) -> State:
        """Recompute the kept vectors' images if `needed`, as it is after cancellation."""
        if not self.problem.is_squared:
            return state
        (Q, W, X), width = state.basis, self.plan.width
        columns = jnp.where(needed, Q.width, 0)

        def multiply(images: Prefix) -> Prefix:
            block = lax.dynamic_slice_in_dim(Q.panel, images.width, width, axis=1)
            return images.append(self.problem.multiply(block))

        images = W._replace(width=jnp.int32(0))
        images = while_loop(lambda images: images.width < columns, multiply, images)
        basis = KrylovBasis(Q, W._replace(panel=images.panel), X)
        return state._replace(basis=basis, columns=state.columns + columns)

    def _padded(self, panel: Array, count: Array) -> Prefix:
        room = self.plan.size - panel.shape[1]
        return Prefix(jnp.pad(panel, ((0, 0), (0, room))), count)


def _mixing(X: Array, width: int) -> Array:
    """Return a fixed Gaussian matrix that combines the columns of X into `width`."""
    mixing = np.random.default_rng(0).standard_normal((width, X.shape[1]))
    return jnp.asarray(mixing.T, X.dtype)


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
