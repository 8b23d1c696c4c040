"""Stage A on its own: find a basis, or improve one."""

from jax import Array
from jaxtyping import Inexact

from jaxrsvd._checks import check_integer
from jaxrsvd._derivatives.recorder import gathers_outer_products
from jaxrsvd._factorizations.arguments import (
    a_key,
    a_matrix,
    a_panel,
    a_rank,
    check_panel,
)
from jaxrsvd._factorizations.driver import driver
from jaxrsvd._finders.base import Finder, choose_finder
from jaxrsvd._finders.default import default_krylov
from jaxrsvd._finders.runner import iterate
from jaxrsvd._finders.start import completed
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._jax.randomness import independent
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.scaling import column_norms, equilibrate, unscale
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.convert import MatrixLike
from jaxrsvd._sketches.independent import Hashed


@driver(key=a_key, A=a_matrix, rank=a_rank)
def find_range(
    key: Array, A: MatrixLike, rank: int, *, finder: Finder | None = None
) -> Inexact[Array, "... m l"]:
    """Find an orthonormal basis Q for the dominant range of `A`, so that A ≈ QQᴴA.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., m, n).
        rank: How many singular directions the basis must capture.
        finder: The method. By default a `TunedKrylov`, which gives `rank + 6` to
            `rank + 21` columns.

    Returns:
        Q, with at least `rank` columns: the finder decides how many.

    Examples:
        >>> A = jnp.ones((200, 100))
        >>> Q = jaxrsvd.find_range(key, A, 1)
        >>> bool(jnp.allclose(Q @ (Q.T @ A), A, atol=1e-4))
        True
    """
    return _run_finder(
        A, key, finder=choose_finder(finder, default_krylov(A, rank)), rank=rank
    )


@gathers_outer_products
def _run_finder(A: Operator, key: Array, *, finder: Finder, rank: int) -> Array:
    return finder.basis(key, A, rank)


@driver(key=a_key, A=a_matrix, Q=a_panel)
def refine_basis(
    key: Array, A: MatrixLike, Q: Inexact[Array, "... m k"], iterations: int = 1
) -> Inexact[Array, "... m k"]:
    """Move a basis toward the leading left singular vectors of `A`, by subspace iteration.

    Call it at every step of training, to track a matrix that changes slowly. It takes no
    SVD and no `eigh`. The first j columns approach the span of the first j vectors.

    Args:
        key: A PRNG key. It fills the columns of `Q` that are zero or NaN, and adds a trace
            of noise, from which a direction that `Q` lacks altogether grows back.
        A: Anything that `as_operator` takes, of shape (..., m, n).
        Q: The basis so far. At first it may be all zeros.
        iterations: Each costs two thin products with `A`, and shrinks the angle to the j-th
            vector by (σₖ₊₁/σⱼ)².

    Returns:
        Orthonormal columns, in the shape of `Q`.

    Examples:
        >>> A, Q = jnp.diag(jnp.array([1.0, 9.0, 2.0])), jnp.zeros((3, 1))
        >>> for _ in range(5):
        ...     Q = jaxrsvd.refine_basis(key, A, Q)
        >>> print(abs(Q[:, 0]).round(3))
        [0. 1. 0.]
    """
    Q, _ = check_panel(A, Q, None, "Q")
    m, width = Q.shape
    Q = completed(Q, key, width)
    noise = Hashed().draw(independent(key), (m, width), Q.dtype) / m**0.5
    Q = unscale(Q, column_norms(Q)) + epsilon(Q.dtype) ** 0.75 * noise

    def step(A: Operator, Q: Array) -> Array:
        return orthonormalize(A.matmat(equilibrate(A.rmatmat(Q))))[0]

    return iterate(step, A, Q, check_integer(iterations, "iterations", 1))
