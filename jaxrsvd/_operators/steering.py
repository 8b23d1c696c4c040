"""Cheaper versions of a dense operator, for steering products.

A steering product only chooses the next block of a basis, so it may be inexact.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._jax.batching import unless_mapped
from jaxrsvd._operators.algebra import Wrapper
from jaxrsvd._operators.base import Operator, pytree
from jaxrsvd._operators.dense import Dense, ShiftedDense
from jaxrsvd._operators.dense_products import plain_product
from jaxrsvd._target.choice import target

# A matrix that takes more than this share of device memory gets no bfloat16 copy.
LARGEST_SHARE = 1 / 4


def at_lower_precision(A: Operator) -> Operator | None:
    """Return `A` at the device's steering precision, or None if that does not apply."""
    dense, _ = _dense_in(A)
    is_highest = type(dense) is Dense and dense.precision == lax.Precision.HIGHEST
    if (
        not is_highest
        or jnp.finfo(A.dtype).bits != 32
        or dense.precision == target().steering
    ):
        return None
    return _replaced(A, Dense, lambda dense: Dense(dense.array, target().steering))


def in_bfloat16(A: Operator) -> Operator | None:
    """Return `A` with a bfloat16 copy of its array, or None if that would not pay."""
    dense, entries = _dense_in(A)
    if dense is None or dense.array.dtype != jnp.float32 or A.dtype != jnp.float32:
        return None
    size, tuned = dense.array.size, target()
    if size < tuned.copied_from or 4 * size > LARGEST_SHARE * tuned.memory:
        return None
    copy = entries.to_dense().astype(jnp.bfloat16)
    return _replaced(A, Dense | ShiftedDense, lambda node: _Copied(node, copy))


@pytree
class _Copied(Wrapper):
    """Multiplies by a bfloat16 copy, except under `vmap`: a batch may fill the device."""

    copy: Array

    def matmat(self, X: Array) -> Array:
        return unless_mapped(_times_copy(False), lambda A, X: A.operator.matmat(X))(
            self, X
        )

    def rmatmat(self, Y: Array) -> Array:
        return unless_mapped(_times_copy(True), lambda A, Y: A.operator.rmatmat(Y))(
            self, Y
        )


def _times_copy(transpose: bool) -> Callable[[_Copied, Array], Array]:
    return lambda A, X: plain_product(
        A.copy, X.astype(jnp.bfloat16), transpose, lax.Precision.DEFAULT
    )


def _dense_in(A: Operator) -> tuple[Any, Any]:
    """Return the `Dense` in `A`, and the `ShiftedDense` that wraps it.

    An unwrapped `Dense` is returned twice. Both are None unless a product with `A` is
    essentially one with that array.
    """
    for node in jax.tree.leaves(A, lambda node: isinstance(node, Dense | ShiftedDense)):
        if A._cost().dense and isinstance(node, Dense | ShiftedDense):
            return node if isinstance(node, Dense) else node.operator, node
    return None, None


def _replaced(A: Operator, kind: Any, replace: Callable[[Any], Operator]) -> Operator:
    def visit(node: Any) -> Any:
        return replace(node) if isinstance(node, kind) else node

    return jax.tree.map(visit, A, is_leaf=lambda node: isinstance(node, kind))
