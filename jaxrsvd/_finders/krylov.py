"""Block Krylov iteration: subspace iteration that keeps every iterate."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._finders.base import IterativeFinder
from jaxrsvd._finders.subspace import SubspaceIteration
from jaxrsvd._kernels.orthonormalize import orthonormalize
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.fused import round_trip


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
        (m, n), width = A.shape, self.width(A, rank)
        size = (self.iterations + 1) * width
        if size >= m and m <= n:
            Q = jnp.eye(m, dtype=A.dtype)
            return Q, A.H.to_dense()
        if size >= n:
            return SubspaceIteration(2, n, self.sketch).project(key, A, rank)

        # The blocks are graded, so scaling keeps small values as well as a QR would.
        start = self.sketch.sample(key, A, width)
        return _build(A, start, size, functools.partial(round_trip, A.H))

    def project_hermitian(
        self, key: Array, A: Operator, rank: int
    ) -> tuple[Array, Array]:
        """Return a basis Q for Ω, AΩ, ..., A^(2q+1) Ω, and AQ, for a Hermitian `A`.

        This is block Lanczos. It takes the same products as `project`, spans more, and
        finds both ends of the spectrum.
        """
        n, width = A.shape[0], self.width(A, rank)
        size = 2 * (self.iterations + 1) * width
        if size >= n:
            return jnp.eye(n, dtype=A.dtype), A.to_dense()
        start = self.sketch.draw(key, (n, width), A.dtype)
        return _build(A, start, size, lambda block, _: (A.matmat(block),) * 2)


def _build(
    A: Operator, start: Array, size: int, advance: Callable[[Array, Array], tuple]
) -> tuple[Array, Array]:
    """Fill Q and AᴴQ block by block. `advance` gives AᴴQⱼ and the next sample."""
    (m, n), width = A.shape, start.shape[1]

    def extend(state: tuple, column: Array) -> tuple[tuple, None]:
        Q, Z, Y = state
        block, _ = orthonormalize(Y, Q[:, :-width] if size > width else None)
        image, Y = advance(block, column + width < size)
        Q = lax.dynamic_update_slice_in_dim(Q, block, column, axis=1)
        Z = lax.dynamic_update_slice_in_dim(Z, image, column, axis=1)
        return (Q, Z, Y), None

    Q, Z = jnp.zeros((m, size), A.dtype), jnp.zeros((n, size), A.dtype)
    (Q, Z, _), _ = lax.scan(extend, (Q, Z, start), jnp.arange(0, size, width))
    return Q, Z
