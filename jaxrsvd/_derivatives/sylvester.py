"""The Sylvester equation for the derivative of an invariant subspace, and its solver."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrsvd._jax.control import while_loop
from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._jax.rules import self_adjoint_solve
from jaxrsvd._linalg.products import (
    column_dots,
    diagonal,
    identity,
    matmul,
    project_out,
)
from jaxrsvd._linalg.scaling import magnitude, reciprocal, scale, unscale

Map = Callable[[Array], Array]

# Most systems take a few steps. One with a relative gap of 1e-5 may take thousands.
MAX_STEPS = 5000


def solve_sylvester(
    multiply: Map,
    V: Array,
    projected: Array,
    rhs: Array,
    solve: Callable[[Map, Array], Array],
) -> Array:
    """Solve X (VᴴHV) - H X = `rhs` for an X that is orthogonal to V.

    Higher derivatives differentiate the equation, and never the single eigenvectors that
    `solve` uses. So they stay right at repeated eigenvalues.

    Args:
        multiply: The product with a Hermitian matrix H.
        V: Eigenvectors of H, or columns of zeros.
        projected: VᴴHV, which is diagonal up to rounding.
        rhs: A right-hand side, orthogonal to `V`.
        solve: `solve(apply, B)` returns the X with apply(X) = B, for a map that acts on
            each column separately. It is never differentiated.
    """

    def apply(X: Array, projected: Array = projected) -> Array:
        X = project_out(V, X)
        return matmul(X, projected) - project_out(V, multiply(X))

    def by_columns(X: Array) -> Array:
        # Each column is solved at a scale of its own. The rounding errors off the diagonal
        # of VᴴHV would mix them, and a small value would then spoil the largest.
        eye = identity(len(projected), X.dtype)
        return apply(X, scale(eye, diagonal(projected).real))

    # The solve's tangent has no part along V. Differentiating the projection adds it.
    X = self_adjoint_solve(apply, rhs, functools.partial(solve, by_columns))
    return project_out(V, X)


class _CGState(NamedTuple):
    """The state of conjugate gradients. `mean` is the MINRES iterate."""

    X: Array
    residual: Array
    direction: Array
    energy: Array  # rᴴPr, for the residual r and the preconditioner P.
    mean: Array
    weight: Array  # The total weight in `mean`, where the last iterate has weight 1.
    more: Array
    steps: Array


def conjugate_gradients(
    apply: Map, precondition: Map, B: Array, ties: Array, rtol: float = 0
) -> Array:
    """Solve a semidefinite system in each column by its pseudoinverse, to `rtol`.

    Eigenvalues up to `ties` count as zero. If `B` has a part along their vectors, the
    iterates diverge and the search direction converges to that part. The rest is then
    solved by the MINRES iterate: the mean of the iterates, weighted by their inverse
    energies. The solver in `jax.scipy` treats a block as one system, and divides by zero at
    a tie.
    """

    def step(state: _CGState) -> _CGState:
        update = precondition(state.residual)
        energy = column_dots(state.residual, update)
        beta = energy * reciprocal(state.energy)
        direction = update + scale(state.direction, beta)
        weight = 1 + jnp.abs(beta) * state.weight
        mean = state.mean + scale(state.X - state.mean, 1 / weight)

        image, square = apply(direction), column_dots(direction, direction)
        curvature = column_dots(direction, image)
        definite = curvature * jnp.sign(energy) > ties * square
        alpha = energy * reciprocal(curvature, definite)
        along = column_dots(direction, mean) * reciprocal(square)
        X = jnp.where(
            definite[None],
            state.X + scale(direction, alpha),
            mean - scale(direction, along),
        )
        residual = state.residual - scale(image, alpha)
        unsolved = definite & (column_dots(residual, residual) > target)
        counts = unsolved.any(), state.steps + 1
        residual = scale(residual, unsolved)
        return _CGState(X, residual, direction, energy, mean, weight, *counts)

    sizes = magnitude(B, axis=0)
    B = unscale(B, sizes)
    target = max(NOISE_LEVEL * epsilon(B.dtype), rtol) ** 2 * column_dots(B, B)
    panel, row = jnp.zeros_like(B), jnp.zeros_like(sizes)
    start = _CGState(panel, B, panel, row, panel, row, jnp.bool_(True), jnp.int32(0))
    end = while_loop(lambda state: state.more & (state.steps < MAX_STEPS), step, start)
    return scale(end.X, sizes)
