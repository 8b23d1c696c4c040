"""Block Lanczos with thick restarts, for singular values and for eigenvalues.

A step fills the basis with narrow Krylov blocks, and measures the residuals of its best
Ritz vectors. Unless they will do, a restart keeps the better part of the Ritz vectors, and
the next step goes on from those residuals. So the memory stays fixed.
"""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd._derivatives.spans import Spectrum
from jaxrsvd._finders.filtering import Filter
from jaxrsvd._finders.info import Info, allowed_errors, report, residual_norms
from jaxrsvd._finders.krylov import Krylov, krylov_step, lanczos_step
from jaxrsvd._finders.runner import iterate
from jaxrsvd._finders.stopping import (
    GUARDS,
    History,
    Residuals,
    Verdict,
    ends,
    judge,
    measure,
)
from jaxrsvd._finders.warm import completed
from jaxrsvd._jax.control import when, while_loop
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._jax.randomness import hashed_uniform
from jaxrsvd._linalg.eigh import is_hermitian, ordered_eigh, relative_unit
from jaxrsvd._linalg.gram_svd import gram_svd
from jaxrsvd._linalg.prefix import Prefix, first
from jaxrsvd._linalg.products import hermitian_part, inner, matmul
from jaxrsvd._linalg.scaling import magnitude, reciprocal, scale
from jaxrsvd._operators.base import Operator
from jaxrsvd._target.choice import target

T = TypeVar("T")

# Most problems need a basis of about so many columns for each value, and so many more.
# Double precision goes with tighter tolerances.
PER_VALUE, SPARE = 2, {32: 40, 64: 64}
# A start is near if its residuals meet the tolerance with gaps of this share of each value.
NEAR = 0.1
# From this size on, a filter saves more time than it takes to compile.
FILTERED_SIZE = 2048
# The narrowest block that shows a repeated value. One column would always need a probe.
PAIR = 2


class Plan(NamedTuple):
    """The numbers of columns in each part of the basis.

    Attributes:
        rank: The wanted vectors.
        checked: The Ritz vectors whose residuals are measured.
        keep: The most Ritz vectors that a restart keeps.
        least: The fewest that it may keep.
        size: The full basis.
        width: A block.
        filters: Whether products are cheap enough to spend on a `Filter`.
    """

    rank: int
    checked: int
    keep: int
    least: int
    size: int
    width: int
    filters: bool = False


