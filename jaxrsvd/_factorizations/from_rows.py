"""Stage B by row extraction, which reads a few rows of A in place of a product with it."""

from jax import Array
from jaxtyping import Inexact

from jaxrsvd._checks import check_choice, check_integer, check_strategy
from jaxrsvd._factorizations.arguments import (
    a_key,
    a_matrix,
    a_panel,
    a_rank,
    check_panel,
    optional,
)
from jaxrsvd._factorizations.driver import driver
from jaxrsvd._factorizations.eigh import WHICH, Eigh, projected_eigh
from jaxrsvd._factorizations.low_rank import svd_from_factors
from jaxrsvd._factorizations.skeleton import interpolate_panel
from jaxrsvd._factorizations.svd import SVD
from jaxrsvd._linalg.eigh import is_hermitian
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.products import adjoint, matmul
from jaxrsvd._linalg.scaling import nan_unless
from jaxrsvd._operators.convert import MatrixLike
from jaxrsvd._operators.hermitian import as_hermitian
from jaxrsvd._sketches.base import Sketch
from jaxrsvd._sketches.fourier import SRFT


@driver(A=a_matrix, Y=a_panel, rank=optional(a_rank))
def svd_from_rows(
    A: MatrixLike, Y: Inexact[Array, "... m l"], rank: int | None = None
) -> SVD:
    """Compute an SVD from a sample of the range of `A` and l of its rows.

    Algorithm 5.2 of Halko et al. It is cheaper than `svd_from_basis` where rows can be
    indexed, but can multiply the error of the basis by up to 1 + √(1 + 4l(m - l)). So it
    suits quickly decaying spectra, and its values may exceed the true ones.

    Args:
        A: Anything that `as_operator` takes, of shape (..., m, n).
        Y: A sample AΩ, or a basis from `find_range`. The sample is the better choice.
        rank: How many values to keep. By default, as many as `Y` allows.

    Returns:
        `U`, `S` and `Vh`.

    Examples:
        >>> A = jnp.ones((9, 4))
        >>> print(jaxrsvd.svd_from_rows(A, A @ jax.random.normal(key, (4, 2)), 1).S)
        [6.]
    """
    Y, rank = check_panel(A, Y, rank, "Y")
    rows, X = interpolate_panel(adjoint(Y), Y.shape[1])
    return svd_from_factors(adjoint(X), A._entries(rows=rows), rank)


@driver(key=a_key, A=a_matrix, rank=a_rank)
def row_extraction_svd(
    key: Array,
    A: MatrixLike,
    rank: int,
    *,
    oversample: int = 20,
    sketch: Sketch = SRFT(),
) -> SVD:
    """Compute an SVD from one structured sample of `A` and a few of its rows.

    This is the fast path of section 5.2 of Halko et al.: Algorithm 4.5, then
    `svd_from_rows`. A dense `A` is transformed once and never multiplied. The limits of
    `svd_from_rows` apply, so it is for singular values that decay quickly.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., m, n).
        rank: The number of singular values, from 1 to min(m, n).
        oversample: Samples beyond the rank.
        sketch: The distribution of the samples.

    Returns:
        `U`, `S` and `Vh`.

    Examples:
        >>> print(jaxrsvd.row_extraction_svd(key, jnp.ones((90, 40)), 1).S.round(2))
        [60.]
    """
    check_strategy(sketch, Sketch, "SRFT()")
    width = min(rank + check_integer(oversample, "oversample", 0), *A.shape)
    return svd_from_rows(A, sketch.sample(key, A, width), rank)


@driver(A=a_matrix, Y=a_panel, rank=optional(a_rank))
def eigh_from_rows(
    A: MatrixLike,
    Y: Inexact[Array, "... n l"],
    rank: int | None = None,
    *,
    which: str = "magnitude",
) -> Eigh:
    """Compute eigenpairs from a sample of a Hermitian `A` and an l × l submatrix.

    Algorithm 5.4 of Halko et al. It stands to `eigh_from_basis` as `svd_from_rows` does to
    `svd_from_basis`.

    Args:
        A: Anything that `as_operator` takes, of shape (..., n, n).
        Y: A sample AΩ, or a basis from `find_range`. The sample is the better choice.
        rank: How many pairs to keep. By default, as many as `Y` has columns.
        which: The order of the values, as for `eigh`.

    Returns:
        `eigenvalues` and `eigenvectors`.

    Examples:
        >>> A = -jnp.ones((9, 9))
        >>> print(jaxrsvd.eigh_from_rows(A, A @ jax.random.normal(key, (9, 2)), 1)[0])
        [-9.]
    """
    check_choice(which, "which", WHICH)
    Y, rank = check_panel(as_hermitian(A), Y, rank, "Y")
    rows, X = interpolate_panel(adjoint(Y), Y.shape[1])
    Q, R = orthonormalize(adjoint(X))
    core = A._entries(columns=rows)[rows].astype(Y.dtype)
    H = matmul(R, nan_unless(is_hermitian(core), core), adjoint(R))
    return projected_eigh(Q, H, rank, which)
