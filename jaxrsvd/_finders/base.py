"""The interface of a range finder."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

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
        block: The width of a block, if Q is made of Krylov blocks.
    """

    Q: Array
    Z: Array
    products: Array | int
    block: int | None = None

    def widened(self, A: Operator, Y: Array) -> "Subspace":
        """Add the columns of `Y`, for a Hermitian `A`."""
        P, _ = orthonormalize(Y, self.Q)
        Q, Z = jnp.hstack([self.Q, P]), jnp.hstack([self.Z, A.matmat(P)])
        return Subspace(Q, Z, self.products + P.shape[1], self.block)

    def whole(self, A: Operator) -> "Subspace":
        """Widen to the whole space, for a Hermitian `A`."""
        n = A.shape[0]
        Q = jnp.eye(n, dtype=A.dtype)
        return Subspace(Q, A.to_dense(), self.products + n, self.block)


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

    # A method like `project` that finds both ends of a Hermitian spectrum, if there is one.
    project_hermitian: ClassVar[Callable[..., tuple[Array, Array]] | None] = None
    # Whether the finder may be given Aᴴ, where a basis for the rows is cheaper.
    _takes_either_side: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        """Make a new `basis` or `project` count, by dropping inherited ways around it."""
        super().__init_subclass__(**options)

        def depth(name: str) -> int:
            return [name in vars(kind) for kind in cls.__mro__].index(True)

        for name in ("_search", "_takes_either_side"):
            if min(depth("basis"), depth("project")) < depth(name):
                setattr(cls, name, vars(Finder)[name])
        for name in ("project", "project_hermitian"):
            if depth("basis") < depth(name):
                setattr(cls, name, vars(Finder)[name])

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

    def _with_both_signs(self, A: Operator, found: Subspace) -> Subspace:
        """Return a subspace in which the eigenvalues λ and -λ can be told apart."""
        return found


def choose_finder(finder: Finder | None, default: Finder) -> Finder:
    """Return the user's finder, checked, or else the default."""
    if finder is None:
        return default
    check_strategy(finder, Finder, "SubspaceIteration()")
    return finder


def project(finder: Finder, key: Array, A: Operator, rank: int) -> tuple[Array, Array]:
    """Return the finder's basis Q, if it is wide enough, and AᴴQ."""
    Q, Z = finder.project(key, A, rank)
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

    def _iterated(self, key: Array, A: Operator, rank: int) -> Subspace:
        """Do `_search` for a method that keeps only its last block."""
        Q, Z = self.project(key, A, rank)
        return Subspace(Q, Z, (2 * self.iterations + 2) * Q.shape[1])
