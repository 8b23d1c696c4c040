"""The interface of a range finder."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._checks import Strategy, check_integer, check_strategy
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._operators.base import Operator
from jaxrsvd._sketches.base import Sketch
from jaxrsvd._sketches.independent import Gaussian


class Subspace(NamedTuple):
    """The subspace that a finder returns, before it is truncated to the rank.

    Attributes:
        Q: Orthonormal columns, and zeros in place of blocks skipped by an early stop.
        Z: The image AᴴQ, if the method has formed it.
        products: The number of columns multiplied by `A` or its adjoint.
        block: The width of the blocks that Q was built from. A derivative needs it to
            notice where a Krylov basis has broken down.
        is_whole: Whether Q holds the whole range, so that the result is exact.
        earlier: For a default finder, the basis before its last step, or the number of
            leading columns of Q that formed that basis.
    """

    Q: Array
    Z: Array | None
    products: Array | int
    block: int | None = None
    is_whole: bool = False
    earlier: Array | int = 0

    def image(self, A: Operator) -> tuple[Array, Array, Array | int]:
        """Return Q, AᴴQ, and the total number of columns multiplied."""
        if self.Z is not None:
            return self.Q, self.Z, self.products
        return *_with_image(A, self.Q), self.products + self.Q.shape[1]

    def widened(self, A: Operator, Y: Array | None = None) -> "Subspace":
        """Add the columns of `Y`, or by default of AQ, for a Hermitian `A`."""
        Q, Z, products = self.image(A)
        if 2 * Q.shape[1] >= len(Q):
            eye = jnp.eye(len(Q), dtype=A.dtype)
            return Subspace(eye, A.to_dense(), products + len(Q), self.block, True)
        P, _ = orthonormalize(Z if Y is None else Y, Q)
        Q, Z = jnp.hstack([Q, P]), jnp.hstack([Z, A.matmat(P)])
        return Subspace(Q, Z, products + P.shape[1], self.block)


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
        return _with_image(A, self.basis(key, A, rank))


class Method(Finder):
    """The internal form of a finder, whose `_subspace` returns a `Subspace`."""

    # Whether the finder may be run on Aᴴ, where a basis for the row space is cheaper.
    _takes_either_side: ClassVar[bool] = False
    # Whether it finds both ends of a Hermitian spectrum, and not only large magnitudes.
    _finds_both_ends: ClassVar[bool] = False

    @abc.abstractmethod
    def _subspace(
        self, key: Array, A: Operator, rank: int, hermitian: bool
    ) -> Subspace:
        """Find the dominant range of `A`, or if `hermitian` its dominant eigenvectors."""

    def basis(self, key: Array, A: Operator, rank: int) -> Array:
        """Return Q, with at least `rank` orthonormal columns."""
        return self._subspace(key, A, rank, hermitian=False).Q


@dataclasses.dataclass(frozen=True)
class IterativeFinder(Method):
    """A finder that draws `rank + oversample` samples and improves them by iterating."""

    iterations: int = 2
    oversample: int = 10
    sketch: Sketch = Gaussian()

    # Whether Ω is multiplied by Aᴴ first, so that a warm start needs left vectors.
    _starts_on_the_left: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name in ("iterations", "oversample"):
            object.__setattr__(self, name, check_integer(getattr(self, name), name, 0))
        check_strategy(self.sketch, Sketch, "Gaussian()")

    def width(self, A: Operator, rank: int) -> int:
        """Return the number of samples, as far as `A` has room for them."""
        return min(rank + self.oversample, *A.shape)


@dataclasses.dataclass(frozen=True)
class _UsersMethod(Method):
    """Wraps a user's finder. It calls `project` if `projects`, and otherwise `basis`."""

    finder: Finder
    projects: bool

    def _subspace(
        self, key: Array, A: Operator, rank: int, hermitian: bool
    ) -> Subspace:
        finder = self.finder
        project = type(finder).project if self.projects else Finder.project
        Q, Z = project(finder, key, A, rank)
        if Q.shape[1] < rank:
            raise ValueError(
                f"`finder` must return a basis of at least `rank` = {rank} columns, but "
                f"{finder} returned {Q.shape[1]}."
            )
        block = finder.width(A, rank) if isinstance(finder, IterativeFinder) else None
        return Subspace(Q, Z, Q.shape[1], block)


def method_of(finder: Finder) -> Method:
    """Return the `Method` that runs a finder, through a user's overrides if it has any."""
    # The most derived class that defines `basis` or `project`.
    owner = next(c for c in type(finder).__mro__ if {"basis", "project"} & {*vars(c)})
    if isinstance(finder, Method) and owner.__module__.partition(".")[0] == "jaxrsvd":
        return finder
    return _UsersMethod(finder, "project" in vars(owner))


def choose_finder(finder: Finder | None, default: Finder) -> Finder:
    if finder is None:
        return default
    check_strategy(finder, Finder, "SubspaceIteration()")
    return finder


def project(finder: Finder, key: Array, A: Operator, rank: int) -> tuple[Array, Array]:
    """Return the finder's basis Q, and AᴴQ."""
    return method_of(finder)._subspace(key, A, rank, hermitian=False).image(A)[:2]


def _with_image(A: Operator, Q: Array) -> tuple[Array, Array]:
    if Q.shape[1] == len(Q):
        # A square Q spans everything, so its tangent would only add rounding errors.
        Q = lax.stop_gradient(Q)
    return Q, A.rmatmat(Q)
