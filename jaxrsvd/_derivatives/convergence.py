"""How far Ritz pairs have converged, which decides how they are differentiated.

An iteration splits a repeated value by its own error. The vectors of the copies then turn
into each other at a rate of one over that error, which says nothing about the matrix. So
values tie if they have converged and yet lie within their error of each other. Those that
are far from converged never do: their derivative is that of the iteration.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._derivatives.spans import Spectrum, no_errors
from jaxrsvd._jax.control import when
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._linalg.products import column_dots, matmul, project_out
from jaxrsvd._linalg.scaling import reciprocal, scale, squared
from jaxrsvd._linalg.ties import relative_unit, tied_pairs
from jaxrsvd._operators.base import Operator

# The *reach* of a value is its distance from the Rayleigh quotient of its residual. The
# value has nearly converged if that residual is at most this share of it.
SETTLED = 0.02
# One step along the residual gains residual² / reach. The error is up to so many gains.
GAINS = 16
# No tie is wider than this share of the reach. Distinct values are seldom so close.
WIDEST = 3e-4


class Convergence(NamedTuple):
    """The residual of each Ritz pair over the largest value, and its value's error."""

    residuals: Array
    errors: Array


def convergence(
    A: Operator,
    Q: Array,
    Z: Array,
    spectrum: Spectrum,
    needed: Array,
    *,
    count: int,
    which: str,
) -> Convergence:
    """Measure the first `count` pairs of Q, given Z = AᴴQ, if `needed` or if two are close.

    That takes a product or two with `A`. The other pairs count as far from converged.
    Without a measurement, all is zero.
    """
    A, Q, Z = lax.stop_gradient((A, Q, Z))
    unit, singular = relative_unit(spectrum.values), which == "singular"
    values = spectrum.values[:count] * unit

    def measure(_: Convergence) -> Convergence:
        W = matmul(Z, spectrum.vectors[:, :count])
        R = project_out(Q, images(A, W, values, unit, which)[1])
        residuals = jnp.sqrt(squared(R).sum(axis=0))
        R = scale(R, reciprocal(residuals))
        Y = scale(A.rmatmat(R), unit)
        quotients = jnp.sqrt(column_dots(Y, Y)) if singular else column_dots(R, Y)
        reach = jnp.abs(values - quotients)
        share = residuals * reciprocal(reach)
        errors = reach * jnp.minimum(GAINS * share**2, WIDEST)
        errors = jnp.where(share <= SETTLED, errors, 0) * reciprocal(unit)
        rest = jnp.abs(spectrum.values[count:]) * unit
        return Convergence(
            jnp.append(residuals, rest / 8), jnp.append(errors, 0 * rest)
        )

    widest = (values if singular else 2) * WIDEST
    is_close = jnp.any(tied_pairs(values, widest))
    return when(needed | is_close, measure, Convergence(no_errors(Z), no_errors(Z)))


def images(
    A: Operator, W: Array, values: Array, unit: Array, which: str
) -> tuple[Array, Array]:
    """Given W = AᴴX, return the right singular vectors V and AV, or for eigenvectors AX.

    That image, less X times the values, is the residual. A product forms it afresh, since
    rounding spoils the recurrence for it when one value dominates. All but W is in `unit`.
    """
    W = scale(W, unit)
    if which != "singular":
        return W, W
    V = scale(W, 1 / jnp.maximum(values, epsilon(W.dtype)))
    return V, scale(A.matmat(V), unit)
