"""Block Krylov iteration: subspace iteration that keeps every iterate."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._finders.base import IterativeFinder
from jaxrsvd._kernels.control import when
from jaxrsvd._kernels.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._kernels.orthonormalize import orthonormalize
from jaxrsvd._kernels.prefix import Prefix
from jaxrsvd._kernels.products import adjoint
from jaxrsvd._kernels.scaling import column_norms, equilibrate
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.fused import fuses_round_trip, round_trip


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
            Q, R = orthonormalize(A.to_dense())
            return Q, adjoint(R)

        return self._iterate(A, self.sketch.sample(key, A, width), size, rank)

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

        def step(Y: Array, basis: Prefix, column: Array) -> tuple:
            block, _ = orthonormalize(Y, basis)
            image = A.matmat(block)
            return block, image, image

        start = self.sketch.draw(key, (n, width), A.dtype)
        return _build(A, step, start, size, width)

    def _iterate(self, A: Operator, start: Array, size: int, rank: int) -> tuple:
        width = start.shape[1]

        def step(Y: Array, basis: Prefix, column: Array) -> tuple:
            block, _ = orthonormalize(Y, basis)
            # The blocks are graded, so scaling keeps small values as well as a QR would.
            return block, *round_trip(A.H, block, column + width < size)

        return _build(A, step, start, size, width)


@dataclasses.dataclass(frozen=True)
class LazyKrylov(BlockKrylov):
    """Leaves the later blocks zero if the spectrum falls so fast that they cannot help.

    The columns of a block are graded, so their images show the spectrum: those of the first
    block the least wanted value σ, and the last ones of a later block what is left, τ. The
    wanted vectors are then off by about (τ/σ)².
    """

    def _iterate(self, A: Operator, start: Array, size: int, rank: int) -> tuple:
        if fuses_round_trip(A.H):  # It cannot look at an image before it goes on.
            return super()._iterate(A, start, size, rank)
        eps, width = epsilon(A.dtype), start.shape[1]

        def step(state: tuple, basis: Prefix, column: Array) -> tuple:
            Y, level, done = state

            def run(skipped: tuple) -> tuple:
                block, _ = orthonormalize(Y, basis)
                image = A.rmatmat(block)
                norms = column_norms(lax.stop_gradient(image))
                # Zero blocks must not pass for vectors, so σ has to stand above rounding.
                wanted = norms[:rank].min() - NOISE_LEVEL * eps * norms.max()
                goal = jnp.where(column == 0, wanted * eps ** (1 / 3), level)
                enough = (column > 0) & (norms[-width // 4 :].max() < goal)
                more = ~enough & (column + width < size)
                sample = when(more, lambda _: A.matmat(equilibrate(image)), block)
                return block, image, (sample, goal, enough)

            zeros = (jnp.zeros((length, width), A.dtype) for length in A.shape)
            return when(~done, run, (*zeros, state))

        state = start, jnp.zeros((), start.real.dtype), jnp.bool_(False)
        return _build(A, step, state, size, width)


def _build(
    A: Operator, step: Callable, state: Any, size: int, width: int
) -> tuple[Array, Array]:
    """Fill Q and AᴴQ, where `step(state, Q, column)` gives a block of each and a state."""

    def extend(carry: tuple, column: Array) -> tuple[tuple, None]:
        Q, Z, state = carry
        block, image, state = step(state, Prefix(Q, column), column)
        Q = lax.dynamic_update_slice_in_dim(Q, block, column, axis=1)
        Z = lax.dynamic_update_slice_in_dim(Z, image, column, axis=1)
        return (Q, Z, state), None

    Q, Z = (jnp.zeros((length, size), A.dtype) for length in A.shape)
    (Q, Z, _), _ = lax.scan(
        extend, (Q, Z, state), jnp.arange(0, size, width, jnp.int32)
    )
    return Q, Z
