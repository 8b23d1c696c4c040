"""Repeated, shifted Cholesky QR: a QR factorization made of matrix products.

It is several times faster than Householder QR on a tall panel, and needs only small
all-reduces when the rows are sharded. One round alone fails on an ill-conditioned panel.
So each round shifts the Gram matrix enough for its Cholesky factor to exist, and rounds
repeat until that matrix is well conditioned. Noise at rounding level, added between
rounds, grows into new directions wherever the panel has too few.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxrsvd._kernels.control import when
from jaxrsvd._kernels.dtypes import epsilon
from jaxrsvd._kernels.products import adjoint, inner, matmul
from jaxrsvd._kernels.scaling import (
    magnitude,
    nan_unless,
    reciprocal,
    sanitize,
    scale,
    squared,
)

# A round gains a factor of about 1/√eps in condition; the hardest panels take five.
MAX_ROUNDS = 16
# A product with an inverse may amplify rounding this much before it is refined.
MAX_GROWTH = 24.0


class _Round(NamedTuple):
    """The state Y = basis @ (...) + X @ R, with XᴴX ≈ factorᴴ @ factor."""

    X: Array
    R: Array
    factor: Array
    inverse: Array
    condition: Array  # Bounds the inverse of the Gram matrix of unit columns.
    caution: Array  # Multiplies the shift; grows if a factorization breaks down.
    finite: Array
    index: Array


def cholesky_qr(
    Y: Array, basis: Array | None, max_condition: float
) -> tuple[Array, Array]:
    """Factor the part of `Y` outside `basis` as QR, with a positive diagonal in R.

    The columns of Q are orthonormal to a few times `max_condition` roundings.
    """
    sizes = magnitude(Y, axis=0)
    R = jnp.diag(sizes).astype(Y.dtype)
    first = _measure(scale(Y, reciprocal(sizes)), R, basis, jnp.ones_like(sizes[0]))

    def unfinished(state: _Round) -> Array:
        return (state.condition > max_condition) & (state.index < MAX_ROUNDS)

    def improve(state: _Round) -> _Round:
        X = _divide(state) + _noise(Y.shape, state.index, Y.dtype)
        following = _measure(X, matmul(state.factor, state.R), basis, state.caution)
        return following._replace(index=state.index + 1)

    last = lax.while_loop(unfinished, improve, first)
    Q = matmul(last.X, nan_unless(last.finite, last.inverse))
    return Q, nan_unless(last.finite, matmul(last.factor, last.R))


def _measure(X: Array, R: Array, basis: Array | None, caution: Array) -> _Round:
    """Project `X` out of `basis`, and factor its shifted Gram matrix."""
    rows, width = X.shape
    identity = jnp.eye(width, dtype=X.dtype)
    removed: Array | float = 0.0
    if basis is not None:
        overlap = inner(basis, X)
        X = X - matmul(basis, overlap)
        removed = squared(overlap).sum(axis=0)
    G, finite = sanitize(inner(X, X))
    squares = jnp.diag(G).real
    empty = squares < epsilon(X.dtype) ** 4
    norms = jnp.sqrt(jnp.where(empty, 1, squares))
    G = scale(scale(G, 1 / norms).T, 1 / norms).T

    # The shift covers the rounding in G, and vanishes as G nears the identity.
    rounding = (8 + math.sqrt(rows) / 8) * epsilon(X.dtype)
    coupling = _norm(jnp.where(identity == 0, G, 0))
    diagonal = (1 + caution * rounding * coupling).astype(X.dtype)
    G = jnp.where(identity == 0, G, diagonal)
    lower, factored = sanitize(lax.linalg.cholesky(G, symmetrize_input=False))
    factor = adjoint(lower)
    inverse = lax.linalg.triangular_solve(factor, identity, left_side=True)

    # Cancellation against the basis costs orthogonality just as ill-conditioning does.
    cancellation = jnp.max(1 + removed / norms**2)
    condition = _norm(matmul(inverse, adjoint(inverse))) * cancellation
    condition = jnp.where(factored & ~jnp.any(empty), condition, jnp.inf)
    return _Round(
        X=X,
        R=R,
        factor=scale(factor, norms),
        inverse=scale(inverse.T, 1 / norms).T,
        condition=jnp.where(finite, condition, 0),
        caution=jnp.where(factored, caution, 16 * caution),
        finite=finite,
        index=jnp.uint32(0),
    )


def _norm(M: Array) -> Array:
    """Bound the spectral norm of a Hermitian matrix by its largest row sum."""
    return jnp.abs(M).sum(axis=1).max()


def _divide(state: _Round) -> Array:
    """Solve Q @ factor = X with a small residual.

    A triangular solve is four times slower than a product with the inverse, and gathers
    a sharded panel. The product is as accurate on most panels; the rest get one step of
    iterative refinement.
    """
    X, factor, inverse = state.X, state.factor, state.inverse
    norms = jnp.sqrt(squared(factor).sum(axis=0))
    weights = squared(scale(inverse.T, norms)).sum(axis=1)
    growth = (squared(scale(factor, 1 / norms)) * weights[:, None]).sum(axis=0).max()
    return when(
        growth > MAX_GROWTH**2,
        lambda Q: Q + matmul(X - matmul(Q, factor), inverse),
        matmul(X, inverse),
    )


def _noise(shape: tuple[int, ...], seed: Array, dtype: DTypeLike) -> Array:
    """Hash positions into columns of norm about eps, far cheaper than a PRNG."""
    row, column = (lax.broadcasted_iota(jnp.uint32, shape, axis) for axis in (0, 1))
    odd = jnp.uint32(0x9E3779B1)
    bits = (row + 1) * odd + (column + seed * shape[1] + 1) * jnp.uint32(0x7FEB352D)
    for _ in range(2):
        bits = (bits ^ (bits >> 15)) * odd
    uniform = bits.astype(jnp.float32) / 2.0**31 - 1
    return (uniform * (2 * epsilon(dtype) / math.sqrt(shape[0]))).astype(dtype)
