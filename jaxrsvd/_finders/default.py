"""The tuned default finder, and `find_range`."""

from jax import Array
from jaxtyping import Inexact

from jaxrsvd._driver import driver
from jaxrsvd._finders.base import Finder
from jaxrsvd._finders.krylov import BlockKrylov
from jaxrsvd._finders.subspace import SubspaceIteration
from jaxrsvd._operators.convert import MatrixLike
from jaxrsvd._sketches.independent import Gaussian, Rademacher
from jaxrsvd._strategy import check_strategy

# Products run fastest when the width fills whole vector registers.
LANES = 16
MIN_OVERSAMPLE = 6
# From this width on, the chance that random signs miss a direction is negligible.
RADEMACHER_WIDTH = 32


def choose_finder(finder: Finder | None, rank: int, *, rough: bool = False) -> Finder:
    """Return `finder`, or the default for this rank.

    Four Krylov blocks match 7 subspace iterations with half the products. Three do on
    power-law spectra, but not on flat ones or on a signal just above noise. A `rough`
    basis, which only has to pick columns, takes one subspace iteration.
    """
    if finder is not None:
        check_strategy(finder, Finder, "SubspaceIteration()")
        return finder
    width = -(-(rank + MIN_OVERSAMPLE) // LANES) * LANES
    sketch = Rademacher() if width >= RADEMACHER_WIDTH else Gaussian()
    if rough:
        return SubspaceIteration(iterations=1, oversample=width - rank, sketch=sketch)
    return BlockKrylov(iterations=3, oversample=width - rank, sketch=sketch)


@driver
def find_range(
    key: Array, A: MatrixLike, rank: int, *, finder: Finder | None = None
) -> Inexact[Array, "... m l"]:
    """Find an orthonormal basis Q for the dominant range of `A`, so that A ≈ QQᴴA.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., m, n).
        rank: How many singular directions the basis must capture.
        finder: The method. By default, block Krylov iteration sized for the rank.

    Returns:
        Q, with more columns than `rank`: the finder decides how many.

    Examples:
        >>> A = jnp.ones((200, 100))
        >>> Q = jaxrsvd.find_range(key, A, 1)
        >>> bool(jnp.allclose(Q @ (Q.T @ A), A, atol=1e-4))
        True
    """
    return choose_finder(finder, rank).basis(key, A, rank)
