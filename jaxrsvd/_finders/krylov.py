"""Block Krylov iteration: subspace iteration that keeps every iterate."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._finders.base import IterativeFinder
from jaxrsvd._finders.subspace import SubspaceIteration
from jaxrsvd._kernels.orthonormalize import orthonormalize
from jaxrsvd._kernels.scaling import rescale
from jaxrsvd._operators.base import Operator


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
        (m, n), width = A.shape, self._width(A, rank)
        size = (self.iterations + 1) * width
        if size >= m and m <= n:
            Q = jnp.eye(m, dtype=A.dtype)
            return Q, A.H.to_dense()
        if size >= n:
            return SubspaceIteration(2, n, self.sketch).project(key, A, rank)

        def extend(state: tuple, start: Array) -> tuple[tuple, None]:
            Q, Z, Y = state
            block, _ = orthonormalize(Y, Q[:, :-width] if self.iterations else None)
            image = A.rmatmat(block)
            Q = lax.dynamic_update_slice_in_dim(Q, block, start, axis=1)
            Z = lax.dynamic_update_slice_in_dim(Z, image, start, axis=1)
            # The blocks are graded, so scaling keeps small values as well as a QR would.
            more = start + width < size
            Y = lax.cond(more, lambda: A.matmat(rescale(image)), lambda: block)
            return (Q, Z, Y), None

        Q, Z = jnp.zeros((m, size), A.dtype), jnp.zeros((n, size), A.dtype)
        Y = self.sketch.sample(key, A, width)
        (Q, Z, _), _ = lax.scan(extend, (Q, Z, Y), jnp.arange(0, size, width))
        return Q, Z
