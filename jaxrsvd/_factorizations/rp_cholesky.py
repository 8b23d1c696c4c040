"""Randomly pivoted Cholesky, a block of pivots at a time by rejection sampling.

Each pivot is drawn in proportion to the diagonal of the residual A - FFᴴ. A block draws
many candidates from the diagonal at its start, and accepts each with probability (current
entry) / (entry at the start). This gives exactly the distribution of drawing the pivots one
by one (Epperly, Tropp and Webber, arXiv 2410.03969).

Departing from the paper, no pivot is drawn from what may be rounding error. Elimination
subtracts multiples of the pivots' rows, so a small row inherits the rounding of large ones.
A few random columns at rounding level, the *probes*, undergo the same elimination and show
how much each row has inherited. And a small pivot would amplify errors in its entries, so
it is rejected if another candidate has a far larger relative residual.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Inexact, Int

from jaxrsvd._factorizations.arguments import a_key, a_matrix, a_rank
from jaxrsvd._factorizations.driver import driver
from jaxrsvd._factorizations.nystrom import INDEFINITE
from jaxrsvd._jax.control import fori_loop, while_loop
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._jax.randomness import hashed_uniform
from jaxrsvd._jax.rules import with_derivative_of, with_jvp
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._linalg.eigh import is_hermitian
from jaxrsvd._linalg.prefix import first
from jaxrsvd._linalg.products import adjoint, diagonal, identity, matmul, upper_triangle
from jaxrsvd._linalg.scaling import nan_unless, reciprocal, rescale, scale, squared
from jaxrsvd._linalg.shifted import (
    check_shift,
    logdet_shifted,
    shifted_pivots,
    solve_shifted,
)
from jaxrsvd._linalg.svd import thin_svd
from jaxrsvd._linalg.triangular import live_inverse
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.convert import MatrixLike
from jaxrsvd._operators.entry import compiled
from jaxrsvd._operators.hermitian import as_hermitian
from jaxrsvd._operators.low_rank import LowRank
from jaxrsvd._target.choice import target

# A residual diagonal entry is noise below this many eps of the original entry.
ROUNDINGS = 16
# Inexact entries of A drive part of the residual diagonal negative, which reveals the size
# of their errors. A pivot must exceed that size by this factor.
MARGIN = 8
# A pivot below SMALL √eps of its original entry is small. Its relative residual must then
# be at least 1 / THRESHOLD of the best candidate's, as in threshold pivoting.
SMALL, THRESHOLD = 64, 4
# The number of probes. More measure inherited rounding better, and take longer.
PROBES = 8
# A negative residual up to this multiple of the inherited rounding is not indefiniteness.
TOLERATED = 256
# A block nearly always finds a pivot. This many more than the rank end the search anyway.
SPARE_BLOCKS = 8


@serializable
class PivotedCholesky(NamedTuple):
    """A ≈ `factor @ factor.conj().T`, exact in the rows and columns of the pivots.

    Attributes:
        factor: Of shape (..., n, rank). Columns beyond the numerical rank are zero.
        pivots: Distinct indices in the order of the columns, of shape (..., rank). Those
            of the zero columns are arbitrary.
    """

    factor: Inexact[Array, "... n k"]
    pivots: Int[Array, "... k"]

    def as_operator(self) -> LowRank:
        """Return the approximation without forming it."""
        return LowRank(self.factor, adjoint(self.factor))

    @compiled
    def solve(self, b: ArrayLike, shift: ArrayLike) -> Array:
        """Solve (FFᴴ + `shift` I) x = b, for a vector or a block, and a positive shift."""
        F, shift = self.factor, check_shift(shift, self.factor)
        each = jnp.vectorize(lambda F: thin_svd(F)[:2], signature="(n,k)->(n,k),(k)")
        U, S = each(lax.stop_gradient(F))
        return solve_shifted((F, F), U, S**2, b, shift)

    @compiled
    def logdet(self, shift: ArrayLike) -> Array:
        """Return log det(FFᴴ + `shift` I), for a positive shift."""
        F, shift = self.factor, check_shift(shift, self.factor)
        return logdet_shifted(shifted_pivots(F, shift), F.shape[-2], shift)


class _State(NamedTuple):
    F: Array
    pivots: Array
    filled: Array  # The number of pivots so far.
    residual: Array  # The diagonal of A - FFᴴ.
    weights: Array  # For drawing pivots: `residual`, but zero where it may be noise.
    probes: Array  # A row's squared norm estimates the rounding error in `residual`.
    blocks: Array  # The number of blocks drawn.
    valid: Array  # Whether the entries read were finite, Hermitian and semidefinite.


@driver(key=a_key, A=a_matrix, rank=a_rank)
def rp_cholesky(key: Array, A: MatrixLike, rank: int) -> PivotedCholesky:
    """Approximate a positive semidefinite matrix from `rank` of its columns.

    It reads the diagonal and little more than those columns, so on a kernel matrix it is
    far cheaper than one product. An operator with no entries to read costs n products for
    its diagonal; `nystrom` suits that better. If the entries that are read are not finite,
    not Hermitian or plainly indefinite, the factor is NaN. Derivatives keep the pivots.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., n, n).
        rank: The number of pivots, from 1 to n.

    Returns:
        `factor` and `pivots`, with A ≈ `factor @ factor.conj().T`.

    Examples:
        >>> factor, pivots = jaxrsvd.rp_cholesky(key, jnp.full((3, 3), 4.0), 2)
        >>> print(factor[0])
        [2. 0.]
    """
    as_hermitian(A)  # Only to check that A is square.
    F, pivots, count, *_, valid = _search(key, lax.stop_gradient(A), rank)
    live, pivots = first(count, rank), pivots[:rank]
    taken = (
        jnp.zeros(rank, bool).at[jnp.where(live, pivots, rank)].set(True, mode="drop")
    )
    spare_indices = jnp.roll(jnp.argsort(taken).astype(jnp.int32), count)
    pivots = jnp.where(live, pivots, spare_indices)

    def from_columns(A: Operator, F: Array, pivots: Array, live: Array) -> Array:
        return _with_tangents(A._entries(columns=pivots), F, pivots, live)

    F = with_derivative_of(from_columns, F[:, :rank], A, F[:, :rank], pivots, live)
    return PivotedCholesky(nan_unless(valid, F), pivots)


def _search(key: Array, A: Operator, rank: int) -> _State:
    n, original = A.shape[0], A._diagonal().real
    max_width, per_pivot = target().pivot_block
    width = min(-(-rank // 6), max_width)
    # Keep the candidates' submatrix small beside the n × width columns of a block.
    draws = min(max(math.isqrt(n * width // 8), width), per_pivot * width)

    def block(state: _State) -> _State:
        F, pivots, count, residual, weights, probes, blocks, valid = state
        words = jnp.append(jax.random.key_data(key), blocks.astype(jnp.uint32))
        pick, coin = (hashed_uniform(words, (2, draws)).astype(residual.dtype) + 1) / 2
        cumulative = jnp.cumsum(rescale(weights))
        drawn = jnp.searchsorted(
            cumulative, pick * cumulative[-1], "right", method="compare_all"
        )
        drawn = jnp.minimum(drawn, n - 1).astype(jnp.int32)

        submatrix = A._entries(drawn, drawn)
        H = submatrix - matmul(F[drawn], adjoint(F[drawn]))
        cutoffs = weights[drawn]
        cutoffs = jnp.where(cutoffs > 0, coin * cutoffs, jnp.finfo(cutoffs.dtype).max)
        L, kept, found = _accept(
            H, cutoffs, original[drawn], probes[drawn], drawn, width, rank - count
        )

        live = first(found, width)
        new = jnp.where(live, drawn[kept], n)
        C = A._entries(columns=new) - matmul(F, adjoint(F[drawn[kept]]))
        inverse = _inverse_adjoint(L[kept], live)
        G = matmul(jnp.where(live[None], C, 0), inverse)
        probes -= matmul(G, matmul(adjoint(inverse), probes[drawn[kept]]))
        # Use the candidates' recomputed residuals, or stale noise could be drawn for ever.
        residual = residual.at[drawn].min(diagonal(H).real) - squared(G).sum(axis=1)
        residual = residual.at[new].set(0, mode="drop")
        allowed = INDEFINITE * original + TOLERATED * squared(probes).sum(axis=1)
        allowed = jnp.minimum(allowed, INDEFINITE * original.max())
        return _State(
            lax.dynamic_update_slice_in_dim(F, G, count, axis=1),
            lax.dynamic_update_slice_in_dim(pivots, new, count, axis=0),
            count + found,
            residual,
            jnp.where(residual > _noise(residual, original, probes), residual, 0),
            probes,
            blocks + 1,
            valid & is_hermitian(submatrix) & (residual >= -allowed).all(),
        )

    def more(state: _State) -> Array:
        unfinished = (state.filled < rank) & state.weights.any()
        return unfinished & state.valid & (state.blocks < rank + SPARE_BLOCKS)

    F, zero = jnp.zeros((n, rank + width), A.dtype), jnp.int32(0)
    valid = (
        jnp.isfinite(original)
        & (original >= -ROUNDINGS * epsilon(A.dtype) * original.max())
    ).all()
    original = jnp.maximum(original, 0)
    pivots, probes = jnp.zeros(rank + width, jnp.int32), _probes(key, original, A.dtype)
    start = _State(F, pivots, zero, original, original, probes, zero, valid)
    return while_loop(more, block, start)


def _probes(key: Array, original: Array, dtype: DTypeLike) -> Array:
    """Return random rows whose squared norms are about eps times the diagonal of A."""
    uniform = hashed_uniform(jax.random.key_data(key), (len(original), PROBES))
    sizes = jnp.sqrt(original) * math.sqrt(3 * epsilon(dtype) / PROBES)
    return (uniform.astype(sizes.dtype) * sizes[:, None]).astype(dtype)


def _accept(
    H: Array,
    cutoffs: Array,
    original: Array,
    probes: Array,
    drawn: Array,
    width: int,
    limit: Array,
) -> tuple[Array, Array, Array]:
    """Eliminate in turn each candidate whose residual exceeds its random cutoff.

    H and `original` are the residual and A's diagonal on the candidate rows `drawn`. Return
    the Cholesky columns, the indices in H of up to `limit` pivots, and their number.
    """
    index, small = jnp.arange(len(H), dtype=jnp.int32), SMALL * epsilon(H.dtype) ** 0.5

    def step(_: Array, state: tuple) -> tuple:
        L, kept, found, is_pending, probes = state
        residual = diagonal(H).real - squared(L).sum(axis=1)
        ratio = jnp.minimum((residual * reciprocal(original)).max() / THRESHOLD, small)
        floor = jnp.maximum(ratio * original, _noise(residual, original, probes))
        is_large = residual > jnp.maximum(cutoffs, floor)
        passes = is_pending & is_large & (found < limit)
        j = jnp.argmax(passes).astype(jnp.int32)
        column = H[:, j] - matmul(L, L[j].conj())
        unit = jnp.where(passes[j], lax.rsqrt(jnp.where(passes[j], residual[j], 1)), 0)
        is_pending &= passes[j] & (index > j) & (drawn != drawn[j])
        column *= unit.astype(H.dtype)
        probes -= column[:, None] * (probes[j] * unit.astype(H.dtype))[None]
        L, kept = L.at[:, found].set(column), kept.at[found].set(j)
        return L, kept, found + passes[j].astype(jnp.int32), is_pending, probes

    L, kept = jnp.zeros((len(H), width), H.dtype), jnp.zeros(width, jnp.int32)
    return fori_loop(width, step, (L, kept, jnp.int32(0), index >= 0, probes))[:3]


def _noise(residual: Array, original: Array, probes: Array) -> Array:
    """Return the level below which each entry of the residual diagonal may be noise."""
    inherited, own = squared(probes).sum(axis=1), epsilon(residual.dtype) * original
    # Negative residuals reveal errors in A's entries. Elimination amplifies those errors
    # as much as the rounding, so divide by the inherited rounding to undo that growth.
    deficits = (-residual - ROUNDINGS * inherited) * reciprocal(
        jnp.maximum(inherited, own)
    )
    return jnp.maximum(jnp.maximum(ROUNDINGS, MARGIN * deficits.max()) * own, inherited)


def _inverse_adjoint(L: Array, live: Array) -> Array:
    """Return L⁻ᴴ in the rows and columns that `live` marks, and zeros elsewhere."""
    units = lax.stop_gradient(reciprocal(diagonal(L).real, live))
    R = scale(upper_triangle(adjoint(L)), units)
    return scale(live_inverse(R, live).T, units).T


def _tangents_jvp(primals: tuple, tangents: tuple) -> tuple:
    """Differentiate F = C L⁻ᴴ, where LLᴴ = C[pivots], read from its lower triangle."""
    (_, _, pivots, live), dC = primals, tangents[0]
    F = _with_tangents(*primals)
    inverse, eye = _inverse_adjoint(F[pivots], live), identity(len(live), F.dtype)
    half = upper_triangle(adjoint(dC[pivots])) * (1 - eye / 2)
    change = matmul(adjoint(inverse), half + adjoint(half), inverse)
    return F, matmul(dC, inverse) - matmul(F, upper_triangle(change) * (1 - eye / 2))


@with_jvp(_tangents_jvp)
def _with_tangents(C: Array, F: Array, pivots: Array, live: Array) -> Array:
    """Return `F`, with its derivative as a function of the pivot columns `C`."""
    return F
