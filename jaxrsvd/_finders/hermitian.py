"""A basis for the wanted eigenvectors of a Hermitian matrix, from any finder."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrsvd._derivatives.outer_products import gathers_outer_products
from jaxrsvd._finders.base import Finder, check_basis, project, shortcut
from jaxrsvd._finders.rayleigh_ritz import Found, rayleigh_ritz
from jaxrsvd._finders.warm import warmed
from jaxrsvd._jax.control import scan
from jaxrsvd._linalg.eigh import is_hermitian
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.products import adjoint, inner
from jaxrsvd._linalg.scaling import euclidean_norm, reciprocal, scale
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.hermitian import Hermitian
from jaxrsvd._operators.low_rank import LowRank
from jaxrsvd._sketches.independent import Gaussian

# So many products with so many vectors underestimate a norm by about this margin at most.
STEPS, PROBES, MARGIN = 8, 4, 1.25


@gathers_outer_products
def wanted_range(
    A: Operator,
    key: Array,
    start: Array | None,
    *,
    finder: Finder,
    rank: int,
    which: str,
) -> Found:
    """Find the wanted eigenvectors, from any earlier ones."""
    finder = warmed(finder, start, rank)
    Q, Z, products = project_hermitian(finder, key, A, rank, which)
    Q, width = check_basis(finder, Q, rank), finder._block_width(A, rank)
    ritz = rayleigh_ritz(A, Q, Z, rank=rank, which=which, width=width)
    return Found(ritz, jnp.int32(products + Q.shape[1]), is_hermitian(inner(Q, Z)))


def project_hermitian(
    finder: Finder, key: Array, A: Operator, rank: int, which: str
) -> tuple[Array, Array, Array | int]:
    """Return a basis Q for the wanted eigenvectors, AQ, and the products before that."""
    if lanczos := shortcut(finder, "project_hermitian"):
        Q, Z = lanczos(key, A, rank)
        is_paired = A._fuses_round_trip() and Q.shape[1] < len(Q)  # Half goes in twice.
        return Q, Z, Q.shape[1] // 2 * is_paired
    if which == "magnitude":
        Q, Z = finder._with_both_signs(A, *project(finder, key, A, rank))
        return Q, Z, finder._products(A, rank, Q.shape[1])

    # A finder sees magnitudes. So take the large values of either sign first, and then
    # shift the rest until the wanted end is the larger one.
    large_key, norm_key, rest_key = jax.random.split(key, 3)
    large, n = finder.basis(large_key, A, rank), A.shape[0]
    products = finder._products(A, rank, large.shape[1])
    if 2 * large.shape[1] >= n:
        return jnp.eye(n, dtype=A.dtype), A.to_dense(), products
    outside = Hermitian(LowRank(large, adjoint(large)), jnp.ones((), A.dtype))
    radius = MARGIN * _rough_norm(norm_key, outside @ A @ outside)
    shifted = Hermitian(A, -radius if which == "largest" else radius)
    rest = finder.basis(rest_key, outside @ shifted @ outside, rank)
    Q = jnp.hstack([large, orthonormalize(rest, large)[0]])
    return Q, A.matmat(Q), 2 * products + STEPS * PROBES


def _rough_norm(key: Array, A: Operator) -> Array:
    """Run the power method, which unlike Lanczos is smooth at a repeated value."""

    def step(X: Array, _: None) -> tuple[Array, Array]:
        Y = A.matmat(X)
        norm = euclidean_norm(Y)
        return scale(Y, reciprocal(norm)), norm

    start = Gaussian().draw(key, (A.shape[1], min(PROBES, A.shape[1])), A.dtype)
    return scan(step, start, length=STEPS)[1][-1]
