"""Checks of the arguments that the gallery's matrices share."""

from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike


def check_positive(value: Any, name: str, limit: float = np.inf) -> float:
    """Return `value` as a Python float strictly between 0 and `limit`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a static real number, got {value!r}.")
    if not 0 < float(value) < limit:
        raise ValueError(f"{name} must be above 0 and below {limit}, got {value}.")
    return float(value)


def check_dtype(dtype: DTypeLike | None) -> np.dtype:
    """Return `dtype`, or the default float, as far as JAX's settings allow it."""
    if dtype is not None and not jnp.issubdtype(dtype, jnp.inexact):
        raise TypeError(f"dtype must be floating or complex, got {jnp.dtype(dtype)}.")
    return jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
