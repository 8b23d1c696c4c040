"""Pictures of a factorization, drawn with Matplotlib (the `plot` extra)."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrsvd import (
    PCA,
    SVD,
    AdaptiveSVD,
    Eigh,
    ErrorBound,
    ScaledPCA,
    as_operator,
    estimate_error,
)
from jaxrsvd._checks import check_key
from jaxrsvd._operators.convert import MatrixLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["error_by_rank", "explained_variance", "spectrum"]

# The most ranks in `error_by_rank`: enough for a trend. Each costs one error estimate.
_POINTS = 16


def spectrum(
    result: SVD | AdaptiveSVD | Eigh | ArrayLike,
    *,
    error: ArrayLike | ErrorBound | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot singular values or eigenvalues against their index, which starts at 1.

    The scale is logarithmic, unless a value is negative or none is positive.

    Args:
        result: An SVD, an eigendecomposition, or a vector of real values.
        error: The norm of the residual, as from `estimate_error` or `bound_error`. It is
            drawn as a level: the matrix may have values below it that the result lacks.
            An `AdaptiveSVD` brings its own.
        label: The name of the curve in the legend.
        ax: Where to draw. By default, in a new figure.

    Returns:
        The axes.

    Examples:
        >>> A = jnp.diag(0.5 ** jnp.arange(16.0))
        >>> result = jaxrsvd.svd(key, A, 3)
        >>> ax = jaxrsvd.plot.spectrum(result, error=jaxrsvd.estimate_error(key, A, result))
        >>> print(ax.lines[0].get_ydata())
        [1.   0.5  0.25]
    """
    if isinstance(result, AdaptiveSVD):
        error = result.error if error is None else error
    values, name = _values(result)
    level = error.bound if isinstance(error, ErrorBound) else error
    if np.ndim(level) != 0:  # type: ignore[arg-type]
        raise ValueError(f"`error` must be one number, but got {error!r:.60}.")

    ax = _axes(ax, "Index", name)
    (line,) = ax.plot(np.arange(len(values)) + 1, values, ".-", label=label)
    signed = bool((values < 0).any())
    if level is not None:
        height = float(np.asarray(level))
        ax.axhline(height, color=line.get_color(), ls="--", label=_name(label, "error"))
        if signed:
            ax.axhline(-height, color=line.get_color(), ls="--")
    return _finish(ax)


