"""The interface of a range finder."""

import abc
import dataclasses
from collections.abc import Callable

from jax import Array, lax

from jaxrsvd._api.checks import check_integer
from jaxrsvd._api.strategy import Strategy, check_strategy
from jaxrsvd._operators.base import Operator
from jaxrsvd._sketches.base import Sketch
from jaxrsvd._sketches.independent import Gaussian


class Finder(Strategy):
    """A way to find an orthonormal basis Q with A ≈ QQᴴA.

    To write your own, subclass it as a frozen dataclass and define `basis`.

    Examples:
        >>> import dataclasses
        >>> @dataclasses.dataclass(frozen=True)
        ... class Householder(jaxrsvd.Finder):
        ...     def basis(self, key, A, rank):
        ...         return jnp.linalg.qr(jaxrsvd.Gaussian().sample(key, A, 2 * rank)).Q
        >>> print(jaxrsvd.svd(key, jnp.ones((9, 4)), 1, finder=Householder()).S)
        [6.]
    """

    @abc.abstractmethod
    def basis(self, key: Array, A: Operator, rank: int) -> Array:
        """Return Q, with at least `rank` orthonormal columns."""

    def project(self, key: Array, A: Operator, rank: int) -> tuple[Array, Array]:
        """Return Q and AᴴQ. Override it if finding Q forms that product anyway."""
        Q = self.basis(key, A, rank)
        return Q, A.rmatmat(Q)

    def _with_both_signs(self, A: Operator, Q: Array, Z: Array) -> tuple[Array, Array]:
        """Return the basis to take eigenvectors from, and its image, given Q and AQ."""
        return Q, Z

    def _block_width(self, A: Operator, rank: int) -> int | None:
        """Return the width of the blocks of a Krylov basis, or None for any other."""
        return None

    def _products(self, A: Operator, rank: int, columns: Array | int) -> Array | int:
        """Count the columns multiplied to find a basis of so many, if that is known."""
        return 0


def choose_finder(finder: Finder | None, default: Finder) -> Finder:
    """Return the user's finder, checked, or else the default."""
    if finder is None:
        return default
    check_strategy(finder, Finder, "SubspaceIteration()")
    return finder


def project(finder: Finder, key: Array, A: Operator, rank: int) -> tuple[Array, Array]:
    """Return the finder's basis Q, and AᴴQ."""
    if own := shortcut(finder, "project"):
        Q, Z = own(key, A, rank)
        return check_basis(finder, Q, rank), Z
    Q = check_basis(finder, finder.basis(key, A, rank), rank)
    if Q.shape[1] == len(Q):
        # Its span stays put, and its tangent would only add rounding.
        Q = lax.stop_gradient(Q)
    return Q, A.rmatmat(Q)


def check_basis(finder: Finder, Q: Array, rank: int) -> Array:
    """Return a finder's basis, if it is wide enough."""
    if Q.shape[1] < rank:
        raise ValueError(
            f"`finder` must return a basis of at least `rank` = {rank} columns, but "
            f"{finder} returned {Q.shape[1]}."
        )
    return Q


def shortcut(
    finder: Finder, name: str, replaces: tuple[str, ...] = ("basis",)
) -> Callable | None:
    """Return an optional method, unless a subclass has since overridden what it replaces.

    These are `project`; `project_hermitian`, a basis for both ends of a Hermitian spectrum;
    `_project_for_svd`, which may leave columns zero; and `_prefers_rows`, to work on Aᴴ.
    """
    for kind in type(finder).__mro__:
        if name in vars(kind):
            return getattr(finder, name)
        if vars(kind).keys() & replaces:
            break
    return None


@dataclasses.dataclass(frozen=True)
class IterativeFinder(Finder):
    """A finder that draws `rank + oversample` samples and improves them by iterating."""

    iterations: int = 2
    oversample: int = 10
    sketch: Sketch = Gaussian()

    def __post_init__(self) -> None:
        for name in ("iterations", "oversample"):
            object.__setattr__(self, name, check_integer(getattr(self, name), name, 0))
        check_strategy(self.sketch, Sketch, "Gaussian()")

    def width(self, A: Operator, rank: int) -> int:
        """Return the number of samples, as far as `A` has room for them."""
        return min(rank + self.oversample, *A.shape)

    def _products(self, A: Operator, rank: int, columns: Array | int) -> Array | int:
        width = self._block_width(A, rank)
        if width is None:
            return (2 * self.iterations + 1) * self.width(A, rank)
        # A Krylov basis takes a product for each column, unless it is the whole range.
        return columns if (self.iterations + 1) * width < min(A.shape) else 0
