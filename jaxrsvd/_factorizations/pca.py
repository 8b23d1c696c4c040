"""Principal component analysis.

A singular value within a few eps of the largest is usually noise. But if the largest comes
from a few rows or columns, as in data of mixed units, the small values stay accurate. So
`_resolve` checks the scores of small components, to tell variance from rounding error.
"""

from typing import Any, Literal, Unpack, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrsvd._factorizations.arguments import (
    ITERATION,
    Call,
    a_key,
    a_matrix,
    a_rank,
    optional,
)
from jaxrsvd._factorizations.basis import Options, find_basis
from jaxrsvd._factorizations.driver import driver
from jaxrsvd._factorizations.pca_model import PCA, ScaledPCA
from jaxrsvd._factorizations.svd import SVD, svd_in
from jaxrsvd._finders.base import Finder
from jaxrsvd._finders.start import Start
from jaxrsvd._jax.control import when
from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon, real_dtype
from jaxrsvd._jax.randomness import independent
from jaxrsvd._jax.transfer import as_array, check_spread
from jaxrsvd._linalg.products import adjoint, inner, matmul, upper_mask
from jaxrsvd._linalg.scaling import (
    column_norms,
    euclidean_norm,
    magnitude,
    nan_unless,
    probed_norm,
    reciprocal,
    scale,
    squared,
)
from jaxrsvd._linalg.svd import phases
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.centring import standardize
from jaxrsvd._operators.convert import MatrixLike, host_sample
from jaxrsvd._sketches.independent import Rademacher
from jaxrsvd._solver.info import Info
from jaxrsvd._target.choice import target

# Random vectors that estimate the unexplained variance of a matrix-free operator.
PROBES = 128
# A component's largest entry sets its sign. Only entries within this many eps of it count
# as tied, because scikit-learn allows no ties.
TIE = 256
# Scores whose norm is this many times their singular value are mostly rounding error.
EXCESS = 1.25
# Variances are divided by the total weight less 1, and shares may round to just above 1.
MIN_WEIGHT = 1.001


def _samples_in_rows(value: Any, name: str, call: Call) -> Operator:
    """Check the data, and that float32 keeps each column's variation about its mean."""
    X = a_matrix(value, name, call)
    if real_dtype(X.dtype) == np.float32 and (sample := host_sample(value)) is not None:
        is_scaled = call.given.get("scale", False) is not False
        check_spread(sample, name, is_scaled)
    return X


def _divisors(value: Any, name: str, call: Call) -> Array | bool:
    """Check `scale`: a flag, or a positive divisor for each column."""
    if value is None or isinstance(value, bool | np.bool_):
        return bool(value)
    column, known = _as_column(
        value, name, call.shape[1], "column, or be True or False"
    )
    if known is not None and not np.all((known > 0) & (known < np.inf)):
        raise ValueError(
            "`scale` must be positive and finite. True allows constant columns."
        )
    return column


def _weights(value: Any, name: str, call: Call) -> Array:
    """Check `weights`: a count for each row."""
    column, known = _as_column(value, name, call.shape[0], "row")
    if known is not None:
        sums = known.sum(axis=-1)
        if not (known.min() >= 0 and np.all((sums > MIN_WEIGHT) & (sums < np.inf))):
            raise ValueError(
                "`weights` count samples, so they must be finite, not negative, and add "
                "up to more than 1. For shares, multiply by the number of samples."
            )
    return column


def _as_column(value: Any, name: str, length: int, unit: str) -> tuple[Array, Any]:
    """Return a vector as a column, and its values on the host if they are known."""
    value = as_array(value, name)
    if value.shape[-1:] != (length,) or jnp.iscomplexobj(value):
        raise ValueError(
            f"`{name}` must hold {length} real numbers, one for each {unit}, but has shape "
            f"{value.shape} and type {value.dtype}."
        )
    is_known = not isinstance(value, jax.core.Tracer) and value.is_fully_addressable
    known = np.asarray(jax.device_get(value), float) if is_known else None
    return lax.expand_dims(value, (value.ndim,)), known


