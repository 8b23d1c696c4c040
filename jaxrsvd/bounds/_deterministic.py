"""Section 9 of Halko et al.: the error of one given test matrix."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrsvd.bounds._spectrum import (
    as_inexact,
    check_scheme,
    check_spectrum,
    relative_tail,
)


def deterministic_error(
    S: ArrayLike,
    Vh: ArrayLike,
    Omega: ArrayLike,
    rank: int,
    *,
    iterations: int = 0,
    norm: str = "spectral",
    truncated: bool = False,
) -> Float[Array, "..."]:
    """Bound the error that one test matrix gives, be it real or complex, random or not.

    Theorem 9.1: the squared error is at most ‖Σ₂‖² + ‖Σ₂Ω₂Ω₁⁺‖². Here Σ₂ holds the values
    after the k largest, and Ω₁ and Ω₂ are the matching rows of VᴴΩ. The other bounds
    follow from this one, so it is the way to judge a sketch of your own.

    Args:
        S: All r = min(m, n) singular values, as for `expected_error`.
        Vh: Their right singular vectors as rows, of shape (..., r, n).
        Omega: The test matrix, of shape (..., n, l).
        rank: The target rank k, from 1 to l.
        iterations: The exponent q of the finder. Spectral norm only.
        norm: "spectral" or "frobenius".
        truncated: Bound the error of the rank-k SVD. Spectral norm only.

    Returns:
        The bound, or infinity if the rows of Ω₁ are dependent to rounding.

    Examples:
        >>> from jaxrsvd import bounds
        >>> S, Vh, Omega = jnp.array([9.0, 1]), jnp.eye(2), jnp.array([[3.0], [4]])
        >>> print(f"{bounds.deterministic_error(S, Vh, Omega, 1):.3f}")
        1.667
    """
    power = check_scheme(iterations, norm, truncated)
    S, k = check_spectrum(S, rank, least_rank=1)
    Vh, Omega = as_inexact(Vh, "Vh"), as_inexact(Omega, "Omega")
    r = S.shape[-1]
    if Omega.ndim < 2 or Vh.shape[-2:] != (r, Omega.shape[-2]):
        raise ValueError(
            f"`Vh` needs a row for each of the {r} values in `S` and a column for each "
            f"row of the matrix `Omega`, but their shapes are {Vh.shape} and "
            f"{Omega.shape}. Use `full_matrices=False` in the SVD."
        )
    if k > Omega.shape[-1]:
        raise ValueError(
            f"`rank` must be at most the {Omega.shape[-1]} columns of `Omega`, but got {k}."
        )
    return _batched_bound(S, Vh, Omega, k, norm, power, truncated)


@functools.partial(jax.jit, static_argnames=("rank", "norm"))
def _batched_bound(
    S: Array,
    Vh: Array,
    Omega: Array,
    rank: int,
    norm: str,
    power: Array,
    truncated: Array,
) -> Array:
    """Evaluate Theorem 9.1, with the power iteration of Theorem 9.2, over a batch."""
    dtype = np.result_type(S.dtype, Vh.dtype, Omega.dtype)
    limits = jnp.finfo(dtype)

    def one_bound(S: Array, Vh: Array, Omega: Array) -> Array:
        order = jnp.argsort(jnp.abs(S), descending=True)
        sigma, tail = relative_tail(jnp.abs(S)[order], rank, power)
        W = jnp.matmul(Vh[order], Omega, precision=lax.Precision.HIGHEST)
        finite = jnp.isfinite(S).all() & jnp.isfinite(W).all()
        W = jnp.where(finite, W, 0)  # LAPACK may never return from an infinity.
        _, values, Zh = jnp.linalg.svd(W[:rank], full_matrices=False)
        full_rank = values[-1] > limits.eps * jnp.abs(W).max() * W.shape[1]
        # F becomes Σ₂Ω₂Ω₁⁺ / σₖ₊₁ up to a unitary factor, with k rows of zeros on top.
        F = jnp.matmul(W, Zh.conj().T, precision=lax.Precision.HIGHEST)
        F *= (tail[:, None] / jnp.where(full_rank, values, 1)[None]).astype(dtype)
        if norm == "frobenius":
            factor = jnp.hypot(jnp.linalg.norm(tail), jnp.linalg.norm(F))
        else:
            factor = jnp.hypot(1, jnp.linalg.norm(jnp.where(finite, F, 0), 2))
        bound = sigma * (factor ** (1 / power) + truncated.astype(limits.dtype))
        return jnp.where(finite, jnp.where(full_rank, bound, jnp.inf), jnp.nan)

    with jax.numpy_rank_promotion("allow"):  # Many sketches may share one matrix.
        return jnp.vectorize(one_bound, signature="(r),(r,n),(n,l)->()")(
            S.astype(limits.dtype), Vh.astype(dtype), Omega.astype(dtype)
        )
