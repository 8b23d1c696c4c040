"""Start an iteration from the vectors of an earlier result."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxrsvd._finders.base import Finder, IterativeFinder
from jaxrsvd._linalg.scaling import magnitude
from jaxrsvd._operators.base import Operator
from jaxrsvd._sketches.base import Sketch
from jaxrsvd._sketches.independent import Hashed

# The fewest random columns beside a warm start. They find directions that the start lacks.
MIN_FRESH = 6


class Start(NamedTuple):
    """The left and right vectors of an earlier result, if known, with no derivative."""

    left: Array | None = None
    right: Array | None = None

    @classmethod
    def read(cls, start: Any, kind: type, A: Operator, **sides: Callable) -> Self:
        """Check what the user passed for `start`, which may be None.

        Args:
            start: An earlier result.
            kind: The type that it must have.
            A: The matrix.
            **sides: For "left" or "right", the function that reads those vectors.
        """
        if start is None:
            return cls()
        if not isinstance(start, kind):
            raise TypeError(
                f"`start` must be an earlier result of this function, of type "
                f"`{kind.__name__}`, but got a `{type(start).__name__}`."
            )
        panels = {}
        for side, read in sides.items():
            X, length = read(start), A.shape[side == "right"]
            if len(X) != length or (jnp.iscomplexobj(X) and A.dtype.kind != "c"):
                raise ValueError(
                    f"`start` must come from a matrix like this one, of shape {A.shape} "
                    f"and type {A.dtype}, but its {side} vectors have length {len(X)} and "
                    f"type {X.dtype}."
                )
            panels[side] = lax.stop_gradient(X).astype(A.dtype)
        return cls(**panels)

    def swapped(self) -> "Start":
        return Start(self.right, self.left)

    def right_vectors(self, A: Operator) -> tuple[Array | None, int]:
        """Return the right vectors, and the number of columns multiplied to find them."""
        if self.right is not None or self.left is None:
            return self.right, 0
        return lax.stop_gradient(A).rmatmat(self.left), self.left.shape[1]


COLD = Start()


def warmed(finder: Finder, start: Array | None, rank: int) -> Finder:
    """Return a finder whose sample begins with the columns of `start`, if there is one."""
    if start is None:
        return finder
    if not isinstance(finder, IterativeFinder):
        raise ValueError(
            f"`start` needs a finder with a sketch for it to replace, such as the default, "
            f"but got {finder}."
        )
    sketch = _Warm(start[:, :rank], finder.sketch)
    oversample = max(finder.oversample, MIN_FRESH)
    return dataclasses.replace(finder, sketch=sketch, oversample=oversample)


def completed(start: Array, key: Array, width: int, sketch: Sketch = Hashed()) -> Array:
    """Pad or cut `start` to `width`, and make its zero, NaN and new columns random."""
    start = start[:, :width]
    start = jnp.pad(start, ((0, 0), (0, width - start.shape[1])))
    Omega = sketch.draw(key, (len(start), width), start.dtype)
    return jnp.where(magnitude(start, axis=0)[None] > 0, start, Omega)


@dataclasses.dataclass(frozen=True, eq=False)
class _Warm(Sketch):
    start: Array
    fresh: Sketch

    def draw(self, key: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
        return completed(self.start, key, shape[1], self.fresh)
