"""The interface of a range finder."""

import abc
import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._api.checks import Strategy, check_integer, check_strategy
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._operators.base import Operator
from jaxrsvd._sketches.base import Sketch
from jaxrsvd._sketches.independent import Gaussian


class Subspace(NamedTuple):
    """What a finder found, before it is cut down to the rank.

    Attributes:
        Q: Orthonormal columns, and zeros in place of any that proved needless.
        Z: The image AᴴQ.
        products: The columns that were multiplied by `A` or its adjoint.
        block: The width of the blocks that Q was built from. A derivative needs it to
            notice where a Krylov basis has broken down.
        is_whole: Whether Q holds the whole range, so that the result is exact.
    """

    Q: Array
    Z: Array
    products: Array | int
    block: int | None = None
    is_whole: bool = False

    def widened(self, A: Operator, Y: Array) -> "Subspace":
        """Add the columns of `Y`, for a Hermitian `A`."""
        P, _ = orthonormalize(Y, self.Q)
        Q, Z = jnp.hstack([self.Q, P]), jnp.hstack([self.Z, A.matmat(P)])
        return Subspace(Q, Z, self.products + P.shape[1], self.block)

    def whole(self, A: Operator) -> "Subspace":
        """Widen to the whole space, for a Hermitian `A`."""
        n = A.shape[0]
        Q = jnp.eye(n, dtype=A.dtype)
        return Subspace(Q, A.to_dense(), self.products + n, self.block, True)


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
        if Q.shape[1] == len(Q):
            # Its span stays put, and its tangent would only add rounding.
            Q = lax.stop_gradient(Q)
        return Q, A.rmatmat(Q)

    def _search(self, key: Array, A: Operator, rank: int) -> Subspace:
        """Do `project`, and tell what else is known of the result."""
        Q, Z = project(self, key, A, rank)
        return Subspace(Q, Z, Q.shape[1])

    def _takes_either_side(self) -> bool:
        """Tell whether the finder may be given Aᴴ, if a basis for the rows is cheaper."""
        return False

    def _with_both_signs(self, A: Operator, found: Subspace) -> Subspace:
        """Return a subspace in which the eigenvalues λ and -λ can be told apart."""
        return found

    def _is_current(self, name: str) -> bool:
        """Tell whether a method exists, and no subclass has since redefined its result.

        A user may give a built-in finder a new `basis` or `project`. The faster ways that
        it inherits would ignore those.
        """
        for names in map(vars, type(self).__mro__):
            if name in names:
                return True
            if "basis" in names or ("project" in names and name.startswith("_")):
                break
        return False


def choose_finder(finder: Finder | None, default: Finder) -> Finder:
    """Return the user's finder, checked, or else the default."""
    if finder is None:
        return default
    check_strategy(finder, Finder, "SubspaceIteration()")
    return finder


def project(finder: Finder, key: Array, A: Operator, rank: int) -> tuple[Array, Array]:
    """Return the finder's basis Q, if it is wide enough, and AᴴQ."""
    own = type(finder) if finder._is_current("project") else Finder
    Q, Z = own.project(finder, key, A, rank)
    return check_basis(finder, Q, rank), Z


def check_basis(finder: Finder, Q: Array, rank: int) -> Array:
    """Return a finder's basis, if it is wide enough."""
    if Q.shape[1] < rank:
        raise ValueError(
            f"`finder` must return a basis of at least `rank` = {rank} columns, but "
            f"{finder} returned {Q.shape[1]}."
        )
    return Q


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

    def _search(self, key: Array, A: Operator, rank: int) -> Subspace:
        (Q, Z), width = project(self, key, A, rank), self.width(A, rank)
        return Subspace(Q, Z, (2 * self.iterations + 2) * width, width)
