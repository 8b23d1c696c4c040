"""Random matrices with a prescribed spectrum."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Inexact

import jaxrsvd
from jaxrsvd._checks import check_integer, check_key
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.transfer import snapshot
from jaxrsvd.gallery._arguments import check_dtype

# Folded into the key. Otherwise a sketch drawn from the same key could be the very matrix
# that the singular vectors came from, and would find them with no error at all.
STREAM = 0x6A11E27


def with_singular_values(
    key: Array,
    S: ArrayLike,
    shape: tuple[int, int] | None = None,
    *,
    dtype: DTypeLike | None = None,
) -> Inexact[Array, "... m n"]:
    """Draw U diag(S) Vᴴ, with U and V uniform among matrices with orthonormal columns.

    Args:
        key: A PRNG key. It gives the same U and V in single and in double precision, and
            they are independent of a sketch that is drawn from it.
        S: Real values in any order, whose magnitudes become the singular values. Leading
            axes form a batch, whose elements share U and V.
        shape: The numbers of rows and columns, by default as many as `S` has values. Any
            further singular values are zero.
        dtype: A floating or complex type; by default that of `S`, made floating.

    Returns:
        A dense matrix.

    Examples:
        >>> from jaxrsvd import gallery
        >>> A = gallery.with_singular_values(key, [3.0, 2.0], (5, 3))
        >>> print(jnp.linalg.svdvals(A).round(3))
        [3. 2. 0.]
    """
    key = check_key(key, "with_singular_values(key, S)")
    S, dtype = _check_values(S, "S", dtype)
    count = S.shape[-1]
    shape = (count, count) if shape is None else shape
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise TypeError(f"shape must be a pair (rows, columns), got {shape!r}.")
    m, n = (check_integer(shape[axis], f"shape[{axis}]", count) for axis in (0, 1))
    return _draw(key, S, m, n, dtype, hermitian=False)


def with_eigenvalues(
    key: Array,
    eigenvalues: ArrayLike,
    n: int | None = None,
    *,
    dtype: DTypeLike | None = None,
) -> Inexact[Array, "... n n"]:
    """Draw a Hermitian matrix with these eigenvalues and uniformly random eigenvectors.

    Args:
        key: A PRNG key, as for `with_singular_values`.
        eigenvalues: Real values of either sign, in any order. Leading axes form a batch.
        n: The number of rows and columns, by default that of the values. Any further
            eigenvalues are zero.
        dtype: A floating or complex type; by default that of the values, made floating.

    Returns:
        A dense matrix that equals its conjugate transpose exactly.

    Examples:
        >>> from jaxrsvd import gallery
        >>> A = gallery.with_eigenvalues(key, [3.0, -2.0], dtype=jnp.complex64)
        >>> print(jnp.linalg.eigvalsh(A).round(3))
        [-2.  3.]
    """
    key = check_key(key, "with_eigenvalues(key, eigenvalues)")
    values, dtype = _check_values(eigenvalues, "eigenvalues", dtype)
    count = values.shape[-1]
    n = count if n is None else check_integer(n, "n", count)
    return _draw(key, values, n, n, dtype, hermitian=True)


@functools.partial(jax.jit, static_argnames=("m", "n", "dtype", "hermitian"))
def _draw(
    key: Array, values: Array, m: int, n: int, dtype: np.dtype, hermitian: bool
) -> Array:
    values = values.astype(working_dtype(dtype))
    heights = (n,) if hermitian else (m, n)
    Q = _haar(jax.random.fold_in(key, STREAM), heights, values.shape[-1], values.dtype)
    U, V = Q[0, :m], Q[-1, :n]
    A = jnp.einsum(
        "ik,...k,jk->...ij", U, values, V.conj(), precision=lax.Precision.HIGHEST
    )
    return (A / 2 + A.mT.conj() / 2 if hermitian else A).astype(dtype)


def _haar(key: Array, heights: tuple[int, ...], width: int, dtype: np.dtype) -> Array:
    """Stack Haar-distributed orthonormal bases of these heights, padded with zero rows."""
    tallest, count = max(heights), len(heights)
    G = jaxrsvd.Gaussian().draw(key, (count * tallest, width), dtype)
    inside = np.greater.outer(heights, np.arange(tallest))[..., None]
    # One batched QR: under `vmap`, two concurrent QRs can deadlock the CPU's thread pool.
    Q, R = jnp.linalg.qr(jnp.where(inside, G.reshape(count, tallest, width), 0))
    # Householder's choice of signs depends on the data, and would bias Q.
    return jnp.where(jnp.linalg.diagonal(R).real[:, None] < 0, -Q, Q)


def _check_values(
    values: ArrayLike, name: str, dtype: DTypeLike | None
) -> tuple[Array, np.dtype]:
    values = jnp.asarray(snapshot(values))
    if jnp.iscomplexobj(values):
        raise TypeError(
            f"{name} must be real, got {values.dtype}. For a complex matrix, pass dtype."
        )
    if values.ndim == 0 or values.shape[-1] == 0:
        raise ValueError(
            f"{name} must be a vector of values, got shape {values.shape}."
        )
    if dtype is None and jnp.issubdtype(values.dtype, jnp.floating):
        dtype = values.dtype
    return values, check_dtype(dtype)
