"""A basis for the wanted eigenvectors of a Hermitian matrix, from any finder."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrsvd._finders.base import Finder
from jaxrsvd._finders.krylov import BlockKrylov
from jaxrsvd._kernels.eigh import leading_eigh
from jaxrsvd._kernels.orthonormalize import orthonormalize
from jaxrsvd._kernels.products import inner
from jaxrsvd._operators.hermitian import Hermitian

OPPOSITE = {"largest": "smallest", "smallest": "largest"}
# Locates an end of the spectrum to a few percent of its length, in 8 thin products.
SCOUT = BlockKrylov(iterations=3, oversample=3)


def project_hermitian(
    finder: Finder, key: Array, A: Hermitian, rank: int, which: str
) -> tuple[Array, Array]:
    """Return a basis Q for the eigenvectors that `which` asks for, and AQ."""
    if isinstance(finder, BlockKrylov):
        return finder.project_hermitian(key, A, rank)
    if which == "magnitude":
        return finder.project(key, A, rank)

    # A finder sees magnitudes, so move the unwanted end of the spectrum to zero. That
    # slows convergence to the values that were large anyway: keep both bases.
    plain_key, scout_key, shifted_key = jax.random.split(key, 3)
    plain = finder.basis(plain_key, A, rank)
    n = A.shape[0]
    if 2 * plain.shape[1] >= n:
        return jnp.eye(n, dtype=A.dtype), A.to_dense()
    scouted = inner(*SCOUT.project_hermitian(scout_key, A, 1))
    (end,), _ = leading_eigh(scouted, 1, OPPOSITE[which])
    shifted = finder.basis(shifted_key, Hermitian(A, end), rank)
    Q = jnp.hstack([plain, orthonormalize(shifted, plain)[0]])
    return Q, A.matmat(Q)
