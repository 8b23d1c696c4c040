"""Pass double-precision arrays through a callback without losing bits.

`jax.enable_x64` holds for one thread, and a callback that runs on another has its doubles
rounded to single precision. So they cross as 32-bit words, along a new last axis.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd._jax.dtypes import real_dtype
from jaxrsvd._target.choice import lacks_doubles


def packed_like(shape: tuple[int, ...], dtype: np.dtype) -> jax.ShapeDtypeStruct:
    if _is_single(dtype):
        return jax.ShapeDtypeStruct(shape, dtype)
    return jax.ShapeDtypeStruct((*shape, dtype.itemsize // 4), np.uint32)


def pack(X: Array) -> Array:
    if _is_single(X.dtype):
        return X
    parts = jnp.stack([X.real, X.imag], axis=-1) if jnp.iscomplexobj(X) else X
    return lax.bitcast_convert_type(parts, np.uint32).reshape(
        *X.shape, X.dtype.itemsize // 4
    )


def unpack(bits: Array, dtype: np.dtype) -> Array:
    if _is_single(dtype):
        return bits
    if dtype.kind == "c":
        halves = jnp.split(bits, 2, axis=-1)
        return lax.complex(*(unpack(half, real_dtype(dtype)) for half in halves))
    if lacks_doubles():
        raise TypeError(
            "A TPU has no doubles to read these bits as. Give the file or the SciPy "
            "operator the `dtype` float32 or complex64."
        )
    return lax.bitcast_convert_type(bits, dtype)


def pack_on_host(X: np.ndarray) -> np.ndarray:
    X = np.ascontiguousarray(X)
    return X if _is_single(X.dtype) else X[..., None].view(np.uint32)


def unpack_on_host(bits: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if _is_single(dtype):
        return bits
    return np.ascontiguousarray(bits).view(dtype)[..., 0]


def _is_single(dtype: np.dtype) -> bool:
    return dtype in (np.float32, np.complex64)
