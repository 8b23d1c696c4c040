"""Weighted norms of the singular values after the k-th, at any power and scale."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


def weigh_tail(
    S: Array, rank: int, a: ArrayLike, b: ArrayLike, power: float, truncated: bool
) -> Array:
    """Return the least a σₖ₊₁ + b τ over pairs of weights, through the power scheme."""
    # At tiny failure probabilities the weights overflow float32, though their roots fit.
    with np.errstate(divide="ignore"):
        logs = np.log(np.column_stack([a, b])).astype(S.dtype)
    return _weigh_tail_by_logs(S, rank, logs, power, truncated)


@jax.jit  # Nothing is static, so a search over the settings compiles once.
@functools.partial(jnp.vectorize, excluded=(1, 2, 3, 4), signature="(r)->()")
def _weigh_tail_by_logs(
    S: Array, rank: Array, logs: Array, power: Array, truncated: Array
) -> Array:
    least, tail = relative_tail(jnp.sort(jnp.abs(S), descending=True), rank, power)
    log_tau = jnp.log(jnp.maximum(jnp.sum(tail**2), 1)) / 2
    log_factor = jnp.logaddexp(logs[:, 0], logs[:, 1] + log_tau).min()
    bound = least * (jnp.exp(log_factor / power) + truncated.astype(S.dtype))
    return jnp.where(jnp.isfinite(S).all(), bound, jnp.nan)


def relative_tail(S: Array, rank: int | Array, power: Array) -> tuple[Array, Array]:
    """Return σₖ₊₁, and (σⱼ/σₖ₊₁)^power with zeros for j ≤ k, which cannot overflow."""
    tail = jnp.where(jnp.arange(len(S)) >= rank, S, 0)
    least = tail.max()
    return least, (tail / jnp.where(least > 0, least, 1)) ** power
