"""Start an iteration from the vectors of an earlier result."""

import dataclasses

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxrsvd._finders.base import Finder, IterativeFinder
from jaxrsvd._linalg.scaling import magnitude
from jaxrsvd._sketches.base import Sketch
from jaxrsvd._sketches.independent import Hashed

# The fewest random columns beside a start, which find what is new to the matrix.
MIN_FRESH = 6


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
    """Return `width` columns of `start`, random where it has zeros, NaN or none."""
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
