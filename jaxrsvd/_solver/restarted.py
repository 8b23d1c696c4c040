"""Block Lanczos with thick restarts, for singular values and for eigenvalues.

A step fills the basis with narrow Krylov blocks, and measures the residuals of its best
Ritz vectors. Unless they will do, a restart keeps the better part of the Ritz vectors, and
the next step goes on from those residuals. So the memory stays fixed.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd._derivatives.spans import Spectrum
from jaxrsvd._finders.krylov import Krylov, krylov_step, lanczos_step
from jaxrsvd._finders.runner import repeat
from jaxrsvd._jax.control import when, while_loop
from jaxrsvd._jax.hashing import hashed_uniform
from jaxrsvd._linalg.prefix import Prefix, first
from jaxrsvd._linalg.products import matmul
from jaxrsvd._linalg.scaling import reciprocal, scale
from jaxrsvd._linalg.ties import relative_unit
from jaxrsvd._operators.base import Operator
from jaxrsvd._solver.info import Info, report
from jaxrsvd._solver.plan import GUARDS, Plan
from jaxrsvd._solver.ritz import (
    Residuals,
    measure,
    restart_matrix,
    ritz_spectrum,
    with_both_ends,
)
from jaxrsvd._solver.stopping import History, Verdict, judge


class Solution(NamedTuple):
    """Ritz vectors X, their images W = AᴴX, and their values.

    After the wanted ones come the next few and the very last, for a derivative to use.
    """

    X: Array
    W: Array
    values: Array
    info: Info


class _State(NamedTuple):
    basis: Krylov
    spectrum: Spectrum
    verdict: Verdict
    history: History
    hermitian: Array
    products: Array
    steps: Array
    more: Array


@dataclasses.dataclass(frozen=True)
class Solver:
    """A problem, in constants. `which` is "singular", or else as for `eigh`."""

    key: Array
    A: Operator
    which: str
    plan: Plan
    rtol: Array

    def run(self, max_steps: Array, known: tuple[Array, ...] = ()) -> Solution:
        """Iterate from random columns, or probe beside `known` vectors Q and Z = AᴴQ."""
        if known:
            Q, Z = known
            (values, _), _ = ritz_spectrum(Q, Z, self.plan.rank, self.which, self.rtol)
        else:
            Q, Z = (jnp.zeros((n, 0), self.A.dtype) for n in self.A.shape)
            values = jnp.zeros(self.plan.rank, self.rtol.dtype)

        def step(state: _State) -> _State:
            state, residuals = self._step(state)
            state = state._replace(more=state.more & (state.steps < max_steps))
            return when(state.more, lambda it: self._restart(it, residuals), state)

        state = self._begin(Q, Z, History.begin(values, probing=bool(known)))
        return self._end(while_loop(lambda state: state.more, step, state))

    def _step(self, state: _State) -> tuple[_State, Residuals]:
        A, plan, which = self.A, self.plan, self.which
        is_singular, room = which == "singular", plan.size - state.basis.Q.width
        step = krylov_step if is_singular else lanczos_step
        basis = repeat(
            step, A, state.basis, room // plan.width, round_trips=is_singular
        )

        Q, Z = basis.Q.panel, basis.Z.panel
        spectrum, hermitian = ritz_spectrum(Q, Z, plan.checked, which, self.rtol)
        if which == "magnitude":
            spectrum = with_both_ends(spectrum, plan.rank, plan.checked)
        residuals = measure(A, Q, Z, spectrum, plan.checked, which)
        verdict, history = judge(
            spectrum.values, residuals, state.history, self.rtol, plan, which
        )

        more = (~verdict.finished | verdict.doubtful) & hermitian
        more &= ~jnp.isnan(residuals.norms).any()
        products = state.products + (2 * room + plan.checked if is_singular else room)
        counts = products, state.steps + 1, more
        return _State(basis, spectrum, verdict, history, hermitian, *counts), residuals

    def _restart(self, state: _State, residuals: Residuals) -> _State:
        """Go on from the residuals, or probe with fresh columns if those are used up."""
        plan, basis, (values, V) = self.plan, state.basis, state.spectrum
        probe = state.verdict.finished

        # Restarts of one length fall into a rut, and take several times the products.
        lengths = (plan.keep - plan.least) // plan.width + 1
        count = plan.keep - (state.steps - 1) % lengths * plan.width
        # A probe must find the next value itself. The worst vectors fill its last block.
        padding = (plan.size - plan.rank) % plan.width
        count = jnp.where(probe, plan.rank + padding, count)
        V = jnp.where(probe, jnp.roll(V, padding, axis=1), V)[:, : plan.keep]
        V = restart_matrix(basis.Q.panel, scale(V, first(count, plan.keep)))

        X = jnp.where(
            probe,
            self._random(state.steps, len(basis.X)),
            matmul(residuals.seeds, self._mixture(state, residuals.norms)),
        )
        basis = self._basis(
            matmul(basis.Q.panel, V), matmul(basis.Z.panel, V), count, X
        )
        begun = History.begin(values[: plan.rank], probing=True)
        history = jax.tree.map(lambda *it: jnp.where(probe, *it), begun, state.history)
        return state._replace(basis=basis, history=history)

    def _mixture(self, state: _State, norms: Array) -> Array:
        """Mix the residuals that matter into a block, all that one sequence spans."""
        rank, unsettled = self.plan.rank, state.verdict.unsettled
        least = jnp.where(unsettled, norms[:rank], norms[rank]).min()
        matters = jnp.pad(unsettled, (0, len(norms) - rank), constant_values=True)
        weights = reciprocal(jnp.maximum(norms, least), matters & (norms > 0))
        mix = np.random.default_rng(0).standard_normal((self.plan.width, len(norms)))
        return scale(jnp.asarray(mix, self.A.dtype), weights).T

    def _begin(self, Q: Array, Z: Array, history: History) -> _State:
        rank, size, no = self.plan.rank, self.plan.size, jnp.bool_(False)
        count, zeros = jnp.int32(Q.shape[1]), jnp.zeros(size, self.rtol.dtype)
        zero = jnp.int32(0)
        basis = self._basis(Q, Z, count, self._random(zero, len(Z)))
        spectrum = Spectrum(zeros, jnp.zeros((size, size), Q.dtype))
        verdict = Verdict(zeros[:rank], jnp.zeros(rank, bool), no, no)
        return _State(basis, spectrum, verdict, history, ~no, zero, zero, ~no)

    def _end(self, state: _State) -> Solution:
        rank, (values, V), verdict = self.plan.rank, state.spectrum, state.verdict
        sizes = jnp.abs(values[:rank]) * relative_unit(values)
        stalled = verdict.finished & ~verdict.doubtful
        info = report(
            sizes, verdict.errors, self.rtol, state.products, state.hermitian, stalled
        )
        V, values = (
            jnp.concatenate([it[..., : rank + GUARDS], it[..., -1:]], axis=-1)
            for it in (V, values)
        )
        Q, Z = state.basis.Q.panel, state.basis.Z.panel
        return Solution(matmul(Q, V), matmul(Z, V), values, info)

    def _basis(self, Q: Array, Z: Array, count: Array, X: Array) -> Krylov:
        def widen(panel: Array) -> Prefix:
            room = self.plan.size - panel.shape[1]
            return Prefix(jnp.pad(panel, ((0, 0), (0, room))), count)

        return Krylov(widen(Q), widen(Z), widen(jnp.zeros((1, 0), self.rtol.dtype)), X)

    def _random(self, steps: Array, rows: int) -> Array:
        words = jnp.append(jax.random.key_data(self.key), steps.astype(jnp.uint32))
        return hashed_uniform(words, (rows, self.plan.width), salt=3).astype(
            self.A.dtype
        )
