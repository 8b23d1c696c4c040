"""Which floating type a computation runs in."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

# A singular value or eigenvalue below this many eps times the largest is rounding noise,
# and its vector has no tangent.
NOISE_LEVEL = 32


def working_dtype(*dtypes: DTypeLike) -> np.dtype:
    """Return the type in which to compute with values of the given types.

    Floats narrower than 32 bits, booleans and integers of up to 32 bits become float32,
    and 64-bit integers float64. Without `jax_enable_x64` nothing is wider than 32 bits.
    """
    types = [jnp.dtype(dtype) for dtype in dtypes]
    if any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in types):
        single, double = np.complex64, np.complex128
    else:
        single, double = np.float32, np.float64  # type: ignore[assignment]
    wide = any(dtype.itemsize >= 8 and dtype != np.complex64 for dtype in types)
    return jax.dtypes.canonicalize_dtype(double if wide else single)


def is_numeric(dtype: DTypeLike) -> bool:
    """Tell whether a type holds numbers or booleans."""
    is_number = jnp.issubdtype(dtype, jnp.number) or jnp.issubdtype(dtype, jnp.bool_)
    return is_number and getattr(dtype, "kind", None) != "m"  # Not a time span.


def real_dtype(dtype: DTypeLike) -> np.dtype:
    return jnp.finfo(dtype).dtype


def epsilon(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)