@overload
def pca(
    key: Array,
    X: MatrixLike,
    rank: int,
    *,
    scale: ArrayLike,
    weights: ArrayLike | None = None,
    full_output: bool = False,
    **options: Unpack[Options],
) -> Any: ...
@overload
def pca(
    key: Array,
    X: MatrixLike,
    rank: int,
    *,
    weights: ArrayLike | None = None,
    full_output: Literal[False] = False,
    **options: Unpack[Options],
) -> PCA: ...
@overload
def pca(
    key: Array,
    X: MatrixLike,
    rank: int,
    *,
    weights: ArrayLike | None = None,
    full_output: Literal[True],
    **options: Unpack[Options],
) -> tuple[PCA, Info]: ...
@driver(
    key=a_key,
    X=_samples_in_rows,
    rank=a_rank,
    scale=_divisors,
    weights=optional(_weights),
    **ITERATION,
)
def pca(
    key: Array,
    X: MatrixLike,
    rank: int,
    *,
    scale: Any = False,
    weights: Any = None,
    finder: Finder | None = None,
    rtol: ArrayLike | None = None,
    max_steps: ArrayLike = 500,
    start: PCA | ScaledPCA | None = None,
    full_output: bool = False,
) -> PCA | ScaledPCA | tuple[PCA | ScaledPCA, Info]:
    """Compute the `rank` leading principal components of the rows of `X`.

    The data are centred as they are read: never copied, never densified, and accurate even
    if the mean is far larger than the spread. An operator with no entries to read loses
    digits in proportion to that ratio. If both its sides exceed 128, the unexplained part
    of its total variance is estimated, with a standard error of at most 13%.

    Args:
        key: A PRNG key.
        X: Anything that `as_operator` takes, of shape (..., samples, features).
        rank: The number of components, from 1 to the smaller side.
        scale: True to give each column unit variance, or an array of their divisors. A
            constant column then counts as zeros. For an operator with no entries to read,
            True takes a product for each column.
        weights: How often each sample counts, so that a weight of 2 is two samples. One
            of weight 0 may hold NaN. Traced weights that are negative, or add up to about
            1 or less, give NaN.
        finder: A method for fixed work, as for `svd`.
        rtol: The relative accuracy of each singular value, as for `svd`.
        max_steps: The most restarts, as for `svd`.
        start: An earlier result for a nearby matrix, as for `svd`.
        full_output: Return `(result, info)`, as for `svd`.

    Returns:
        The components, their variances and the mean, with `transform` and
        `inverse_transform`. With `scale` it is a `ScaledPCA`, which holds the divisors too.

    Examples:
        >>> X = 1000 + jnp.array([[3, 4], [0, 0], [-3, -4]])
        >>> model = jaxrsvd.pca(key, X, 1)
        >>> print(model.components, model.explained_variance, model.transform(X)[:, 0])
        [[0.6 0.8]] [25.] [ 5.  0. -5.]
    """
    if weights is not None:
        weights = weights.astype(real_dtype(X.dtype))
        weights = nan_unless(
            (weights.sum() > MIN_WEIGHT) & (weights.min() >= 0), weights
        )
    scaling = scale if isinstance(scale, bool) else scale[:, 0]
    centred, shift, mean_rest, divisors, norm, samples, freedom = standardize(
        X, weights, scaling
    )
    start = PCA(*start[:-1]) if isinstance(start, ScaledPCA) else start
    earlier = Start.read(start, PCA, X, right=lambda model: adjoint(model.components))
    basis = find_basis(
        key, centred, rank, finder, rtol, max_steps, earlier, full_output
    )
    U, S, V = svd_in(basis)
    result = SVD(U, S, adjoint(V))
    correction, resolved = _resolve(centred, U, S, V)
    # `mean_rest` is the part of the mean that is subtracted after products, not before.
    subtracted = mean_rest / divisors[None].astype(mean_rest.dtype)
    is_signal = _above_cancellation(S, V, subtracted, samples)
    # Zero a value only if all later ones are noise too, so that S stays sorted.
    S = jnp.where((is_signal[None] & upper_mask(rank)).any(axis=1), S, 0 * S)

    # Relative to the largest value, so that no square overflows.
    unit = reciprocal(lax.stop_gradient(S[0]))
    explained = (S * unit) ** 2
    if norm is None:
        total = explained.sum() + (_residual_norm(key, centred, result) * unit) ** 2
    else:
        total = (norm * unit) ** 2
        total = jnp.where(total < explained.sum() / 2, explained.sum(), total)
    deviation, V = S / jnp.sqrt(freedom), (V + correction).conj()
    model: Any = PCA(
        _as_components(V),
        deviation**2,
        explained * reciprocal(total),
        nan_unless(jnp.isfinite(S[0]), shift + mean_rest)[0],
        jnp.where(resolved & is_signal, deviation, 0 * deviation),  # NaN stays NaN.
        S if weights is None else S * jnp.sqrt(magnitude(weights)),
    )
    model = model if scale is False else ScaledPCA._make((*model, divisors))
    return model if basis.info is None else (model, basis.info)


