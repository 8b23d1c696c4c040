"""Centre and scale the columns of an operator, without a copy or cancellation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon, real_dtype
from jaxrsvd._linalg.products import adjoint
from jaxrsvd._linalg.scaling import euclidean_norm, magnitude, reciprocal, root
from jaxrsvd._operators.algebra import Diagonal, Wrapper
from jaxrsvd._operators.base import Operator, pytree, static
from jaxrsvd._operators.capabilities import Cost, measured_moments
from jaxrsvd._operators.low_rank import LowRank

# A mean of up to this many standard deviations is subtracted after each product, which
# loses two bits at most. Subtracting it from the entries costs a copy of each block.
HARMLESS_MEAN = 4


class Standardization(NamedTuple):
    """Data minus their mean, which is `shift + rest`, weighted and scaled.

    Attributes:
        operator: The standardized data. Each row is multiplied by the square root of its
            weight. In all fields, the weights are divided by the largest weight.
        shift: The part of the mean that is subtracted from the entries, of shape (1, n).
        rest: The part that is subtracted after each product, where it may cancel digits.
        divisors: What each column is divided by.
        norm: The Frobenius norm of `operator`, or None if the moments are unknown.
        total: The sum of the weights.
        freedom: The degrees of freedom of a variance: `total` minus the weight of one
            sample, or that weight itself if the difference is not positive.
    """

    operator: Operator
    shift: Array
    rest: Array
    divisors: Array
    norm: Array | None
    total: Array
    freedom: Array


@pytree
class Standardized(Wrapper):
    """Centred data. `dense`, for `Cost.dense`, says that they are a shifted dense array."""

    dense: bool = static()

    @property
    def H(self) -> Operator:
        return Standardized(self.operator.H, self.dense)

    def matmat(self, X: Array) -> Array:
        return self.operator.matmat(X)

    def rmatmat(self, Y: Array) -> Array:
        return self.operator.rmatmat(Y)

    def _both_products(self, X: Array, Y: Array) -> tuple[Array, Array]:
        return self.operator._both_products(X, Y)

    def _cost(self) -> Cost:
        return self.operator._cost()._replace(dense=self.dense)


def standardize(
    X: Operator, weights: Array | None = None, scale: Array | bool = False
) -> Standardization:
    """Subtract the mean row from `X`, weight its rows, and divide its columns.

    A first pass finds the mean up to rounding error. The moments of the data shifted by
    that mean then correct it, and are more accurate than the moments of `X` could be.

    Args:
        X: The data.
        weights: A column with the frequency weight of each row, or None for all ones.
        scale: The divisors, False for none, or True for the standard deviations. A constant
            column then becomes zero, with a divisor of 1.
    """
    (m, n), real = X.shape, real_dtype(X.dtype)
    counts, kept, unit = jnp.ones((m, 1), real), None, jnp.ones((), real)
    if weights is not None:
        unit = 1 / magnitude(weights)
        counts, kept = weights * unit, ~(weights == 0)
    total = counts.sum()
    freedom = jnp.where(total > unit, total - unit, unit)
    data = X if kept is None else shift_entries(X, jnp.zeros((1, n), X.dtype), kept)[0]
    # Scale by a power of two below 1/m, so that no sum overflows and no weight is rounded.
    shrink = 0.5 ** m.bit_length()
    sums = adjoint(data.rmatmat((counts * shrink).astype(X.dtype)))
    mean = sums / (total * shrink).astype(X.dtype)
    # All uses must see the same rounded mean. Without the `where`, a CPU would fuse the
    # scaling above into a later subtraction, and skip that rounding.
    shifted, origin = shift_entries(X, jnp.where(jnp.isnan(mean), 0, mean), kept)
    moments = shifted._moments(counts)
    if moments is None and scale is True:
        moments = measured_moments(shifted, counts)

    shift, rest, is_dense = origin, mean, shifted is not X and X._cost().dense
    if moments is not None:
        mean, spreads = origin + moments.means[None], moments.norms / jnp.sqrt(total)
        is_large = jnp.any(jnp.abs(mean[0]) > HARMLESS_MEAN * spreads)
        shifted, shift = shift_entries(X, jnp.where(is_large, mean, 0), kept)
        # The barrier keeps XLA from simplifying away the rounding error of `shift`.
        rest = (origin - lax.optimization_barrier(shift)) + moments.means[None]

    if scale is True and moments is not None:
        varies = ~(spreads <= NOISE_LEVEL * epsilon(real) * jnp.abs(moments.means))
        deviations = moments.norms / jnp.sqrt(freedom)
        divisors = jnp.where(varies, deviations, 1)
        factors = reciprocal(deviations, varies)
    else:
        divisors = jnp.ones(n, real) if isinstance(scale, bool) else scale.astype(real)
        factors = 1 / divisors

    operator = minus_row(shifted, rest)
    if weights is not None:
        operator = Diagonal(root(counts)) @ operator
    if scale is not False:
        operator = operator @ Diagonal(factors[:, None])
    norm = moments and euclidean_norm(moments.norms * factors)
    operator = Standardized(operator, is_dense)
    return Standardization(operator, shift, rest, divisors, norm, total, freedom)


def shift_entries(
    X: Operator, row: Array, kept: Array | None = None
) -> tuple[Operator, Array]:
    """Subtract `row` where the storage allows. Return the result and the row subtracted."""
    row = lax.stop_gradient(row)
    return X._shifted(row, kept) or (X, jnp.zeros_like(row))


def minus_row(X: Operator, row: Array) -> Operator:
    """Subtract `row` from each row of `X`, after each product."""
    return X + LowRank(jnp.ones((X.shape[0], 1), row.dtype), -row)
