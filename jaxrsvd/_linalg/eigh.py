"""Small Hermitian matrices: their eigenpairs, and when two values count as equal."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd._jax.control import while_loop
from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._jax.rules import differentiate_as, with_jvp
from jaxrsvd._linalg.products import (
    adjoint,
    diagonal,
    hermitian_part,
    identity,
    inner,
    matmul,
)
from jaxrsvd._linalg.scaling import reciprocal, rescale, scale, squared
from jaxrsvd._target.choice import target

# A matrix that misses being Hermitian by this fraction is a mistake. Less may be rounding
# in a narrow type, or a step of a finite difference.
ASYMMETRY = 0.03


def relative_unit(values: Array) -> Array:
    """Return one over the largest magnitude of sorted values, as a constant."""
    ends = jnp.abs(lax.stop_gradient(values))
    largest = jnp.minimum(
        jnp.maximum(ends[0], ends[-1]), 1 / jnp.finfo(ends.dtype).tiny
    )
    return reciprocal(largest)


def tie_width(values: Array) -> Array:
    """Return the distance within which another value ties, in units of the largest.

    Rounding in the largest value may split a tie. But values that differ in their leading
    digits are distinct, however large another one is.
    """
    eps, sizes = epsilon(values.dtype), jnp.abs(lax.stop_gradient(values))
    return jnp.minimum(NOISE_LEVEL * eps, eps ** (1 / 3) * sizes)


def are_distinct(values: Array, errors: Array | float = 0.0) -> Array:
    """Tell for each pair whether a derivative may divide by its gap, in those units too.

    It may not between two values at rounding level, which all count as zero, nor between
    two that the `errors` of an iteration may have split.
    """
    noise = NOISE_LEVEL * epsilon(values.dtype)
    widths = jnp.where(jnp.abs(values) > noise, tie_width(values), noise)
    widths = jnp.maximum(widths, errors)
    gaps = jnp.abs(values[None, :] - values[:, None])
    return gaps > jnp.maximum(widths[None, :], widths[:, None])


def is_hermitian(H: Array) -> Array:
    """Tell whether a projected matrix could have come from a Hermitian one."""
    H = rescale(lax.stop_gradient(H))
    return (squared(H - adjoint(H)) - ASYMMETRY**2 * squared(H)).sum() <= 0


def scores_of(values: Array, which: str) -> Array:
    """Return values so that the most wanted is the highest."""
    if which == "magnitude":
        return jnp.abs(values)
    return -values if which == "smallest" else values


def ordered_eigh(H: Array, which: str) -> tuple[Array, Array]:
    """Return the eigenpairs of a Hermitian matrix, most wanted first, as constants."""
    sign = -1 if which == "largest" else 1
    vectors, values = target().eigh(sign * H)
    if which != "magnitude":
        return sign * values, vectors
    # Of λ and -λ the positive one leads, despite rounding.
    relative = values * relative_unit(values)
    order = jnp.argsort(
        -jnp.abs(relative) - jnp.where(values > 0, tie_width(relative), 0)
    )
    return values[order], vectors[:, order]


def _diagonal_eigh_jvp(primals: tuple, tangents: tuple) -> tuple:
    (values, V), errors = diagonal_eigh(*primals), primals[2]
    change = matmul(adjoint(V), tangents[0], V)
    unit = relative_unit(values)
    gaps = values[None, :] * unit - values[:, None] * unit
    weights = reciprocal(gaps, are_distinct(values * unit, errors * unit))
    dV = matmul(V, scale(change, unit) * weights.astype(V.dtype))
    return (values, V), (diagonal(change).real, dV)


@with_jvp(_diagonal_eigh_jvp)
def diagonal_eigh(H: Array, values: Array, errors: Array) -> tuple[Array, Array]:
    """Return the eigenpairs of `H`, which is diagonal up to rounding with these values.

    Values within their `errors` of each other are tied.
    """
    return values, scale(identity(len(H), H.dtype), 1 + 0 * values)  # NaN stays NaN.


def times_identity(X: Array, V: Array) -> Array:
    """Return XV, for an identity V that carries a tangent, or else is NaN."""
    return differentiate_as(matmul, lambda X, V: scale(X, V[0, 0]), X, V)


def graded_eigh(T: Array, count: int, span: Array) -> tuple[Array, Array]:
    """Do `ordered_eigh` for a semidefinite T whose small entries have small errors.

    One decomposition has errors relative to the largest value. So only the values down to
    1/`span` of it are locked, and T is projected on the other vectors and decomposed at
    their own scale. That repeats until `count` values are locked.
    """
    size, limits = len(T), jnp.finfo(T.dtype)
    index, eye = np.arange(size, dtype=np.int32), identity(size, T.dtype)

    def level(state: tuple) -> tuple:
        values, V, locked, _ = state
        rest = scale(V, index >= locked)
        S = hermitian_part(inner(rest, matmul(T, rest)))
        # Diagonal entries above all the rest keep the locked vectors first, and in order.
        bound = jnp.abs(diagonal(S)).sum() + limits.eps**2.5 * values[0]
        marks = bound * np.linspace(3, 2, size, dtype=limits.dtype)
        S += scale(eye, jnp.where(index < locked, marks, 0))
        found, rotation = ordered_eigh(S, "largest")
        values = jnp.where(index < locked, values, found)
        # Later levels span more, since errors of eps σ₁ in a root are allowed anyway.
        top = values[locked]
        floor = top * jnp.sqrt(jnp.abs(top) * reciprocal(values[0])) / span
        more = (values[count - 1] <= floor) & (top > limits.eps**2 * values[0])
        is_locked = (values > floor) | (index <= locked)
        locked = lax.argmin(is_locked.astype(jnp.int32), 0, np.dtype(np.int32))
        return values, matmul(V, rotation), locked, more & (locked > 0)

    start = jnp.zeros(size, limits.dtype), eye, jnp.int32(0), jnp.bool_(True)
    return while_loop(lambda state: state[-1], level, start)[:2]
