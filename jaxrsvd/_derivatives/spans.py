"""Leading singular subspaces and eigenspaces of small matrices, as smooth functions.

The derivative moves a span and does not rotate the basis within it. So it is right, to any
order, only for results that depend on the span alone; in return, ties among the kept
values or among the discarded ones do it no harm.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._derivatives.sylvester import solve_across
from jaxrsvd._jax.rules import with_jvp
from jaxrsvd._linalg.eigh import ordered_eigh
from jaxrsvd._linalg.gram_svd import gram_svd
from jaxrsvd._linalg.prefix import first
from jaxrsvd._linalg.products import inner, matmul, project_out
from jaxrsvd._linalg.scaling import reciprocal, scale
from jaxrsvd._linalg.svd import thin_svd
from jaxrsvd._linalg.ties import are_distinct, relative_unit


class Spectrum(NamedTuple):
    """All the values and vectors of a small problem, most wanted first, as constants."""

    values: Array
    vectors: Array

    def inverse_gaps(self, kept: Array, squared: bool) -> Array:
        """Return 1/(λⱼ - λᵢ) at (i, j) for each kept j and discarded i, else zero.

        The λ are the values relative to the largest, or their squares. Gaps at rounding
        level get zero too, and so carry no tangent.
        """
        values = self.values * relative_unit(self.values)
        own, others = values[None, : len(kept)], values[:, None]
        discarded = ~jnp.pad(kept, (0, len(values) - len(kept)))
        resolved = are_distinct(values)[:, : len(kept)]
        gaps = (own - others) * (own + others) if squared else own - others
        across = discarded[:, None] & kept[None, :]
        return reciprocal(gaps, across & resolved).astype(self.vectors.dtype)

    def apply(self, weights: Array, B: Array) -> Array:
        """Weigh each column of `B` in the coordinates of the vectors."""
        return matmul(self.vectors, inner(self.vectors, B) * weights)


def leading_svd(Z: Array, rank: int) -> tuple[Array, Array, Array]:
    """Return U, S and V with `Z` ≈ U S Vᴴ, for its `rank` largest singular values.

    Truncating first keeps the discarded values out of every later derivative.
    """
    kept = leading_subspace(Z, rank)
    U, S, V = thin_svd(matmul(Z, kept), is_ritz=rank < Z.shape[1])
    return U, S, matmul(kept, V)


def leading_subspace(Z: Array, rank: int, count: Array | None = None) -> Array:
    """Return orthonormal columns that span the leading right singular vectors of `Z`.

    Columns from `count` on, a rank that may be traced, are zero.
    """
    if rank == Z.shape[1] and count is None:
        return jnp.eye(rank, dtype=Z.dtype)
    return singular_subspace(Z, rank, count)[0]


def singular_subspace(
    Z: Array, rank: int, count: Array | None = None
) -> tuple[Array, Spectrum]:
    """Return `leading_subspace`, and all the values and right vectors."""
    basis, spectrum = _singular(Z, count, rank=rank)
    return basis, lax.stop_gradient(spectrum)


def eigenspace(H: Array, rank: int, which: str) -> tuple[Array, Spectrum]:
    """Return a basis for the wanted eigenvectors of a Hermitian `H`, and its spectrum."""
    basis, spectrum = _eigen(H, rank=rank, which=which)
    return basis, lax.stop_gradient(spectrum)


def _singular_jvp(primals: tuple, tangents: tuple, *, rank: int) -> tuple:
    (Z, count), (dZ, _) = primals, tangents
    V, spectrum = _singular(Z, count, rank=rank)
    spectrum = lax.stop_gradient(spectrum)
    unit = relative_unit(spectrum.values)

    def multiply(X: Array, left: Array = Z, right: Array = Z) -> Array:
        return scale(inner(left, scale(matmul(right, X), unit)), unit)

    # Differentiate ZᴴZ V = V (ZV)ᴴ(ZV), and keep the part outside the span of V.
    force = project_out(V, multiply(V, left=dZ) + multiply(V, right=dZ))
    weights = spectrum.inverse_gaps(first(rank if count is None else count, rank), True)
    inverse = functools.partial(spectrum.apply, weights)
    dV = solve_across(multiply, V, inner(V, multiply(V)), force, inverse)
    return (V, spectrum), (dV, jax.tree.map(jnp.zeros_like, spectrum))


@with_jvp(_singular_jvp)
def _singular(Z: Array, count: Array | None, *, rank: int) -> tuple[Array, Spectrum]:
    S, V = gram_svd(Z, rank if count is None else count)
    kept = V[:, :rank] if count is None else scale(V[:, :rank], first(count, rank))
    return kept, Spectrum(S, V)


def _eigen_jvp(primals: tuple, tangents: tuple, *, rank: int, which: str) -> tuple:
    (H,), (dH,) = primals, tangents
    V, spectrum = _eigen(H, rank=rank, which=which)
    spectrum = lax.stop_gradient(spectrum)
    unit = relative_unit(spectrum.values)

    def multiply(X: Array, H: Array = H) -> Array:
        return scale(matmul(H, X), unit)

    force = project_out(V, multiply(V, dH))
    weights = spectrum.inverse_gaps(jnp.ones(rank, bool), False)
    inverse = functools.partial(spectrum.apply, weights)
    dV = solve_across(multiply, V, inner(V, multiply(V)), force, inverse)
    return (V, spectrum), (dV, jax.tree.map(jnp.zeros_like, spectrum))


@with_jvp(_eigen_jvp)
def _eigen(H: Array, *, rank: int, which: str) -> tuple[Array, Spectrum]:
    values, V = ordered_eigh(H, which)
    return V[:, :rank], Spectrum(values, V)
