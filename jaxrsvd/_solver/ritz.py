"""The Ritz values and vectors of the solver's basis, and their residuals."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd._derivatives.convergence import images
from jaxrsvd._derivatives.spans import Spectrum
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._linalg.eigh import is_hermitian, ordered_eigh
from jaxrsvd._linalg.gram_svd import gram_svd
from jaxrsvd._linalg.products import hermitian_part, inner, matmul
from jaxrsvd._linalg.scaling import squared
from jaxrsvd._linalg.ties import relative_unit
from jaxrsvd._operators.base import Operator


class Residuals(NamedTuple):
    """The residuals of Ritz pairs, in units of the largest value.

    Attributes:
        seeds: The columns from which a Krylov step leads to them.
        norms: Their lengths.
        noise: The lengths that rounding alone might give them.
    """

    seeds: Array
    norms: Array
    noise: Array


def ritz_spectrum(
    Q: Array, Z: Array, count: int, which: str, rtol: Array
) -> tuple[Spectrum, Array]:
    """Return the Ritz pairs of Q, given Z = AᴴQ, and whether A passes for Hermitian.

    The first `count` are accurate to well within `rtol`.
    """
    if which == "singular":
        span = jnp.clip(jnp.sqrt(rtol / epsilon(Q.dtype)) / 8, 4, 1000)
        return Spectrum(*gram_svd(Z, count, span)), jnp.bool_(True)
    H = inner(Q, Z)
    return Spectrum(*ordered_eigh(hermitian_part(H), which)), is_hermitian(H)


def with_both_ends(spectrum: Spectrum, rank: int, count: int) -> Spectrum:
    """Make sure that the first `count` pairs hold an unwanted one of each sign.

    When ordered by magnitude, the end that converges more slowly may yet win.
    """
    index = np.arange(len(spectrum.values), dtype=np.int32)
    other = jnp.argmax(ends(spectrum.values, rank) & (index > rank)).astype(jnp.int32)
    order = jnp.where(index == count - 1, jnp.maximum(other, index), index)
    order = jnp.where((index >= count) & (index <= other), index - 1, order)
    return Spectrum(spectrum.values[order], spectrum.vectors[:, order])


def ends(values: Array, rank: int) -> Array:
    """Mark the first unwanted value of each sign."""
    index = np.arange(len(values), dtype=np.int32)
    opposite = (index > rank) & ((values < 0) != (values[rank] < 0))
    return (index == rank) | (index == jnp.where(opposite, index, len(values)).min())


def measure(
    A: Operator, Q: Array, Z: Array, spectrum: Spectrum, count: int, which: str
) -> Residuals:
    """Return the residuals of the first `count` Ritz pairs of Q."""
    unit = relative_unit(spectrum.values)
    values, V = spectrum.values[:count] * unit, spectrum.vectors[:, :count]
    right, Y = images(A, matmul(Z, V), values, unit, which)
    inside = inner(Q, Y)
    R = Y - matmul(Q, inside)
    # A residual is orthogonal to the other Ritz vectors, except for its rounding errors.
    others = spectrum.vectors[:, count:]
    noise = _lengths(inner(others, inside)) * 2 * math.sqrt(len(Q) / others.shape[1])
    if which == "singular":  # A root has half the relative error of its square.
        return Residuals(right, _lengths(R) / 2**0.5, noise)
    return Residuals(R, _lengths(R), noise)


def restart_matrix(Q: Array, V: Array) -> Array:
    """Correct V by a Newton step, so that rounding in QV cannot add up over restarts."""
    return 1.5 * V - matmul(V, inner(V, matmul(inner(Q, Q), V))) / 2


def _lengths(X: Array) -> Array:
    return jnp.sqrt(squared(X).sum(axis=0))
