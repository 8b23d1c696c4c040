"""Small Hermitian matrices: a test, eigenpairs, and a derivative that survives ties."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._jax.rules import with_jvp
from jaxrsvd._linalg.products import adjoint, matmul
from jaxrsvd._linalg.scaling import reciprocal, rescale, scale, squared
from jaxrsvd._linalg.squares import diagonal, identity
from jaxrsvd._linalg.ties import are_distinct, relative_unit, tie_width
from jaxrsvd._target.choice import target

# A matrix that misses being Hermitian by this fraction is a mistake. Less may be rounding
# in a narrow type, or a step of a finite difference.
ASYMMETRY = 0.03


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
