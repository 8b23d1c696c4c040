"""The Rayleigh-Ritz step: cut a basis down to the wanted vectors."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrsvd._derivatives.breakdown import is_near_breakdown, with_exact_tangents
from jaxrsvd._derivatives.convergence import convergence
from jaxrsvd._derivatives.outer_products import Recorder, gathers_outer_products
from jaxrsvd._derivatives.spans import Spectrum, no_errors, wanted_span
from jaxrsvd._finders.base import Finder, project, shortcut
from jaxrsvd._finders.warm import warmed
from jaxrsvd._linalg.products import hermitian_part, inner, matmul
from jaxrsvd._operators.base import Operator


class Ritz(NamedTuple):
    """Ritz vectors X, their images W = AᴴX, and all the Ritz values as constants.

    Of the results made from X and W, only those that depend on the span have a derivative.
    The errors tell a derivative which values tie, and are zero if none is being taken.
    """

    X: Array
    W: Array
    values: Array
    errors: Array


class Found(NamedTuple):
    """A finder's Ritz vectors, the columns it multiplied, and whether A is as assumed."""

    ritz: Ritz
    products: Array
    hermitian: Array


def works_on_rows(finder: Finder, A: Operator) -> bool:
    """Tell whether the finder is better given Aᴴ."""
    prefers_rows = shortcut(finder, "_prefers_rows", ("basis", "project"))
    return bool(prefers_rows and prefers_rows(A))


def leading_factors(
    finder: Finder, key: Array, A: Operator, rank: int, floor: Array | None = None
) -> tuple[Ritz, bool]:
    """Return Ritz vectors with A ≈ XWᴴ or, if flipped, with Aᴴ ≈ XWᴴ."""
    flipped = works_on_rows(finder, A)
    B = A.H if flipped else A
    return leading_range(B, key, None, floor, finder=finder, rank=rank).ritz, flipped


@gathers_outer_products
def leading_range(
    A: Operator,
    key: Array,
    start: Array | None,
    floor: Array | None = None,
    *,
    finder: Finder,
    rank: int,
    keep: int | None = None,
) -> Found:
    """Find the `keep` or else `rank` leading left singular vectors, from any right ones."""
    finder = warmed(finder, start, rank)
    own = shortcut(finder, "_project_for_svd", ("basis", "project"))
    Q, Z = own(key, A, rank) if own else project(finder, key, A, rank)
    width = finder._block_width(A, rank)
    ritz = rayleigh_ritz(A, Q, Z, None, floor, rank=keep or rank, width=width)
    columns = (Q != 0).any(axis=0).sum(dtype=jnp.int32)
    return Found(ritz, columns + finder._products(A, rank, columns), jnp.bool_(True))


@gathers_outer_products
def rayleigh_ritz(
    A: Operator,
    Q: Array,
    Z: Array,
    count: Array | None = None,
    floor: Array | None = None,
    *,
    rank: int,
    which: str = "singular",
    width: int | None = None,
) -> Ritz:
    """Return the wanted Ritz vectors in the span of `Q`.

    Args:
        A: The matrix.
        Q: Orthonormal or zero columns.
        Z: The product AᴴQ.
        count: For singular vectors, a traced rank from which on X is zero.
        floor: In its place, a value that those of the vectors must exceed.
        rank: The number of columns of X.
        which: "singular", or for a Hermitian `A` the eigenvalues that `eigh` takes.
        width: The width of a block, if `Q` is a Krylov basis.
    """
    singular, used = which == "singular", rank if count is None else count
    M = Z if singular else hermitian_part(inner(Q, Z))
    spectrum = Spectrum.of(M, used, which)
    if floor is not None:
        used = count = (spectrum.values[:rank] > floor).sum(dtype=jnp.int32)

    span = functools.partial(wanted_span, M, spectrum, rank=rank, singular=singular)
    is_exact = Q.shape[1] == len(Q) and count is None
    if is_exact or not isinstance(A, Recorder):  # Or no derivative is being taken.
        kept = span(no_errors(Z), count)
        return Ritz(matmul(Q, kept), matmul(Z, kept), spectrum.values, no_errors(Z))

    near = is_near_breakdown(Q, Z, spectrum.values, singular, width)
    # A Krylov basis holds no more copies of a value than a block has columns.
    copies = min(rank + (width or Z.shape[1]), Z.shape[1])
    measured = convergence(
        A.constant, Q, Z, spectrum, used, near, count=copies, which=which
    )
    kept = span(measured.errors, count)
    pair = matmul(Q, kept), matmul(Z, kept)
    X, W = with_exact_tangents(A, Q, pair, spectrum, measured, used, which, near)
    return Ritz(X, W, spectrum.values, measured.errors)
