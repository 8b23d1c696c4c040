"""Orthonormalize any panel, with a derivative that survives rank deficiency.

The method is repeated, shifted Cholesky QR, which is made of matrix products. It is several
times faster than Householder QR on a tall panel, and needs only small all-reduces when the
rows are sharded. One round alone fails on an ill-conditioned panel. So each round shifts
the Gram matrix enough for its Cholesky factor to exist, and rounds repeat until that matrix
is well conditioned. Noise at rounding level, added between rounds, grows into new
directions wherever the panel has too few.

Most panels need one or two rounds and no noise. On an accelerator the host waits at each
branch, so those rounds run first, with one test. The general loop runs only if they fail.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrsvd._jax.batching import direct_if_small
from jaxrsvd._jax.control import any_in_batch, when, while_loop
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._jax.randomness import hashed_uniform
from jaxrsvd._jax.rules import with_jvp
from jaxrsvd._linalg.prefix import Prefix
from jaxrsvd._linalg.products import (
    adjoint,
    diagonal,
    identity,
    inner,
    matmul,
    max_and_sum,
    project_out,
    small_sum,
    upper_triangle,
)
from jaxrsvd._linalg.scaling import (
    magnitude,
    reciprocal,
    scale,
    squared,
    unscale,
    zero_or_nan,
)
from jaxrsvd._linalg.triangular import cholesky, live_columns, live_inverse
from jaxrsvd._target.choice import target

# A round gains a factor of about 1/√eps in condition; the hardest panels take five.
MAX_ROUNDS = 16
# A Gram matrix this near the identity (squared Frobenius norm) needs no further round.
NEAR_IDENTITY = 0.1
# Above this squared condition number, a product with R⁻¹ needs iterative refinement.
WELL_CONDITIONED = 400.0
# Up to this squared condition number, one round is enough inside an iteration.
LOOSE = WELL_CONDITIONED / 16


@functools.partial(jax.jit, static_argnames="loose")
def orthonormalize(
    Y: Array, basis: Array | Prefix | None = None, *, loose: bool = False
) -> tuple[Array, Array]:
    """Return the thin QR factors of `Y`, with a non-negative diagonal in R.

    Q has orthonormal columns even if `Y` is ill-conditioned, rank-deficient or zero.
    Both factors are NaN if `Y` is not finite.

    Args:
        Y: A panel with no more columns than rows.
        basis: Orthonormal or zero columns. If given, the part of `Y` outside their span
            is factored and Q is orthogonal to them; there must be room for both.
        loose: Settle for a well-conditioned Q, which is enough inside an iteration.
            It saves a round on most panels, and keeps about three digits of orthogonality
            in float32.
    """
    if basis is not None and not isinstance(basis, Prefix):
        basis = Prefix(basis)
    return _qr(Y, basis, loose=loose)


def skew_from_below(C: Array) -> Array:
    """Return the skew-Hermitian matrix that agrees with `C` below the diagonal."""
    lower = C - upper_triangle(C) + C * identity(len(C), C.dtype) / 2
    return lower - adjoint(lower)


def _qr_jvp(primals: tuple, tangents: tuple, *, loose: bool) -> tuple:
    (Y, basis), (dY, dbasis) = primals, tangents
    Q, R = _qr(Y, basis, loose=loose)
    size = magnitude(R)
    if basis is not None:
        overlap = inner(basis.panel, Y)
        size = jnp.maximum(size, magnitude(overlap))
        dY = project_out(basis.panel, dY - matmul(dbasis.panel, overlap))

    # The QR tangent is dQ = W - QT, with W = dY R⁻¹ and T upper triangular, on the live
    # (independent) columns. The others rotate only as far as staying orthogonal requires.
    unit = reciprocal(size)
    inverse = live_inverse(scale(R, unit), live_columns(R, size))
    W = matmul(scale(dY, unit), inverse)
    C = inner(Q, W)
    skew = skew_from_below(C)
    # For a square Q, W - QQᴴW is zero, and computing it would only add rounding errors.
    dQ = matmul(Q, skew) if len(Q) == len(C) else W + matmul(Q, skew - C)
    if basis is not None:
        dQ = dQ - matmul(basis.panel, inner(dbasis.panel, Q))
    return (Q, R), (dQ, inner(Q, dY) - matmul(skew, R))


@with_jvp(_qr_jvp)
def _qr(Y: Array, basis: Prefix | None, *, loose: bool) -> tuple[Array, Array]:
    general = functools.partial(cholesky_qr, basis=basis, loose=loose)
    # Householder QR takes no basis. In an iteration, its threads slow the next product.
    if basis is not None or loose:
        return general(Y)
    return direct_if_small(_householder_qr, general, Y, target().direct_qr)


def _householder_qr(Y: Array) -> tuple[Array, Array]:
    Q, R = target().qr(Y)
    signs = jnp.where(diagonal(R).real < 0, -1, 1) + zero_or_nan(Y)
    Q, R = (target().times_diagonal(X, signs.astype(X.dtype)) for X in (Q, R.T))
    return Q, R.T


class _Round(NamedTuple):
    """The factors Y = XR after `number` rounds, and whether `more` rounds follow."""

    X: Array
    R: Array
    number: Array
    more: Array


def normalize_orthogonal(Y: Array) -> tuple[Array, Array]:
    """Return Q and the diagonal of R, for columns that should be nearly orthogonal.

    One round is then enough. Otherwise, as at a deficient rank, it takes the full QR that
    compiles fastest.
    """

    def factor(state: tuple) -> tuple[Array, Array, Array]:
        rounds = functools.partial(_repeated_rounds, basis=None, loose=False)
        limit = math.inf if target().direct_qr else 0
        Q, R = direct_if_small(_householder_qr, rounds, state[0], limit)
        return Q, identity(len(R), R.dtype), diagonal(R).real

    # Multiply by R⁻¹ after the branch, which saves a panel. So the fallback returns I.
    R, inverse, is_sound = _unshifted_factor(Y)
    Y, inverse, lengths = when(~is_sound, factor, (Y, inverse, diagonal(R).real))
    return matmul(Y, inverse), lengths


def cholesky_qr(
    Y: Array, basis: Prefix | None = None, loose: bool = False
) -> tuple[Array, Array]:
    """Factor the part of `Y` outside `basis` as QR, with a positive diagonal in R."""
    if not target().waits_at_branches:
        return _repeated_rounds(Y, basis, loose)
    outside = basis.project_out if basis is not None else lambda X: X
    if loose and basis is None:
        Q, R, is_sound = loose_round(Y)
    else:
        X, first, is_sound = loose_round(outside(Y), WELL_CONDITIONED)
        X = outside(X)
        second, inverse, is_orthonormal = _unshifted_factor(X)
        # If the second projection shrank a column much, it may not yet be orthogonal.
        is_sound &= is_orthonormal & jnp.all(diagonal(second).real ** 2 >= 1 / 2)
        Q, R = matmul(X, inverse), matmul(second, first)
    return when(~is_sound, lambda _: _repeated_rounds(Y, basis, loose), (Q, R))


def loose_round(Y: Array, limit: float = LOOSE) -> tuple[Array, Array, Array]:
    """Return Q and R as for `loose=True`, and whether they are usable.

    An accelerator tries one round, which fails above the squared condition number `limit`.
    """
    if not target().waits_at_branches:
        return *_repeated_rounds(Y, None, loose=True), jnp.bool_(True)
    G = inner(Y, Y)
    R, inverse, is_sound = _factor(G, diagonal(G).real * (1 + _rounding(Y)), limit)
    return matmul(Y, inverse), R, is_sound


def _unshifted_factor(Y: Array) -> tuple[Array, Array, Array]:
    """Return R without a shift, R⁻¹, and whether YR⁻¹ is orthonormal to rounding."""
    return _factor(inner(Y, Y), squared(Y).sum(axis=0), 1 + NEAR_IDENTITY / Y.shape[1])


def _factor(G: Array, squares: Array, limit: float) -> tuple[Array, Array, Array]:
    """Factor G, with its diagonal set to `squares`, as RᴴR.

    Return R, R⁻¹, and whether the estimated squared condition number is at most `limit`.
    """
    # Nothing is scaled first, so a column whose square is out of range fails the test.
    small = float(jnp.finfo(G.dtype).tiny) ** 0.5
    R, inverse = cholesky(_with_diagonal(G, jnp.maximum(squares, small)))
    in_range = ((squares > small) & (squares < 1 / small))[:, None]
    terms = jnp.where(in_range, squared(inverse) * squares[:, None], 2 * limit)
    return R, inverse, small_sum(terms) <= limit * len(G)


def _with_diagonal(G: Array, entries: Array) -> Array:
    eye = identity(len(G), G.dtype)
    return G * (1 - eye) + scale(eye, entries)


def _rounding(Y: Array) -> float:
    """Return the relative error to expect in an entry of the Gram matrix."""
    return (8 + math.sqrt(len(Y)) / 8) * epsilon(Y.dtype)


def _repeated_rounds(
    Y: Array, basis: Prefix | None, loose: bool
) -> tuple[Array, Array]:
    rows, width = Y.shape
    tiny = epsilon(Y.dtype) ** 2.5
    eye = identity(width, Y.dtype)

    def outside(X: Array, number: Array) -> Array:
        if basis is None:
            return X
        if not basis.is_deep(width):
            return basis.project_out(X)
        # A new Krylov block overlaps mostly with the last two blocks. The first round
        # projects out just those two, and later rounds the whole basis.
        X = when(number == 0, functools.partial(project_out, basis.last(2 * width)), X)
        return when(number > 0, basis.project_out, X)

    def run(state: _Round) -> _Round:
        X = outside(state.X, state.number)
        G = inner(X, X)
        squares = jnp.maximum(diagonal(G).real, tiny)
        overlaps = squared(G - scale(eye, squares)) / jnp.outer(squares, squares)
        # After a round the columns have length 1, so `lost` is what the projection removed.
        lost, distance = max_and_sum(1 - squares[None], overlaps)
        done = distance <= NEAR_IDENTITY
        if basis is not None:
            done &= (state.number > 0) & (lost <= 1 / 2)

        # The shift covers the rounding in G. It grows in late rounds, which are reached
        # only if the Cholesky factorization has broken down.
        growth = 1 + jnp.maximum(state.number - 5, 0).astype(distance.dtype) ** 4
        shift = growth * _rounding(Y) * (jnp.minimum(distance, 1) + distance / width)
        # The last round needs no shift, but accurate lengths. `sum` adds pairwise, while
        # the product G adds in order, and drifts on a constant column.
        lengths = jnp.where(done, squared(X).sum(axis=0), squares * (1 + shift))
        factors = cholesky(_with_diagonal(G, lengths))
        failed = jnp.isnan(factors[0][0, 0])
        fallback = eye + (0 * distance).astype(Y.dtype)  # It keeps the NaN of a bad Y.
        R, inverse = (jnp.where(failed, fallback, M) for M in factors)
        Q = matmul(X, inverse)

        # The squared condition number of R with unit columns, as a mean over the columns.
        condition = (squared(inverse) * squares[:, None]).sum() / width
        if loose:
            done |= ~failed & (condition <= LOOSE)
        elif basis is None:  # Later products correct a Krylov block, so it is exempt.
            # A triangular solve is four times slower than a product with the inverse, and
            # gathers a sharded panel. One refinement makes the product as accurate.
            refine = any_in_batch(condition > WELL_CONDITIONED)
            Q = when(refine, lambda Q: Q + matmul(X - matmul(Q, R), inverse), Q)

        # A further round harms no batch element, and costs less than masking it.
        more = any_in_batch(~done & ~jnp.isnan(distance) & (state.number < MAX_ROUNDS))
        noise = hashed_uniform(state.number[None], X.shape).astype(Y.dtype)
        Q += jnp.where(more, noise * (2 * epsilon(Y.dtype) / math.sqrt(rows)), 0)
        return _Round(Q, matmul(R, state.R), state.number + 1, more)

    sizes = magnitude(Y, axis=0)
    first = _Round(unscale(Y, sizes), scale(eye, sizes), jnp.int32(0), jnp.bool_(True))
    return while_loop(lambda state: state.more, run, first)[:2]
