"""Bring the vectors of a warm start near the tolerance, all in one block.

Their residuals lie in no one Krylov space, so narrow blocks would mend them slowly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrsvd._jax.control import while_loop
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.products import matmul, project_out
from jaxrsvd._linalg.scaling import column_norms, reciprocal
from jaxrsvd._operators.base import Operator
from jaxrsvd._solver.errors import WINDOW
from jaxrsvd._solver.info import allowed_errors
from jaxrsvd._solver.ritz import ritz_spectrum

# More iterations would cost as much as a cold start.
ITERATIONS = 3
# About what an iteration leaves of the error that a random change of the matrix causes.
GAIN = 0.1


class Refined(NamedTuple):
    """A basis Q, its images Z = AᴴQ, and a guess at the error in its values over `rtol`."""

    Q: Array
    Z: Array
    excess: Array
    iterations: Array
    products: Array


def refine(
    A: Operator, start: Array, which: str, rtol: Array, wanted: Array
) -> Refined:
    """Iterate from right vectors, if `wanted`, while the tolerance seems within reach."""
    rank, is_singular = start.shape[1], which == "singular"
    iteration = _subspace_iteration if is_singular else _steepest_descent

    def step(state: Refined) -> Refined:
        Q, Z, residuals = iteration(A, state.Q, state.Z, which, rtol)
        products = state.products + rank * (1 + is_singular)
        return Refined(
            Q, Z, _excess(Z, residuals, rtol), state.iterations + 1, products
        )

    def is_promising(state: Refined) -> Array:
        left = (ITERATIONS - state.iterations).astype(rtol.dtype)
        within_reach = (state.excess > 1) & (state.excess * GAIN**left <= 1)
        return jnp.where(state.iterations == 0, wanted, within_reach)

    if is_singular:
        Q, Z, products = jnp.zeros((A.shape[0], rank), A.dtype), start, 0
    else:
        Q, _ = orthonormalize(start)
        Z, products = A.matmat(Q), rank
    counts = jnp.int32(0), jnp.int32(products)
    return while_loop(is_promising, step, Refined(Q, Z, 2 + 0 * rtol, *counts))


def _subspace_iteration(A: Operator, Q: Array, Z: Array, *_: object) -> tuple:
    """Multiply by A and its adjoint. The residuals are foreseen from those of before."""
    V, _ = orthonormalize(Z)
    Q, _ = orthonormalize(A.matmat(V))
    Z = A.rmatmat(Q)
    # What is left of a random error is its part along the values just past the rank.
    left = min(3 * V.shape[1] / min(A.shape), 1)
    return Q, Z, left**0.5 * column_norms(project_out(V, Z))


def _steepest_descent(
    A: Operator, Q: Array, Z: Array, which: str, rtol: Array
) -> tuple:
    """Keep the best vectors in the span of Q and its residuals."""
    P, _ = orthonormalize(Z, Q)
    rank, Q, Z = Q.shape[1], jnp.hstack([Q, P]), jnp.hstack([Z, A.matmat(P)])
    V = ritz_spectrum(Q, Z, rank, which, rtol)[0].vectors[:, :rank]
    Q, Z = matmul(Q, V), matmul(Z, V)
    return Q, Z, column_norms(project_out(Q, Z))


def _excess(Z: Array, residuals: Array, rtol: Array) -> Array:
    """Return the largest r²/gap over its goal, for a gap like that of the last values."""
    sizes = column_norms(Z)
    unit = reciprocal(sizes.max())
    sizes, residuals = sizes * unit, residuals * unit
    gaps = jnp.maximum(jnp.abs(sizes - sizes[-1]), jnp.ptp(sizes[-WINDOW - 1 :]))
    goals = allowed_errors(sizes, rtol)
    return (residuals**2 / jnp.maximum(gaps, sizes / 100 + goals) / goals).max()
