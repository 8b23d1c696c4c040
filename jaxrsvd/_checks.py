"""Checks of static arguments, with errors that name the argument and the fix."""

import abc
import numbers
import operator
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

_TOLERANCE_HINT = (
    " For a tolerance, use `adaptive_svd`. For a share of the variance, take a generous "
    "rank in `pca` and sum its `explained_variance_ratio`."
)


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


def check_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, but got {value!r}.")
    return bool(value)


def check_choice(value: Any, name: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {choices}, but got {value!r}.")


def check_tolerance(value: Any, name: str) -> Any:
    """Return a real scalar that is not negative. The sign of a JAX array is not checked."""
    dtype = getattr(value, "dtype", np.dtype(type(value)))
    if dtype.kind not in "iuf" or np.ndim(value):
        raise TypeError(f"`{name}` must be a real scalar, but got {value!r}.")
    if not isinstance(value, Array) and not value >= 0:
        raise ValueError(f"`{name}` must be at least 0, but got {value}.")
    # One Python type for all numbers, since each type would compile a program of its own.
    return float(value) if isinstance(value, numbers.Real) else value


def check_share(value: Any, name: str) -> float:
    """Return a static number between 0 and 1."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a number from 0 to 1, but got {value!r}.")
    if not 0 <= float(value) <= 1:
        raise ValueError(f"`{name}` must be from 0 to 1, but got {value}.")
    return float(value)


def check_steps(value: Any) -> Any:
    """Return `max_steps` as an int32, or unchanged if it is a traced integer."""
    if (
        isinstance(value, jax.core.Tracer)
        and value.dtype.kind in "iu"
        and not value.ndim
    ):
        return value
    return np.int32(min(check_integer(value, "max_steps", 1), 2**31 - 1))


def check_rank(value: Any, shape: tuple[int, ...], name: str = "rank") -> int:
    """Return `value` as a rank that a matrix of this shape can have."""
    limits = f"between 1 and {min(shape)} for a matrix of shape {shape}"
    try:
        rank = check_integer(value, name, 1)
    except ValueError:
        rank = 0
    except TypeError as error:
        hint = _TOLERANCE_HINT * isinstance(value, float)
        raise TypeError(f"{error} It may be {limits}.{hint}") from None
    if not 1 <= rank <= min(shape):
        raise ValueError(f"`{name}` must be {limits}, but got {value}.")
    return rank


def check_shape(shape: Any) -> tuple[int, int]:
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise TypeError(f"`shape` must be a pair (rows, columns), but got {shape!r}.")
    m, n = (check_integer(shape[axis], f"shape[{axis}]", 1) for axis in (0, 1))
    return m, n


def check_batches(batches: Any) -> Iterable[Any]:
    if isinstance(batches, Mapping | str) or not isinstance(batches, Iterable):
        raise TypeError(
            "`batches` must be a list or a generator of batches, but got a "
            f"{type(batches).__name__}. For a single batch, pass `[batch]`."
        )
    return batches


def check_key(key: Any, call: str) -> Array:
    """Return a typed or legacy PRNG key as a typed one. `call` shows the usage."""
    is_array = isinstance(key, Array | np.ndarray)
    if is_array and key.dtype == np.uint32 and key.shape[-1:] in ((2,), (4,)):
        bits = key if isinstance(key, Array) else jax.device_put(key.copy())
        key = jax.random.wrap_key_data(bits)
    shape = getattr(key, "shape", ())
    if not (is_array and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)):
        found = f"a matrix of shape {shape}" if shape else repr(key)[:60]
        raise TypeError(
            f"`key` must be a PRNG key, but got {found}. The key comes first: "
            f"`{call}`, with `key = jax.random.key(seed)`."
        )
    if shape:
        raise ValueError(
            f"`key` must be one PRNG key, but got {shape} of them. Map over keys with "
            "`jax.vmap`."
        )
    return key


def check_keyword_key(key: Any) -> Array:
    """Like `check_key`, for a function that takes its key by keyword."""
    try:
        return check_key(key, "")
    except TypeError:  # Its advice to put the key first does not hold here.
        raise TypeError(
            f"`key` must be a PRNG key, as from `jax.random.key(seed)`, but got {key!r}."
        ) from None


class Strategy(abc.ABC):  # noqa: B024
    """A base for frozen dataclasses that JAX treats as static pytrees."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        jax.tree_util.register_static(cls)


def check_strategy(value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        if isinstance(value, type) and issubclass(value, kind):
            example = f"{value.__name__}()"  # The class was not instantiated.
        raise TypeError(
            f"`{kind.__name__.lower()}` must be an instance of `{kind.__name__}`, such "
            f"as `{example}`, but got {value!r}."
        )
