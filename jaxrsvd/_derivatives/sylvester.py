"""The linear system behind the derivative of an invariant subspace."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxrsvd._jax.control import while_loop
from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._jax.rules import self_adjoint_solve
from jaxrsvd._linalg.products import column_dots, matmul, project_out
from jaxrsvd._linalg.scaling import magnitude, reciprocal, scale, unscale
from jaxrsvd._linalg.squares import diagonal, identity

Map = Callable[[Array], Array]

# Most systems take a few steps. One whose gap is 1e-5 of the spectrum may take thousands.
MAX_STEPS = 5000


def solve_across(
    multiply: Map,
    kept: Array,
    compressed: Array,
    force: Array,
    inverse: Map,
    *,
    exact: bool = True,
) -> Array:
    """Solve X (VᴴHV) - H X = `force` outside the span of V = `kept`.

    Higher derivatives see only the equation, never the single eigenvectors that solve
    it, and so they hold at ties.

    Args:
        multiply: The product with a Hermitian matrix H.
        kept: Eigenvectors of H, or columns of zeros.
        compressed: The matrix VᴴHV.
        force: A right-hand side, orthogonal to `kept`.
        inverse: Maps a right-hand side to the solution. It is never differentiated.
        exact: If not, `inverse` only preconditions conjugate gradients.
    """

    def apply(X: Array, compressed: Array = compressed) -> Array:
        X = project_out(kept, X)
        return matmul(X, compressed) - project_out(kept, multiply(X))

    def solve(B: Array) -> Array:
        if exact:
            return inverse(B)
        # Each column is solved at a scale of its own. The rounding errors off the diagonal
        # of VᴴHV would mix them, and a small value would then spoil the largest.
        values = scale(identity(len(compressed), B.dtype), diagonal(compressed).real)
        return _conjugate_gradients(lambda X: apply(X, values), inverse, B)

    # The solve ignores the span of `kept`, and so does its derivative: project it back.
    return project_out(kept, self_adjoint_solve(apply, force, solve))


def _conjugate_gradients(apply: Map, precondition: Map, B: Array) -> Array:
    """Solve a definite system in each column, and leave a singular one where it is.

    The solver in `jax.scipy` treats a block as one system and divides by zero at a tie.
    """
    noise = NOISE_LEVEL * epsilon(B.dtype)

    def step(state: tuple) -> tuple:
        X, residual, direction, earlier, _, count = state
        update = precondition(residual)
        energy = column_dots(residual, update)
        direction = update + scale(direction, energy * reciprocal(earlier))
        image = apply(direction)
        curvature = column_dots(direction, image)
        definite = curvature * jnp.sign(energy) > noise * jnp.abs(energy)
        length = energy * reciprocal(curvature, definite)
        X, residual = X + scale(direction, length), residual - scale(image, length)
        unsolved = definite & (column_dots(residual, residual) > target)
        return (
            X,
            scale(residual, unsolved),
            direction,
            energy,
            unsolved.any(),
            count + 1,
        )

    sizes = magnitude(B, axis=0)
    B = unscale(B, sizes)
    target, zeros = noise**2 * column_dots(B, B), jnp.zeros_like(B)
    start = zeros, B, zeros, jnp.zeros_like(sizes), jnp.bool_(True), jnp.int32(0)
    X, *_ = while_loop(lambda it: it[-2] & (it[-1] < MAX_STEPS), step, start)
    return scale(X, sizes)
