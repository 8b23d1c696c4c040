"""Stage A alone."""

from jax import Array
from jaxtyping import Inexact

from jaxrsvd._api.driver import driver
from jaxrsvd._derivatives.outer_products import gathers_outer_products
from jaxrsvd._finders.base import Finder, choose_finder
from jaxrsvd._finders.default import TunedKrylov
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.convert import MatrixLike


@driver
def find_range(
    key: Array, A: MatrixLike, rank: int, *, finder: Finder | None = None
) -> Inexact[Array, "... m l"]:
    """Find an orthonormal basis Q for the dominant range of `A`, so that A ≈ QQᴴA.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., m, n).
        rank: How many singular directions the basis must capture.
        finder: The method. By default `TunedKrylov()`, which gives `rank + 6` to
            `rank + 21` columns.

    Returns:
        Q, with at least `rank` columns: the finder decides how many.

    Examples:
        >>> A = jnp.ones((200, 100))
        >>> Q = jaxrsvd.find_range(key, A, 1)
        >>> bool(jnp.allclose(Q @ (Q.T @ A), A, atol=1e-4))
        True
    """
    return _basis(A, key, finder=choose_finder(finder, TunedKrylov()), rank=rank)


@gathers_outer_products
def _basis(A: Operator, key: Array, *, finder: Finder, rank: int) -> Array:
    return finder.basis(key, A, rank)
