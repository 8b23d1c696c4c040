"""Truncate one weight with the least error in its entries, or in its layer's outputs.

For inputs with the second moment RᴴR, the error in the outputs of W is that in RW, as in
SVD-LLM (arXiv 2403.07378). With U and V the leading singular vectors of RW, the best
approximation is W V Vᴴ, which equals R⁻¹ U Uᴴ R W. `_exact` finds the shorter of U and V.
V also holds the leading eigenvectors of (RW)ᴴRW, the second moment of the outputs. So for
a layer with fewer outputs than inputs, that smaller moment is all that is needed.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd import Finder, LowRank, eigh, svd
from jaxrsvd._factorizations.basis import TIGHT
from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon, working_dtype
from jaxrsvd._jax.randomness import hashed_uniform
from jaxrsvd._linalg.eigh import ordered_eigh
from jaxrsvd._linalg.gram_svd import gram_svd
from jaxrsvd._linalg.products import (
    adjoint,
    column_dots,
    diagonal,
    identity,
    inner,
    matmul,
    wide_inner,
)
from jaxrsvd._linalg.scaling import (
    column_norms,
    magnitude,
    reciprocal,
    scale,
    squared,
    unscale,
)
from jaxrsvd._operators.entry import compiled
from jaxrsvd._operators.mesh import on_mesh
from jaxrsvd._target.choice import target
from jaxrsvd._weights.layout import Layout

# The ridge, relative to a moment's mean diagonal, so that unseen input directions count.
RIDGE = 1e-4
# Up to this shorter side, a full `eigh` takes less time than compiling an iteration.
EXACT_SIDE = 1024


class Truncation(NamedTuple):
    """Balanced factors of a weight. Cut to a lower rank, they stay optimal.

    Attributes:
        factors: The leaf that stands for the weight.
        squares: The squared singular values of RW: all of them, or the leading ones and
            then the sum of the rest. W and the moment are first normalized.
    """

    factors: LowRank
    squares: Array

    def losses(self) -> np.ndarray:
        """Return the squared relative errors at ranks 1, 2, ..., a row for each matrix."""
        squares = np.maximum(np.asarray(self.squares, float), 0)
        squares = np.pad(squares.reshape(-1, squares.shape[-1]), ((0, 0), (0, 1)))
        tails = np.cumsum(squares[:, ::-1], axis=1)[:, ::-1]
        total = np.maximum(tails[:, :1], np.finfo(float).tiny)
        return tails[:, 1 : self.factors.rank + 1] / total


@functools.partial(compiled, static=("layout", "rank", "finder", "converges"))
def truncate(
    key: Array,
    weight: Array,
    moment: Array | None,
    *,
    layout: Layout,
    rank: int,
    finder: Finder | None,
    converges: bool = False,
) -> Truncation:
    """Factor each matrix of a weight, in at least float32.

    With no finder, `converges` makes the randomized path iterate to the tolerance `TIGHT`.
    """
    options = {"rtol": TIGHT} if converges and finder is None else {"finder": finder}

    def factor_matrix(key: Array, W: Array, moment: Array | None) -> Truncation:
        W, size = _normalized(W)
        side = min(W.shape)
        if finder is None and (
            is_small(moment, side) or target().exact_from * rank >= side
        ):
            left, right, squares = _exact(W, moment, rank)
        else:
            left, right, squares = _randomized(key, W, moment, rank, options)
        return Truncation(LowRank(*balance(key, left, right, size)), squares)

    factors, squares = _each_matrix(factor_matrix, key, layout.matrices(weight), moment)
    return Truncation(layout.weight(factors.left, factors.right), squares)


@functools.partial(compiled, static=("layout",))
def relative_errors(
    weight: Array, moment: Array | None, found: Truncation, rank: int, *, layout: Layout
) -> Array:
    """Return the largest relative error at `rank`, after rounding to the weight's type."""

    def error(rank: Array, W: Array, moment: Array | None, found: Truncation) -> Array:
        exact = found.factors
        rounded = exact.astype(W.dtype).astype(exact.dtype)
        W, size = _normalized(W)
        scales = jnp.where(jnp.arange(exact.rank) < rank, reciprocal(jnp.sqrt(size)), 0)

        def product(F: LowRank) -> Array:
            return matmul(scale(F.left, scales), scale(F.right.T, scales).T)

        if moment is not None and is_of_outputs(moment, W.shape):
            # The inputs are unknown, so rounding counts as if they were isotropic.
            is_cut = jnp.arange(len(found.squares)) >= rank
            cut = jnp.where(is_cut, jnp.maximum(found.squares, 0), 0)
            loss = cut.sum() + squared(product(rounded) - product(exact)).sum()
        else:
            E = W - product(rounded)
            weighted = E if moment is None else _ridged(moment, E.dtype, E)
            loss = jnp.maximum(column_dots(E, weighted).sum(), 0)
        return jnp.sqrt(loss * reciprocal(found.squares.sum()))

    found = found._replace(factors=LowRank(*layout.factors(found.factors)))
    return _each_matrix(error, rank, layout.matrices(weight), moment, found).max()


def is_small(moment: Array | None, side: int) -> bool:
    """Tell whether a calibrated matrix with this shorter side is decomposed whole."""
    return moment is not None and side <= EXACT_SIDE


def is_of_outputs(moment: Array, shape: tuple[int, ...]) -> bool:
    """Tell whether a moment is that of the outputs of matrices of this shape."""
    return moment.shape[-1] < shape[-2]


