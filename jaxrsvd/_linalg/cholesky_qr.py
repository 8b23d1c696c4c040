"""Repeated, shifted Cholesky QR: a QR factorization made of matrix products.

It is several times faster than Householder QR on a tall panel, and needs only small
all-reduces when the rows are sharded. One round alone fails on an ill-conditioned panel.
So each round shifts the Gram matrix enough for its Cholesky factor to exist, and rounds
repeat until that matrix is well conditioned. Noise at rounding level, added between
rounds, grows into new directions wherever the panel has too few.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrsvd._jax.control import any_in_batch, when, while_loop
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._jax.hashing import hashed_uniform
from jaxrsvd._linalg.cholesky import cholesky
from jaxrsvd._linalg.prefix import Prefix
from jaxrsvd._linalg.products import inner, matmul, project_out
from jaxrsvd._linalg.scaling import magnitude, scale, squared, unscale
from jaxrsvd._linalg.squares import diagonal, identity, max_and_sum

# A round gains a factor of about 1/√eps in condition; the hardest panels take five.
MAX_ROUNDS = 16
# A Gram matrix this near the identity (squared Frobenius norm) needs no further round.
NEAR_IDENTITY = 0.1
# Dividing by a factor may amplify rounding by the root of this before it needs care.
WELL_CONDITIONED = 400.0


class _Round(NamedTuple):
    """The state Y = X @ R."""

    X: Array
    R: Array
    number: Array
    more: Array


def cholesky_qr(Y: Array, basis: Prefix | None, loose: bool) -> tuple[Array, Array]:
    """Factor the part of `Y` outside `basis` as QR, with a positive diagonal in R."""
    rows, width = Y.shape
    tiny = epsilon(Y.dtype) ** 2.5
    rounding = (8 + math.sqrt(rows) / 8) * epsilon(Y.dtype)
    eye = identity(width, Y.dtype)

    def outside(X: Array, number: Array) -> Array:
        if basis is None:
            return X
        if not basis.is_deep(width):
            return basis.project_out(X)
        # Of a Krylov basis, only the last two blocks hold much of the next. The first round
        # removes just those, and the later ones see to the rest.
        X = when(number == 0, functools.partial(project_out, basis.last(2 * width)), X)
        return when(number > 0, basis.project_out, X)

    def run(state: _Round) -> _Round:
        X = outside(state.X, state.number)
        G = inner(X, X)
        squares = jnp.maximum(diagonal(G).real, tiny)
        cosines = squared(G - scale(eye, squares)) / jnp.outer(squares, squares)
        # After a first round the columns have length 1, less what the basis has just taken.
        lost, distance = max_and_sum(1 - squares[None], cosines)
        done = distance <= NEAR_IDENTITY
        if basis is not None:
            done &= (state.number > 0) & (lost <= 1 / 2)

        # The shift covers the rounding in G. It grows in late rounds, which only a
        # breakdown of the factorization leads to.
        caution = 1 + jnp.maximum(state.number - 5, 0).astype(distance.dtype) ** 4
        shift = caution * rounding * (jnp.minimum(distance, 1) + distance / width)
        # The last round needs no shift, but accurate lengths. A product adds in order, so
        # the equal terms of a constant column all round one way. A sum adds in a tree.
        lengths = jnp.where(done, squared(X).sum(axis=0), squares * (1 + shift))
        factors = cholesky(G * (1 - eye) + scale(eye, lengths))
        failed = jnp.isnan(factors[0][0, 0])
        fallback = eye + (0 * distance).astype(Y.dtype)
        R, inverse = (jnp.where(failed, fallback, M) for M in factors)
        Q = matmul(X, inverse)

        # How far dividing by R amplifies rounding, squared.
        condition = (squared(inverse) * squares[:, None]).sum() / width
        if loose:
            done |= ~failed & (condition <= WELL_CONDITIONED / 16)
        elif basis is None:  # Within an iteration, later products mend the span.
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