def explained_variance(
    result: PCA | ScaledPCA, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot the share of the total variance that the first k components explain.

    Args:
        result: As from `pca`.
        label: The name of the curve in the legend.
        ax: Where to draw. By default, in a new figure.

    Returns:
        The axes.

    Examples:
        >>> X = jnp.array([[2.0, 0.0], [-2.0, 0.0], [0.0, 1.0], [0.0, -1.0]])
        >>> ax = jaxrsvd.plot.explained_variance(jaxrsvd.pca(key, X, 2))
        >>> print(ax.lines[0].get_ydata())
        [0.8 1. ]
    """
    if not isinstance(result, PCA | ScaledPCA):
        raise TypeError(f"`result` must come from `pca`, but got {_kind(result)}.")
    shares = np.cumsum(_vector(result.explained_variance_ratio))
    ax = _axes(ax, "Components", "Share of the variance explained")
    ax.plot(np.arange(len(shares)) + 1, shares, ".-", label=label)
    ax.set_ylim(0, 1.02)
    return _finish(ax, logarithmic=False)


def error_by_rank(
    key: Array,
    A: MatrixLike,
    result: SVD | AdaptiveSVD | Eigh,
    *,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the spectral error of `result` when it is cut to each lower rank.

    Dots show `estimate_error` at up to 16 ranks, and a curve shows the largest value
    that the cut drops. For a result of `svd`, `adaptive_svd`, `eigh` or `nystrom`, no
    matrix of that rank has a smaller error, so a dot on the curve is an optimal cut.

    Args:
        key: A PRNG key. The one that made the result will do.
        A: The matrix that was factored: anything that `as_operator` takes.
        result: An SVD or an eigendecomposition of it.
        label: The name of the curves in the legend.
        ax: Where to draw. By default, in a new figure.

    Returns:
        The axes.

    Examples:
        >>> A = jnp.diag(0.5 ** jnp.arange(16.0))
        >>> ax = jaxrsvd.plot.error_by_rank(key, A, jaxrsvd.svd(key, A, 3))
        >>> print(ax.lines[0].get_ydata())
        [1.    0.5   0.25  0.125]
    """
    key = check_key(key, "error_by_rank(key, A, result)")
    if not isinstance(result, SVD | AdaptiveSVD | Eigh):
        raise TypeError(
            f"`result` must be an SVD or an eigendecomposition, but got {_kind(result)}."
        )
    A, (values, _) = as_operator(A), _values(result)
    if A.batch_shape:
        raise ValueError(f"`A` is a batch of shape {A.batch_shape}. Plot one member.")
    ranks = np.unique(np.linspace(0, len(values), _POINTS).round().astype(int))
    errors = [float(estimate_error(key, A, _cut(result, rank))) for rank in ranks]
    dropped = np.maximum.accumulate(np.abs(values)[::-1])[::-1]

    ax = _axes(ax, "Rank", "Spectral norm")
    (line,) = ax.plot(ranks, errors, "o", markersize=5, label=_name(label, "error"))
    curve_label = _name(label, "largest value dropped")
    ax.plot(dropped, color=line.get_color(), linewidth=1, label=curve_label)
    return _finish(ax)


def _cut(result: SVD | AdaptiveSVD | Eigh, rank: int) -> Any:
    """Zero the values from `rank` on. Slicing would compile once for each rank."""
    field = "eigenvalues" if isinstance(result, Eigh) else "S"
    values: Any = np.array(getattr(result, field))
    values[rank:] = 0
    return result._replace(**{field: values})


def _values(result: Any) -> tuple[np.ndarray, str]:
    """Return the values of a result, without padding, and what they are called."""
    if isinstance(result, AdaptiveSVD):
        return _vector(result.S)[: len(result.trim().S)], "Singular value"
    if isinstance(result, SVD):
        return _vector(result.S), "Singular value"
    if isinstance(result, Eigh):
        return _vector(result.eigenvalues), "Eigenvalue"
    if hasattr(result, "_fields") or not hasattr(result, "__len__"):
        raise TypeError(
            "`result` must be an SVD, an eigendecomposition or a vector of values, but "
            f"got {_kind(result)}."
        )
    return _vector(result), "Value"


def _vector(values: Any) -> np.ndarray:
    if isinstance(values, jax.core.Tracer):
        raise TypeError("`result` is traced. Plot outside `jit`, `vmap` and `grad`.")
    values = np.asarray(values)
    if not np.can_cast(values.dtype, np.float64):
        raise TypeError(f"`result` must have real values, but got {values.dtype}.")
    if values.ndim != 1:
        raise ValueError(
            f"`result` must have one vector of values, but got shape {values.shape}. "
            "Factor a matrix first, and plot a batch one member at a time."
        )
    return values


def _kind(value: Any) -> str:
    return type(value).__name__


def _name(label: str | None, curve: str) -> str:
    return curve.capitalize() if label is None else f"{label}: {curve}"


def _axes(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    try:
        from matplotlib import ticker
    except ImportError as error:
        raise ImportError(
            "`jaxrsvd.plot` needs Matplotlib. Run `pip install matplotlib`, or install "
            "jaxrsvd with its `plot` extra."
        ) from error
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.xaxis.set_major_locator(
        ticker.MaxNLocator("auto", steps=[1, 2, 5], integer=True)
    )
    return ax


def _finish(ax: "Axes", logarithmic: bool = True) -> "Axes":
    """Choose a scale that hides no curve, earlier ones included, and add the legend."""
    heights = np.concatenate([line.get_ydata() for line in ax.lines])
    if logarithmic and (heights > 0).any() and not (heights < 0).any():
        ax.set_yscale("log", nonpositive="mask")
    else:
        ax.set_yscale("linear")
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax
