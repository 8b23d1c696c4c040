"""Test matrices with independent entries, and one made orthonormal from them."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxrsvd._jax.randomness import hashed_uniform
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._sketches.base import Sketch, check_tall


@dataclasses.dataclass(frozen=True)
class Gaussian(Sketch):
    """Standard normal entries, complex for a complex matrix.

    The error bounds of Halko et al. are proved for this sketch. A key gives the same
    matrix in single and in double precision.

    Examples:
        >>> jaxrsvd.Gaussian().draw(key, (100, 5), jnp.float32).shape
        (100, 5)
    """

    def draw(self, key: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
        """Return Ω as a dense array."""
        is_complex = jnp.issubdtype(dtype, jnp.complexfloating)
        single = jnp.complex64 if is_complex else jnp.float32
        # A flat draw compiles far faster, since XLA would unroll a short last axis.
        flat = jax.random.normal(key, (shape[0] * shape[1],), single)
        return flat.reshape(shape).astype(dtype)


@dataclasses.dataclass(frozen=True)
class Rademacher(Sketch):
    """Entries of ±1, which cost one random bit each.

    As accurate as `Gaussian` in practice, but a sample of width w misses a singular
    vector with only two non-zero entries with probability up to 2⁻ʷ.

    Examples:
        >>> print(jnp.unique(jaxrsvd.Rademacher().draw(key, (100, 5), jnp.float32)))
        [-1.  1.]
    """

    def draw(self, key: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
        """Return Ω as a dense array."""
        rows, width = shape
        words = jax.random.bits(key, (rows, -(-width // 32), 1), jnp.uint32)
        bits = (words >> jnp.arange(32, dtype=jnp.uint32)[None, None]) & 1
        return 1 - 2 * bits.reshape(rows, -1)[:, :width].astype(dtype)


@dataclasses.dataclass(frozen=True)
class Hashed(Sketch):
    """Real entries between -1 and 1, from a hash of the key and each position.

    As accurate as `Gaussian` in practice, and quicker to compile and to draw. The hash is
    far weaker than JAX's generator, so use it for nothing but sketching.

    Examples:
        >>> Omega = jaxrsvd.Hashed().draw(key, (10_000, 5), jnp.float32)
        >>> print(f"{Omega.var():.2f}")
        0.33
    """

    def draw(self, key: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
        """Return Ω as a dense array."""
        return hashed_uniform(jax.random.key_data(key), shape, salt=1).astype(dtype)


@dataclasses.dataclass(frozen=True)
class Orthonormal(Sketch):
    """Orthonormal columns, uniformly distributed (section 7.4 of Halko et al.).

    It spans what `Gaussian` does with the same key, for O(n l²) more work. That keeps more
    digits when the width l nears n, where a Gaussian matrix is ill-conditioned.

    Examples:
        >>> print(jnp.linalg.svdvals(jaxrsvd.Orthonormal().draw(key, (4, 4), jnp.float32)))
        [1. 1. 1. 1.]
    """

    def draw(self, key: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
        """Return Ω as a dense array."""
        # The diagonal of R is positive, which is what makes Q uniform.
        return orthonormalize(Gaussian().draw(key, check_tall(shape), dtype))[0]
