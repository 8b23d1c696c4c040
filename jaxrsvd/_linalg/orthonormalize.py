"""Orthonormalize any panel, with a derivative that survives rank deficiency."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxrsvd._jax.batching import direct_if_small
from jaxrsvd._jax.rules import with_jvp
from jaxrsvd._linalg.cholesky_qr import cholesky_qr
from jaxrsvd._linalg.prefix import Prefix
from jaxrsvd._linalg.products import adjoint, inner, matmul, project_out
from jaxrsvd._linalg.scaling import magnitude, reciprocal, scale, zero_or_nan
from jaxrsvd._linalg.squares import diagonal, identity, upper_triangle
from jaxrsvd._linalg.triangular import live_columns, live_inverse
from jaxrsvd._target.choice import target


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


def spin_from_below(C: Array) -> Array:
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

    # The rule of QR, dQ = W - Q @ C with W = dY R⁻¹ and C upper triangular, on the live
    # columns. The others only rotate as far as staying orthogonal requires.
    unit = reciprocal(size)
    inverse = live_inverse(scale(R, unit), live_columns(R, size))
    W = matmul(scale(dY, unit), inverse)
    C = inner(Q, W)
    spin = spin_from_below(C)
    # A square Q leaves nothing outside its span but the rounding of large columns of W.
    dQ = matmul(Q, spin) if len(Q) == len(C) else W + matmul(Q, spin - C)
    if basis is not None:
        dQ = dQ - matmul(basis.panel, inner(dbasis.panel, Q))
    return (Q, R), (dQ, inner(Q, dY) - matmul(spin, R))


@with_jvp(_qr_jvp)
def _qr(Y: Array, basis: Prefix | None, *, loose: bool) -> tuple[Array, Array]:
    general = functools.partial(cholesky_qr, basis=basis, loose=loose)
    if basis is not None or loose:  # LAPACK's threads would slow the next product.
        return general(Y)
    return direct_if_small(_householder_qr, general, Y, target().direct_qr)


def _householder_qr(Y: Array) -> tuple[Array, Array]:
    Q, R = target().qr(Y)
    signs = jnp.where(diagonal(R).real < 0, -1, 1) + zero_or_nan(Y)
    signs = scale(identity(len(R), R.dtype), signs)
    return matmul(Q, signs), matmul(signs, R)
