"""The leading right singular subspace of a panel, as a smooth function."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._kernels.control import when
from jaxrsvd._kernels.dtypes import epsilon
from jaxrsvd._kernels.lapack import small_eigh, small_svd
from jaxrsvd._kernels.orthonormalize import NOISE_LEVEL, orthonormalize
from jaxrsvd._kernels.products import adjoint, inner, matmul, project_out
from jaxrsvd._kernels.scaling import magnitude, reciprocal, scale
from jaxrsvd._kernels.sylvester import solve_across

# Past this width the eigenvectors of RᴴR come three times faster than the SVD of R.
EIGH_WIDTH = 64
# Squaring multiplies rounding by σ₁/σ. It is used only while that stays below this.
EIGH_RANGE = 32.0


def leading_subspace(Z: Array, rank: int) -> Array:
    """Return orthonormal columns that span the leading right singular vectors of `Z`.

    The derivative moves the span and does not turn the basis within it. So it is right,
    to any order, only for results that depend on the span alone; in return, ties among
    the kept values or among the discarded ones do it no harm.
    """
    rows, width = Z.shape
    if rank == width:
        return jnp.eye(width, dtype=Z.dtype)
    if rows < width:
        Z = jnp.pad(Z, ((0, width - rows), (0, 0)))
    return _subspace(Z, rank)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _subspace(Z: Array, rank: int) -> tuple[Array, Array, Array]:
    """Return the basis, and for the derivative all the values and vectors."""
    _, R = orthonormalize(Z, loose=True)

    def by_svd(_: object = None) -> tuple[Array, Array]:
        _, S, Vh = small_svd(R)
        return S, adjoint(Vh)

    if len(R) <= EIGH_WIDTH:
        S, V = by_svd()
    else:
        size = magnitude(R)
        unit = scale(R, reciprocal(size))
        squares, V = small_eigh(inner(unit, unit))
        S, V = size * jnp.sqrt(jnp.maximum(squares[::-1], 0)), V[:, ::-1]
        S, V = when(S[rank] * EIGH_RANGE < S[0], by_svd, (S, V))
    return V[:, :rank], S, V


@_subspace.defjvp
def _subspace_jvp(rank: int, primals: tuple, tangents: tuple) -> tuple:
    (Z,), (dZ,) = primals, tangents
    kept, S, V = outputs = _subspace(Z, rank)
    S, V = lax.stop_gradient((S, V))
    unit = reciprocal(S[0])
    Z, dZ, S = scale(Z, unit), scale(dZ, unit), S * unit

    # Differentiate ZᴴZ V = V (ZV)ᴴ(ZV), and keep the part outside the span of V.
    image = matmul(Z, kept)
    force = project_out(kept, inner(dZ, image) + inner(Z, matmul(dZ, kept)))
    gaps = S[None, :rank] - S[:, None]
    dkept = solve_across(
        lambda X: inner(Z, matmul(Z, X)),
        kept,
        force,
        V,
        gaps=gaps * (S[None, :rank] + S[:, None]),
        resolved=gaps > NOISE_LEVEL * epsilon(Z.dtype),
    )
    return outputs, (dkept, jnp.zeros_like(S), jnp.zeros_like(V))
