"""A subspace for the wanted eigenvectors of a Hermitian matrix, from any finder."""

import jax
from jax import Array

from jaxrsvd._finders.base import Method, Subspace
from jaxrsvd._jax.control import scan
from jaxrsvd._linalg.products import adjoint
from jaxrsvd._linalg.scaling import euclidean_norm, reciprocal, scale
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.low_rank import LowRank
from jaxrsvd._sketches.independent import Gaussian

# MARGIN covers how far STEPS power iterations on PROBES vectors underestimate a norm.
STEPS, PROBES, MARGIN = 8, 4, 1.25


def search_hermitian(
    method: Method, key: Array, A: Operator, rank: int, which: str
) -> Subspace:
    """Return a subspace that holds the wanted eigenvectors."""
    if method._finds_both_ends or which == "magnitude":
        return method._subspace(key, A, rank, hermitian=True)

    # The finder ranks by magnitude. So find the large values of either sign, deflate them,
    # and shift the remaining spectrum until the wanted end has the larger magnitude.
    large_key, norm_key, rest_key = jax.random.split(key, 3)
    large = method._subspace(large_key, A, rank, hermitian=False)
    if 2 * large.Q.shape[1] >= len(large.Q):
        return large.widened(A)
    # This is minus the projector off Q. It is applied on both sides, so the sign cancels.
    outside = LowRank(large.Q, adjoint(large.Q)).plus_identity(-1)
    radius = MARGIN * _rough_norm(norm_key, outside @ A @ outside)
    shifted = A.plus_identity(radius if which == "largest" else -radius)
    rest = method._subspace(
        rest_key, outside @ shifted @ outside, rank, hermitian=False
    )
    both = large.widened(A, rest.Q)
    return both._replace(products=both.products + rest.products + STEPS * PROBES)


def _rough_norm(key: Array, A: Operator) -> Array:
    """Estimate ‖A‖ by the power method, which unlike Lanczos is smooth at a tie."""

    def step(X: Array, _: None) -> tuple[Array, Array]:
        Y = A.matmat(X)
        norm = euclidean_norm(Y)
        return scale(Y, reciprocal(norm)), norm

    start = Gaussian().draw(key, (A.shape[1], min(PROBES, A.shape[1])), A.dtype)
    return scan(step, start, length=STEPS)[1][-1]
