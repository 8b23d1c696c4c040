"""Section 10 of Halko et al.: mean and tail bounds on the error of a Gaussian sketch."""

import math

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrsvd.bounds._spectrum import (
    check_gaussian,
    check_probability,
    check_scheme,
    weigh_tail,
)

# Trial splits of the failure probability between the two events of a tail bound.
SHARES = np.linspace(0.01, 0.99, 99)


def expected_error(
    S: ArrayLike,
    rank: int,
    *,
    oversample: int,
    iterations: int = 0,
    norm: str = "spectral",
    truncated: bool = False,
) -> Float[Array, "..."]:
    """Bound the mean error of a Gaussian sketch. Proved for real matrices only.

    With τ² = σₖ₊₁² + σₖ₊₂² + …, the bound is √(1 + k/(p - 1)) τ in the Frobenius norm
    (Theorem 10.5) and (1 + √(k/(p - 1))) σₖ₊₁ + e √(k + p) τ/p in the spectral norm
    (Theorem 10.6, and Corollary 10.10 with iterations).

    Args:
        S: All min(m, n) singular values, in any order. Signs are ignored, so the
            eigenvalues of a Hermitian matrix serve. Leading axes form a batch.
        rank: The target rank k, at least 2.
        oversample: The extra samples p, at least 2, with k + p at most min(m, n).
        iterations: The exponent q of the finder. Spectral norm only.
        norm: "spectral" or "frobenius".
        truncated: Bound the error of the rank-k SVD, not that of the whole basis.
            Spectral norm only.

    Returns:
        The bound, in the units of `S`.

    Examples:
        >>> from jaxrsvd import bounds
        >>> S = 1 / jnp.arange(1.0, 1001)
        >>> for q in range(3):
        ...     bound = bounds.expected_error(S, 20, oversample=10, iterations=q)
        ...     print(f"{bound / S[20]:.2f}")
        9.32
        1.79
        1.38
    """
    power = check_scheme(iterations, norm, truncated)
    S, k, p = check_gaussian(S, rank, oversample, least_oversample=2)
    if norm == "frobenius":
        a, b = 0.0, math.sqrt(1 + k / (p - 1))
    else:
        a, b = 1 + math.sqrt(k / (p - 1)), math.e * math.sqrt(k + p) / p
    return weigh_tail(S, k, a, b, power, truncated)


def probable_error(
    S: ArrayLike,
    rank: int,
    *,
    oversample: int,
    failure_probability: float,
    iterations: int = 0,
    norm: str = "spectral",
    truncated: bool = False,
) -> Float[Array, "..."]:
    """Bound the error of all but rare Gaussian sketches. Proved for real matrices only.

    Theorems 10.7 (Frobenius) and 10.8 (spectral). Their two parameters t and u are chosen
    to make the bound least for this spectrum and failure probability. Corollary 10.9 is
    the same theorem at two fixed choices.

    Args:
        S: All min(m, n) singular values, as for `expected_error`.
        rank: The target rank k, at least 2.
        oversample: The extra samples p, at least 4, with k + p at most min(m, n).
        failure_probability: The chance allowed that a key exceeds the bound.
        iterations: The exponent q of the finder. Spectral norm only.
        norm: "spectral" or "frobenius".
        truncated: Bound the error of the rank-k SVD. Spectral norm only.

    Returns:
        The bound, in the units of `S`.

    Examples:
        >>> from jaxrsvd import bounds
        >>> S = 1 / jnp.arange(1.0, 1001)
        >>> bound = bounds.probable_error(
        ...     S, 20, oversample=10, iterations=2, failure_probability=1e-9
        ... )
        >>> print(f"{bound / S[20]:.1f}")
        2.7
    """
    power = check_scheme(iterations, norm, truncated)
    S, k, p = check_gaussian(S, rank, oversample, least_oversample=4)
    exponent = -math.log(check_probability(failure_probability))
    # The failure probability is 5 t⁻ᵖ + c exp(-u²/2), for t and u of at least 1.
    c = 2 if norm == "frobenius" else 1
    t = np.exp((exponent + np.log(5 / SHARES)) / p)
    u = np.sqrt(np.maximum(2 * (exponent + np.log(c / (1 - SHARES))), 1))
    # Bounds on the Frobenius and spectral norms of Ω₁⁺ (Proposition 10.4).
    frobenius = t * math.sqrt(12 * k / p)
    spectral = t * math.e * math.sqrt(k + p) / (p + 1)
    if norm == "frobenius":
        a, b = u * spectral, 1 + frobenius
    else:
        a, b = 1 + frobenius + u * spectral, spectral
    return weigh_tail(S, k, a, b, power, truncated)
