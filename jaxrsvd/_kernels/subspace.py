"""Leading singular subspaces and eigenspaces of small matrices, as smooth functions.

The derivative moves a span and does not turn the basis within it. So it is right, to any
order, only for results that depend on the span alone; in return, ties among the kept
values or among the discarded ones do it no harm.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._kernels.control import when
from jaxrsvd._kernels.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._kernels.lapack import ordered_eigh, small_svd
from jaxrsvd._kernels.orthonormalize import orthonormalize
from jaxrsvd._kernels.prefix import first
from jaxrsvd._kernels.products import adjoint, inner, matmul, project_out
from jaxrsvd._kernels.scaling import magnitude, reciprocal, scale
from jaxrsvd._kernels.sylvester import solve_across

# The eigenvectors of ZᴴZ come three times faster than a QR and an SVD, but squaring
# multiplies rounding by σ₁/σ. They are used only while that stays below this.
EIGH_RANGE = 32.0


class Spectrum(NamedTuple):
    """All the values and vectors of a small problem, most wanted first, as constants."""

    values: Array
    vectors: Array

    def inverse_gaps(self, kept: Array, squared: bool) -> Array:
        """Return 1/(λⱼ - λᵢ) at (i, j) for each kept j and discarded i, else zero.

        The λ are the values relative to the largest, or their squares. Gaps at rounding
        level get zero too, and so carry no tangent.
        """
        values = self.values * reciprocal(magnitude(self.values))
        own, others = values[None, : len(kept)], values[:, None]
        discarded = ~jnp.pad(kept, (0, len(values) - len(kept)))
        resolved = jnp.abs(own - others) > NOISE_LEVEL * epsilon(values.dtype)
        gaps = (own - others) * (own + others) if squared else own - others
        across = discarded[:, None] & kept[None, :]
        return reciprocal(gaps, across & resolved).astype(self.vectors.dtype)

    def apply(self, weights: Array, B: Array) -> Array:
        """Weigh each column of `B` in the coordinates of the vectors."""
        return matmul(self.vectors, inner(self.vectors, B) * weights)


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
    rows, width = Z.shape
    if rows < width:
        Z = jnp.pad(Z, ((0, width - rows), (0, 0)))
    basis, spectrum = _singular(Z, first(rank if count is None else count, rank))
    return basis, lax.stop_gradient(spectrum)


def eigenspace(H: Array, rank: int, which: str) -> tuple[Array, Spectrum]:
    """Return a basis for the wanted eigenvectors of a Hermitian `H`, and its spectrum."""
    basis, spectrum = _eigen(H, rank, which)
    return basis, lax.stop_gradient(spectrum)


@jax.custom_jvp
def _singular(Z: Array, kept: Array) -> tuple[Array, Spectrum]:
    rank, width = len(kept), Z.shape[1]

    def by_svd(_: object) -> tuple[Array, Array]:
        _, S, Vh = small_svd(orthonormalize(Z, loose=True)[1])
        return S, adjoint(Vh)

    def by_eigh(G: Array) -> tuple[Array, Array]:
        squares, V = ordered_eigh(G, "largest")
        return jnp.sqrt(jnp.maximum(squares, 0)), V

    if rank == width:
        S, V = by_svd(None)
    else:
        limits, size = jnp.finfo(Z.dtype), magnitude(Z)
        safe = (size > limits.tiny**0.25) & (size < limits.max**0.25)
        G = when(safe, lambda _: inner(Z, Z), jnp.zeros((width, width), Z.dtype))
        # The columns are usually graded, so their norms tell if this is worth a try.
        norms = jnp.sqrt(jnp.diag(G).real)
        promising = (norms * EIGH_RANGE > norms.max()).sum() > rank
        S, V = when(promising, lambda pair: by_eigh(pair[1]), (0 * norms, G))
        S, V = when(~(S[rank] * EIGH_RANGE > S[0]), by_svd, (S, V))
    return scale(V[:, :rank], kept), Spectrum(S, V)


@_singular.defjvp
def _singular_jvp(primals: tuple, tangents: tuple) -> tuple:
    (Z, kept), (dZ, _) = primals, tangents
    V, spectrum = _singular(Z, kept)
    spectrum = lax.stop_gradient(spectrum)
    unit = reciprocal(spectrum.values[0])
    Z, dZ = scale(Z, unit), scale(dZ, unit)

    # Differentiate ZᴴZ V = V (ZV)ᴴ(ZV), and keep the part outside the span of V.
    force = project_out(V, inner(dZ, matmul(Z, V)) + inner(Z, matmul(dZ, V)))
    inverse = functools.partial(spectrum.apply, spectrum.inverse_gaps(kept, True))
    dV = solve_across(lambda X: inner(Z, matmul(Z, X)), V, force, inverse)
    return (V, spectrum), (dV, jax.tree.map(jnp.zeros_like, spectrum))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _eigen(H: Array, rank: int, which: str) -> tuple[Array, Spectrum]:
    values, V = ordered_eigh(H, which)
    return V[:, :rank], Spectrum(values, V)


@_eigen.defjvp
def _eigen_jvp(rank: int, which: str, primals: tuple, tangents: tuple) -> tuple:
    (H,), (dH,) = primals, tangents
    V, spectrum = _eigen(H, rank, which)
    spectrum = lax.stop_gradient(spectrum)
    unit = reciprocal(magnitude(spectrum.values))
    H, dH = scale(H, unit), scale(dH, unit)

    force = project_out(V, matmul(dH, V))
    weights = spectrum.inverse_gaps(jnp.ones(rank, bool), False)
    inverse = functools.partial(spectrum.apply, weights)
    dV = solve_across(functools.partial(matmul, H), V, force, inverse)
    return (V, spectrum), (dV, jax.tree.map(jnp.zeros_like, spectrum))
