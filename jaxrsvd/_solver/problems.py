"""The problems that the solver takes. It knows a matrix only through these methods.

To add one, subclass `Problem`, override what differs, and pass it to `lanczos.solve`. Most
new problems need only `multiply`: shift or invert there, and undo that on the result.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._linalg.eigh import graded_eigh, ordered_eigh, scores_of
from jaxrsvd._linalg.metric import orthonormalize_in
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.prefix import Prefix
from jaxrsvd._linalg.scaling import scale
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.gram import gram_product, gram_unit


class KrylovBasis(NamedTuple):
    """The blocks Q so far, their images W under `multiply`, and the next block X."""

    Q: Prefix
    W: Prefix
    X: Array


@dataclasses.dataclass(frozen=True)
class Problem:
    """The eigenproblem Ax = λx of a Hermitian A.

    Attributes:
        A: The matrix. It also gives the length and the type of a vector.
        which: The end of the spectrum that is wanted, as for `eigh`.
    """

    A: Operator
    which: str = "largest"

    # Whether the eigenvalues are the squares of the values that are wanted.
    is_squared: ClassVar[bool] = False

    # The product with the matrix.

    def multiply(self, X: Array) -> Array:
        """Multiply a block by the Hermitian matrix."""
        return self.A.matmat(X)

    def begin(self, Omega: Array) -> tuple[Self, Array]:
        """Return the problem to solve and its first block, given a random one."""
        return self, Omega

    def next_block(self, basis: KrylovBasis) -> Array:
        """Return the next Krylov block. `basis.X` is the image of the last one."""
        return self.inverse_metric(basis.X)

    # The inner product.

    def metric(self, X: Array) -> Array:
        """Multiply by the matrix M of the inner product xᴴMy."""
        return X

    def inverse_metric(self, Y: Array) -> Array:
        """Multiply by M⁻¹."""
        return Y

    def orthonormalize(self, X: Array, Q: Prefix) -> Array:
        """Return an orthonormal basis for the part of `X` outside the span of `Q`."""
        return orthonormalize(X, Q)[0]

    # The order of the values. These methods must agree on it, and it must put the value of
    # largest magnitude first or last.

    def ritz_pairs(self, T: Array, count: int, rtol: Array) -> tuple[Array, Array]:
        """Return the eigenpairs of the projected matrix, the most wanted first.

        The first `count` values have to be accurate to well within `rtol`.
        """
        return ordered_eigh(T, self.which)

    def values(self, eigenvalues: Array) -> Array:
        """Return the values that `rtol` refers to: the square roots, if `is_squared`."""
        return eigenvalues

    def scores(self, values: Array) -> Array:
        """Map values, in any unit, to numbers that are higher for the more wanted."""
        return scores_of(values, self.which)

    @property
    def has_two_ends(self) -> bool:
        """Whether wanted values may lie at either end of the spectrum."""
        return self.which == "magnitude"


@dataclasses.dataclass(frozen=True)
class SingularProblem(Problem):
    """The left singular vectors of any A, as the eigenvectors of AAᴴ times `unit`.

    Values below σ₁√eps would lose all their digits to squaring, if their vectors were mixed
    with the leading ones. So the basis is kept graded: its first columns capture the large
    values, and the images of later columns are small and have small errors. The projected
    matrix is then graded too, and is decomposed by deflation, from the large values down.
    """

    unit: Any = 1  # A scale factor that keeps the squares in range.

    is_squared = True

    def multiply(self, X: Array) -> Array:
        return gram_product(self.A.H, X, self.unit)[1]

    def begin(self, Omega: Array) -> tuple[Self, Array]:
        # One product with AAᴴ grades the first block, and estimates ‖A‖ for `unit`.
        Z = self.A.rmatmat(Omega)
        unit = gram_unit(Z)
        return dataclasses.replace(self, unit=unit), self.A.matmat(scale(Z, unit))

    def ritz_pairs(self, T: Array, count: int, rtol: Array) -> tuple[Array, Array]:
        # Rounding grows with the ratio of the eigenvalues locked together, so limit it.
        return graded_eigh(T, count, jnp.clip(rtol / epsilon(T.dtype) / 64, 16, 1e6))

    def values(self, eigenvalues: Array) -> Array:
        return jnp.sqrt(jnp.maximum(eigenvalues, 0)) / jnp.sqrt(self.unit)


@dataclasses.dataclass(frozen=True, kw_only=True)
class GeneralizedProblem(Problem):
    """The problem Ax = λMx. M⁻¹A is Hermitian in the inner product of M."""

    M: Operator
    M_inverse: Operator

    def metric(self, X: Array) -> Array:
        return self.M.matmat(X)

    def inverse_metric(self, Y: Array) -> Array:
        return self.M_inverse.matmat(Y)

    def orthonormalize(self, X: Array, Q: Prefix) -> Array:
        return orthonormalize_in(self.metric, X, Q)
