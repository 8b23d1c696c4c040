"""Differentiate many products with `A` in one pass over its tangent.

Left alone, the backward pass forms an m × n outer product for each product and adds them
up, which costs more than all the rest. Here each product AX runs with a constant `A`, and
records its block X. An *offset* of zeros is added to the result, and later gets the tangent
dA X. One wide product of dA with all the blocks, side by side, gives all these tangents.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxrsvd._jax.control import scan, vary, varying_axes
from jaxrsvd._jax.rules import moving_part, push_forward, with_jvp
from jaxrsvd._jax.transfer import snapshot
from jaxrsvd._operators.base import Operator

T = TypeVar("T")
# Blocks or offsets: one list for products with A, one for products with Aᴴ. A loop appends
# a nested list, whose panels are stacked by step.
Sides = tuple[list, list]
FORWARD, ADJOINT = 0, 1
# These methods read entries, and so have no product to record.
_UNRECORDED = ("to_dense", "_entries", "_moments", "_shifted", "_transform_rows")


def gathers_outer_products(
    function: Callable[..., T], recorded: Callable[..., T] | None = None
) -> Callable[..., T]:
    """Pass `function(A, ...)` a `Recorder` in place of `A` when it is differentiated.

    Keyword arguments are static. If given, `recorded` replaces `function` in a derivative.
    """
    recorded = recorded or function
    custom = with_jvp(functools.partial(_jvp, recorded), symbolic_zeros=True)(function)

    @functools.wraps(function)
    def call(A: Operator, *arguments: Any, **static: Any) -> T:
        if isinstance(A, Recorder) and A.is_recording():
            return recorded(A, *arguments, **static)
        return custom(snapshot(A), *arguments, **static)

    return call


class Recorder(Operator):
    """Multiplies by a constant `A`, keeps each block, and adds an offset to its product.

    Inside a loop or a `jit` that began after the recorder was made, it cannot record. There
    it multiplies by `moving`, the same operator with its tangent. `offsets` is None in the
    first trace, which only finds the shapes of the blocks.
    """

    def __init__(
        self, constant: Operator, moving: Operator, offsets: Sides | None
    ) -> None:
        self.constant, self._moving, self._offsets = constant, moving, offsets
        self.blocks: Sides = [], []
        self._trace = get_opaque_trace_state()
        for name in _UNRECORDED:
            setattr(self, name, getattr(moving, name))

    @property
    def shape(self) -> tuple[int, int]:
        return self.constant.shape

    @property
    def dtype(self) -> np.dtype:
        return self.constant.dtype

    def matmat(self, X: Array) -> Array:
        return self._multiply(FORWARD, X)

    def rmatmat(self, Y: Array) -> Array:
        return self._multiply(ADJOINT, Y)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._moving, name)  # A user's finder may read custom fields.

    def offset(self, side: int) -> Any:
        """Return zeros whose tangent is dA, or dAᴴ, times the next block on this side."""
        return self._offsets[side][len(self.blocks[side])] if self._offsets else 0.0

    def record(self, side: int, block: Array) -> None:
        """Keep the block that the last `offset` belongs to."""
        self.blocks[side].append(block)

    def scan(self, step: Callable[[Operator, T], T], state: T, steps: int) -> T:
        """Repeat `step(A, state)`, and record its products."""

        def recorded(state: T, offsets: Any) -> tuple[T, Sides]:
            recorder = Recorder(self.constant, self._moving, offsets)
            return step(recorder, state), recorder.blocks

        offsets = self._offsets and (self.offset(FORWARD), self.offset(ADJOINT))
        state, blocks = scan(recorded, state, offsets, steps)
        for side in (FORWARD, ADJOINT):
            self.blocks[side].append(blocks[side])
        return state

    def is_recording(self) -> bool:
        """Whether the caller is outside any loop or `jit` that began after the recorder."""
        return get_opaque_trace_state() == self._trace

    def _multiply(self, side: int, block: Array) -> Array:
        A = self.constant if self.is_recording() else self._moving
        image = A.matmat(block) if side == FORWARD else A.rmatmat(block)
        if not self.is_recording():
            return image
        offset = self.offset(side)
        self.record(side, block)
        return image + offset


jax.tree_util.register_pytree_node(
    Recorder, lambda rec: ((rec._moving,), None), lambda _, children: children[0]
)


def _jvp(function: Callable, primals: tuple, tangents: tuple, **static: Any) -> tuple:
    A = primals[0]

    def record(offsets: Sides | None, moving: Operator, *arguments: Any) -> tuple:
        recorder = Recorder(A, moving, offsets)
        return function(recorder, *arguments, **static), recorder.blocks

    def zeros(rows: int, block: Any) -> Array:
        shape = (*block.shape[:-2], rows, block.shape[-1])
        return vary(jnp.zeros(shape, block.dtype), varying_axes((A, block)))

    shapes = jax.eval_shape(functools.partial(record, None), *primals)[1]
    offsets = tuple(
        jax.tree.map(functools.partial(zeros, rows), side)
        for rows, side in zip(A.shape, shapes, strict=True)
    )
    merge, moving, changes = moving_part(primals, tangents)
    result, linear, blocks = jax.linearize(
        lambda offsets, moving: record(offsets, *merge(moving)),
        offsets,
        moving,
        has_aux=True,
    )
    _, products = push_forward(lambda A: _products(A, blocks), (A,), tangents[:1])
    return result, linear(products, changes)


def _products(A: Operator, blocks: Sides) -> tuple:
    """Multiply each block by `A` or its adjoint, all in one pair of wide products."""
    leaves = [jax.tree.leaves(side) for side in blocks]
    panels = [
        jnp.hstack([jnp.moveaxis(X, -2, 0).reshape(rows, -1) for X in side])
        if side
        else jnp.zeros((rows, 0), A.dtype)
        for rows, side in zip(A.shape[::-1], leaves, strict=True)
    ]

    def split(image: Array, side: list) -> Any:
        shapes = [(*X.shape[:-2], X.shape[-1]) for X in jax.tree.leaves(side)]
        parts = jnp.hsplit(
            image, np.cumsum([np.prod(shape) for shape in shapes[:-1]], dtype=int)
        )
        stacks = (
            jnp.moveaxis(part.reshape(-1, *shape), 0, -2)
            for part, shape in zip(parts, shapes, strict=False)
        )
        return jax.tree.unflatten(jax.tree.structure(side), stacks)

    images: Any
    if all(leaves):
        images = A._both_products(*panels)
    else:
        images = (
            product(panel) if panel.size else panel
            for product, panel in zip((A.matmat, A.rmatmat), panels, strict=True)
        )
    return tuple(map(split, images, blocks))
