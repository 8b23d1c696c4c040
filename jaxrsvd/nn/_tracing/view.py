"""The value that stands for a weight while the interpreter runs a function."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jaxrsvd.nn._tracing.products import multiply_out

Change = Callable[[Array], Array]


class Observer:
    """Callbacks for each use of one weight. By default they do nothing."""

    only_watches = False  # True for `calibrate`, which needs no derivative or result.
    is_weight = True  # If not, the view was computed from weights, and no rule applies.

    def multiplied(self, view: "View", equation: JaxprEqn, side: int, x: Array) -> None:
        """Note a product or a convolution with `x`, of which the view is operand `side`."""

    def indexed(self, view: "View", axes: tuple[int, ...]) -> None:
        """Note a gather or a dynamic slice along these axes of the view."""

    def formed(self, reason: str) -> None:
        """Note that the view became a plain array, losing its factors or `indices`."""

    def derived(self, equation: JaxprEqn, operands: Sequence, results: list) -> list:
        """Return the results of an equation that ran on dense arrays, perhaps as views."""
        return results


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class View:
    """The array `dense + Σ left · right`, as transposed, reshaped or sliced so far.

    Every *part* (each array below) has all the axes of that array, with length 1 where it
    does not vary. So one rule rearranges all parts. In addition, a left factor has the
    rank as its last axis and a right factor as its first, as in `LowRank`.

    Attributes:
        dense: The dense term, or None.
        lefts: The left factors of each low-rank term.
        rights: Their right factors.
        indices: For `calibrate`, each entry's index along each axis of the original weight.
        observer: The `Observer` that is told of the weight's uses.
        taken: Under `vmap`, each branch of a `cond` runs on a copy of the weight for every
            batch element. For each enclosing branch, a mask of the elements that take it.
        is_conjugate: Whether the entries are the conjugates of the weight's.
    """

    dense: Array | None
    lefts: tuple[Array, ...]
    rights: tuple[Array, ...]
    indices: tuple[Array, ...]
    observer: Observer = dataclasses.field(metadata={"static": True})
    taken: tuple[Array, ...] = ()
    is_conjugate: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shapes of the parts that hold values, without the rank."""
        shapes = [X.shape[:-1] for X in self.lefts] + [X.shape[1:] for X in self.rights]
        return shapes if self.dense is None else [*shapes, self.dense.shape]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array."""
        return np.broadcast_shapes(*self.shapes)

    def rearranged(self, change: Change) -> Self:
        """Move or pick entries, by a function that takes a part without its rank axis."""
        return dataclasses.replace(
            self.with_dense(change),
            lefts=tuple(map(jax.vmap(change, -1, -1), self.lefts)),
            rights=tuple(map(jax.vmap(change), self.rights)),
            indices=tuple(map(change, self.indices)),
            taken=tuple(map(change, self.taken)),
        )

    def converted(self, change: Change) -> Self:
        """Apply an entrywise function that distributes over products, such as a cast."""
        rights = tuple(map(change, self.rights))
        return dataclasses.replace(self.scaled(change), rights=rights)

    def scaled(self, change: Change) -> Self:
        """Apply a multiplication by a number."""
        lefts = tuple(map(change, self.lefts))
        return dataclasses.replace(self.with_dense(change), lefts=lefts)

    def with_dense(self, change: Change) -> Self:
        """Change the dense part alone."""
        dense = None if self.dense is None else change(self.dense)
        return dataclasses.replace(self, dense=dense)

    def holding(self, entries: Array) -> Self:
        """Replace all the parts that hold values by one array."""
        return dataclasses.replace(self, dense=entries, lefts=(), rights=())

    def array(self) -> Array:
        """Return the entries."""
        terms = list(map(multiply_out, self.lefts, self.rights))
        terms += [] if self.dense is None else [self.dense]
        return functools.reduce(operator.add, terms)

    def with_rank_swapped(self) -> Self:
        """Swap the first two axes of the right factors, around a scan over axis 0."""
        rights = tuple(jnp.swapaxes(X, 0, 1) for X in self.rights)
        return dataclasses.replace(self, rights=rights)


def is_view(value: Any) -> TypeGuard[View]:
    """Tell whether a value is still followed as a weight."""
    return isinstance(value, View)


def is_matrix(shape: Sequence[int]) -> bool:
    """Tell whether at least two axes are longer than 1."""
    return sum(size > 1 for size in shape) > 1


def as_array(value: Any, reason: str) -> Any:
    """Multiply out a view for the operation `reason`, which needs its entries."""
    if not is_view(value):
        return value
    if (value.lefts or value.indices) and is_matrix(value.shape):  # A row is cheap.
        value.observer.formed(reason)
    return value.array()
