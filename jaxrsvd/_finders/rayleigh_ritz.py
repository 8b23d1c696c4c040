"""The Rayleigh-Ritz step: cut a subspace down to the wanted vectors."""

import dataclasses

from jax import Array

from jaxrsvd._derivatives.breakdown import ritz_vectors
from jaxrsvd._derivatives.recorder import gathers_outer_products
from jaxrsvd._derivatives.spans import Spectrum
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.products import adjoint, hermitian_part, inner, matmul
from jaxrsvd._operators.base import Operator, pytree
from jaxrsvd._solver.info import Info


@pytree
class Basis:
    """The result of range finding (Stage A of Halko et al.), with A ≈ QZᴴ.

    Only results that depend on the span of Q, not on its columns, have exact tangents.

    Attributes:
        Q: The wanted Ritz vectors.
        Z: Their image AᴴQ.
        values: All the Ritz values, with no derivative.
        errors: The errors within which values tie. Zero unless a derivative is taken.
        info: What the basis cost and how accurate it is, if that was asked for.
        of_rows: Whether all this is for Aᴴ in place of A.
    """

    Q: Array
    Z: Array
    values: Array
    errors: Array
    info: Info | None = None
    of_rows: bool = dataclasses.field(default=False, metadata={"static": True})

    def sides(self, of_Q: Array, of_Z: Array) -> tuple[Array, Array]:
        """Given vectors in the spans of Q and Z, return the left and right ones of A."""
        return (of_Z, of_Q) if self.of_rows else (of_Q, of_Z)

    def of_columns(self) -> tuple[Array, Array]:
        """Return Q and Z for A itself."""
        if not self.of_rows:
            return self.Q, self.Z
        Q, R = orthonormalize(self.Z)
        return Q, matmul(self.Q, adjoint(R))


@gathers_outer_products
def rayleigh_ritz(
    A: Operator,
    Q: Array,
    Z: Array,
    count: Array | None = None,
    spectrum: Spectrum | None = None,
    *,
    rank: int,
    which: str = "singular",
    block: int | None = None,
) -> Basis:
    """Return the wanted Ritz vectors in the span of `Q`.

    Args:
        A: The matrix.
        Q: Orthonormal or zero columns.
        Z: The product AᴴQ.
        count: For singular vectors, a traced rank. Vectors beyond it are zero.
        spectrum: The decomposition of `projection(Q, Z, which)`, if already computed.
        rank: The number of vectors.
        which: "singular", or for a Hermitian `A` the `which` of `eigh`.
        block: The width of a block, if `Q` is a Krylov basis.
    """
    M = projection(Q, Z, which)
    spectrum = spectrum or Spectrum.of(M, rank if count is None else count, which)
    X, W, errors = ritz_vectors(A, Q, Z, M, spectrum, count, rank, which, block)
    return Basis(X, W, spectrum.values, errors)


def projection(Q: Array, Z: Array, which: str) -> Array:
    """Return the matrix whose singular vectors or eigenvectors give the Ritz vectors."""
    return Z if which == "singular" else hermitian_part(inner(Q, Z))
