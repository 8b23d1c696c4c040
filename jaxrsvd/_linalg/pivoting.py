"""The column order of a pivoted QR factorization, on any device.

JAX's own has no TPU lowering and does not export for CUDA.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd._jax.control import scan, when
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._linalg.products import inner, project_out, select_columns
from jaxrsvd._linalg.scaling import rescale, scale, squared

# Columns within this fraction of the largest count as tied, and the first one wins.
# Otherwise rounding would pick one under jit and another under vmap.
TIE = 1e-3
# Replaces the squared distance of a column that has been picked.
TAKEN = -2.0


def pivot_columns(B: Array, count: int) -> Array:
    """Pick distinct columns, each the farthest from the span of those before it."""
    B = rescale(lax.stop_gradient(B))

    def pick(state: tuple, step: Array) -> tuple[tuple, Array]:
        Q, squares, last_max = state
        largest = squares.max()

        def recompute(_: object) -> tuple[Array, Array]:
            fresh = squared(project_out(Q, B)).sum(axis=0)
            fresh = jnp.where(squares < TAKEN / 2, TAKEN, fresh)
            return fresh, fresh.max()

        # Downdating the squared norms is cheap, but cancels: recompute before it matters.
        stale = largest < epsilon(B.dtype) ** (1 / 3) * last_max
        squares, last_max = when(stale, recompute, (squares, last_max))
        cutoff = (1 - TIE) * jnp.where(stale, last_max, largest)
        pivot = lax.argmax(
            (~(squares < cutoff) & ~(squares < TAKEN / 2)).astype(jnp.int32),
            0,
            np.dtype(np.int32),
        )
        taken = (squares < TAKEN / 2) | (
            np.arange(len(squares), dtype=np.int32) == pivot
        )
        q = _new_direction(Q, select_columns(B, pivot[None]))
        downdated = jnp.maximum(squares - squared(inner(q, B))[0], 0)
        squares = jnp.where(taken, TAKEN, downdated)
        Q = lax.dynamic_update_slice_in_dim(Q, q, step, axis=1)
        return (Q, squares, last_max), pivot

    # `last_max` is the largest square when last recomputed. Zeros force that in step 0.
    Q, zeros = (
        jnp.zeros((len(B), count), B.dtype),
        jnp.zeros(B.shape[1], B.real.dtype),
    )
    return scan(pick, (Q, zeros, 1 + zeros[0]), np.arange(count, dtype=np.int32))[1]


def _new_direction(Q: Array, column: Array) -> Array:
    """Return the unit vector that a column adds to the span of `Q`, or else zeros.

    It projects twice. If the second projection halves the norm, the column was dependent,
    and what remains is rounding error that further projections would not make orthogonal.
    """
    once = project_out(Q, column)
    twice = project_out(Q, once)
    before, after = (inner(part, part)[0, 0].real for part in (once, twice))
    tiny = jnp.finfo(Q.dtype).tiny
    is_new = after > before / 4 + tiny / epsilon(Q.dtype)
    return scale(twice, jnp.where(is_new, lax.rsqrt(after + tiny), 0))


def complete_permutation(first: Array, length: int) -> Array:
    """Append to the distinct indices `first` all the others, in ascending order."""
    free = jnp.ones(length, bool).at[first].set(False)
    (rest,) = jnp.nonzero(free, size=length - len(first))
    return jnp.concatenate([first, rest.astype(first.dtype)])
