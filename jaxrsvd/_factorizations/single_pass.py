"""Factorizations that look at each entry of A once (section 5.5 of Halko et al.)."""

import jax
from jax import Array
from jaxtyping import Inexact

from jaxrsvd._checks import check_choice, check_integer, check_strategy
from jaxrsvd._derivatives.spans import leading_subspace, no_errors
from jaxrsvd._factorizations.arguments import a_key, a_matrix, a_panel, a_rank, optional
from jaxrsvd._factorizations.driver import driver
from jaxrsvd._factorizations.eigh import WHICH, Eigh, projected_eigh
from jaxrsvd._factorizations.svd import SVD, projected_svd
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.rules import differentiate_as
from jaxrsvd._linalg.eigh import is_hermitian
from jaxrsvd._linalg.least_squares import hermitian_least_squares, least_squares
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.products import adjoint, inner, matmul
from jaxrsvd._linalg.scaling import nan_unless
from jaxrsvd._operators.convert import MatrixLike
from jaxrsvd._operators.hermitian import as_hermitian
from jaxrsvd._sketches.base import Sketch
from jaxrsvd._sketches.independent import Gaussian

# By default the basis has 2 × rank + EXTRA columns, as no second pass will refine it.
EXTRA = 10


@driver(key=a_key, A=a_matrix, rank=a_rank)
def single_pass_svd(
    key: Array,
    A: MatrixLike,
    rank: int,
    *,
    oversample: int | None = None,
    sketch: Sketch = Gaussian(),
) -> SVD:
    """Compute an SVD from AΩ and AᴴΨ, which one pass over `A` can give.

    With Q a basis for AΩ, the approximation is Q (ΨᴴQ)⁺ ΨᴴA (Tropp et al., 2017). Ψ is
    twice as wide as Ω, which keeps this better conditioned than the square systems of
    Halko et al. It is still far less accurate than `svd` unless the values decay quickly,
    and its values may exceed the true ones.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., m, n).
        rank: The number of singular values, from 1 to min(m, n).
        oversample: Columns of Ω beyond the rank. By default, `rank + 10`.
        sketch: The distribution of Ω and Ψ, which are then orthonormalized.

    Returns:
        `U`, `S` and `Vh`.

    Examples:
        >>> print(jaxrsvd.single_pass_svd(key, jnp.ones((90, 40)), 1).S)
        [60.]
    """
    check_strategy(sketch, Sketch, "Gaussian()")
    (m, n), widths = A.shape, sample_widths(A.shape, rank, oversample)
    Omega, Psi = (
        orthonormalize(sketch.draw(subkey, shape, A.dtype))[0]
        for subkey, shape in zip(
            jax.random.split(key), zip((n, m), widths, strict=True), strict=True
        )
    )
    Y, Z = A._both_products(Omega, Psi)
    return svd_from_samples(Y, Psi, Z, rank)


@driver(key=a_key, A=a_matrix, rank=a_rank)
def single_pass_eigh(
    key: Array,
    A: MatrixLike,
    rank: int,
    *,
    which: str = "magnitude",
    oversample: int | None = None,
    sketch: Sketch = Gaussian(),
) -> Eigh:
    """Compute eigenpairs of a Hermitian matrix from one product, AΩ.

    This is `eigh_from_sample` with a sample twice as wide as the basis that it keeps. It is
    far less accurate than `eigh` unless the values decay quickly, and finds only values
    that are large in magnitude.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., n, n).
        rank: The number of eigenpairs, from 1 to n.
        which: The order of the values, as for `eigh`.
        oversample: Columns of the basis beyond the rank. By default, `rank + 10`.
        sketch: The distribution of Ω, which is then orthonormalized.

    Returns:
        `eigenvalues`, most wanted first, and `eigenvectors` as columns.

    Examples:
        >>> print(jaxrsvd.single_pass_eigh(key, -jnp.ones((90, 90)), 1)[0].round(2))
        [-90.]
    """
    check_strategy(sketch, Sketch, "Gaussian()")
    A, (kept, width) = as_hermitian(A), sample_widths(A.shape, rank, oversample)
    Omega, _ = orthonormalize(sketch.draw(key, (A.shape[0], width), A.dtype))
    return _eigh_from_sample(Omega, A.matmat(Omega), kept, rank, which)


@driver(Omega=a_panel, Y=a_panel, rank=optional(a_rank))
def eigh_from_sample(
    Omega: Inexact[Array, "... n l"],
    Y: Inexact[Array, "... n l"],
    rank: int | None = None,
    *,
    which: str = "magnitude",
) -> Eigh:
    """Compute eigenpairs of a Hermitian matrix from `Y = A @ Omega` alone.

    Algorithm 5.6 of Halko et al. Q holds the `rank` leading left singular vectors of `Y`,
    and B ≈ QᴴAQ is the Hermitian least-squares solution of B QᴴΩ = QᴴY. That system is
    square and often ill-conditioned at the default rank: draw about twice as many columns
    as you keep.

    Args:
        Omega: A random test matrix, of shape (..., n, l).
        Y: The product of the matrix with it.
        rank: How many pairs to keep. By default, l.
        which: The order of the values, as for `eigh`.

    Returns:
        `eigenvalues` and `eigenvectors`.

    Examples:
        >>> Omega = jax.random.normal(key, (9, 3))
        >>> print(jaxrsvd.eigh_from_sample(Omega, -jnp.ones((9, 9)) @ Omega, 1)[0])
        [-9.]
    """
    if Omega.shape != Y.shape or Y.shape[1] > len(Y):
        raise ValueError(
            "`Omega` and `Y` need the same shape, with no more columns than rows, but "
            f"their shapes are {Omega.shape} and {Y.shape}."
        )
    dtype, rank = working_dtype(Omega.dtype, Y.dtype), rank or Y.shape[1]
    return _eigh_from_sample(Omega.astype(dtype), Y.astype(dtype), rank, rank, which)


def sample_widths(
    shape: tuple[int, int], rank: int, oversample: int | None
) -> tuple[int, int]:
    """Return the width of the basis, and of the wider sample for the least-squares fit."""
    extra = rank + EXTRA if oversample is None else oversample
    width = min(rank + check_integer(extra, "oversample", 0), *shape)
    return width, min(2 * width + 1, shape[0])


def svd_from_samples(Y: Array, Psi: Array, Z: Array, rank: int) -> SVD:
    """Return the SVD of a matrix with the samples Y = AΩ and Z = AᴴΨ."""
    Q = _leading_basis(Y, Y.shape[1])
    return projected_svd(Q, adjoint(least_squares(inner(Psi, Q), adjoint(Z))), rank)


def _eigh_from_sample(Omega: Array, Y: Array, kept: int, rank: int, which: str) -> Eigh:
    check_choice(which, "which", WHICH)
    Q = _leading_basis(Y, kept)
    B = hermitian_least_squares(inner(Q, Omega), inner(Q, Y))
    return projected_eigh(Q, nan_unless(is_hermitian(inner(Omega, Y)), B), rank, which)


def _leading_basis(Y: Array, kept: int) -> Array:
    """Return any orthonormal basis for the `kept` leading left singular vectors of Y."""

    def by_vectors(Y: Array) -> Array:
        return orthonormalize(matmul(Y, leading_subspace(Y, kept, no_errors(Y))))[0]

    if kept < Y.shape[1]:
        return by_vectors(Y)
    # A QR has the same span. Derivatives use `by_vectors`, whose columns come in order of
    # singular value, so that those at rounding level can be told apart.
    return differentiate_as(by_vectors, lambda Y: orthonormalize(Y)[0], Y)