def _as_components(V: Array) -> Array:
    """Return the columns of `V` as rows, with the signs of scikit-learn."""
    return target().times_diagonal(V, phases(V, TIE * epsilon(V.dtype))).T


def _above_cancellation(S: Array, V: Array, mean: Array, samples: Array | int) -> Array:
    """Tell which values exceed the rounding of subtracting `mean` after each product."""
    S, V, mean = lax.stop_gradient((S, V, mean))
    # Rounding errors may add up at random, or coherently: take the larger estimate.
    size = jnp.maximum(column_norms(V * mean.T), jnp.abs(matmul(mean, V)[0]))
    return NOISE_LEVEL * epsilon(S.dtype) * (size * samples**0.5) < S


def _resolve(A: Operator, U: Array, S: Array, V: Array) -> tuple[Array, Array]:
    """Return a correction to V, and which values are not rounding error, as constants.

    It takes two more products with `A`, but only if a value is near rounding level.
    """
    A, U, S, V = lax.stop_gradient((A, U, S, V))
    noise, values = NOISE_LEVEL * epsilon(S.dtype), S * reciprocal(S[0])

    def measure(_: object) -> tuple[Array, Array]:
        # Rounding in V lets a large component leak into the scores of a small one. Scores
        # are orthogonal in exact arithmetic, so the leak can be measured and removed.
        scores = scale(A.matmat(V), reciprocal(S[0]))
        leaks = scale(inner(U, scores).T, reciprocal(values)).T
        above = ~upper_mask(len(S)).T
        leaks = jnp.where(above & (jnp.abs(leaks) < noise), leaks, 0)
        correction = matmul(V, -leaks)
        # The correction rounds V again, so measure the scores by a new product.
        squares = squared(scale(A.matmat(V + correction), reciprocal(S[0]))).sum(axis=0)
        # Components with overlapping supports share the rounding errors of A's entries.
        left, right = jnp.abs(U), jnp.abs(V)
        inherited = (inner(left, left) * inner(right, right) * values[None]).sum(axis=1)
        accurate = (squares < (EXCESS * values) ** 2) & (values > noise * inherited)
        return correction, (values > noise) | (accurate & (values > noise**2))

    near_rounding = (values[-1] < 8 * noise) & (S[0] > 0)
    return when(near_rounding, measure, (jnp.zeros_like(V), values > noise))


def _residual_norm(key: Array, A: Operator, result: SVD) -> Array:
    """Return the Frobenius norm of the residual, exactly if `A` has a short side."""
    residual = A - result.as_operator()
    residual = residual.H if A.shape[0] < A.shape[1] else residual
    if residual.shape[1] <= PROBES:
        return euclidean_norm(residual.to_dense())
    return probed_norm(Rademacher().sample(independent(key), residual, PROBES))
