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

# A larger ‖H - Hᴴ‖ / ‖H‖ is the caller's mistake. A smaller one may come from rounding in
# a low precision, or from the step of a finite difference.
ASYMMETRY = 0.03
# Under a derivative, tied values are split by SPLIT √eps of their size, which balances the
# perturbation against rounding. No value moves by more than MOST_GAPS such gaps.
SPLIT, MOST_GAPS = 1 / 4, 16


def relative_unit(values: Array) -> Array:
    """Return one over the largest magnitude of sorted values, with no derivative."""
    ends = jnp.abs(lax.stop_gradient(values))
    largest = jnp.minimum(
        jnp.maximum(ends[0], ends[-1]), 1 / jnp.finfo(ends.dtype).tiny
    )
    return reciprocal(largest)


def tie_width(values: Array) -> Array:
    """Return the distance within which `values` tie, all in units of the largest.

    Rounding in the largest value may split a tie. But values that differ in their leading
    digits are distinct, however large another one is.
    """
    eps, sizes = epsilon(values.dtype), jnp.abs(lax.stop_gradient(values))
    return jnp.minimum(NOISE_LEVEL * eps, eps ** (1 / 3) * sizes)


def are_distinct(values: Array, errors: Array | float = 0.0) -> Array:
    """Tell for each pair of values whether a derivative may divide by their gap.

    The values are in units of the largest. A pair is not distinct if both are at rounding
    level, or if the `errors` of an iteration may have caused the gap.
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
    """Map eigenvalues to scores, of which the most wanted is the highest."""
    if which == "magnitude":
        return jnp.abs(values)
    return -values if which == "smallest" else values


def ordered_eigh(H: Array, which: str) -> tuple[Array, Array]:
    """Return a Hermitian matrix's eigenpairs, most wanted first, with no derivative."""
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


def pushed_apart(values: Array, unit: Array, far: Array | float = 0) -> Array:
    """Return values in the same order, with ties split by a small relative gap.

    A derivative at a tie is taken at the nearby matrix that has these values. The vectors'
    tangents are then of size 1/gap, and cancel correctly in products with the values.
    `unit` is 1 over the largest magnitude. No gap is below the rounding error of `far`,
    the value at the unwanted end of the spectrum.
    """
    eps, rows = epsilon(values.dtype), np.arange(len(values))
    sizes, differences = jnp.abs(values) * unit, (values[:, None] - values[None]) * unit
    gaps = jnp.maximum(
        SPLIT * eps**0.5 * sizes, NOISE_LEVEL * eps * jnp.abs(far) * unit
    )
    gaps = jnp.where(sizes > NOISE_LEVEL * eps, gaps, 0)
    # Of equal values the earlier counts as the larger in magnitude, as results are ordered.
    is_earlier = (rows[:, None] < rows[None]) == (values > 0)[None]
    is_above = jnp.where(differences == 0, is_earlier, differences > 0)
    is_above &= rows[:, None] != rows[None]
    places = is_above.sum(axis=1, dtype=values.dtype)
    # Values k places apart in sorted order must lie k gaps apart. Raising the upper one or
    # lowering the lower one achieves that, and the mean of both keeps a cluster's sum.
    widths = jnp.minimum(gaps[:, None], gaps[None]) * (places[:, None] - places[None])
    overlaps = jnp.where(is_above, jnp.maximum(widths - differences, 0), 0)
    shifts = (overlaps.max(axis=1) - overlaps.max(axis=0)) / 2
    widest = (jnp.abs(shifts) * reciprocal(gaps)).max()
    return values + shifts / jnp.maximum(widest / MOST_GAPS, 1) * reciprocal(unit)


def inverse_gaps(values: Array, unit: Array) -> Array:
    """Return 1/((λⱼ - λᵢ) unit) at (i, j), or zero if both values are at rounding level.

    The values have been `pushed_apart`. Subtracting before scaling keeps their gaps exact.
    """
    is_live = jnp.abs(values) * unit > NOISE_LEVEL * epsilon(values.dtype)
    gaps = (values[None] - values[:, None]) * unit
    return reciprocal(gaps, is_live[None] | is_live[:, None])


def _diagonal_eigh_jvp(
    primals: tuple, tangents: tuple, in_derivative: bool = False
) -> tuple:
    values, V = diagonal_eigh(*primals, in_derivative=True)
    change, unit = matmul(adjoint(V), tangents[0], V), relative_unit(primals[1])
    dV = matmul(V, scale(change, unit) * inverse_gaps(values, unit).astype(V.dtype))
    return (values, V), (diagonal(change).real, dV)


@with_jvp(_diagonal_eigh_jvp)
def diagonal_eigh(
    H: Array, values: Array, *, in_derivative: bool = False
) -> tuple[Array, Array]:
    """Return the eigenpairs of `H`, which is diagonal up to rounding, with their tangents.

    `values` begins with its eigenvalues. Further entries give the scale of the spectrum.
    If `in_derivative`, tied values are `pushed_apart`.
    """
    own, unit = values[: len(H)], relative_unit(values)
    V = scale(identity(len(H), H.dtype), 1 + 0 * own)  # NaN stays NaN.
    return pushed_apart(own, unit, values[-1]) if in_derivative else own, V


def times_identity(X: Array, V: Array) -> Array:
    """Return XV for V = I (or all NaN), multiplying only under a derivative."""
    return differentiate_as(matmul, lambda X, V: scale(X, V[0, 0]), X, V)


def graded_eigh(T: Array, count: int, span: Array) -> tuple[Array, Array]:
    """Return the descending eigenpairs of a graded semidefinite T, small ones accurately.

    One decomposition has errors relative to the largest value. So only the values down to
    1/`span` of the largest are locked, and T is projected on the other vectors and
    decomposed at their own scale. That repeats until `count` values are locked.
    """
    size, limits = len(T), jnp.finfo(T.dtype)
    index, eye = np.arange(size, dtype=np.int32), identity(size, T.dtype)

    def deflate(state: tuple) -> tuple:
        values, V, locked, _ = state
        rest = scale(V, index >= locked)
        S = hermitian_part(inner(rest, matmul(T, rest)))
        # Sentinels larger than any eigenvalue keep the locked vectors first, and in order.
        bound = jnp.abs(diagonal(S)).sum() + limits.eps**2.5 * values[0]
        sentinels = bound * np.linspace(3, 2, size, dtype=limits.dtype)
        S += scale(eye, jnp.where(index < locked, sentinels, 0))
        found, rotation = ordered_eigh(S, "largest")
        values = jnp.where(index < locked, values, found)
        # Later levels lock a wider range, since √λ may have an error of eps √λ₁ anyway.
        top = values[locked]
        floor = top * jnp.sqrt(jnp.abs(top) * reciprocal(values[0])) / span
        more = (values[count - 1] <= floor) & (top > limits.eps**2 * values[0])
        is_locked = (values > floor) | (index <= locked)
        locked = lax.argmin(is_locked.astype(jnp.int32), 0, np.dtype(np.int32))
        return values, matmul(V, rotation), locked, more & (locked > 0)

    start = jnp.zeros(size, limits.dtype), eye, jnp.int32(0), jnp.bool_(True)
    return while_loop(lambda state: state[-1], deflate, start)[:2]
