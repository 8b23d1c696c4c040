"""The eigendecomposition of a Hermitian matrix."""

from typing import Literal, NamedTuple, Unpack, overload

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from jaxrsvd._checks import check_choice
from jaxrsvd._derivatives.spans import Spectrum, no_errors, wanted_span
from jaxrsvd._factorizations.arguments import (
    ITERATION,
    a_key,
    a_matrix,
    a_panel,
    a_rank,
    check_panel,
    optional,
)
from jaxrsvd._factorizations.basis import Options, find_basis
from jaxrsvd._factorizations.driver import driver
from jaxrsvd._finders.base import Finder
from jaxrsvd._finders.start import Start
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._linalg.eigh import diagonal_eigh, is_hermitian, times_identity
from jaxrsvd._linalg.products import adjoint, hermitian_part, inner, matmul
from jaxrsvd._linalg.scaling import nan_unless, scale
from jaxrsvd._linalg.shifted import check_shift, logdet_shifted, solve_shifted
from jaxrsvd._linalg.svd import phases
from jaxrsvd._operators.convert import MatrixLike
from jaxrsvd._operators.entry import compiled
from jaxrsvd._operators.hermitian import as_hermitian
from jaxrsvd._operators.low_rank import LowRank
from jaxrsvd._solver.info import Info
from jaxrsvd._target.choice import target

WHICH = ("magnitude", "largest", "smallest")


@serializable
class Eigh(NamedTuple):
    """A truncated eigendecomposition, A ≈ V diag(λ) Vᴴ.

    The phase of each vector follows the convention of `SVD`.

    Attributes:
        eigenvalues: Real, most wanted first, of shape (..., rank).
        eigenvectors: Orthonormal columns, of shape (..., n, rank).
    """

    eigenvalues: Float[Array, "... k"]
    eigenvectors: Inexact[Array, "... n k"]

    def as_operator(self) -> LowRank:
        """Return V diag(λ) Vᴴ without forming it."""
        V = self.eigenvectors
        return LowRank(scale(V, self.eigenvalues), adjoint(V))

    @compiled
    def solve(self, b: ArrayLike, shift: ArrayLike) -> Array:
        """Solve (V diag(λ) Vᴴ + `shift` I) x = b, for a vector or a block."""
        (values, V), shift = self, check_shift(shift, self.eigenvalues)
        return solve_shifted((scale(V, values), V), V, values, b, shift)

    @compiled
    def logdet(self, shift: ArrayLike) -> Array:
        """Return log det(V diag(λ) Vᴴ + `shift` I), or NaN if that matrix is indefinite."""
        (values, V), shift = self, check_shift(shift, self.eigenvalues)
        return logdet_shifted(values + shift, V.shape[-2], shift)


@overload
def eigh(
    key: Array,
    A: MatrixLike,
    rank: int,
    *,
    which: str = "magnitude",
    full_output: Literal[False] = False,
    **options: Unpack[Options],
) -> Eigh: ...
@overload
def eigh(
    key: Array,
    A: MatrixLike,
    rank: int,
    *,
    which: str = "magnitude",
    full_output: Literal[True],
    **options: Unpack[Options],
) -> tuple[Eigh, Info]: ...
@driver(key=a_key, A=a_matrix, rank=a_rank, **ITERATION)
def eigh(
    key: Array,
    A: MatrixLike,
    rank: int,
    *,
    which: str = "magnitude",
    finder: Finder | None = None,
    rtol: ArrayLike | None = None,
    max_steps: ArrayLike = 500,
    start: Eigh | None = None,
    full_output: bool = False,
) -> Eigh | tuple[Eigh, Info]:
    """Compute `rank` extreme eigenpairs of a Hermitian matrix, definite or not.

    Only the forward product of `A` is used, and both triangles of an array. A matrix that
    is plainly not Hermitian gives NaN; `check_operator` finds smaller faults.

    By default, "largest" and "smallest" iterate to `rtol=1e-4`, and "magnitude" works as
    `svd` does.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., n, n).
        rank: The number of eigenpairs, from 1 to n.
        which: "magnitude", or "largest" or "smallest" by signed value.
        finder: A method for fixed work, whose errors scale with the length of the whole
            spectrum. The two Krylov finders run block Lanczos. For a signed `which`, any
            other runs twice, once with a shift.
        rtol: The relative accuracy of each eigenvalue, as for `svd`.
        max_steps: The most restarts, as for `svd`.
        start: An earlier result for a nearby matrix, as for `svd`.
        full_output: Return `(result, info)`, as for `svd`.

    Returns:
        `eigenvalues`, most wanted first, and `eigenvectors` as columns.

    Examples:
        >>> A = jnp.diag(jnp.zeros(200).at[:4].set(jnp.array([6, -5, -4, 1])))
        >>> print(jaxrsvd.eigh(key, A, 3).eigenvalues)
        [ 6. -5. -4.]
        >>> print(jaxrsvd.eigh(key, A, 2, which="largest").eigenvalues)
        [6. 1.]
    """
    check_choice(which, "which", WHICH)
    A = as_hermitian(A)
    earlier = Start.read(start, Eigh, A, left=_vectors, right=_vectors)
    basis = find_basis(
        key, A, rank, finder, rtol, max_steps, earlier, full_output, which=which
    )
    result = _from_eigenvectors(basis.Q, inner(basis.Q, basis.Z), basis.values)
    return result if basis.info is None else (result, basis.info)


