"""The SVD of a panel, its derivative at ties, and the convention for its phases."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._jax.rules import with_jvp
from jaxrsvd._linalg.eigh import inverse_gaps, pushed_apart, relative_unit
from jaxrsvd._linalg.gram_svd import gram_svd
from jaxrsvd._linalg.orthonormalize import normalize_orthogonal
from jaxrsvd._linalg.products import (
    adjoint,
    diagonal,
    identity,
    inner,
    matmul,
    small_max,
    upper_mask,
)
from jaxrsvd._linalg.scaling import magnitude, reciprocal, scale, squared

# Entries within this fraction of the largest count as tied. Symmetric problems have exact
# ties, which rounding would otherwise break one way under jit and another under vmap.
TIE = 1e-3


def small_svd(M: Array) -> tuple[Array, Array, Array]:
    """Return U, S and V as `thin_svd` does, but with no derivative rule."""
    _, V = gram_svd(M, M.shape[1])
    return *_normalized(matmul(M, V)), V


def _thin_svd_jvp(primals: tuple, tangents: tuple, **options: bool) -> tuple:
    U, S, V = thin_svd(*primals, **options | {"in_derivative": True})
    unit, noise = relative_unit(S), NOISE_LEVEL * epsilon(S.dtype)
    dZV, values = matmul(*tangents, V), S * unit
    change = inner(U, dZV)
    half = scale(change, unit / 2)

    # The Hermitian part of UᴴdZV rotates U and V the same way, the skew part oppositely.
    sums = values[None, :] + values[:, None]
    same = (half + adjoint(half)) * inverse_gaps(S, unit).astype(U.dtype)
    opposite = (half - adjoint(half)) * reciprocal(sums, sums > noise).astype(U.dtype)
    outside = scale(dZV - matmul(U, change), unit)
    dU = matmul(U, same + opposite) + scale(outside, reciprocal(values, values > noise))
    return (U, S, V), (dU, diagonal(change).real, matmul(V, same - opposite))


@with_jvp(_thin_svd_jvp)
def thin_svd(
    Z: Array, *, is_ritz: bool = False, in_derivative: bool = False
) -> tuple[Array, Array, Array]:
    """Return U, S and V with `Z` = U S Vᴴ, for a panel with no more columns than rows.

    Args:
        Z: The panel.
        is_ritz: Whether its columns are orthogonal already, as images of Ritz vectors.
        in_derivative: Whether a derivative is being taken, for which ties are split.
    """
    if is_ritz:
        U, S = _normalized(Z)
        V = scale(identity(len(S), Z.dtype), 1 + 0 * S)  # NaN stays NaN.
    else:
        U, S, V = small_svd(Z)
    return U, pushed_apart(S, relative_unit(S)) if in_derivative else S, V


def _normalized(W: Array) -> tuple[Array, Array]:
    """Split nearly orthogonal columns into orthonormal ones and descending lengths.

    The lengths are the diagonal of R, which unlike the column norms excludes what leaked in
    from larger columns. A running minimum keeps them sorted despite rounding.
    """
    U, S = normalize_orthogonal(W)
    earlier = jnp.where(upper_mask(len(S)), S[:, None], S[0])
    return U, jnp.abs(small_max(-earlier, axis=0))


def phases(U: Array, tie: float = TIE) -> Array:
    """Return the factors that make each column's first largest entry real and positive."""
    largest = squared(U) >= ((1 - tie) * magnitude(U, axis=0)[None]) ** 2
    # Reductions replace indexing, which would gather a sharded panel. They compile faster
    # over floats, and float32 holds row numbers exactly up to 2²⁴.
    rows = lax.broadcasted_iota(
        jnp.float32 if len(U) < 2**24 else jnp.int32, U.shape, 0
    )
    first = jnp.where(largest, rows, len(U)).min(axis=0, keepdims=True)
    pivots = jnp.where(rows == first, U, 0).sum(axis=0)
    pivots = jnp.where(pivots == 0, 1, pivots)
    if jnp.iscomplexobj(U):
        return pivots.conj() / jnp.abs(pivots).astype(U.dtype)
    return jnp.sign(pivots)
