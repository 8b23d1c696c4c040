"""scikit-learn's `PCA` and `TruncatedSVD`, fitted by this library.

They need the `sklearn` extra. Only the fit and whitening are ours: arguments, attributes
and all other methods are inherited, and results are NumPy arrays.
"""

import contextlib
import numbers
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import numpy as np
import scipy.sparse

import jaxrsvd
from jaxrsvd._jax.transfer import unmasked

try:
    from sklearn import config_context, decomposition
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import check_random_state
    from sklearn.utils.sparsefuncs import mean_variance_axis
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "`jaxrsvd.sklearn` needs scikit-learn 1.6 or later: install the `sklearn` extra."
    ) from error

__all__ = ["PCA", "TruncatedSVD"]

# Up to this many rows and columns, scikit-learn has finished long before JAX has compiled.
SMALL = 500
# The largest relative error that rounding in a covariance matrix may cause in a variance.
RTOL = 1e-3
# If the unexplained share of the variance is below this many eps, subtraction would cancel,
# so it is measured from the data.
CANCELLED = 1e5
# A search for a share of the variance begins at this rank, and doubles it.
FIRST_RANK = 32


class PCA(decomposition.PCA):
    """`sklearn.decomposition.PCA`, faster on large, wide data.

    `power_iteration_normalizer` has no effect on our solvers, which always orthonormalize.

    | `svd_solver` | Method |
    |---|---|
    | "randomized" | `jaxrsvd.pca` |
    | "arpack" | `jaxrsvd.pca` with `rtol=tol`, which at 0 means rounding |
    | "full", "covariance_eigh" | scikit-learn's own |
    | "auto", tall and narrow data | scikit-learn's "covariance_eigh", made accurate |
    | "auto", small data or a fifth of all components | scikit-learn's "full" |
    | "auto", sparse data or a share of the variance | As "arpack" |
    | "auto", otherwise | As "randomized" |

    A changed `iterated_power` or `n_oversamples` selects subspace iteration there.

    Examples:
        >>> from jaxrsvd.sklearn import PCA
        >>> print(PCA(1).fit([[3.0, 4.0], [0.0, 0.0], [-3.0, -4.0]]).components_)
        [[0.6 0.8]]
    """

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of the rows of `X`, and return the estimator."""
        self._validate_params()
        X, wanted = _validated(self, X), self.n_components
        is_sparse, (m, n) = scipy.sparse.issparse(X), X.shape
        if self.svd_solver in ("full", "covariance_eigh") or wanted in (0, "mle"):
            return self._fit_by_sklearn(X, self.svd_solver)
        if wanted is None:
            wanted = min(m, n) - (is_sparse or self.svd_solver == "arpack")
        if not 0 < wanted <= min(m, n):
            raise ValueError(
                f"n_components={wanted} must be between 1 and min(n_samples, n_features), "
                f"but n_samples={m} and n_features={n}."
            )
        is_share = not isinstance(wanted, numbers.Integral)
        is_automatic = self.svd_solver == "auto" and not is_sparse
        if is_automatic and n <= 1000 and m >= 10 * n:  # scikit-learn's own rule.
            return self._fit_by_covariance(X)

        rank = min(FIRST_RANK, m, n) if is_share else wanted
        while not (is_automatic and (max(m, n) <= SMALL or 5 * rank > min(m, n))):
            options = self._options(X.shape, rank, is_sparse or is_share)
            found = _run(jaxrsvd.pca, X, rank, self.random_state, options)
            shares = np.cumsum(found.explained_variance_ratio)
            if not is_share or shares[-1] > wanted or rank == min(m, n):
                count = (
                    np.searchsorted(shares, wanted, "right") + 1 if is_share else rank
                )
                return self._store_components(found, int(min(count, rank)), X)
            # No later component explains more than the last, which bounds the rank needed.
            least = rank + (wanted - shares[-1]) / max(
                found.explained_variance_ratio[-1], 1e-30
            )
            rank = min(2 * rank, m, n)
            while rank <= least and rank < min(m, n):
                rank = min(2 * rank, m, n)
        return self._fit_by_sklearn(X, "full")

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit, and return the coordinates of the rows of `X`."""
        return self.fit(X).transform(X)

    def transform(self, X: Any) -> Any:
        """Return the coordinates of the rows of `X`, whitened whatever their units."""
        check_is_fitted(self)
        axes = self.components_.T
        scores = _validated(self, X, reset=False) @ axes
        scores -= self.mean_ @ axes
        if self.whiten:
            scores /= self._deviations()
        return scores

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.svd_solver != "full"
        return tags

    def _options(
        self, shape: tuple[int, int], rank: int, exact: bool
    ) -> dict[str, Any]:
        """Return options that mimic `svd_solver`. If `exact`, "auto" runs to `tol`."""
        if self.svd_solver == "arpack" or (self.svd_solver == "auto" and exact):
            return {"rtol": self.tol}
        if self.iterated_power == "auto" and self.n_oversamples != 10:
            # No fewer than scikit-learn's 7 or 4.
            iterations = 7 if 10 * rank < min(shape) else 5
            return _finder(iterations, self.n_oversamples, "auto")
        return _finder(self.iterated_power, self.n_oversamples, "auto")

    def _fit_by_sklearn(self, X: Any, solver: str) -> Self:
        with config_context(assume_finite=True):
            theirs = decomposition.PCA(self.n_components, svd_solver=solver).fit(X)
        for name in filter(lambda name: name.endswith("_"), vars(theirs)):
            setattr(self, name, getattr(theirs, name))
        return self

    def _fit_by_covariance(self, X: np.ndarray) -> Self:
        """Fit by the covariance. If that is inaccurate, refit on centred float64 data."""
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            if self._fit_by_sklearn(X, "covariance_eigh")._squaring_was_harmless():
                return self
        mean = X.mean(axis=0, dtype=float)
        centred = X - mean
        if not self._fit_by_sklearn(
            centred, "covariance_eigh"
        )._squaring_was_harmless():
            self._fit_by_sklearn(centred, "full")
        self.mean_ += mean
        for name, value in vars(self).items():
            if name.endswith("_") and getattr(value, "dtype", object) == mean.dtype:
                setattr(self, name, value.astype(X.dtype))
        return self

    def _squaring_was_harmless(self) -> bool:
        """Tell whether the least variance survives the rounding of the uncentred XᵀX."""
        limits, least = np.finfo(self.mean_.dtype), self.explained_variance_[-1]
        if self.n_components_ < len(self.mean_):
            least = self.noise_variance_
        largest = self.explained_variance_[0] + np.sum(self.mean_.astype(float) ** 2)
        return bool(4 * limits.eps * largest + limits.tiny < RTOL * least)

    def _store_components(self, found: Any, count: int, X: Any) -> Self:
        self.components_, self.mean_ = found.components[:count], found.mean
        self.explained_variance_ = variances = found.explained_variance[:count]
        self.explained_variance_ratio_ = shares = found.explained_variance_ratio[:count]
        self.singular_values_ = found.singular_values[:count]
        self.n_components_, self.n_samples_ = count, X.shape[0]
        self.noise_variance_ = 0.0
        if dropped := min(X.shape) - count:
            share = 1 - shares.sum(dtype=float)
            if shares[0] and share > CANCELLED * np.finfo(X.dtype).eps:
                unexplained = share * variances[0] / shares[0]
            else:
                unexplained = _squares_outside(X, self.components_) / (X.shape[0] - 1)
            self.noise_variance_ = float(unexplained) / dropped
        return self

    def _deviations(self) -> np.ndarray:
        """Return each score's standard deviation, or its rounding error if that is more.

        scikit-learn's floor is an absolute eps, which fails to whiten data of tiny scale.
        """
        limits, variances = np.finfo(self.mean_.dtype), self.explained_variance_
        deviations = np.sqrt(variances, dtype=float)
        if not ((limits.tiny < variances) & (variances < np.inf)).all():
            deviations = self.singular_values_ / np.sqrt(self.n_samples_ - 1)
        weights = np.square(self.components_, dtype=float)
        moments = np.square(self.mean_, dtype=float) + deviations**2 @ weights
        deviations = np.maximum(deviations, limits.eps * np.sqrt(weights @ moments))
        return np.where(deviations > 0, deviations, limits.eps)


