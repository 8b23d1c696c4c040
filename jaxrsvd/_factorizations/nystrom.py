"""The Nyström eigendecomposition of a positive semidefinite matrix."""

import functools

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

from jaxrsvd._derivatives.spans import Spectrum, leading_svd, no_errors, wanted_span
from jaxrsvd._factorizations.arguments import (
    a_key,
    a_matrix,
    a_panel,
    a_rank,
    check_panel,
    optional,
)
from jaxrsvd._factorizations.basis import find_basis
from jaxrsvd._factorizations.driver import driver
from jaxrsvd._factorizations.eigh import Eigh, normalized_eigh
from jaxrsvd._finders.base import Finder, choose_finder, method_of
from jaxrsvd._finders.default import default_finder
from jaxrsvd._finders.rayleigh_ritz import rayleigh_ritz
from jaxrsvd._finders.search import search, search_by_default
from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._jax.rules import differentiate_as
from jaxrsvd._linalg.eigh import is_hermitian, ordered_eigh
from jaxrsvd._linalg.products import hermitian_part, inner, matmul
from jaxrsvd._linalg.scaling import magnitude, nan_unless, scale, unscale
from jaxrsvd._linalg.triangular import cholesky
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.convert import MatrixLike
from jaxrsvd._operators.hermitian import as_hermitian

# A negative eigenvalue beyond this fraction of the largest is not rounding error.
INDEFINITE = 0.03


@driver(key=a_key, A=a_matrix, rank=a_rank)
def nystrom(
    key: Array, A: MatrixLike, rank: int, *, finder: Finder | None = None
) -> Eigh:
    """Compute the `rank` leading eigenpairs of a positive semidefinite matrix.

    For the same products this is more accurate than `eigh`, most of all with a finder that
    does not iterate. `A` may be singular. One that is plainly indefinite, or not
    Hermitian, gives NaN.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., n, n).
        rank: The number of eigenpairs, from 1 to n.
        finder: The method of Stage A, as for `eigh`.

    Returns:
        `eigenvalues`, descending and never negative, and `eigenvectors` as columns.

    Examples:
        >>> print(jaxrsvd.nystrom(key, jnp.ones((200, 200)), 2).eigenvalues.round(2))
        [200.   0.]
    """
    A = as_hermitian(A)
    chosen = choose_finder(finder, default_finder(A, rank, "magnitude"))
    if method_of(chosen)._finds_both_ends:
        # A Krylov basis is wide, and most columns add only rounding error. Truncate first.
        basis = find_basis(key, A, rank, finder, which="magnitude", may_converge=False)
        return _nystrom(basis.Q, basis.Z, basis.errors[:rank], rank)
    run = search_by_default if finder is None else search
    Q, Y, _ = run(chosen, key, A, rank, "singular").found.image(A)
    truncate = functools.partial(_without_negligible_columns, rank)
    Q, Y, errors = differentiate_as(
        truncate, lambda _, Q, Y: (Q, Y, no_errors(Y)), A, Q, Y
    )
    return _nystrom(Q, Y, errors, rank)


@driver(A=a_matrix, Q=a_panel, rank=optional(a_rank))
def nystrom_from_basis(
    A: MatrixLike, Q: Inexact[Array, "... n l"], rank: int | None = None
) -> Eigh:
    """Compute the eigenpairs of AQ (QᴴAQ)⁺ QᴴA for a positive semidefinite `A`.

    Costs one product with `A`. Algorithm 5.5 of Halko et al., applied to A + νI for a ν at
    rounding level so that a singular `A` does no harm (Li et al., 2017). Without
    truncation, the error is at most ‖A - QQᴴA‖.

    Args:
        A: Anything that `as_operator` takes, of shape (..., n, n).
        Q: Orthonormal columns, as from `find_range`.
        rank: How many pairs to keep. By default, as many as `Q` has columns.

    Returns:
        `eigenvalues`, descending and never negative, and `eigenvectors` as columns.

    Examples:
        >>> print(jaxrsvd.nystrom_from_basis(jnp.ones((9, 9)), jnp.eye(9, 1))[0])
        [9.]
    """
    Q, rank = check_panel(A, Q, rank, "Q")
    return _nystrom(Q, as_hermitian(A).matmat(Q), no_errors(Q), rank)


def _without_negligible_columns(
    rank: int, A: Operator, Q: Array, Y: Array
) -> tuple[Array, Array, Array]:
    """Keep only `rank` Ritz vectors if tiny Ritz values would give noisy tangents."""
    H = lax.stop_gradient(hermitian_part(inner(Q, Y)))
    values, eps = jnp.abs(ordered_eigh(H, "magnitude")[0]), epsilon(Q.dtype)
    floor = jnp.maximum(eps**0.4 * values[rank - 1], NOISE_LEVEL * eps * values[0])
    padding = (0, 0), (0, Q.shape[1] - rank)
    ritz = rayleigh_ritz(A, Q, Y, rank=rank, which="magnitude")
    X, W = (jnp.pad(panel, padding) for panel in (ritz.Q, ritz.Z))
    has_tiny = values[-1] < floor
    return jnp.where(has_tiny, X, Q), jnp.where(has_tiny, W, Y), ritz.errors


def _without_zeros(spectrum: Spectrum, Q: Array, Y: Array, H: Array) -> tuple:
    """Zero the null vectors of H = QᴴY, whose tangents the tiny shift would divide."""
    sizes = jnp.abs(spectrum.values)
    count = (sizes > NOISE_LEVEL * epsilon(H.dtype) * sizes[0]).sum(dtype=jnp.int32)
    V = wanted_span(
        hermitian_part(H), spectrum, no_errors(H), count, rank=len(H), singular=False
    )
    return matmul(Q, V), matmul(Y, V), inner(V, matmul(H, V))


def _nystrom(Q: Array, Y: Array, errors: Array, rank: int) -> Eigh:
    """Factor Y (QᴴY)⁺ Yᴴ for Y = AQ. Derivatives treat values within `errors` as tied."""
    size = magnitude(Y)
    Y = unscale(Y, size)
    H = inner(Q, Y)
    values, _ = spectrum = Spectrum.of(hermitian_part(H), rank, "magnitude")
    largest, deficit = jnp.maximum(values.max(), 1), jnp.maximum(-values.min(), 0)
    valid = is_hermitian(H) & (deficit <= INDEFINITE * largest)
    Q, Y, H = differentiate_as(_without_zeros, lambda _, *rest: rest, spectrum, Q, Y, H)

    shift = NOISE_LEVEL * epsilon(H.dtype) * largest + 2 * deficit
    Y = Y + scale(Q, shift)
    identity = jnp.eye(len(H), dtype=H.dtype)
    _, inverse = cholesky(hermitian_part(H) + scale(identity, shift))
    # Convert errors in eigenvalues to errors in their roots, the factor's singular values.
    errors = unscale(errors, size) / (2 * jnp.sqrt(values + shift))
    U, S, _ = leading_svd(nan_unless(valid, matmul(Y, inverse)), rank, errors)
    return normalized_eigh(jnp.maximum(S**2 - shift, 0) * size, U)
