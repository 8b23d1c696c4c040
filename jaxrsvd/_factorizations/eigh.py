"""The eigendecomposition of a Hermitian matrix."""

from typing import NamedTuple

from jax import Array, lax
from jaxtyping import Float, Inexact

from jaxrsvd._api.checks import check_choice
from jaxrsvd._api.driver import check_panel, driver
from jaxrsvd._derivatives.outer_products import gathers_outer_products
from jaxrsvd._derivatives.spans import eigenspace
from jaxrsvd._finders.base import Finder, check_basis, choose_finder
from jaxrsvd._finders.default import TunedKrylov
from jaxrsvd._finders.hermitian import project_hermitian
from jaxrsvd._finders.rayleigh_ritz import Ritz, rayleigh_ritz
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._linalg.eigh import diagonal_eigh
from jaxrsvd._linalg.phases import phases
from jaxrsvd._linalg.products import adjoint, hermitian_part, inner, matmul
from jaxrsvd._linalg.scaling import nan_unless, rescale, scale, squared
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.convert import MatrixLike
from jaxrsvd._operators.hermitian import as_hermitian
from jaxrsvd._operators.low_rank import LowRank

WHICH = ("magnitude", "largest", "smallest")
# A matrix that misses being Hermitian by this fraction is a mistake. Less may be rounding
# in a narrow type, or a step of a finite difference.
ASYMMETRY = 0.03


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


@driver
def eigh(
    key: Array,
    A: MatrixLike,
    rank: int,
    *,
    which: str = "magnitude",
    finder: Finder | None = None,
) -> Eigh:
    """Compute `rank` extreme eigenpairs of a Hermitian matrix, definite or not.

    Only the forward product of `A` is used, and both triangles of an array. A matrix that
    is plainly not Hermitian gives NaN; `check_operator` finds smaller faults.

    The work is fixed, and errors scale with the length of the whole spectrum. So the
    smallest values of an ill-conditioned definite matrix come out far too large: factor
    an operator that solves with it instead. Each value lies within ‖Av - λv‖ of a true one.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., n, n).
        rank: The number of eigenpairs, from 1 to n.
        which: "magnitude", or "largest" or "smallest" by signed value.
        finder: The method of Stage A. By default block Lanczos, with 8 products. For a
            signed `which`, any finder but `BlockKrylov` runs twice, once with a shift.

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
    finder = choose_finder(finder, TunedKrylov())
    X, W, values = wanted_range(
        as_hermitian(A), key, finder=finder, rank=rank, which=which
    )
    return _separated(X, inner(X, W), values)


@driver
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


@gathers_outer_products
def wanted_range(
    A: Operator, key: Array, *, finder: Finder, rank: int, which: str
) -> Ritz:
    """Find the wanted eigenvectors. Their images and values are NaN unless Hermitian."""
    Q, Z = project_hermitian(finder, key, A, rank, which)
    check_basis(finder, Q, rank)
    width, valid = finder._block_width(A, rank), is_hermitian(inner(Q, Z))
    X, W, values = rayleigh_ritz(A, Q, Z, rank=rank, which=which, width=width)
    return Ritz(X, nan_unless(valid, W), nan_unless(valid, values))


def is_hermitian(H: Array) -> Array:
    """Tell whether a projected matrix could have come from a Hermitian one."""
    H = rescale(lax.stop_gradient(H))
    return (squared(H - adjoint(H)) - ASYMMETRY**2 * squared(H)).sum() <= 0


def projected_eigh(Q: Array, H: Array, rank: int, which: str = "magnitude") -> Eigh:
    """Return the wanted eigenpairs of QHQᴴ, for orthonormal columns `Q`."""
    kept, spectrum = eigenspace(hermitian_part(H), rank, which)
    H = matmul(adjoint(kept), H, kept)
    return _separated(matmul(Q, kept), H, spectrum.values[:rank])


def _separated(X: Array, H: Array, values: Array) -> Eigh:
    """Give eigenvectors X, which move as a span, derivatives of their own. H is XᴴAX."""
    values, V = diagonal_eigh(hermitian_part(H), values)
    return normalized_eigh(values, matmul(X, V))


def normalized_eigh(values: Array, V: Array) -> Eigh:
    """Return the `Eigh` with these vectors, in the convention for their phases."""
    return Eigh(values, matmul(V, phases(V)))
