"""The results of `pca`, which map samples to coordinates and back."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import scipy.sparse
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from jaxrsvd._checks import check_flag
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._jax.sparse import is_jax_sparse
from jaxrsvd._jax.transfer import as_array, snapshot
from jaxrsvd._linalg.products import adjoint, matmul
from jaxrsvd._linalg.scaling import (
    reciprocal,
    scale,
)
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.centring import minus_row, shift_entries
from jaxrsvd._operators.convert import MatrixLike, as_named_operator
from jaxrsvd._operators.entry import compiled
from jaxrsvd._operators.low_rank import LowRank


@serializable
class PCA(NamedTuple):
    """Principal components, with the names and signs of scikit-learn's.

    Attributes:
        components: Orthonormal rows, of shape (..., rank, features).
        explained_variance: The variance along each, with the divisor samples - 1.
        explained_variance_ratio: Its share of the total variance.
        mean: The mean sample, of shape (..., features).
        standard_deviation: The root of `explained_variance`, which overflows much later.
            It is zero for a component that holds only rounding errors.
        singular_values: Those of the centred data.
    """

    components: Inexact[Array, "... k n"]
    explained_variance: Float[Array, "... k"]
    explained_variance_ratio: Float[Array, "... k"]
    mean: Inexact[Array, "... n"]
    standard_deviation: Float[Array, "... k"]
    singular_values: Float[Array, "... k"]

    def transform(self, X: MatrixLike, whiten: bool = False) -> Array:
        """Return the coordinates of samples along the components.

        Args:
            X: One sample, or anything that `as_operator` takes, with a sample in each row.
            whiten: Scale each coordinate to unit variance. One that holds only
                rounding errors becomes zero.
        """
        if not hasattr(X, "shape") and not hasattr(X, "mv"):  # lineax has only `mv`.
            X = as_array(X, "X")
        if len(getattr(X, "shape", ())) == 1:
            X = X.toarray() if scipy.sparse.issparse(X) else X
            X = X.todense() if is_jax_sparse(X) else X
            return _first_row(self.transform(_as_row(as_array(X, "X")), whiten))
        X = as_named_operator(X, "X")
        _check_width(X.shape[1], self.mean.shape[-1], "X", "feature")
        scores = _project(X, self.components, self.mean)
        return (
            _whiten(scores, self.standard_deviation)
            if check_flag(whiten, "whiten")
            else scores
        )

    def inverse_transform(self, scores: ArrayLike, whiten: bool = False) -> Array:
        """Return the samples that have these coordinates, whitened or not."""
        self, scores = snapshot(self), as_array(scores, "scores")
        if scores.ndim == 1:
            return _first_row(self.inverse_transform(_as_row(scores), whiten))
        _check_width(scores.shape[-1], self.components.shape[-2], "scores", "component")
        dtype = working_dtype(scores.dtype, self.components.dtype)
        axes = self.components.astype(dtype)
        if check_flag(whiten, "whiten"):
            axes = scale(axes.mT, self.standard_deviation).mT
        centred = matmul(scores.astype(dtype), axes)
        return centred + jnp.broadcast_to(
            self.mean[..., None, :], centred.shape
        ).astype(dtype)

    def as_operator(self, X: MatrixLike | None = None) -> LowRank:
        """Return the approximation of the data `X`, or without it of their covariance."""
        self = snapshot(self)
        V = self.components
        if X is None:
            return LowRank(scale(adjoint(V), self.explained_variance), V)
        return _samples(self, self.transform(X))


@serializable
class ScaledPCA(NamedTuple):
    """A `PCA` of data whose columns were divided by `scale`, of shape (..., features).

    Its methods take and give samples in their own units, as is `mean`. The components and
    the variances are those of the divided data.
    """

    components: Inexact[Array, "... k n"]
    explained_variance: Float[Array, "... k"]
    explained_variance_ratio: Float[Array, "... k"]
    mean: Inexact[Array, "... n"]
    standard_deviation: Float[Array, "... k"]
    singular_values: Float[Array, "... k"]
    scale: Float[Array, "... n"]

    def transform(self, X: MatrixLike, whiten: bool = False) -> Array:
        """Return the coordinates of samples along the components, as `PCA` does."""
        return _rescaled(self, power=-1).transform(X, whiten)

    def inverse_transform(self, scores: ArrayLike, whiten: bool = False) -> Array:
        """Return the samples that have these coordinates, whitened or not."""
        return _rescaled(self, power=1).inverse_transform(scores, whiten)

    def as_operator(self, X: MatrixLike | None = None) -> LowRank:
        """Return the approximation of the data `X`, or without it of their covariance."""
        model = _rescaled(self, power=1)
        return model.as_operator() if X is None else _samples(model, self.transform(X))


@functools.partial(compiled, static=("power",))
def _rescaled(model: ScaledPCA, *, power: int) -> PCA:
    """Fold the column divisors into the components: `power` -1 to project, 1 to expand."""
    return PCA(scale(model.components, model.scale**power), *model[1:-1])


def _samples(model: PCA, scores: Array) -> LowRank:
    """Return the samples that have these coordinates, without forming them."""
    left = jnp.concatenate([scores, jnp.ones_like(scores[..., :1])], axis=-1)
    right = jnp.concatenate([model.components, model.mean[..., None, :]], axis=-2)
    return LowRank(left, jnp.broadcast_to(right, left.shape[:-2] + right.shape[-2:]))


def _as_row(x: Array) -> Array:
    return lax.expand_dims(x, (0,))


def _first_row(X: Array) -> Array:
    return lax.squeeze(X, (-2,))


@compiled
def _whiten(scores: Array, deviation: Array) -> Array:
    factors = reciprocal(deviation).astype(scores.dtype)
    return scores * jnp.broadcast_to(factors[..., None, :], scores.shape)


@compiled
def _project(X: Operator, components: Array, mean: Array) -> Array:
    if mean.ndim > 1 or X.batch_shape:
        depth = max(mean.ndim - 1, len(X.batch_shape))
        X_axis, axis = (
            0 if d == depth else None for d in (len(X.batch_shape), mean.ndim - 1)
        )
        return jax.vmap(_project, (X_axis, axis, axis))(X, components, mean)
    mean = mean[None].astype(working_dtype(X.dtype, mean.dtype))
    shifted, shift = shift_entries(X, mean)
    return minus_row(shifted, mean - shift).matmat(adjoint(components))


def _check_width(found: int, expected: int, name: str, unit: str) -> None:
    if found != expected:
        raise ValueError(
            f"`{name}` needs {expected} columns, one for each {unit}, but has {found}."
        )