class TruncatedSVD(decomposition.TruncatedSVD):
    """`sklearn.decomposition.TruncatedSVD`, fitted by `jaxrsvd.svd` on large data.

    With `algorithm="arpack"` that runs to `rtol=tol`, which at 0 means rounding. A changed
    `n_iter` or `n_oversamples` selects subspace iteration.

    Examples:
        >>> from jaxrsvd.sklearn import TruncatedSVD
        >>> print(TruncatedSVD(1).fit_transform([[3.0, 4.0], [6.0, 8.0]])[:, 0])
        [ 5. 10.]
    """

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Find the components of the rows of `X`, and return their coordinates."""
        self._validate_params()
        data = _validated(self, X, ensure_min_features=2)
        if max(data.shape) <= SMALL or self.n_components > min(data.shape):
            return super().fit_transform(X)
        options = _finder(self.n_iter, self.n_oversamples, 5)
        options = {"rtol": self.tol} if self.algorithm == "arpack" else options
        _, S, Vh = _run(
            jaxrsvd.svd, data, self.n_components, self.random_state, options
        )
        largest = np.take_along_axis(Vh, np.abs(Vh).argmax(axis=1)[:, None], axis=1)
        self.components_, self.singular_values_ = Vh * np.sign(largest), S
        scores = data @ self.components_.T
        self.explained_variance_ = scores.var(axis=0, dtype=float).astype(S.dtype)
        self.explained_variance_ratio_ = self.explained_variance_ / _total_variance(
            data
        )
        return scores


def _validated(estimator: Any, X: Any, **options: Any) -> Any:
    """Check the data, and record their feature names."""
    dtype = [np.float64, np.float32]
    if not scipy.sparse.issparse(X):
        unmasked(X, "`X`")  # Refuse masked entries: scikit-learn ignores the mask.
    return validate_data(
        estimator, X, dtype=dtype, accept_sparse=("csr", "csc"), **options
    )


def _finder(iterations: Any, oversample: int, default: Any) -> dict[str, Any]:
    """Return no options at scikit-learn's defaults, and else subspace iteration."""
    if (iterations, oversample) == (default, 10):
        return {}
    return {"finder": jaxrsvd.SubspaceIteration(iterations, oversample=oversample)}


