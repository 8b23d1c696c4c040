"""Block Krylov iteration: subspace iteration that keeps every iterate."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._finders.base import IterativeFinder, Subspace
from jaxrsvd._finders.runner import iterate
from jaxrsvd._finders.subspace import subspace_step
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.prefix import Prefix
from jaxrsvd._linalg.products import adjoint, column_dots
from jaxrsvd._linalg.scaling import column_norms, reciprocal, scale
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.gram import gram_product, gram_unit
from jaxrsvd._sketches.base import Sketch


class Krylov(NamedTuple):
    """The basis Q, its image Z = AᴴQ, Z's column norms, and the next step's input X."""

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


def block_krylov(
    key: Array,
    A: Operator,
    sketch: Sketch,
    width: int,
    blocks: int,
    until: Callable[[Krylov], Array] | None = None,
) -> Subspace:
    """Return the span of the blocks AΩ, (AAᴴ)AΩ, ..., stopping early if `until` holds."""
    m, n = A.shape
    if blocks * width >= m and m <= n:
        return Subspace(jnp.eye(m, dtype=A.dtype), A.H.to_dense(), m, width, True)
    if blocks * width >= n:
        Q, R = orthonormalize(A.to_dense())
        return Subspace(Q, adjoint(R), n, width, True)
    if blocks == 1:
        Q, _ = orthonormalize(sketch.sample(key, A, width))
        return Subspace(Q, A.rmatmat(Q), 2 * width, width)
    state = Krylov.start(A, sketch.draw(key, (n, width), A.dtype), blocks * width)
    if A.H._cost().fused:
        Q, Z, *_ = _krylov_by_passes(A, state, blocks)
        return Subspace(Q.panel, Z.panel, (2 * blocks + 1) * width, width)
    Q, Z, *_ = iterate(krylov_step, A, state, blocks, until)
    return Subspace(Q.panel, Z.panel, 2 * Q.width, width)


def block_lanczos(
    key: Array, A: Operator, sketch: Sketch, width: int, blocks: int
) -> Subspace:
    """Return the span of the blocks Ω, AΩ, A²Ω, ..., for a Hermitian `A`."""
    n, size = A.shape[0], blocks * width
    if size >= n:
        return Subspace(jnp.eye(n, dtype=A.dtype), A.to_dense(), n, width, True)
    Omega = sketch.draw(key, (n, width), A.dtype)
    if A._cost().fused:
        Q, Z, *_ = _lanczos_by_passes(A, Omega, blocks)
        return Subspace(Q.panel, Z.panel, 2 * size + width, width)
    Q, Z, *_ = iterate(lanczos_step, A, Krylov.start(A, Omega, size), blocks)
    return Subspace(Q.panel, Z.panel, size, width)


def _krylov_by_passes(A: Operator, state: Krylov, blocks: int) -> Krylov:
    """Build the blocks of `krylov_step`, reading A from its file once for both products."""

    def step(A: Operator, carry: tuple[Krylov, Array]) -> tuple[Krylov, Array]:
        state, unit = carry
        block, _ = orthonormalize(state.X, state.Q)
        image, Y = gram_product(A.H, block, unit)
        return state.extend(block, scale(image, 1 / unit), Y), unit

    Y = A.matmat(state.X)
    return iterate(step, A, (state._replace(X=Y), gram_unit(Y)), blocks)[0]


def _lanczos_by_passes(A: Operator, Omega: Array, blocks: int) -> Krylov:
    """Add two blocks of `lanczos_step` in each pass over a file, from A and A²."""
    width, image = Omega.shape[1], A.matmat(Omega)

    def step(A: Operator, carry: tuple[Krylov, Array, Array]) -> tuple:
        state, unit, shift = carry
        pair, _ = orthonormalize(state.X, state.Q)
        # Shift by a Rayleigh quotient, or A² would lose digits to a large multiple of I.
        once, twice = gram_product(A.plus_identity(-shift), pair, unit)
        image = scale(once, 1 / unit) + scale(pair, shift)
        X = jnp.hstack([once[:, width:], twice[:, width:]])
        return state.extend(pair, image, X), unit, column_dots(pair, image)[-1]

    state = Krylov.start(A, jnp.hstack([Omega, image]), blocks * width)
    shift = column_dots(Omega, image)[-1] * reciprocal(column_dots(Omega, Omega)[-1])
    return iterate(step, A, (state, gram_unit(image), shift), blocks // 2)[0]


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

    _finds_both_ends = True

    def project(self, key: Array, A: Operator, rank: int) -> tuple[Array, Array]:
        """Return Q, with `iterations + 1` blocks of orthonormal columns, and AᴴQ."""
        return self._subspace(key, A, rank, hermitian=False).image(A)[:2]

    def _subspace(
        self, key: Array, A: Operator, rank: int, hermitian: bool
    ) -> Subspace:
        width, blocks = self.width(A, rank), self.iterations + 1
        if hermitian:  # For the same products, Lanczos gets twice the blocks.
            return block_lanczos(key, A, self.sketch, width, 2 * blocks)
        return block_krylov(key, A, self.sketch, width, blocks)