def plan_for(A: Operator, rank: int, which: str) -> Plan:
    """Size a basis that most problems fill once or twice.

    Narrow blocks need fewer columns in all, but each pass over the matrix has a cost.
    """
    cost, checked = A._cost(), rank + GUARDS
    if cost.dear_pass or (target().wide_blocks and not cost.by_column):
        width = _round_up(checked, target().lanes)
        # A restart to one block loses the last step's direction, and stalls on a plateau.
        return Plan(rank, width, 3 * width, 2 * width, 5 * width, width)
    narrow, n = PAIR if cost.by_column else target().narrow_block, A.shape[0]
    size = _round_up(PER_VALUE * rank + SPARE[jnp.finfo(A.dtype).bits], narrow)
    keep = _round_up((size + rank) // 2, narrow)
    filters = which != "singular" and n >= FILTERED_SIZE and 2 * cost.column <= n * size
    return Plan(rank, checked, keep, checked, size, narrow, filters)


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


class _State(NamedTuple):
    basis: Krylov
    spectrum: Spectrum
    verdict: Verdict
    history: History
    filter: Filter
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

    def run(
        self, max_steps: Array, start: Array | None
    ) -> tuple[Array, Array, Array, Info]:
        """Return Ritz vectors X, their images AᴴX, their values, and how the search ended.

        After the wanted ones come the next few and the very last, for a derivative to use.
        """

        def step(state: _State) -> _State:
            state, residuals = self._step(state)
            state = state._replace(more=state.more & (state.steps < max_steps))
            return when(state.more, lambda it: self._restart(it, residuals), state)

        state = self._begin()
        if start is not None:
            state = when(magnitude(start) > 0, lambda it: self._seed(it, start), state)
        return self._end(while_loop(lambda state: state.more, step, state))

    def _step(self, state: _State) -> tuple[_State, Residuals]:
        A, plan, which = self.A, self.plan, self.which
        is_singular, room = which == "singular", plan.size - state.basis.Q.width
        if is_singular:
            basis = iterate(krylov_step, A, state.basis, room // plan.width)
        else:
            step = state.filter.step if plan.filters else lanczos_step
            basis = iterate(step, A, state.basis, room // plan.width)

        Q, Z = basis.Q.panel, basis.Z.panel
        spectrum, hermitian = _ritz_spectrum(Q, Z, plan.checked, which, self.rtol)
        if which == "magnitude":
            spectrum = with_both_ends(spectrum, plan.rank, plan.checked)
        residuals = measure(A, Q, Z, spectrum, plan.checked, which)
        verdict, history = judge(
            spectrum.values,
            residuals,
            state.history,
            self.rtol,
            plan.width,
            len(Q),
            which,
        )

        more = (~verdict.finished | verdict.doubtful) & hermitian
        more &= ~jnp.isnan(residuals.norms).any()
        products = state.products + (2 * room + plan.checked if is_singular else room)
        products += (state.filter.degree - 1) * (room - plan.width)
        counts = hermitian, products, state.steps + 1, more
        return _State(
            basis, spectrum, verdict, history, state.filter, *counts
        ), residuals

    def _restart(self, state: _State, residuals: Residuals) -> _State:
        """Go on from the residuals, or probe with fresh columns if those are used up."""
        plan, basis, (values, V) = self.plan, state.basis, state.spectrum
        probe = state.verdict.finished

        # Restarts of one length fall into a rut, and take several times the products.
        lengths = (plan.keep - plan.least) // plan.width + 1
        count = plan.keep - (state.steps - 1) % lengths * plan.width
        # A probe must find the next value itself. The worst vectors fill its last block.
        padding = (plan.size - plan.rank) % plan.width
        count, is_fresh = jnp.where(probe, plan.rank + padding, count), probe
        if plan.filters:
            state, anew = self._refiltered(state)
            count, is_fresh = jnp.where(anew, 0, count), probe | anew
        V = jnp.where(probe, jnp.roll(V, padding, axis=1), V)[:, : plan.keep]
        V = _restart_matrix(basis.Q.panel, scale(V, first(count, plan.keep)))

        X = jnp.where(
            is_fresh,
            self._random(state.steps, len(basis.X)),
            matmul(residuals.seeds, self._mixture(state, residuals.norms)),
        )
        basis = self._basis(
            matmul(basis.Q.panel, V), matmul(basis.Z.panel, V), count, X
        )
        begun = History.begin(values[: plan.rank], probing=probe)
        history = _select(is_fresh, begun, state.history)
        return state._replace(basis=basis, history=history)

    def _refiltered(self, state: _State) -> tuple[_State, Array]:
        """Choose the next step's filter, and tell whether to drop the basis for it."""
        rank, old, verdict = self.plan.rank, state.filter, state.verdict
        values, is_first = state.spectrum.values, state.steps == 1
        new, pays = old.sharpened(values, rank, GUARDS, self.which, is_first)
        sizes = jnp.abs(values[:rank]) * relative_unit(values)
        # With half the digits in hand, a few plain restarts are cheaper than a new basis.
        is_far = jnp.any(verdict.errors**2 > sizes * allowed_errors(sizes, self.rtol))
        anew = pays & ~verdict.finished & ~state.history.probing
        anew &= (is_first & is_far) | (old.degree > 1)
        # A probe keeps only converged vectors, and so can keep the filter.
        old = old._replace(degree=jnp.where(verdict.finished, old.degree, 1))
        return state._replace(filter=_select(anew, new, old)), anew

    def _mixture(self, state: _State, norms: Array) -> Array:
        """Mix the residuals that matter into a block, all that one sequence spans."""
        rank, unsettled = self.plan.rank, state.verdict.unsettled
        least = jnp.where(unsettled, norms[:rank], norms[rank]).min()
        matters = jnp.pad(unsettled, (0, len(norms) - rank), constant_values=True)
        weights = reciprocal(jnp.maximum(norms, least), matters & (norms > 0))
        mix = np.random.default_rng(0).standard_normal((self.plan.width, len(norms)))
        return scale(jnp.asarray(mix, self.A.dtype), weights).T

    def _begin(self) -> _State:
        rank, size = self.plan.rank, self.plan.size
        zero, no = jnp.int32(0), jnp.bool_(False)
        zeros = jnp.zeros(size, self.rtol.dtype)
        basis = Krylov.start(self.A, self._random(zero, self.A.shape[1]), size)
        spectrum = Spectrum(zeros, jnp.zeros((size, size), self.A.dtype))
        verdict = Verdict(zeros[:rank], jnp.zeros(rank, bool), no, no)
        history = History.begin(zeros[:rank], probing=False)
        plain = Filter.none(zeros[0])
        return _State(basis, spectrum, verdict, history, plain, ~no, zero, zero, ~no)

    def _seed(self, state: _State, start: Array) -> _State:
        """Begin the basis with earlier right vectors, if near, and probe beside them.

        Their residuals lie in no one Krylov space, so narrow blocks would mend large ones
        up to five times as slowly as they find the vectors anew.
        """
        A, rank, which = self.A, self.plan.rank, self.which
        count, is_singular = _round_up(rank, self.plan.width), which == "singular"
        X = completed(start[:, :rank], self.key, count)
        step = krylov_step if is_singular else lanczos_step
        (Q, _), (Z, _), *_ = step(A, Krylov.start(A, X, count))
        (values, V), _ = _ritz_spectrum(Q, Z, rank, which, self.rtol)
        unit, values = relative_unit(values), values[:rank]
        residuals = residual_norms(A, Q, matmul(Z, V[:, :rank]), values, unit, which)
        sizes = jnp.abs(values) * unit
        allowed = allowed_errors(sizes, self.rtol)
        is_near = jnp.all(residuals**2 <= NEAR * allowed * (sizes + allowed))
        seeded = state._replace(
            basis=self._basis(Q, Z, jnp.int32(count), state.basis.X),
            history=History.begin(values, probing=True),
        )
        state = _select(is_near, seeded, state)
        return state._replace(products=jnp.int32(count + (count + rank) * is_singular))

    def _end(self, state: _State) -> tuple[Array, Array, Array, Info]:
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
        return matmul(Q, V), matmul(Z, V), values, info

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


def _select(flag: Array, tree: T, other: T) -> T:
    return jax.tree.map(lambda *it: jnp.where(flag, *it), tree, other)


def _ritz_spectrum(
    Q: Array, Z: Array, count: int, which: str, rtol: Array
) -> tuple[Spectrum, Array]:
    """Return the Ritz pairs of Q, given Z = AᴴQ, and whether A passes for Hermitian.

    The first `count` are accurate to well within `rtol`.
    """
    if which == "singular":
        span = jnp.clip(jnp.sqrt(rtol / epsilon(Q.dtype)) / 8, 4, 1000)
        return Spectrum(*gram_svd(Z, count, span)), jnp.bool_(True)
    H = inner(Q, Z)
    return Spectrum(*ordered_eigh(hermitian_part(H), which)), is_hermitian(H)


def with_both_ends(spectrum: Spectrum, rank: int, count: int) -> Spectrum:
    """Make sure that the first `count` pairs hold an unwanted one of each sign.

    When ordered by magnitude, the end that converges more slowly may yet win.
    """
    index = np.arange(len(spectrum.values), dtype=np.int32)
    other = jnp.argmax(ends(spectrum.values, rank) & (index > rank)).astype(jnp.int32)
    order = jnp.where(index == count - 1, jnp.maximum(other, index), index)
    order = jnp.where((index >= count) & (index <= other), index - 1, order)
    return Spectrum(spectrum.values[order], spectrum.vectors[:, order])


def _restart_matrix(Q: Array, V: Array) -> Array:
    """Correct V by a Newton step, so that rounding in QV cannot add up over restarts."""
    return 1.5 * V - matmul(V, inner(V, matmul(inner(Q, Q), V))) / 2
