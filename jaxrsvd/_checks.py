"""Checks of static arguments, with errors that name the argument and the fix."""

import operator
from typing import Any

import jax
import numpy as np
from jax import Array


def check_integer(value: Any, name: str, minimum: int) -> int:
    """Return `value` as a Python integer of at least `minimum`."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"`{name}` sets shapes, so it must be a static integer, but it is traced. "
            f"Close over it, or list it in `static_argnames` of `jax.jit`."
        )
    try:
        integer = None if isinstance(value, bool | np.bool_) else operator.index(value)
    except TypeError:
        integer = None
    if integer is None:
        raise TypeError(
            f"`{name}` must be an integer of at least {minimum}, but got {value!r}."
        )
    if integer < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, but got {integer}.")
    return integer


def check_rank(value: Any, shape: tuple[int, ...], name: str = "rank") -> int:
    """Return `value` as a rank that a matrix of this shape can have."""
    limits = f"between 1 and {min(shape)} for a matrix of shape {shape}"
    try:
        rank = check_integer(value, name, 1)
    except ValueError:
        rank = 0
    except TypeError as error:
        raise TypeError(f"{error} It may be {limits}.") from None
    if not 1 <= rank <= min(shape):
        raise ValueError(f"`{name}` must be {limits}, but got {value}.")
    return rank


def check_shape(shape: Any) -> tuple[int, int]:
    """Return `shape` as a pair of positive integers."""
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise TypeError(f"`shape` must be a pair (rows, columns), but got {shape!r}.")
    return check_integer(shape[0], "shape[0]", 1), check_integer(
        shape[1], "shape[1]", 1
    )


def check_key(key: Any, call: str) -> Array:
    """Return a typed or legacy PRNG key as a typed one. `call` shows the right usage."""
    dtype = getattr(key, "dtype", None)
    if isinstance(key, Array | np.ndarray):
        if dtype == np.uint32 and key.shape[-1:] in ((2,), (4,)):
            key = jax.random.wrap_key_data(key)  # type: ignore[arg-type]
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.ndim:
                raise ValueError(
                    f"`key` must be one PRNG key, but got {key.shape} of them. Map over "
                    "keys with `jax.vmap`."
                )
            return key  # type: ignore[return-value]
    found = (
        f"a matrix of shape {key.shape}" if np.size(getattr(key, "shape", ())) else None
    )
    raise TypeError(
        f"`key` must be a PRNG key, but got {found or repr(key)[:60]}. The key comes "
        f"first: `{call}`, with `key = jax.random.key(seed)`."
    )
