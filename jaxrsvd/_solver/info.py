"""`Info`, the report on a result's accuracy, and the test for convergence."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._linalg.scaling import reciprocal

# A converged value is within `rtol` of the true one, or this many eps of the largest.
ROUNDINGS = 16


class Status(enum.IntEnum):
    """The codes of `Info.status`.

    Attributes:
        CONVERGED: `error` is at most `rtol`.
        OUT_OF_STEPS: More work would help. Raise `max_steps`, or give an `rtol`.
        LIMITED_BY_ROUNDING: More work would not help, but a wider type would.
        NOT_FINITE: A product with the matrix held NaN or infinity.
        NOT_HERMITIAN: `eigh` was given a matrix that is plainly not Hermitian.

    Examples:
        >>> _, info = jaxrsvd.svd(key, jnp.full((9, 4), jnp.nan), 1, full_output=True)
        >>> print(info.status == jaxrsvd.Status.NOT_FINITE)
        True
    """

    CONVERGED = 0
    OUT_OF_STEPS = 1
    LIMITED_BY_ROUNDING = 2
    NOT_FINITE = 3
    NOT_HERMITIAN = 4


@serializable
class Info(NamedTuple):
    """How accurate the values of a result are, as `full_output=True` reports it.

    Attributes:
        converged: Whether each value is within `rtol` of the true one, or within 16 eps of
            the largest. Without `rtol`, only the second counts.
        error: An estimate of the largest relative error in a value. It leaves out values
            that are zero to within those 16 eps.
        products: The columns multiplied by the matrix or its adjoint. It leaves out those
            inside a finder of your own, and those for the mean and variance in `pca`.
        status: A code of `Status`. `reason` gives its name.

    Examples:
        >>> A = jnp.diag(jnp.linspace(1, 0.5, 300))
        >>> _, info = jaxrsvd.svd(key, A, 3, rtol=1e-4, full_output=True)
        >>> print(info.converged, info.error <= 1e-4, info.reason)
        True True CONVERGED
    """

    converged: Bool[Array, "..."]
    error: Float[Array, "..."]
    products: Int[Array, "..."]
    status: Int[Array, "..."]

    @property
    def reason(self) -> str | np.ndarray:
        """The name of `status`, or an array of names for a batch. Use it outside `jit`."""
        names = np.array([status.name for status in Status])[np.asarray(self.status)]
        return names if names.ndim else str(names)


def allowed_errors(sizes: Array, rtol: Array) -> Array:
    """Return the errors that count as converged, for values in units of the largest."""
    return jnp.maximum(rtol * sizes, ROUNDINGS * epsilon(sizes.dtype))


def report(
    scores: Array,
    errors: Array,
    rtol: Array,
    products: Array | int,
    hermitian: Array | bool,
    stalled: Array | bool = False,
) -> Info:
    """Build the `Info` from scores and errors, both in units of the largest value.

    A score is the value, its negative or its magnitude, so that higher is more wanted. The
    score of a Ritz value is a lower bound on the true one. `stalled` says that more steps
    would not reduce the errors.
    """
    sizes, eps = jnp.abs(scores), epsilon(scores.dtype)
    is_zero = jnp.maximum(sizes, errors) <= ROUNDINGS * eps
    rounding = eps * (1 + 7 * sizes)  # eps of the largest value, and 7 eps of its own.
    min_size = jnp.maximum(jnp.where(scores < 0, sizes - errors, sizes), eps)
    error = jnp.where(
        is_zero, 0, jnp.maximum(errors, rounding) * reciprocal(min_size)
    ).max()
    converged = hermitian & jnp.all(errors <= allowed_errors(sizes, rtol))
    status = jnp.int32(Status.OUT_OF_STEPS)
    for holds, code in (
        (converged | stalled, Status.LIMITED_BY_ROUNDING),
        (error <= rtol, Status.CONVERGED),
        (jnp.logical_not(hermitian), Status.NOT_HERMITIAN),
        (jnp.isnan(error), Status.NOT_FINITE),
    ):
        status = jnp.where(holds, jnp.int32(code), status)
    return Info(converged, error, jnp.asarray(products, jnp.int32), status)
