"""The derivative of Ritz vectors when a basis breaks down.

Once a basis holds an invariant subspace, as for a matrix of exactly low rank, its further
columns are rounding errors and their tangents mean nothing. But the wanted Ritz vectors
have converged, so they vary as smoothly as the exact ones. Near such a breakdown, each
converged vector therefore takes its tangent from the eigenvalue equation, and only the
others from the iteration. The same is done where the rank splits a repeated value, since
the iteration's tangent would rotate the kept vectors toward the discarded ones.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._derivatives.convergence import Convergence, convergence
from jaxrsvd._derivatives.recorder import (
    ADJOINT,
    FORWARD,
    Recorder,
    gathers_outer_products,
)
from jaxrsvd._derivatives.spans import Spectrum, no_errors, wanted_span
from jaxrsvd._derivatives.sylvester import Map, conjugate_gradients, solve_sylvester
from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._jax.rules import push_forward, with_jvp, with_zeros
from jaxrsvd._jax.skipping import if_needed
from jaxrsvd._linalg.eigh import relative_unit, tie_width
from jaxrsvd._linalg.prefix import first
from jaxrsvd._linalg.products import (
    column_dots,
    identity,
    inner,
    matmul,
    project_out,
    upper_mask,
)
from jaxrsvd._linalg.scaling import reciprocal, scale, squared
from jaxrsvd._operators.base import Operator

# A residual below this many eps of the largest value counts as converged.
CONVERGED = 2 * NOISE_LEVEL
# The gap to a Ritz value with residual r is unreliable if the error estimate r²/gap exceeds
# this share of the largest value.
MAX_RITZ_ERROR = 0.01


class _Problem(NamedTuple):
    """Constants of the Sylvester equation, in units of the largest value."""

    Q: Array
    spectrum: Spectrum
    unit: Array
    converged: Array  # Which wanted vectors take their tangents from the equation.
    ties: Array  # Gaps up to this count as zero: the equation is singular there.
    inside: Array  # The preconditioner in the span of Q: inverse gaps of Ritz values.
    outside: Array  # The preconditioner outside that span. Zero for negligible values.
    near_breakdown: Array


def ritz_vectors(
    A: Operator,
    Q: Array,
    Z: Array,
    M: Array,
    spectrum: Spectrum,
    count: Array | None,
    rank: int,
    which: str,
    block: int | None,
) -> tuple[Array, Array, Array]:
    """Return the wanted Ritz vectors X, AᴴX, and the errors within which values tie.

    `spectrum` is that of M, the projection of A onto Q. See `rayleigh_ritz` for the rest.
    """
    singular, used = which == "singular", rank if count is None else count

    def with_span_tangents(errors: Array) -> tuple[Array, Array]:
        kept = wanted_span(M, spectrum, errors, count, rank=rank, singular=singular)
        return matmul(Q, kept), matmul(Z, kept)

    is_exact = Q.shape[1] == len(Q) and count is None
    if is_exact or not isinstance(A, Recorder):  # Only derivatives pass a `Recorder`.
        return *with_span_tangents(no_errors(Z)), no_errors(Z)

    near = _is_near_breakdown(Q, Z, spectrum.values, singular, block)
    # A Krylov basis holds at most a block of copies, so a tie at the rank ends within one.
    checked = min(rank + (block or Z.shape[1]), Z.shape[1])
    measured = convergence(
        A.constant, Q, Z, spectrum, used, near, count=checked, which=which
    )
    pair = with_span_tangents(measured.errors)
    pair = _with_exact_tangents(A, Q, pair, spectrum, measured, used, which, near)
    return *pair, measured.errors


@gathers_outer_products
def converged_vectors(
    A: Operator,
    X: Array,
    W: Array | None,
    values: Array,
    count: Array | None,
    *,
    rank: int,
    which: str,
) -> tuple[Array, Array, Array]:
    """Give exact tangents to converged vectors X and to W = AᴴX, which come with none.

    The results are as for `ritz_vectors`. If W is None it is formed here: only its wanted
    columns, unless a derivative is taken.
    """

    def wanted(panel: Array) -> Array:
        panel = panel[:, :rank]
        return panel if count is None else scale(panel, first(count, rank))

    if not isinstance(A, Recorder):
        return wanted(X), A.rmatmat(wanted(X)) if W is None else wanted(W), no_errors(X)
    W = A.constant.rmatmat(X) if W is None else W
    used = rank if count is None else count
    spectrum, always = Spectrum(values, identity(len(values), X.dtype)), jnp.bool_(True)
    measured = convergence(
        A.constant, X, W, spectrum, used, always, count=len(values), which=which
    )
    pair = _with_exact_tangents(
        A, X, (wanted(X), wanted(W)), spectrum, measured, used, which, None
    )
    return *pair, measured.errors


def _is_near_breakdown(
    Q: Array, Z: Array, values: Array, singular: bool, width: int | None
) -> Array:
    """Tell whether the finder normalized a column so small that it spoils a tangent."""
    Q, Z = lax.stop_gradient((Q, Z))
    unit, limit = relative_unit(values), epsilon(Z.dtype) ** (1 / 3)
    small = jnp.abs(values) * unit < limit
    if width is not None and width < Z.shape[1]:
        # The projected matrix is banded. Its outermost diagonal holds the norms that the
        # orthonormalization divided by.
        Z = scale(Z, unit)
        earlier, later = Z[:, :-width], (Z if singular else Q)[:, width:]
        lengths = column_dots(earlier, earlier) if singular else 1
        divisors = squared(column_dots(later, earlier)) < limit**2 * lengths
        small |= jnp.pad(divisors, (0, width))
    return small.any()


def _with_exact_tangents(
    A: Recorder,
    Q: Array,
    pair: tuple[Array, Array],
    spectrum: Spectrum,
    measured: Convergence,
    count: Array | int,
    which: str,
    near_breakdown: Array | None,
) -> tuple[Array, Array]:
    """Return the Ritz vectors X and AᴴX again, with exact tangents where converged.

    Columns from `count` on are padding. If `near_breakdown` is None, all have converged.
    """
    (X, W), unit = pair, relative_unit(spectrum.values)
    Q, rank, singular = lax.stop_gradient(Q), X.shape[1], which == "singular"
    values, noise = spectrum.values[:rank] * unit, CONVERGED * epsilon(Q.dtype)
    if which in ("singular", "magnitude"):
        eigenvalues = values**2 if singular else values
        outside = reciprocal(eigenvalues, jnp.abs(values) > noise)
    else:
        outside = jnp.full_like(values, 1 if which == "largest" else -1)
    eligible, errors = first(count, rank) & (outside != 0), measured.errors * unit

    if near_breakdown is None:
        near_breakdown = jnp.bool_(True)
    else:
        # Once a vector has half its digits, the exact tangent beats the iteration's.
        limit = noise + epsilon(Q.dtype) ** 0.5 * jnp.abs(values)
        is_tied = measured.cuts_tie & (errors[:rank] > 0)
        near_breakdown |= measured.cuts_tie
        eligible &= near_breakdown & ((measured.residuals[:rank] <= limit) | is_tied)
    # Count a vector only if all before it have converged, so that the system is definite.
    converged = jnp.all(eligible[None] | ~upper_mask(rank).T, axis=1)

    ties = jnp.maximum(tie_width(values), errors[:rank])
    ties *= 2 * values if singular else 1
    inside = spectrum.inverse_gaps(converged, measured.errors, singular)
    # An unreliable gap may be a tie, where its inverse would distort the preconditioner.
    is_unreliable = jnp.abs(inside) * measured.residuals[:, None] ** 2 > MAX_RITZ_ERROR
    inside = jnp.where(is_unreliable, outside[None], inside)
    problem = _Problem(
        Q, spectrum, unit, converged, ties, inside, outside, near_breakdown
    )
    offsets = A.offset(FORWARD) if singular else 0.0, A.offset(ADJOINT)
    X, W = _ritz_pair(A.constant, offsets, X, W, problem, singular=singular)
    A.record(ADJOINT, X)
    if singular:
        A.record(FORWARD, scale(W, unit))
    return X, W


def _ritz_pair_jvp(primals: tuple, tangents: tuple, *, singular: bool) -> tuple:
    (A, offsets, iterated, _, problem), (_, _, *inherited, _) = primals, tangents
    X, W = _ritz_pair(*primals, singular=singular)
    unit, converged = problem.unit, problem.converged

    def image(A: Operator, offsets: tuple, X: Array) -> Array:
        return A.rmatmat(X) + offsets[ADJOINT]

    def multiply(A: Operator, offsets: tuple, X: Array) -> Array:
        """Multiply by the matrix that X is an invariant subspace of: AAᴴ or A."""
        Y = scale(image(A, offsets, X), unit)
        return scale(A.matmat(Y) + offsets[FORWARD], unit) if singular else Y

    def correct(d_iterated: Array) -> tuple[Array, Array]:
        """Return dX and dW, given the tangent that the iteration gave X."""
        _, rhs = push_forward(
            lambda A, offsets: multiply(A, offsets, X), primals[:2], tangents[:2]
        )
        kept, images = scale(X, converged), scale(W, jnp.where(converged, unit, 0))
        exact = solve_sylvester(
            functools.partial(multiply, A, (0.0, 0.0)),
            kept,
            inner(images if singular else kept, images),
            project_out(kept, scale(rhs, converged)),
            functools.partial(_solve, problem),
        )
        # Unconverged vectors keep the iteration's tangent, and stay orthogonal to the rest.
        inexact = project_out(X, matmul(d_iterated, inner(iterated, X)))
        dX = exact + scale(inexact, ~converged & (problem.outside != 0))
        dX -= matmul(X, inner(exact, X))
        return dX, push_forward(image, (A, offsets, X), (*tangents[:2], dX))[1]

    pair = with_zeros(inherited)
    corrected = if_needed(problem.near_breakdown, functools.partial(correct, pair[0]))
    choose = functools.partial(jnp.where, problem.near_breakdown)
    return (X, W), tuple(map(choose, corrected, pair))


@with_jvp(_ritz_pair_jvp, symbolic_zeros=True)
def _ritz_pair(
    A: Operator,
    offsets: tuple,
    X: Array,
    W: Array,
    problem: _Problem,
    *,
    singular: bool,
) -> tuple[Array, Array]:
    """Return X and W unchanged. Only the derivative rule uses the other arguments."""
    return X, W


def _solve(problem: _Problem, apply: Map, B: Array) -> Array:
    """Solve (λⱼ - H) x = b in column j, deflating the Ritz vectors that tie with λⱼ."""
    Q, spectrum, _, _, ties, inside, outside, _ = problem

    def deflate(B: Array) -> Array:
        return B - matmul(Q, spectrum.apply(inside == 0, inner(Q, B)))

    def precondition(B: Array) -> Array:
        """Invert exactly within the span of Q, and by a constant outside it."""
        along = inner(Q, B)
        within = spectrum.apply(inside, along) - scale(along, outside)
        return scale(B, outside) + matmul(Q, within)

    return conjugate_gradients(
        lambda X: deflate(apply(X)), precondition, deflate(B), ties
    )
