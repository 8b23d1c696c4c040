"""The right singular vectors of a panel, from the eigenvectors of Gram matrices.

This is several times faster than a QR and an SVD, but the Gram matrix amplifies rounding
in σ by σ₁/σ. So it deflates in levels: each locks the vectors of its large values, and the
other vectors get a new Gram matrix at their own scale. Small values beyond the wanted ones
keep about half their digits.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd._jax.control import when, while_loop
from jaxrsvd._linalg.eigh import ordered_eigh
from jaxrsvd._linalg.prefix import first
from jaxrsvd._linalg.products import (
    diagonal,
    identity,
    inner,
    matmul,
    small_max,
    small_sum,
)
from jaxrsvd._linalg.scaling import magnitude, scale
from jaxrsvd._target.choice import target

# The first level locks values down to σ₁/SPAN, and amplifies rounding by up to SPAN.
# Later levels hold smaller values, so can lock a wider range within that absolute error.
SPAN = 32.0
# The largest relative error that a level may leave in a value that it locks.
OWN_ERROR = 1e-4
# A *leak* is the part of a column of ZV along a larger singular direction. Squared leaks of
# up to LEAK × eps × the trace of a Gram matrix count as its rounding error.
LEAK = 16
# A locked column holds no leak if its squared length exceeds σ² by at most this share.
EXCESS = 1e-3
# The most projections in a level. Each removes the leaks across one more huge gap.
PASSES = 3


class _Level(NamedTuple):
    """Values and vectors, the first `locked` final, and whether `more` levels follow."""

    S: Array
    V: Array
    locked: Array
    more: Array


def gram_svd(Z: Array, wanted: Array | int) -> tuple[Array, Array]:
    """Return all values and right vectors of `Z`, the `wanted` leading ones accurately."""
    width, limits = Z.shape[1], jnp.finfo(Z.dtype)
    zeros, eye = jnp.zeros(width, limits.dtype), identity(width, Z.dtype)
    start = _Level(zeros, eye, jnp.int32(0), jnp.bool_(True))
    # Unless ZᴴZ may overflow or underflow, the first level needs no scaled copy of Z.
    plain = inner(Z, Z), jnp.ones((), limits.dtype)
    largest = small_max(diagonal(plain[0]).real)
    in_range = (largest > limits.tiny**0.25) & (largest < limits.max**0.5)

    def descend(level: _Level) -> _Level:
        is_new = ~in_range | (level.locked > 0)
        G, size = when(is_new, lambda _: _deflated_gram(Z, level), plain)
        return _lock(level, G, size, wanted)

    finish = functools.partial(while_loop, lambda level: level.more, descend)
    if not target().waits_at_branches:
        return finish(start)[:2]
    # One level usually suffices. Run it outside the loop, so the host syncs only once.
    level = _lock(start, *plain, wanted)
    level = jax.tree.map(functools.partial(jnp.where, in_range), level, start)
    return when(level.more, finish, level)[:2]


def _deflated_gram(Z: Array, level: _Level) -> tuple[Array, Array]:
    """Return the Gram matrix of the unlocked columns of ZV / s, and the scale s.

    Rounding in V leaks large singular directions into the columns of small ones. While that
    shows in the Gram matrix, the locked columns are projected out of the others. A locked
    column longer than its singular value holds a leak itself, and waits for a later pass.
    """
    width, limits = Z.shape[1], jnp.finfo(Z.dtype)
    is_locked = first(level.locked, width)
    size = jnp.clip(magnitude(Z), limits.tiny, limits.tiny**-0.75)

    def project(state: tuple) -> tuple:
        Y, _, _, count, _ = state
        G = inner(Y, Y)
        squares = diagonal(G).real + limits.tiny**0.9
        trace = small_sum(jnp.where(is_locked, 0, squares))
        is_clean = is_locked & (squares <= (1 + EXCESS) * (level.S / size) ** 2)
        leaks = jnp.where(is_clean[:, None] & ~is_clean[None], G, 0)
        leaks /= squares[:, None].astype(G.dtype)
        leaked = small_sum(jnp.where(is_locked[None], 0, (leaks * G.conj()).real))
        is_leaky = (leaked > LEAK * limits.eps * trace) & (count < PASSES)
        Y = when(is_leaky, lambda Y: Y - matmul(Y, leaks), Y)
        return Y, G, trace, count + 1, is_leaky

    Y, eye = matmul(Z, level.V / size.astype(Z.dtype)), identity(width, Z.dtype)
    start = Y, eye, size, jnp.int32(0), jnp.bool_(True)
    _, G, trace, *_ = while_loop(lambda state: state[-1], project, start)
    # Sentinels larger than any eigenvalue keep the locked vectors first, and in order.
    sentinels = scale(eye, trace * np.linspace(3, 2, width, dtype=limits.dtype))
    return jnp.where(is_locked[:, None] | is_locked[None], sentinels, G), size


def _lock(level: _Level, G: Array, size: Array, wanted: Array | int) -> _Level:
    """Decompose the Gram matrix of a level, and lock the values that it resolves."""
    limits = jnp.finfo(G.dtype)
    squares, rotation = ordered_eigh(G, "largest")
    S = size * jnp.sqrt(jnp.maximum(squares, 0))
    S = jnp.where(first(level.locked, len(G)), level.S, S)
    top, depth = S[level.locked], (limits.eps / OWN_ERROR) ** 0.5
    floor = top * jnp.maximum(
        jnp.sqrt(top / jnp.maximum(S[0], limits.tiny)) / SPAN, depth
    )
    is_locked = (floor < S) | first(level.locked + 1, len(G))
    locked = lax.argmin(is_locked.astype(jnp.int32), 0, np.dtype(np.int32))
    more = (S[wanted - 1] <= floor) & (top > limits.eps**1.5 * S[0]) & (locked > 0)
    return _Level(S, matmul(level.V, rotation), locked, more)
