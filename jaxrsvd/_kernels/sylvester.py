"""The linear system behind the derivative of an invariant subspace."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._kernels.products import inner, matmul, project_out
from jaxrsvd._kernels.scaling import reciprocal


def solve_across(
    multiply: Callable[[Array], Array],
    kept: Array,
    force: Array,
    vectors: Array,
    *,
    gaps: Array,
    resolved: Array,
) -> Array:
    """Solve X (VᴴHV) - H X = `force` outside the span of V = `kept`.

    Higher derivatives see only the equation, never the single eigenvectors that solve
    it, and so they hold at ties.

    Args:
        multiply: The product with a Hermitian matrix H.
        kept: The first columns of `vectors`.
        force: A right-hand side, orthogonal to `kept`.
        vectors: All the eigenvectors of H, as constants.
        gaps: Kept eigenvalue j minus eigenvalue i, at (i, j).
        resolved: Where a gap stands above rounding. The others carry no tangent.
    """
    discarded = jnp.arange(len(vectors))[:, None] >= kept.shape[1]
    weights = reciprocal(gaps, discarded & resolved).astype(force.dtype)

    def apply(X: Array) -> Array:
        X = project_out(kept, X)
        compressed = inner(kept, multiply(kept))
        return matmul(X, compressed) - project_out(kept, multiply(X))

    def solve(_: object, B: Array) -> Array:
        return matmul(vectors, inner(vectors, B) * weights)

    def solve_transposed(_: object, B: Array) -> Array:
        return solve(_, B.conj()).conj()

    # The solve ignores the span of `kept`, and so does its derivative: project it back.
    return project_out(
        kept, lax.custom_linear_solve(apply, force, solve, solve_transposed)
    )
