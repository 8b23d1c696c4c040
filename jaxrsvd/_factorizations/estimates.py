"""Estimates of the spectral norm of a matrix or of an approximation's error."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxrsvd._checks import check_integer
from jaxrsvd._derivatives.spans import leading_svd
from jaxrsvd._factorizations.arguments import a_key, a_matrix
from jaxrsvd._factorizations.basis import prefers_rows
from jaxrsvd._factorizations.driver import driver
from jaxrsvd._finders.krylov import BlockKrylov
from jaxrsvd._jax.randomness import independent
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._linalg.lanczos_bound import lanczos_bound
from jaxrsvd._operators.convert import MatrixLike
from jaxrsvd._sketches.independent import Gaussian

# The block width. One random vector may be nearly orthogonal to the top singular vector.
PROBES = 4


@serializable
class ErrorBound(NamedTuple):
    """An upper bound on a spectral norm.

    Attributes:
        bound: The bound.
        failure_probability: The most that the chance of a larger norm can be.
    """

    bound: Float[Array, "..."]
    failure_probability: Float[Array, "..."]


@driver(key=a_key, A=a_matrix)
def estimate_norm(key: Array, A: MatrixLike, *, iterations: int = 8) -> Array:
    """Estimate the spectral norm of `A` from below, typically within 1%.

    This is the power iteration of Remark 4.1 of Halko et al., on four vectors, using all
    the iterates and not just the last.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes.
        iterations: Each costs two thin products with `A`, as does the start.

    Examples:
        >>> print(f"{jaxrsvd.estimate_norm(key, jnp.ones((9, 4))):.3f}")
        6.000
    """
    finder = BlockKrylov(check_integer(iterations, "iterations", 0), PROBES - 1)
    _, Z = finder.project(key, A.H if prefers_rows(A) else A, 1)
    return leading_svd(Z, 1)[1][0]


@driver(key=a_key, A=a_matrix, approximation=a_matrix)
def estimate_error(
    key: Array, A: MatrixLike, approximation: Any, *, iterations: int = 8
) -> Array:
    """Estimate the spectral norm of `A` minus `approximation`, as `estimate_norm` does.

    Args:
        key: A PRNG key. The one that made the approximation will do.
        A: Anything that `as_operator` takes.
        approximation: The result of a factorization, an operator or an array.
        iterations: Each costs two thin products with `A`, as does the start.

    Examples:
        >>> A = jnp.diag(0.5 ** jnp.arange(100.0))
        >>> print(f"{jaxrsvd.estimate_error(key, A, jaxrsvd.svd(key, A, 3)):.3f}")
        0.125
    """
    return estimate_norm(independent(key), A - approximation, iterations=iterations)


@driver(key=a_key, A=a_matrix, approximation=a_matrix)
def bound_error(
    key: Array,
    A: MatrixLike,
    approximation: Any,
    *,
    probes: int = 10,
    iterations: int = 8,
) -> ErrorBound:
    """Bound the spectral norm of `A` minus `approximation` from above.

    With `iterations=0` this is the bound of section 4.3 of Halko et al., 10 √(2/π) times
    the largest image of a Gaussian vector, which is 10 to 1000 times too large. Lanczos
    iterations bring it to within about 10%, at the same failure probability. The bound is a
    constant to derivatives.

    Args:
        key: A PRNG key. The one that made the approximation will do.
        A: Anything that `as_operator` takes.
        approximation: The result of a factorization, an operator or an array.
        probes: The number of Gaussian vectors. Each makes failure ten times less likely.
        iterations: The most to run. Each costs two thin products with `A`.

    Returns:
        `bound` and `failure_probability`.

    Examples:
        >>> A = jnp.diag(0.5 ** jnp.arange(100.0))
        >>> bound, risk = jaxrsvd.bound_error(key, A, jaxrsvd.svd(key, A, 3))
        >>> print(0.125 <= bound < 0.13, f"{risk:.0e}")
        True 1e-10
    """
    probes = check_integer(probes, "probes", 1)
    iterations = check_integer(iterations, "iterations", 0)
    B = lax.stop_gradient(A - approximation)
    Omega = Gaussian().draw(independent(key), (B.shape[1], probes), B.dtype)
    bound = lanczos_bound(B.matmat, B.rmatmat, Omega, iterations)
    return ErrorBound(bound, jnp.full_like(bound, 10.0**-probes))
