"""Pick columns of an operator and fit the rest to them: a strong rank-revealing QR."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd._jax.control import while_loop
from jaxrsvd._jax.rules import with_derivative_of
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.pivoting import pivot_columns
from jaxrsvd._linalg.prefix import first
from jaxrsvd._linalg.products import adjoint, matmul, select_columns
from jaxrsvd._linalg.scaling import (
    magnitude,
    reciprocal,
    scale,
    squared,
    unscale,
    zero_or_nan,
)
from jaxrsvd._linalg.triangular import live_columns, live_inverse, refined_solve
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.convert import as_operator

# The largest coefficient allowed: the f of Gu and Eisenstat (1996).
BOUND = 2.0
# A cap on the swaps. Each more than doubles the volume that the columns span, so the
# floating-point range limits their number too.
SWAPS_PER_COLUMN = 64


class _Choice(NamedTuple):
    """Columns, their coefficients, and the columns after the best swap, if there is one."""

    columns: Array
    X: Array
    proposal: Array
    improvable: Array
    fits: Array  # The number of least-squares fits so far.


def interpolate(
    A: Operator,
    B: Array,
    rank: int,
    pivots: Array | None = None,
    used: Array | None = None,
) -> tuple[Array, Array]:
    """Return columns and X with A ≈ A[:, columns] @ X, and no entry of X above 2.

    Pivoted QR on B = QᴴA picks the columns, unless `pivots` are given. While swapping one
    for another would more than double the volume that they span, as on Kahan's matrix, the
    best swap is made. If `used` is given, only that many rows of X are non-zero.
    """
    constant, B = lax.stop_gradient((A, B))
    unit = reciprocal(magnitude(B))
    B = scale(B, unit)

    def try_proposal(choice: _Choice) -> _Choice:
        columns = choice.proposal
        X, inverse, size = fit(constant, columns, used)
        # `gains[i, j]` is the squared growth in volume if column j replaces columns[i].
        # Distances within the sketch are at most the true ones, so no gain is overstated.
        distances = squared(B - matmul(select_columns(B, columns), X)).sum(axis=0)
        # These are the squared row norms of R⁻¹, with R in the units of the scaled B.
        sensitivities = squared(scale(inverse, reciprocal(size * unit))).sum(axis=1)
        gains = squared(X) + sensitivities[:, None] * distances[None, :]
        slot = gains.max(axis=1).argmax()
        new = gains[slot].argmax().astype(columns.dtype)
        proposal = jnp.where(columns == new, columns[slot], columns).at[slot].set(new)
        return _Choice(columns, X, proposal, gains.max() > BOUND**2, choice.fits + 1)

    def improvable(choice: _Choice) -> Array:
        return choice.improvable & (choice.fits <= SWAPS_PER_COLUMN * rank)

    pivots = pivot_columns(B, rank) if pivots is None else pivots
    X = jnp.zeros((rank, A.shape[1]), A.dtype)
    start = _Choice(pivots, X, pivots, jnp.bool_(True), jnp.int32(0))
    columns, X, *_ = while_loop(improvable, try_proposal, start)
    X = with_derivative_of(lambda *arguments: fit(*arguments)[0], X, A, columns, used)
    return columns, X + zero_or_nan(B).astype(X.dtype)


def interpolate_panel(B: Array, rank: int) -> tuple[Array, Array]:
    """Return columns and X with B ≈ B[:, columns] @ X, for a dense `B`."""
    return interpolate(as_operator(B), B, rank)


def fit(A: Operator, columns: Array, used: Array | None) -> tuple[Array, Array, Array]:
    """Solve A ≈ A[:, columns] X = QRX for X. Return X, (R / size)⁻¹ and size = max |R|."""
    Q, R = orthonormalize(A._entries(columns=columns))
    size = magnitude(R)
    R, Z = unscale(R, size), unscale(A.rmatmat(Q), size)
    kept = first(len(columns) if used is None else used, len(columns))
    inverse = live_inverse(R, live_columns(R) & kept)
    X = refined_solve(R, inverse, adjoint(Z))
    chosen = columns[:, None] == np.arange(A.shape[1], dtype=np.int32)[None]
    chosen &= kept[:, None]
    return jnp.where(chosen.any(axis=0)[None], chosen.astype(X.dtype), X), inverse, size
