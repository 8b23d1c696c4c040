"""Differentiate a chain of products with a dense matrix in two products with its tangent.

Left alone, the backward pass forms an m × n outer product for each product and adds them
up, which costs more than all the rest. Here the chain runs first, on a matrix that records
its blocks. The tangent then meets them side by side, so one outer product serves them all.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrsvd._operators.base import Operator, Wrapper
from jaxrsvd._operators.dense import Dense

Chain = Callable[[Array, Operator], Any]


def run_chain(
    looped: Chain, unrolled: Chain, key: Array, A: Operator, products: int, width: int
) -> Any:
    """Return `looped(key, A)`, and differentiate it as `unrolled`.

    That makes `products` products with `A` and as many with its adjoint, all of this
    `width`, and none inside a loop, a branch or a `jit`.
    """
    if not isinstance(A, Dense) or A.array.dtype != A.dtype:
        return looped(key, A)

    @jax.custom_jvp
    def run(key: Array, A: Operator) -> Any:
        return looped(key, A)

    @run.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        (key, A), (_, dA) = primals, tangents

        def record(offsets: tuple[list, list]) -> tuple:
            tape = _Tape(A, offsets, ([], []))
            return unrolled(key, tape), tape.blocks

        zeros = tuple([jnp.zeros((n, width), A.dtype)] * products for n in A.shape)
        result, linear, (X, Y) = jax.linearize(record, zeros, has_aux=True)
        changes = dA.matmat(jnp.hstack(X)), dA.rmatmat(jnp.hstack(Y))
        return result, linear(tuple(jnp.hsplit(side, products) for side in changes))

    return run(key, A)


@dataclasses.dataclass(frozen=True)
class _Tape(Wrapper):
    """Keeps each block, and adds an offset to its product for a tangent to enter by."""

    offsets: tuple[list, list]
    blocks: tuple[list, list]

    def matmat(self, X: Array) -> Array:
        return self.operator.matmat(X) + self._record(0, X)

    def rmatmat(self, Y: Array) -> Array:
        return self.operator.rmatmat(Y) + self._record(1, Y)

    def _record(self, side: int, block: Array) -> Array:
        self.blocks[side].append(block)
        return self.offsets[side][len(self.blocks[side]) - 1]
