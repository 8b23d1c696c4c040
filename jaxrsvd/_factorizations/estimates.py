"""Estimates of the spectral norm of a matrix or of an approximation's error."""

from typing import Any

import jax
from jax import Array

from jaxrsvd._checks import check_integer
from jaxrsvd._driver import driver
from jaxrsvd._finders.krylov import BlockKrylov
from jaxrsvd._kernels.svd import leading_svd
from jaxrsvd._operators.convert import MatrixLike

# Vectors iterated together. One may start nearly orthogonal to the answer; four do not.
PROBES = 4


@driver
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
    _, Z = finder.project(key, A.H if A.shape[0] > A.shape[1] else A, 1)
    return leading_svd(Z, 1)[1][0]


@driver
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


def independent(key: Array) -> Array:
    """Return a key that no factorization derives from `key`.

    An approximation may be exact on the vectors that built it, which would hide its error.
    """
    return jax.random.fold_in(key, 0x7E57)
