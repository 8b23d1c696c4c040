"""Cheap pseudorandom matrices, and independent keys."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

GOLDEN = np.uint32(0x9E3779B1)  # 2³² / golden ratio: its multiples spread evenly.


def hashed_uniform(words: Array, shape: tuple[int, ...], salt: int = 0) -> Array:
    """Hash a few 32-bit words and each position into a float32 between -1 and 1.

    It compiles to one kernel, where JAX's generator takes seven.
    """
    row, column = (lax.broadcasted_iota(jnp.uint32, shape, axis) for axis in (0, 1))
    seed = jnp.uint32(salt)
    for word in words.astype(jnp.uint32):
        seed = _mix(seed + word + GOLDEN)
    bits = _mix(_mix(row + seed) + (column + seed) * GOLDEN)
    return lax.bitcast_convert_type(bits, jnp.int32).astype(jnp.float32) * 2.0**-31


def _mix(bits: Array) -> Array:
    """Scramble the bits by a bijection, with the constants of MurmurHash3."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return bits ^ (bits >> 16)


def independent(key: Array) -> Array:
    """Return a key that no range finder derives from `key`.

    An approximation may be exact on the vectors that built it, which would hide its error.
    """
    return jax.random.fold_in(key, 0x7E57_7E57)