@driver(A=a_matrix, Q=a_panel, rank=optional(a_rank))
def eigh_from_basis(
    A: MatrixLike,
    Q: Inexact[Array, "... n l"],
    rank: int | None = None,
    *,
    which: str = "magnitude",
) -> Eigh:
    """Compute the eigenpairs of a Hermitian `A` projected onto the columns of `Q`.

    Costs one product with `A`. Algorithm 5.3 of Halko et al.: without truncation, the
    error is at most twice ‖A - QQᴴA‖.

    Args:
        A: Anything that `as_operator` takes, of shape (..., n, n).
        Q: Orthonormal columns, as from `find_range`.
        rank: How many pairs to keep. By default, as many as `Q` has columns.
        which: The order of the values, as for `eigh`.

    Returns:
        `eigenvalues` and `eigenvectors` of QQᴴAQQᴴ.

    Examples:
        >>> A = -jnp.ones((9, 9))
        >>> print(jaxrsvd.eigh_from_basis(A, jaxrsvd.find_range(key, A, 1), 1)[0])
        [-9.]
    """
    check_choice(which, "which", WHICH)
    Q, rank = check_panel(A, Q, rank, "Q")
    H = inner(Q, as_hermitian(A).matmat(Q))
    return projected_eigh(Q, nan_unless(is_hermitian(H), H), rank, which)


def projected_eigh(
    Q: Array, H: Array, rank: int, which: str = "magnitude", far: Array | None = None
) -> Eigh:
    """Return the wanted eigenpairs of QHQᴴ, for orthonormal columns `Q`.

    If `Q` spans only wanted vectors, pass the eigenvalue at the `far` end of the spectrum,
    which sets the rounding level.
    """
    H, errors = hermitian_part(H), no_errors(H)
    spectrum = Spectrum.of(H, rank, which)
    kept = wanted_span(H, spectrum, errors, None, rank=rank, singular=False)
    H = matmul(adjoint(kept), H, kept)
    values = spectrum.values if far is None else jnp.append(spectrum.values, far)
    return _from_eigenvectors(matmul(Q, kept), H, values)


def _from_eigenvectors(X: Array, H: Array, values: Array) -> Eigh:
    """Return the `Eigh` of eigenvectors X, whose eigenvalues come first in `values`.

    The tangent of X moves only its span. H = XᴴAX supplies the rotation within that span.
    """
    values, V = diagonal_eigh(hermitian_part(H), values)
    return normalized_eigh(values, times_identity(X, V))


def normalized_eigh(values: Array, V: Array) -> Eigh:
    """Return the `Eigh` with these vectors, their phases normalized as `SVD` describes."""
    return Eigh(values, target().times_diagonal(V, phases(V)))


def _vectors(result: Eigh) -> Array:
    return result.eigenvectors