def balance(
    key: Array, left: Array, right: Array, size: Any = 1
) -> tuple[Array, Array]:
    """Give column j of `left` and row j of `right` equal norms, to balance the gradients.

    A zero column and row would be a saddle point of training. So in a negligible pair the
    column is made as long as the longest, and only the row stays negligible. The product
    is multiplied by `size`.
    """
    columns, rows = column_norms(left), column_norms(right.T)
    S, (m, rank) = columns * rows, left.shape
    random = hashed_uniform(jax.random.key_data(key), (m, rank)) * (3 / m) ** 0.5
    U = jnp.where(columns[None] == 0, random.astype(left.dtype), unscale(left, columns))
    largest = jnp.where(S.max() == 0, 1, S.max())
    is_significant = NOISE_LEVEL * epsilon(S.dtype) * largest < S
    lengths, root = jnp.sqrt(jnp.where(is_significant, S, largest)), jnp.sqrt(size)
    return scale(U, lengths * root), scale(right.T, columns / lengths * root).T


def _exact(W: Array, moment: Array | None, rank: int) -> tuple[Array, Array, Array]:
    """Return the best factors, and all the squared singular values of RW."""
    is_wide = W.shape[0] < W.shape[1]
    if moment is None:
        S, X = gram_svd(adjoint(W) if is_wide else W, min(rank + 1, *W.shape))
        X = X[:, :rank]
        return (
            (X, wide_inner(X, W), S**2) if is_wide else (matmul(W, X), adjoint(X), S**2)
        )
    # Values that a Gram matrix loses to rounding lie below the ridge, so `eigh` suffices.
    if is_wide:
        R = _cholesky(moment, W.dtype)
        B = matmul(R, W)
        squares, U = ordered_eigh(matmul(B, adjoint(B)), "largest")
        left = lax.linalg.triangular_solve(R, U[:, :rank], left_side=True)
        return left, wide_inner(U[:, :rank], B), squares
    squares, V = ordered_eigh(_output_moment(W, moment), "largest")
    return matmul(W, V[:, :rank]), adjoint(V[:, :rank]), squares


def _randomized(
    key: Array, W: Array, moment: Array | None, rank: int, options: dict
) -> tuple[Array, Array, Array]:
    """Return the factors, and the leading σ² of RW followed by the sum of the rest."""
    if moment is not None and is_of_outputs(moment, W.shape):
        C = _output_moment(W, moment)
        squares, V = eigh(key, C, rank, **options)
        rest = diagonal(C).real.sum() - squares.sum()
        return matmul(W, V), adjoint(V), jnp.append(squares, rest)
    B = W if moment is None else matmul(_cholesky(moment, W.dtype), W)
    _, S, Vh = svd(key, B, rank, **options)
    rest = squared(B - matmul(B, adjoint(Vh), Vh)).sum()
    return matmul(W, adjoint(Vh)), Vh, jnp.append(S**2, rest)


def _output_moment(W: Array, moment: Array) -> Array:
    """Return (RW)ᴴRW with its ridge, from the moment of the inputs or of the outputs."""
    if not is_of_outputs(moment, W.shape):
        return wide_inner(W, _ridged(moment, W.dtype, W))
    C = (moment if W.dtype.kind == "c" else moment.real).astype(W.dtype)
    G, trace = inner(W, W), diagonal(C).real.sum()
    # Inputs of variance 1 would give G. Scale C to its trace, and use G if C is zero.
    C = scale(unscale(C, trace), diagonal(G).real.sum())
    ridge = RIDGE + _rounding_ridge(len(W), moment.dtype, W.dtype)  # As for the inputs.
    return jnp.where(trace == 0, G, C) + ridge * G


def _ridged(moment: Array, dtype: Any, times: Array | None = None) -> Array:
    """Return M = moment / its mean diagonal + ridge, or M @ `times` if that is given."""
    rounding = _rounding_ridge(len(moment), moment.dtype, dtype)
    M = (moment if dtype.kind == "c" else moment.real).astype(dtype)
    variances = diagonal(M).real
    mean = (variances / len(M)).sum()
    ridge = (RIDGE + rounding * unscale(variances, mean)).astype(dtype)[:, None]
    if times is None:
        return unscale(M, mean) + ridge * identity(len(M), dtype)
    return unscale(matmul(M, times), mean) + ridge * times


def _rounding_ridge(inputs: int, *dtypes: Any) -> float:
    """Return the ridge that covers rounding in a moment, relative to its diagonal."""
    return (NOISE_LEVEL + inputs) * max(map(epsilon, dtypes))


def _cholesky(moment: Array, dtype: Any) -> Array:
    """Return the upper Cholesky factor R of the ridged moment RᴴR."""
    L = lax.linalg.cholesky(_ridged(moment, dtype), symmetrize_input=False)
    return target().transpose(L).conj()


def _normalized(W: Array) -> tuple[Array, Array]:
    W = W.astype(working_dtype(W.dtype))
    size = magnitude(W)
    size = jnp.where(size == 0, 1, size)
    return unscale(W, size), size


def _each_matrix(function: Callable, shared: Any, W: Array, *stacks: Any) -> Any:
    """Map over the leading axes one matrix at a time, on any mesh."""

    def run(arguments: dict) -> Any:
        mapped = functools.partial(function, arguments["shared"])
        for _ in W.shape[:-2]:
            mapped = functools.partial(_in_turn, mapped)
        return mapped(*arguments["stacks"])

    return on_mesh(run, {"shared": shared, "stacks": (W, *stacks)}, W)


def _in_turn(function: Callable, *stacks: Any) -> Any:
    return lax.map(lambda slices: function(*slices), stacks)
