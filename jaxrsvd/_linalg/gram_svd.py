"""The right singular vectors of a panel, from the eigenvectors of Gram matrices.

This is several times faster than a QR and an SVD, but squaring multiplies rounding by
σ₁/σ. So only the vectors of the large values are accepted, and then deflated: the rest get
a Gram matrix at their own scale. Of the unwanted values, the small ones keep about half
their digits.

Where no SVD follows to separate the wanted vectors, they must keep digits of their own,
also beside a huge row or column. Each level then spans less, and is rid of the ones above.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd._jax.control import when, while_loop
from jaxrsvd._linalg.eigh import ordered_eigh
from jaxrsvd._linalg.products import inner, matmul, project_out
from jaxrsvd._linalg.scaling import magnitude, reciprocal, scale, squared
from jaxrsvd._linalg.squares import identity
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


def gram_svd(
    Z: Array, wanted: Array | int, span: Array | float = SPAN
) -> tuple[Array, Array]:
    """Return all values and right vectors of `Z`, the `wanted` leading ones accurately."""
    width, limits, size = Z.shape[1], jnp.finfo(Z.dtype), magnitude(Z)
    # If it squares safely, the first level needs no scaled copy of the panel.
    safe = (size > limits.tiny**0.125) & (size < limits.max**0.25)
    unit, plain = jnp.where(safe, 1, 1 / jnp.maximum(size, limits.tiny)), inner(Z, Z)
    index, eye = np.arange(width, dtype=np.int32), identity(width, Z.dtype)
    is_final = target().svd is None

    def descend(level: _Level) -> _Level:
        def deflate(_: Array) -> Array:
            old = index < level.found
            Y = matmul(Z, scale(level.V, jnp.where(old, 0, unit)))
            if is_final:
                U = matmul(Z, scale(level.V, unit))
                U = scale(U, reciprocal(level.S, old))
                Y = project_out(U, project_out(U, Y))
            # Accepted vectors get diagonal entries that keep them first, and in order.
            bound = squared(Y).sum() + limits.tiny**0.5
            marks = bound * np.linspace(3, 2, width, dtype=limits.dtype)
            return inner(Y, Y) + scale(eye, jnp.where(old, marks, 0))

        G = when((unit != 1) | (level.found > 0), deflate, plain)
        squares, rotation = ordered_eigh(G, "largest")
        S = jnp.where(index < level.found, level.S, jnp.sqrt(jnp.maximum(squares, 0)))
        top, least = S[level.found], S[wanted - 1]
        floor = top * jnp.sqrt(top / jnp.maximum(S[0], limits.tiny)) / span
        if is_final:
            floor = jnp.maximum(floor, top * (limits.eps / OWN_ERROR) ** 0.5)
        more = (least <= floor) & (top > limits.eps ** (1.5 if is_final else 1) * S[0])
        found = lax.argmin((floor < S).astype(jnp.int32), 0, np.dtype(np.int32))
        return _Level(S, matmul(level.V, rotation), found, more)

    start = _Level(jnp.zeros(width, limits.dtype), eye, jnp.int32(0), jnp.bool_(True))
    S, V, *_ = while_loop(lambda level: level.more, descend, start)
    return S / unit, V
