"""The interface of a random test matrix, and a base class for those with a fast product."""

import abc
import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxrsvd._checks import Strategy, check_shape
from jaxrsvd._jax.control import vary, varying_axes
from jaxrsvd._jax.rules import with_derivative_of
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.capabilities import Transform
from jaxrsvd._operators.entry import compiled


class Sketch(Strategy):
    """A distribution of random test matrices Ω.

    To write your own, subclass it as a frozen dataclass and define `draw`.

    Examples:
        >>> import dataclasses
        >>> @dataclasses.dataclass(frozen=True)
        ... class Uniform(jaxrsvd.Sketch):
        ...     def draw(self, key, shape, dtype):
        ...         return jax.random.uniform(key, shape, minval=-1).astype(dtype)
        >>> finder = jaxrsvd.SubspaceIteration(sketch=Uniform())
        >>> jaxrsvd.find_range(key, jnp.eye(40), 5, finder=finder).shape
        (40, 15)
    """

    @abc.abstractmethod
    def draw(self, key: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
        """Return Ω as a dense array, with no more columns than rows."""

    def sample(self, key: Array, A: Operator, width: int) -> Array:
        """Return A Ω for the Ω that `draw` gives. Override it if there is a faster way."""
        return A.matmat(self.draw(key, (A.shape[1], width), A.dtype))


class StructuredSketch(Sketch):
    """A sketch defined by a fast way to multiply a block of rows by Ω."""

    @abc.abstractmethod
    def _transform(self, key: Array, n: int, width: int, dtype: DTypeLike) -> Transform:
        """Make the random choices, and return the map X ↦ X Ω."""

    def draw(self, key: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
        """Return Ω as a dense array."""
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        return _draw(self, key, *check_tall(shape), dtype)

    def sample(self, key: Array, A: Operator, width: int) -> Array:
        """Return A Ω, without forming Ω if `A` is a dense matrix."""
        return _sample(self, key, A, width=check_tall((A.shape[1], width))[1])

    def _dense(self, key: Array, n: int, width: int, dtype: DTypeLike) -> Array:
        # The transposed map, Y ↦ Y Ωᵀ, turns a small identity into Ωᵀ.
        transform = self._transform(key, n, width, dtype)
        zeros, eye = jnp.zeros((width, n), dtype), jnp.eye(width, dtype=dtype)
        zeros, eye = vary((zeros, eye), varying_axes(key))
        return jax.vjp(transform, zeros)[1](eye)[0].T


def check_tall(shape: tuple[int, int]) -> tuple[int, int]:
    """Return `shape` as that of a test matrix with independent columns."""
    n, width = check_shape(shape)
    if width > n:
        raise ValueError(
            f"`width` must be at most {n}, the number of rows of Ω, but got {width}."
        )
    return n, width


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _draw(
    sketch: StructuredSketch, key: Array, n: int, width: int, dtype: DTypeLike
) -> Array:
    return sketch._dense(key, n, width, dtype)


@functools.partial(compiled, static=("width",))
def _sample(sketch: StructuredSketch, key: Array, A: Operator, width: int) -> Array:
    def product(key: Array, A: Operator) -> Array:
        return Sketch.sample(sketch, key, A, width)

    Y = A._transform_rows(sketch._transform(key, A.shape[1], width, A.dtype))
    return product(key, A) if Y is None else with_derivative_of(product, Y, key, A)
