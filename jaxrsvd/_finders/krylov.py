"""Block Krylov iteration: subspace iteration that keeps every iterate."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._finders.base import IterativeFinder, Subspace
from jaxrsvd._finders.runner import iterate, read_ahead
from jaxrsvd._finders.subspace import subspace_step
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.prefix import Prefix
from jaxrsvd._linalg.products import adjoint, column_dots
from jaxrsvd._linalg.scaling import column_norms, reciprocal, scale
from jaxrsvd._operators.base import Operator


class Krylov(NamedTuple):
    """The blocks so far, their images Z = AᴴQ, its column norms, and the next block X."""

    Q: Prefix
    Z: Prefix
    norms: Prefix
    X: Array

    @classmethod
    def start(cls, A: Operator, Omega: Array, size: int) -> Self:
        """Make room for `size` columns."""
        Q, Z, norms = (jnp.zeros((n, size), A.dtype) for n in (*A.shape, 1))
        empty = functools.partial(Prefix, width=jnp.int32(0))
        return cls(empty(Q), empty(Z), empty(norms.real), Omega)

    def extend(self, block: Array, image: Array, X: Array) -> "Krylov":
        """Add a block and its image, and go on from `X`."""
        norms = self.norms.append(column_norms(lax.stop_gradient(image))[None])
        return Krylov(self.Q.append(block), self.Z.append(image), norms, X)


def krylov_step(A: Operator, state: Krylov) -> Krylov:
    """Add AΩ to the basis, and from then on AAᴴ times the last block."""
    return state.extend(*subspace_step(A, state.X, state.Q))


def lanczos_step(A: Operator, state: Krylov) -> Krylov:
    """Add Ω to the basis, and from then on a Hermitian A times the last block."""
    block, _ = orthonormalize(state.X, state.Q)
    image = A.matmat(block)
    return state.extend(block, image, image)


def add_blocks(
    A: Operator,
    state: Krylov,
    count: Array | int,
    until: Callable[[Krylov], Array] | None = None,
) -> Krylov:
    """Repeat `krylov_step`. A file is read once for each step, and never stops early."""
    if A.H._cost().fused:
        return read_ahead(krylov_step, A, state, count, A.matmat(state.X))
    return iterate(krylov_step, A, state, count, until)


def _lanczos_by_pairs(A: Operator, Omega: Array, blocks: int) -> Krylov:
    """Do two of `lanczos_step` in each pass over a file, by multiplying by A and by A²."""
    width = Omega.shape[1]

    def step(A: Operator, carry: tuple[Krylov, Array]) -> tuple[Krylov, Array]:
        state, shift = carry
        pair, _ = orthonormalize(state.X, state.Q)
        more = state.Q.width + 2 * width < blocks * width
        # Without the offset, a constant diagonal would cost digits.
        offset = scale(pair, shift)
        once, twice = A._round_trip(pair, -offset, more, width)
        image, X = once + offset, jnp.hstack([once[:, width:], twice])
        return state.extend(pair, image, X), column_dots(pair, image)[-1]

    image = A.matmat(Omega)
    state = Krylov.start(A, jnp.hstack([Omega, image]), blocks * width)
    shift = column_dots(Omega, image)[-1] * reciprocal(column_dots(Omega, Omega)[-1])
    return iterate(step, A, (state, shift), blocks // 2)[0]


@dataclasses.dataclass(frozen=True)
class BlockKrylov(IterativeFinder):
    """A basis for AΩ, (AAᴴ)AΩ, ..., (AAᴴ)^q AΩ together.

    An SVD costs 2q + 2 products with `A`, as with `SubspaceIteration`, and is far more
    accurate, for a basis q + 1 times as wide. Where that would reach the smaller side of
    `A`, the basis is the whole range and the result is exact. See Musco and Musco (2015).

    Args:
        iterations: The exponent q.
        oversample: Columns of each block beyond the rank. A block is never narrower than
            the rank, which would miss repeated singular values.
        sketch: The distribution of Ω.

    Examples:
        >>> finder = jaxrsvd.BlockKrylov(iterations=2, oversample=3)
        >>> jaxrsvd.find_range(key, jnp.eye(40), 5, finder=finder).shape
        (40, 24)
    """

    iterations: int = 3

    def basis(self, key: Array, A: Operator, rank: int) -> Array:
        """Return Q, with `iterations + 1` blocks of orthonormal columns."""
        return self.project(key, A, rank)[0]

    def project(self, key: Array, A: Operator, rank: int) -> tuple[Array, Array]:
        """Return Q and AᴴQ."""
        return self._build(key, A, rank)[:2]

    def project_hermitian(
        self, key: Array, A: Operator, rank: int
    ) -> tuple[Array, Array]:
        """Return a basis Q for Ω, AΩ, ..., A^(2q+1) Ω, and AQ, for a Hermitian `A`.

        This is block Lanczos. It takes the same products as `project`, spans more, and
        finds both ends of the spectrum.
        """
        n, width, blocks = A.shape[0], self.width(A, rank), 2 * self.iterations + 2
        if blocks * width >= n:
            return jnp.eye(n, dtype=A.dtype), A.to_dense()
        Omega = self.sketch.draw(key, (n, width), A.dtype)
        if A._cost().fused:
            Q, Z, *_ = _lanczos_by_pairs(A, Omega, blocks)
        else:
            state = Krylov.start(A, Omega, blocks * width)
            Q, Z, *_ = iterate(lanczos_step, A, state, blocks)
        return Q.panel, Z.panel

    def _search(self, key: Array, A: Operator, rank: int) -> Subspace:
        if not self._is_current("_search"):
            return super()._search(key, A, rank)
        return self._build(key, A, rank)

    def _build(
        self,
        key: Array,
        A: Operator,
        rank: int,
        until: Callable[[Krylov], Array] | None = None,
    ) -> Subspace:
        (m, n), width, blocks = A.shape, self.width(A, rank), self.iterations + 1
        if blocks * width >= m and m <= n:
            return Subspace(jnp.eye(m, dtype=A.dtype), A.H.to_dense(), m, width, True)
        if blocks * width >= n:
            Q, R = orthonormalize(A.to_dense())
            return Subspace(Q, adjoint(R), n, width, True)
        if blocks == 1:
            Q, _ = orthonormalize(self.sketch.sample(key, A, width))
            return Subspace(Q, A.rmatmat(Q), 2 * width, width)
        Omega = self.sketch.draw(key, (n, width), A.dtype)
        Q, Z, *_ = add_blocks(A, Krylov.start(A, Omega, blocks * width), blocks, until)
        return Subspace(Q.panel, Z.panel, 2 * Q.width, width)
