"""Section 11 of Halko et al.: the samples that an SRFT needs, and its error."""

import math

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrsvd._checks import check_integer
from jaxrsvd.bounds._spectrum import check_scheme, check_spectrum, weigh_tail


def srft_oversample(n: int, rank: int) -> int:
    """Return the least oversampling for which `srft_error` is proved.

    Theorem 11.1 asks for 4 (√k + √(8 log kn))² log k samples. That covers the worst
    matrix: on most, 20 more samples than the rank do as well as a Gaussian sketch.

    Args:
        n: The number of columns of the matrix.
        rank: The target rank k, at least 2.

    Returns:
        The number of samples less `rank`.

    Raises:
        ValueError: If the theorem asks for more than `n` samples.

    Examples:
        >>> from jaxrsvd import bounds
        >>> bounds.srft_oversample(10_000, 10)
        1490
    """
    n, k = check_integer(n, "n", 1), check_integer(rank, "rank", 2)
    root = math.sqrt(k) + math.sqrt(8 * math.log(k * n))
    samples = math.ceil(4 * root**2 * math.log(k))
    if samples > n:
        raise ValueError(
            f"The SRFT bound needs {samples} samples at `rank` {k}, but `n` is only {n}. "
            "Lower the rank, or use a Gaussian sketch and its bounds."
        )
    return samples - k


def srft_error(
    S: ArrayLike,
    rank: int,
    *,
    n: int,
    oversample: int,
    iterations: int = 0,
    norm: str = "spectral",
    truncated: bool = False,
) -> Float[Array, "..."]:
    """Bound the error of a subsampled randomized Fourier transform.

    Theorem 11.2: √(1 + 7n/(k + p)) times the least error at rank k. It fails with a
    probability of order 1/k, whose constant the paper does not give. The matrix may be
    real or complex, but the proof is for the complex transform.

    Args:
        S: All min(m, n) singular values, as for `expected_error`.
        rank: The target rank k, at least 2.
        n: The number of columns of the matrix.
        oversample: The extra samples p, from `srft_oversample(n, rank)` to n - k.
        iterations: The exponent q of the finder. Spectral norm only.
        norm: "spectral" or "frobenius".
        truncated: Bound the error of the rank-k SVD. Spectral norm only.

    Returns:
        The bound, in the units of `S`.

    Examples:
        >>> from jaxrsvd import bounds
        >>> bound = bounds.srft_error(jnp.ones(5000), 10, n=10_000, oversample=1990)
        >>> print(f"{bound:.2f}")
        6.00
    """
    power = check_scheme(iterations, norm, truncated)
    S, k = check_spectrum(S, rank, least_rank=2)
    n = check_integer(n, "n", S.shape[-1])
    p = check_integer(oversample, "oversample", srft_oversample(n, k))
    if k + p > n:
        raise ValueError(
            f"`rank + oversample` must be at most n = {n}, but is {k + p}."
        )
    factor = math.sqrt(1 + 7 * n / (k + p))
    a, b = (0.0, factor) if norm == "frobenius" else (factor, 0.0)
    return weigh_tail(S, k, a, b, power, truncated)
