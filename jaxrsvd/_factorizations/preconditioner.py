"""The Nyström preconditioner of Frangella, Tropp and Udell (arXiv 2110.02820)."""

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxrsvd._checks import check_tolerance
from jaxrsvd._factorizations.eigh import Eigh
from jaxrsvd._factorizations.low_rank import svd_from_factors
from jaxrsvd._factorizations.rp_cholesky import PivotedCholesky
from jaxrsvd._linalg.products import adjoint
from jaxrsvd._linalg.scaling import nan_unless, scale
from jaxrsvd._operators.algebra import Scaled
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.entry import compiled
from jaxrsvd._operators.low_rank import LowRank


def nystrom_preconditioner(
    result: Eigh | PivotedCholesky, shift: ArrayLike
) -> Operator:
    """Return an operator that approximates the inverse of A + `shift` I.

    With A ≈ U diag(λ) Uᴴ, it divides each vector of U by λ + shift, and all other
    directions by the least of those. It is positive definite, so it serves as the `M` of
    `jax.scipy.sparse.linalg.cg`, and as a preconditioner in lineax.

    Args:
        result: The result of `nystrom` or `rp_cholesky` for A, without the shift.
        shift: A scalar of at least 0. It may be traced, and then a negative one gives NaN.

    Returns:
        A Hermitian operator, whose products cost a few times n · rank.

    Examples:
        >>> result = jaxrsvd.nystrom(key, jnp.diag(jnp.array([7.0, 1.0, 0.0])), 2)
        >>> print(jaxrsvd.nystrom_preconditioner(result, 1.0) @ jnp.ones(3))
        [0.125 0.5   0.5  ]
    """
    if type(result) not in (Eigh, PivotedCholesky):
        raise TypeError(
            "`result` must be the whole result of `nystrom` or `rp_cholesky`, but got a "
            f"`{type(result).__name__}`."
        )
    check_tolerance(shift, "shift")
    return _preconditioner(result, shift)


@compiled
def _preconditioner(result: Eigh | PivotedCholesky, shift: ArrayLike) -> Operator:
    if isinstance(result, PivotedCholesky):
        F = result.factor
        eye = jnp.broadcast_to(
            jnp.eye(F.shape[-1], dtype=F.dtype),
            (*F.shape[:-2], F.shape[-1], F.shape[-1]),
        )
        U, S, _ = svd_from_factors(F, eye)
        result = Eigh(S**2, U)
    values, U = result
    shift = jnp.asarray(shift, values.dtype)
    limits = jnp.finfo(values.dtype)
    floor = jnp.maximum(limits.eps**2 * values.max(axis=-1, keepdims=True), limits.tiny)
    inverses = nan_unless(shift >= 0, 1 / jnp.maximum(values + shift, floor))
    # Projecting twice keeps the sum definite even at a condition number above 1 / eps. The
    # paper multiplies the whole operator by the least λ + shift, but at that scale lineax
    # reports a breakdown.
    projector = LowRank(-U, adjoint(U)).plus_identity(1)
    rest = Scaled(projector @ projector, inverses.max(axis=-1).astype(U.dtype))
    return LowRank(scale(U, inverses), adjoint(U)) + rest
