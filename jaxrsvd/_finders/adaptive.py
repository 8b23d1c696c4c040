"""A basis that grows a block at a time: Algorithm 4.2 of Halko et al., blocked.

Each block is a fresh sample, made orthogonal to the basis so far and improved by a few
power iterations. `_factorizations/tolerance.py` decides when there are enough.

A structured sketch transforms all of A however few columns it keeps. So it samples ahead,
and doubles the samples each time that they run out (section 4.6 of the paper).
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._jax.control import fori_loop, scan, when
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.prefix import Prefix
from jaxrsvd._linalg.products import matmul
from jaxrsvd._linalg.scaling import equilibrate
from jaxrsvd._linalg.svd import small_svd
from jaxrsvd._operators.base import Operator
from jaxrsvd._sketches.base import Sketch, StructuredSketch
from jaxrsvd._target.choice import target


class Blocks(NamedTuple):
    """The projection QQᴴA = Q RᴴWᴴ after `blocks` blocks, padded with zeros."""

    Q: Array
    W: Array
    R: Array
    blocks: Array
    samples: Array | None  # The columns of AΩ drawn ahead, for a structured sketch.


@dataclasses.dataclass(frozen=True)
class Growth:
    """How a basis grows: in blocks of `width` columns, up to `size` columns in all."""

    size: int
    width: int
    iterations: int
    sketch: Sketch

    @classmethod
    def plan(
        cls,
        A: Operator,
        max_rank: int,
        block_size: int,
        iterations: int,
        sketch: Sketch,
    ) -> Self:
        """Size the basis a block or more beyond `max_rank`, to allow for truncation."""
        size = min((-(-max_rank // block_size) + 1) * block_size, *A.shape)
        return cls(size, min(block_size, size), iterations, sketch)

    @property
    def max_blocks(self) -> int:
        return -(-self.size // self.width)

    def filled(self, blocks: Array) -> Array:
        """Count the columns in use. The last block may replace part of the one before."""
        return jnp.minimum(blocks * self.width, self.size)

    def empty(self, A: Operator) -> Blocks:
        Q, W, R = (jnp.zeros((n, self.size), A.dtype) for n in (*A.shape, self.size))
        is_structured = isinstance(self.sketch, StructuredSketch)
        samples = jnp.zeros((len(Q), self.max_blocks * self.width), A.dtype)
        return Blocks(Q, W, R, jnp.int32(0), samples if is_structured else None)

    def extend(self, key: Array, A: Operator, basis: Blocks) -> tuple[Blocks, Array]:
        """Add a block Qⱼ, and return AᴴQⱼ too."""
        Y, samples = self._sample(key, A, basis.samples, basis.blocks)
        Q, image = self._add_block(A, basis.Q, Y, basis.blocks)
        start = self.filled(basis.blocks + 1) - self.width
        W = self._before(basis.W, start)
        W = W.append(orthonormalize(image, W)[0])
        R = _write(basis.R, W.inner(image), start)
        return Blocks(Q, W.panel, R, basis.blocks + 1, samples), image

    def replay(self, key: Array, A: Operator, blocks: Array) -> Array:
        """Rebuild Q with this many blocks, by a loop that has a reverse derivative."""

        def step(state: tuple, index: Array) -> tuple[tuple, None]:
            def add(state: tuple) -> tuple:
                Y, samples = self._sample(key, A, state[1], index)
                return self._add_block(A, state[0], Y, index)[0], samples

            return when(index < blocks, add, state), None

        Q, *_, samples = self.empty(A)
        indices = jnp.arange(self.max_blocks, dtype=jnp.int32)
        (Q, _), _ = scan(step, (Q, samples), indices)
        return Q

    def factor(self, basis: Blocks) -> tuple[Array, Array, Array]:
        """Return U, S and V of the projection, padded with zeros."""
        Q, W, R, blocks, _ = basis
        factors = (
            jnp.zeros_like(Q),
            jnp.zeros(self.size, R.real.dtype),
            jnp.zeros_like(W),
        )
        size, filled = self.size, self.filled(blocks)
        while size:  # An SVD needs a static size, so compile one for each halving.
            smaller = -(-size // 2) if size >= 2 * target().least_svd_size else 0

            def at_size(factors: tuple, size: int = size) -> tuple:
                right, S, left = small_svd(R[:size, :size])
                parts = matmul(Q[:, :size], left), S, matmul(W[:, :size], right)
                return tuple(map(_write, factors, parts))

            factors = when((smaller < filled) & (filled <= size), at_size, factors)
            size = smaller
        return factors

    def _sample(
        self, key: Array, A: Operator, samples: Array | None, index: Array
    ) -> tuple[Array, Array | None]:
        """Return the sample for a block, and the store of samples drawn ahead."""
        key = jax.random.fold_in(key, index)
        if samples is None:
            return self.sketch.sample(key, A, self.width), None
        drawn = 0
        while drawn < self.max_blocks:  # Widths are static, so compile each doubling.
            more = min(max(drawn, 1), self.max_blocks - drawn)

            def double(samples: Array, drawn: int = drawn, more: int = more) -> Array:
                Y = self.sketch.sample(key, A, more * self.width)
                return _write(samples, Y, drawn * self.width)

            samples, drawn = when(index == drawn, double, samples), drawn + more
        Y = lax.dynamic_slice_in_dim(samples, index * self.width, self.width, axis=1)
        return Y, samples

    def _add_block(
        self, A: Operator, Q: Array, Y: Array, index: Array
    ) -> tuple[Array, Array]:
        basis = self._before(Q, self.filled(index + 1) - self.width)

        def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            Y, image = state
            Y = when(index > 0, lambda _: A.matmat(equilibrate(image)), Y)
            block, _ = orthonormalize(Y, basis)
            return block, A.rmatmat(block)

        image = jnp.zeros((A.shape[1], self.width), A.dtype)
        block, image = fori_loop(self.iterations + 1, step, (Y, image))
        return basis.append(block).panel, image

    def _before(self, panel: Array, start: Array) -> Prefix:
        """Return the columns before `start`. The last block may replace earlier ones."""
        if self.size % self.width:
            panel = _write(panel, jnp.zeros_like(panel[:, : self.width]), start)
        return Prefix(panel, start)


def _write(panel: Array, columns: Array, start: Array | int = 0) -> Array:
    return lax.dynamic_update_slice_in_dim(panel, columns, start, axis=panel.ndim - 1)
