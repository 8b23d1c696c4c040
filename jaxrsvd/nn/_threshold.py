"""Singular-value soft thresholding, with derivatives of every order at ties.

On the singular values above τ the map is A - τ UVᴴ, and on the others it is zero. The
singular subspace above τ and the polar factor UVᴴ are smooth at repeated singular values,
unlike single vectors, so no derivative here divides by a gap, except the gap across τ.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrsvd import Finder, LowRank
from jaxrsvd._checks import check_key, check_tolerance
from jaxrsvd._derivatives.spans import leading_subspace, no_errors
from jaxrsvd._factorizations.low_rank import low_rank_above
from jaxrsvd._jax.dtypes import epsilon, real_dtype
from jaxrsvd._jax.rules import self_adjoint_solve, with_jvp
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.products import adjoint, hermitian_part, inner, matmul
from jaxrsvd._linalg.scaling import nan_unless, rescale, scale
from jaxrsvd._linalg.svd import small_svd
from jaxrsvd._operators.convert import MatrixLike
from jaxrsvd._operators.entry import compiled


def soft_threshold(
    key: Array,
    A: MatrixLike,
    rank: int,
    threshold: ArrayLike,
    *,
    finder: Finder | None = None,
) -> LowRank:
    """Lower the `rank` leading singular values of `A` by `threshold`, stopping at zero.

    The result is U max(S - threshold, 0) Vh. If no more than `rank` values exceed the
    threshold, that is the proximal map of `threshold` times the nuclear norm.

    Derivatives in `A` and `threshold` are exact where values tie or vanish. For a value on
    the threshold itself there is none, and rounding picks one side of the kink.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., m, n).
        rank: The most values that can survive, from 1 to min(m, n).
        threshold: A scalar of at least 0, in the units of `A`. It may be traced, and then
            a negative one gives NaN.
        finder: A method for fixed work. By default it converges, as `low_rank` does.

    Returns:
        An operator whose factors have inner dimension `rank`, however few values survive.

    Examples:
        >>> A = jnp.diag(jnp.array([5.0, 5.0, 1.0]))
        >>> print(abs(jnp.diag(jaxrsvd.nn.soft_threshold(key, A, 3, 2.0).to_dense())))
        [3. 3. 0.]
    """
    key = check_key(key, "soft_threshold(key, A, rank, threshold)")
    check_tolerance(threshold, "threshold")
    W = low_rank_above(key, A, rank, threshold, finder)
    return LowRank(W.left, _shrink_rows(W.right, threshold))


@compiled
def _shrink_rows(right: Array, threshold: ArrayLike) -> Array:
    threshold = jnp.asarray(threshold, real_dtype(right.dtype))
    if right.ndim > 2:
        return jax.vmap(_shrink_rows, (0, None))(right, threshold)
    return nan_unless(threshold >= 0, adjoint(_shrink(adjoint(right), threshold)))


def _shrink(Z: Array, threshold: Array) -> Array:
    """Soft-threshold the singular values of a matrix with no more columns than rows."""
    _, S, _ = small_svd(orthonormalize(lax.stop_gradient(Z))[1])
    above = jnp.maximum(threshold, epsilon(S.dtype) ** 2 * S[0]) < S
    V = leading_subspace(Z, len(S), no_errors(Z), above.sum(dtype=jnp.int32))
    Y = matmul(Z, V)
    Q, R = orthonormalize(Y)
    # The identity stands in for the zero block, whose polar factor has no derivative.
    R = jnp.where(jnp.outer(above, above), rescale(R), jnp.eye(len(S), dtype=R.dtype))
    shrinkage = scale(matmul(Q, _polar(R)), jnp.where(above, threshold, 0))
    return matmul(Y - shrinkage, adjoint(V))


def _polar_jvp(primals: tuple, tangents: tuple) -> tuple:
    (M,), (dM,) = primals, tangents
    P = _polar(M)
    H, change = hermitian_part(inner(P, M)), inner(P, dM)
    _, S, V = small_svd(lax.stop_gradient(M))
    Vh, sums = adjoint(V), (S[:, None] + S[None, :]).astype(M.dtype)
    # dP = P X, where H X + X H = PᴴdM - dMᴴP. Higher derivatives follow from this.
    skew = self_adjoint_solve(
        lambda X: matmul(H, X) + matmul(X, H),
        change - adjoint(change),
        lambda B: matmul(V, matmul(Vh, B, V) / sums, Vh),
    )
    return P, matmul(P, skew)


@with_jvp(_polar_jvp)
def _polar(M: Array) -> Array:
    """Return the unitary P of an invertible square M = PH, with H positive definite."""
    U, _, V = small_svd(M)
    return matmul(U, adjoint(V))
