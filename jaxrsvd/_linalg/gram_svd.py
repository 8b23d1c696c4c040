"""The right singular vectors of a panel, from the eigenvectors of Gram matrices.

This is several times faster than a QR and an SVD, but squaring multiplies rounding by
σ₁/σ. So only the vectors of the large values are accepted, and then deflated: the rest get
a Gram matrix at their own scale. Of the unwanted values, the small ones keep about half
their digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd._jax.control import when, while_loop
from jaxrsvd._linalg.eigh import ordered_eigh
from jaxrsvd._linalg.products import identity, inner, matmul, project_out
from jaxrsvd._linalg.scaling import magnitude, reciprocal, scale, squared, unscale
from jaxrsvd._target.choice import target

# The first level accepts values down to σ₁ over this, and multiplies rounding by as much.
# Later ones start lower and span more: single precision takes 3 at most, and double 5.
SPAN = 32.0
# With no SVD to follow, no level leaves a larger relative error than this in a value.
OWN_ERROR = 1e-4


class _Level(NamedTuple):
    """Values and vectors, of which the first `found` are accepted."""

    S: Array
    V: Array
    found: Array
    more: Array


def gram_svd(Z: Array, wanted: Array | int) -> tuple[Array, Array]:
    """Return all values and right vectors of `Z`, the `wanted` leading ones accurately."""
    descend = _to_rounding if target().svd else _to_own_digits
    return descend(Z, wanted)


def _to_rounding(Z: Array, wanted: Array | int) -> tuple[Array, Array]:
    """Separate the vectors to rounding in σ₁. The SVD that follows does the rest."""
    width, limits, size = Z.shape[1], jnp.finfo(Z.dtype), magnitude(Z)
    # If it squares safely, the first level needs no scaled copy of the panel.
    safe = (size > limits.tiny**0.125) & (size < limits.max**0.25)
    unit, plain = jnp.where(safe, 1, 1 / jnp.maximum(size, limits.tiny)), inner(Z, Z)
    index, eye = np.arange(width, dtype=np.int32), identity(width, Z.dtype)

    def descend(level: _Level) -> _Level:
        def deflate(_: Array) -> Array:
            old = index < level.found
            Y = matmul(Z, scale(level.V, jnp.where(old, 0, unit)))
            # Accepted vectors get diagonal entries that keep them first, and in order.
            bound = squared(Y).sum() + limits.tiny**0.5
            marks = bound * np.linspace(3, 2, width, dtype=limits.dtype)
            return inner(Y, Y) + scale(eye, jnp.where(old, marks, 0))

        G = when((unit != 1) | (level.found > 0), deflate, plain)
        squares, rotation = ordered_eigh(G, "largest")
        S = jnp.where(index < level.found, level.S, jnp.sqrt(jnp.maximum(squares, 0)))
        V = matmul(level.V, rotation)
        return _accept(S, V, level.found, wanted, 0, float(limits.eps))

    start = _Level(jnp.zeros(width, limits.dtype), eye, jnp.int32(0), jnp.bool_(True))
    S, V, *_ = while_loop(lambda level: level.more, descend, start)
    return S / unit, V


def _to_own_digits(Z: Array, wanted: Array | int) -> tuple[Array, Array]:
    """Deflate repeatedly, so that small values stay accurate beside a huge row or column.

    One rounding in a vector leaks a large value into the column of a small one. So accepted
    vectors are removed from the panel on the left too, as in Gram-Schmidt.
    """
    width, limits = Z.shape[1], jnp.finfo(Z.dtype)
    index, eye = np.arange(width, dtype=np.int32), identity(width, Z.dtype)
    depths = (limits.eps / OWN_ERROR) ** 0.5, limits.eps**1.5

    def decompose(Y: Array, accepted: Array | None = None) -> tuple[Array, Array]:
        size = magnitude(Y)
        G = inner(*2 * [unscale(Y, size)])
        if (
            accepted is not None
        ):  # Diagonal entries keep these vectors first, and in order.
            bound = 1 + jnp.sqrt(squared(G).sum())
            marks = bound * np.linspace(2, 1.5, width, dtype=limits.dtype)
            G += scale(eye, jnp.where(accepted, marks, 0))
        squares, rotation = ordered_eigh(G, "largest")
        return size * jnp.sqrt(jnp.maximum(squares, 0)), rotation

    def descend(state: tuple[_Level, Array]) -> tuple[_Level, Array]:
        level, Y = state
        accepted = level.found > index
        U = scale(Y, reciprocal(level.S, accepted))
        Y = project_out(U, project_out(U, scale(Y, ~accepted)))
        S, rotation = decompose(Y, accepted)
        S, V = jnp.where(accepted, level.S, S), matmul(level.V, rotation)
        level = _accept(S, V, level.found, wanted, *depths)
        return level, scale(matmul(Y, rotation), ~accepted)

    def deflate(level: _Level) -> _Level:
        state = level, matmul(Z, level.V)
        return while_loop(lambda state: state[0].more, descend, state)[0]

    level = _accept(*decompose(Z), jnp.int32(0), wanted, *depths)
    return when(level.more, deflate, level)[:2]


def _accept(
    S: Array,
    V: Array,
    found: Array,
    wanted: Array | int,
    depth: float,
    noise: float,
) -> _Level:
    """Accept values down to `depth` of the level's top at most, and none below `noise`."""
    top, least, tiny = S[found], S[wanted - 1], jnp.finfo(S.dtype).tiny
    floor = top * jnp.maximum(jnp.sqrt(top / jnp.maximum(S[0], tiny)) / SPAN, depth)
    accepted = (floor < S) | (np.arange(len(S), dtype=np.int32) <= found)
    found = lax.argmin(accepted.astype(jnp.int32), 0, np.dtype(np.int32))
    return _Level(S, V, found, (least <= floor) & (top > noise * S[0]) & (found > 0))
