"""What the bounds share: checks of their hypotheses, and norms of a spectrum's tail."""

import functools
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrsvd._checks import check_choice, check_flag, check_integer
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.transfer import snapshot


def check_scheme(iterations: int, norm: str, truncated: bool) -> float:
    """Check the options, and return the exponent 2q + 1 of q power iterations."""
    iterations = check_integer(iterations, "iterations", 0)
    check_choice(norm, "norm", ("spectral", "frobenius"))
    if (check_flag(truncated, "truncated") or iterations) and norm == "frobenius":
        raise ValueError(
            "`iterations` and `truncated` have a theory in the spectral norm only, but "
            f"got {iterations=} and {truncated=} with {norm=}. Leave both out, or pass "
            "norm='spectral'."
        )
    return 2.0 * iterations + 1


def check_gaussian(
    S: ArrayLike, rank: int, oversample: int, least_oversample: int
) -> tuple[Array, int, int]:
    S, k = check_spectrum(S, rank, least_rank=2)
    p = check_integer(oversample, "oversample", least_oversample)
    if k + p > S.shape[-1]:
        raise ValueError(
            f"`rank + oversample` must be at most the {S.shape[-1]} values in `S`, but is "
            f"{k + p}. Pass all min(m, n) singular values, zeros included."
        )
    return S, k, p


def check_spectrum(S: ArrayLike, rank: int, least_rank: int) -> tuple[Array, int]:
    S, k = as_inexact(S, "S"), check_integer(rank, "rank", least_rank)
    if jnp.iscomplexobj(S):
        raise TypeError(f"`S` must hold real singular values, but has dtype {S.dtype}.")
    if S.ndim == 0 or k > S.shape[-1]:
        raise ValueError(
            f"`S` must hold at least `rank` = {k} singular values along its last axis, "
            f"but has shape {S.shape}."
        )
    return S, k


def check_probability(value: Any) -> float:
    number = np.asarray(value)[()] if _is_concrete_array(value) else value
    if isinstance(number, bool) or not isinstance(number, Real):
        raise TypeError(
            f"`failure_probability` must be a static real number, but got {value!r}."
        )
    if not 0 < float(number) < 1:
        raise ValueError(
            f"`failure_probability` must be above 0 and below 1, but got {value}."
        )
    return float(number)


def _is_concrete_array(value: Any) -> bool:
    is_array = isinstance(value, Array | np.ndarray)
    return is_array and not isinstance(value, jax.core.Tracer)


def as_inexact(value: Any, name: str) -> Array:
    try:
        array = jnp.asarray(snapshot(value))
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be an array of numbers: {error}") from None
    return array.astype(working_dtype(array.dtype))


def weigh_tail(
    S: Array, rank: int, a: ArrayLike, b: ArrayLike, power: float, truncated: bool
) -> Array:
    """Return the minimum of a σₖ₊₁ + b τ over the pairs (a, b), with τ the tail's norm.

    The bound is applied to S^power, and its root is taken (Halko et al., Theorem 9.2).
    If `truncated`, σₖ₊₁ is added to the result.
    """
    # Use logarithms: a and b may overflow float32 even if the bound fits. Zero gives -inf.
    with np.errstate(divide="ignore"):
        logs = np.log(np.column_stack([a, b])).astype(S.dtype)
    return _weigh_tail_by_logs(S, rank, logs, power, truncated)


@jax.jit  # Nothing is static, so a search over the settings compiles once.
@functools.partial(jnp.vectorize, excluded=(1, 2, 3, 4), signature="(r)->()")
def _weigh_tail_by_logs(
    S: Array, rank: Array, logs: Array, power: Array, truncated: Array
) -> Array:
    sigma, tail = relative_tail(jnp.sort(jnp.abs(S), descending=True), rank, power)
    log_tau = jnp.log(jnp.maximum(jnp.sum(tail**2), 1)) / 2
    log_factor = jnp.logaddexp(logs[:, 0], logs[:, 1] + log_tau).min()
    bound = sigma * (jnp.exp(log_factor / power) + truncated.astype(S.dtype))
    bound = jnp.where(sigma > 0, bound, 0)  # The factor may be infinite.
    return jnp.where(jnp.isfinite(S).all(), bound, jnp.nan)


def relative_tail(S: Array, rank: int | Array, power: Array) -> tuple[Array, Array]:
    """Return σₖ₊₁ of a descending S, and (σⱼ/σₖ₊₁)^power ≤ 1 with zeros for j ≤ k."""
    tail = jnp.where(jnp.arange(len(S)) >= rank, S, 0)
    largest = tail.max()
    return largest, (tail / jnp.where(largest > 0, largest, 1)) ** power
