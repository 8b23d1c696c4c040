"""Read a weight of any number of axes as a stack of matrices."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd._jax.serialization import serializable
from jaxrsvd._operators.base import pytree
from jaxrsvd._operators.low_rank import LowRank

Shape = tuple[int, ...]
# The input axes, or a pair of the input and the output axes.
AxesSpec = int | tuple[int, ...] | tuple[tuple[int, ...], tuple[int, ...]] | None
Axes = AxesSpec | Callable[[str, Shape], AxesSpec]


def path_name(path: tuple) -> str:
    """Write a key path as "layers/0/kernel"."""
    return jax.tree_util.keystr(path, simple=True, separator="/")


@serializable
@pytree
class LowRankKernel(LowRank):
    """A `LowRank` that stands for an array of more axes, such as an attention kernel.

    Attributes:
        rows: The axes of the array that form the rows. They count from the end, so they
            still hold when a scan takes off a leading axis.
        columns: Those that form the columns. Any others are leading axes of the factors.
        sizes: The lengths of the axes in `rows`, and then of those in `columns`.
    """

    rows: Shape = dataclasses.field(metadata={"static": True})
    columns: Shape = dataclasses.field(metadata={"static": True})
    sizes: Shape = dataclasses.field(metadata={"static": True})


class Layout(NamedTuple):
    """The shape of a weight, its input and its output axes. The others index a stack."""

    shape: Shape
    inputs: Shape
    outputs: Shape

    @classmethod
    def plain(cls, shape: Shape) -> Self:
        """Return the layout whose last two axes are the inputs and the outputs."""
        return cls(shape, (len(shape) - 2,), (len(shape) - 1,))

    @classmethod
    def of(cls, W: LowRank) -> Self:
        """Return the layout of the array that `W` stands for, with its rows as inputs."""
        if not isinstance(W, LowRankKernel):
            return cls.plain((*W.batch_shape, *W.shape))
        ndim, lengths = len(W.batch_shape) + len(W.sizes), iter(W.batch_shape)
        rows, columns = (tuple(a % ndim for a in axes) for axes in (W.rows, W.columns))
        sizes = dict(zip(rows + columns, W.sizes, strict=True))
        shape = tuple(sizes[a] if a in sizes else next(lengths) for a in range(ndim))
        return cls(shape, rows, columns)

    @classmethod
    def given(cls, spec: Any, path: str, shape: Shape) -> Self | None:
        """Parse a user's `axes` for one weight. None gives None."""
        if spec is None:
            return None
        is_pair = isinstance(spec, tuple | list) and len(spec) == 2
        is_pair = is_pair and any(isinstance(part, tuple | list) for part in spec)
        groups = [np.atleast_1d(part) for part in (spec if is_pair else [spec])]
        ndim = len(shape)
        if all(
            group.ndim == 1
            and group.dtype.kind == "i"
            and -ndim <= min(group) <= max(group) < ndim
            for group in groups
        ):
            inputs, *rest = (
                tuple(sorted(int(a) % ndim for a in group)) for group in groups
            )
            outputs = rest[0] if rest else tuple(sorted({*range(ndim)} - {*inputs}))
            if outputs and len({*inputs, *outputs}) == len(inputs + outputs):
                return cls(shape, inputs, outputs)
        raise ValueError(
            f"`axes` is {spec!r}, which does not fit the weight {path!r} of shape {shape}. "
            "Give some of its axes as inputs, as in `(0,)`, or inputs and outputs, as in "
            "`((1,), (2, 3))`. For weights that differ, pass a function of path and shape."
        )

    @property
    def stack(self) -> Shape:
        """The axes that are neither inputs nor outputs."""
        matrix_axes = self.inputs + self.outputs
        return tuple(axis for axis in range(len(self.shape)) if axis not in matrix_axes)

    @property
    def order(self) -> Shape:
        """The permutation of the axes into (stack, inputs, outputs)."""
        return self.stack + self.inputs + self.outputs

    @property
    def matrix_shape(self) -> Shape:
        """The shape (..., inputs, outputs) of the matrices."""
        m, n = (math.prod(self.sizes(axes)) for axes in (self.inputs, self.outputs))
        return *self.sizes(self.stack), m, n

    @property
    def stored(self) -> "Layout":
        """The layout as `LowRank` stores it: the side with the earlier axes is the rows."""
        return Layout(self.shape, *sorted((self.inputs, self.outputs)))

    def sizes(self, axes: Shape) -> Shape:
        """Return the lengths of some axes."""
        return tuple(self.shape[axis] for axis in axes)

    def matrices(self, array: Array) -> Array:
        """Arrange the weight as (..., inputs, outputs)."""
        return jnp.transpose(array, self.order).reshape(self.matrix_shape)

    def array(self, matrices: Array) -> Array:
        """Arrange (..., inputs, outputs) in the shape of the weight."""
        return matrices.reshape(self.sizes(self.order)).transpose(
            np.argsort(self.order)
        )

    def weight(self, left: Array, right: Array) -> LowRank:
        """Wrap factors of the (..., inputs, outputs) matrices as a `LowRank` leaf."""
        if self != self.stored:
            return self.stored.weight(right.mT, left.mT)
        if self == self.plain(self.shape):
            return LowRank(left, right)
        rows, columns = (tuple(a - len(self.shape) for a in axes) for axes in self[1:])
        return LowRankKernel(left, right, rows, columns, self.sizes(rows + columns))

    def factors(self, W: LowRank) -> tuple[Array, Array]:
        """Return the factors of W, as (..., inputs, rank) and (..., rank, outputs)."""
        return (W.left, W.right) if self == self.stored else (W.right.mT, W.left.mT)