def _run(function: Callable, X: Any, rank: int, seed: Any, options: dict) -> Any:
    """Factor in the precision of `X`, whatever JAX's settings, and return NumPy arrays."""
    with jax.enable_x64(bool(X.dtype == np.float64)):
        key = jax.random.key(check_random_state(seed).randint(2**31 - 1))
        result = function(key, X, rank, full_output="rtol" in options, **options)
        if "rtol" in options:
            result, info = result
            if not info.converged:
                message = (
                    f"The singular values are only good to about {info.error:.1g}."
                )
                warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return jax.tree.map(np.array, result)


def _total_variance(X: Any) -> Any:
    if scipy.sparse.issparse(X):
        return mean_variance_axis(X, axis=0)[1].sum()
    squares = sum(float(np.vdot(block, block)) for block in _centred_blocks(X, X.dtype))
    return X.dtype.type(squares / len(X))


def _squares_outside(X: Any, components: np.ndarray) -> float:
    """Return the sum of squares of the centred data outside the components' span."""
    Q = np.linalg.qr(components.T.astype(float))[0]
    if scipy.sparse.issparse(X):  # The residual would be dense, so subtract variances.
        residual = _total_variance(X.astype(float)) - (X @ Q).var(axis=0).sum()
        return max(residual, 0) * X.shape[0]
    residuals = (block - block @ Q @ Q.T for block in _centred_blocks(X, Q.dtype))
    return sum(float(np.vdot(residual, residual)) for residual in residuals)


def _centred_blocks(X: np.ndarray, dtype: np.dtype) -> Iterator[np.ndarray]:
    mean = X.mean(axis=0, dtype=float).astype(dtype)
    rows = max(2**18 // X.shape[1], 1)  # A block stays in the cache.
    return (X[start : start + rows] - mean for start in range(0, len(X), rows))
