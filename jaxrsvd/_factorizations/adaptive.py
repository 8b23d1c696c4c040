"""Factorizations to a tolerance, which find their own rank."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Inexact, Int

from jaxrsvd._checks import check_choice, check_integer, check_strategy
from jaxrsvd._factorizations.arguments import ADAPTIVE, a_key, a_matrix
from jaxrsvd._factorizations.driver import driver
from jaxrsvd._factorizations.svd import SVD, normalized_svd, svd_in
from jaxrsvd._factorizations.tolerance import Search
from jaxrsvd._finders.adaptive import Growth
from jaxrsvd._finders.probing import probe_range
from jaxrsvd._finders.rayleigh_ritz import rayleigh_ritz
from jaxrsvd._jax.dtypes import real_dtype
from jaxrsvd._jax.rules import with_derivative_of
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._linalg.prefix import first
from jaxrsvd._linalg.scaling import nan_unless
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.convert import MatrixLike
from jaxrsvd._operators.low_rank import LowRank
from jaxrsvd._sketches.base import Sketch
from jaxrsvd._sketches.independent import Gaussian


@serializable
class AdaptiveSVD(NamedTuple):
    """An `SVD` padded with zeros from its rank to `max_rank`.

    Attributes:
        U: Of shape (..., m, max_rank).
        S: Of shape (..., max_rank).
        Vh: Of shape (..., max_rank, n).
        rank: The number of singular values found, which may be 0.
        error: An upper bound on the norm of A - U S Vh, absolute, converged or not.
        converged: Whether `error` meets the tolerance.
    """

    U: Inexact[Array, "... m k"]
    S: Float[Array, "... k"]
    Vh: Inexact[Array, "... k n"]
    rank: Int[Array, "..."]
    error: Float[Array, "..."]
    converged: Bool[Array, "..."]

    def as_operator(self) -> LowRank:
        """Return U diag(S) Vh without forming it."""
        return SVD(self.U, self.S, self.Vh).as_operator()

    def trim(self) -> SVD:
        """Drop the padding, outside `jit`. A batch keeps its largest rank."""
        rank = concrete_rank(self.rank, self.error)
        return SVD(*map(leading, self[:3], 3 * [rank], (-1, -1, -2)))


@serializable
class AdaptiveRange(NamedTuple):
    """A basis padded with zeros from its rank to `max_rank`.

    Attributes:
        Q: Of shape (..., m, max_rank).
        rank: The number of orthonormal columns, which may be 0.
        error: An upper bound on the norm of A - QQᴴA, absolute, converged or not.
        converged: Whether `error` meets the tolerance.
    """

    Q: Inexact[Array, "... m k"]
    rank: Int[Array, "..."]
    error: Float[Array, "..."]
    converged: Bool[Array, "..."]

    def trim(self) -> Array:
        """Return Q without the padding, outside `jit`. A batch keeps its largest rank."""
        return leading(self.Q, concrete_rank(self.rank, self.error), -1)


@driver(key=a_key, A=a_matrix, **ADAPTIVE)
def adaptive_svd(
    key: Array,
    A: MatrixLike,
    *,
    max_rank: int,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    norm: str = "spectral",
    iterations: int = 1,
    block_size: int = 32,
    sketch: Sketch = Gaussian(),
) -> AdaptiveSVD:
    """Compute an SVD of nearly the least rank whose error meets a tolerance.

    The basis grows a block at a time (Algorithm 4.2 of Halko et al.), so the work follows
    the rank found and only the memory follows `max_rank`. The error is bounded with
    Gaussian vectors of its own, whatever the sketch, and the bound fails with a probability
    below 1e-8. Check `converged`: `max_rank`, or rounding at about 20 eps of the norm, may
    put a tolerance out of reach.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., m, n).
        max_rank: The size that results are padded to, from 1 to min(m, n).
        rtol: The error allowed, relative to the norm of `A`. It may be traced.
        atol: The error allowed, absolute. Given both, the larger applies.
        norm: "spectral" or "frobenius", for the error and for `A` alike.
        iterations: Power iterations on each block. Without any, a slowly decaying spectrum
            needs a far larger basis.
        block_size: Columns added at a time.
        sketch: The distribution of the samples.

    Returns:
        `U`, `S` and `Vh`, padded with zeros, and `rank`, `error` and `converged`.

    Examples:
        >>> A = jnp.diag(0.5 ** jnp.arange(100.0))
        >>> result = jaxrsvd.adaptive_svd(key, A, max_rank=50, rtol=0.1)
        >>> print(result.rank, result.converged, result.trim().S)
        4 True [1.    0.5   0.25  0.125]
    """
    constant, (rtol, atol) = lax.stop_gradient(A), tolerances(A, rtol, atol)
    check_choice(norm, "norm", ("spectral", "frobenius"))
    check_strategy(sketch, Sketch, "Gaussian()")
    block_size = check_integer(block_size, "block_size", 1)
    iterations = check_integer(iterations, "iterations", 0)
    growth = Growth.plan(A, max_rank, block_size, iterations, sketch)

    search = Search(key, constant, growth, max_rank, rtol, atol, norm == "frobenius")
    (factors, rank, error, converged, _), blocks = search.run()

    def replay(key: Array, A: Operator, blocks: Array, rank: Array) -> tuple:
        Q = growth.replay(key, A, blocks)
        return svd_in(rayleigh_ritz(A, Q, A.rmatmat(Q), rank, rank=max_rank))

    factors = tuple(factor[..., :max_rank] for factor in factors)
    factors = with_derivative_of(replay, factors, key, A, blocks, rank)
    kept = first(rank, max_rank)
    U, S, V = (jnp.where(jnp.broadcast_to(kept, f.shape), f, 0) for f in factors)
    finite = jnp.isfinite(error)
    U, S, Vh, error = (nan_unless(finite, x) for x in (*normalized_svd(U, S, V), error))
    return AdaptiveSVD(U, S, Vh, jnp.where(finite, rank, 0), error, converged & finite)


@driver(key=a_key, A=a_matrix, **ADAPTIVE)
def find_range_adaptive(
    key: Array,
    A: MatrixLike,
    *,
    max_rank: int,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    norm: str = "spectral",
    iterations: int = 1,
    block_size: int = 32,
    sketch: Sketch = Gaussian(),
    probes: int | None = None,
) -> AdaptiveRange:
    """Find a basis Q of nearly the least rank for which A - QQᴴA meets a tolerance.

    Trimming a basis takes its SVD, so this is the `U` of `adaptive_svd`, at the same cost.

    With `probes` it is Algorithm 4.2 of Halko et al. as printed, for an operator with no
    adjoint. That multiplies `A` by rank + `probes` Gaussian vectors, one at a time. Its
    bound fails with a probability of at most min(m, n) / 10^`probes`, and is loose: the
    basis is near the least only if the singular values decay quickly.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., m, n).
        max_rank: The size that `Q` is padded to, from 1 to min(m, n).
        rtol: The error allowed, relative to the norm of `A`. It may be traced.
        atol: The error allowed, absolute. Given both, the larger applies.
        norm: "spectral" or "frobenius", for the error and for `A` alike.
        iterations: Power iterations on each block.
        block_size: Columns added at a time.
        sketch: The distribution of the samples.
        probes: If given, stop once this many samples in a row lie nearly within the basis.
            Then `iterations` and `block_size` play no part. Prefer `atol`: `rtol` refers to
            the largest ‖Aω‖ / ‖ω‖ that is met, which may be far below the norm.

    Returns:
        `Q`, padded with zeros, and `rank`, `error` and `converged`.

    Examples:
        >>> A = jnp.diag(0.5 ** jnp.arange(100.0))
        >>> jaxrsvd.find_range_adaptive(key, A, max_rank=50, atol=0.1).trim().shape
        (100, 4)
    """
    if probes is not None:
        if (norm, sketch) != ("spectral", Gaussian()):
            raise ValueError(
                "`probes` bounds the spectral norm with Gaussian vectors: drop either it, "
                "or `norm` and `sketch`."
            )
        probes, goals = check_integer(probes, "probes", 1), tolerances(A, rtol, atol)
        Q, rank, error, allowed = probe_range(key, A, max_rank, probes, *goals)
        finite = jnp.isfinite(error)
        Q, error = nan_unless(finite, Q), nan_unless(finite, error)
        return AdaptiveRange(Q, jnp.where(finite, rank, 0), error, error <= allowed)
    U, _, _, *outcome = adaptive_svd(
        key,
        A,
        max_rank=max_rank,
        rtol=rtol,
        atol=atol,
        norm=norm,
        iterations=iterations,
        block_size=block_size,
        sketch=sketch,
    )
    return AdaptiveRange(U, *outcome)


def tolerances(A: Operator, rtol: Any, atol: Any) -> list[Array]:
    """Return `rtol` and `atol` as constants, with 0 for one that is not given."""
    if rtol is None and atol is None:
        raise ValueError("Give `rtol` or `atol`, the error that is allowed.")
    values = (0 if tol is None else tol for tol in (rtol, atol))
    return [lax.stop_gradient(jnp.asarray(tol, real_dtype(A.dtype))) for tol in values]


@functools.partial(jax.jit, static_argnums=(1, 2))
def leading(X: Array, count: int, axis: int) -> Array:
    return lax.slice_in_dim(X, 0, count, axis=axis)


def concrete_rank(rank: Array, error: Array) -> int:
    """Return the largest rank in a batch. A NaN member keeps one column, to show NaN."""
    if isinstance(rank, jax.core.Tracer):
        raise TypeError(
            "`trim` makes shapes from the rank, so call it outside `jit` and `vmap`. The "
            "padding is zero, so the untrimmed factors give the same products."
        )
    return int(
        jax.device_get(
            jnp.maximum(rank.max(), jnp.isnan(error).any().astype(rank.dtype))
        )
    )
