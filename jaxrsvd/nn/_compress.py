"""Replace the weight matrices of a pytree by thin factors, and back."""

import dataclasses
import math
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrsvd import Finder, LowRank
from jaxrsvd._checks import check_key, check_strategy, check_tolerance
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._jax.modules import is_floating
from jaxrsvd._weights.choice import (
    Calibration,
    Rank,
    Weight,
    Where,
    check_concrete,
    choose,
    is_operator,
    list_weights,
    nothing_chosen,
    replace,
    stored_dtype,
)
from jaxrsvd._weights.layout import Axes, Layout
from jaxrsvd.nn._flax import patch_nnx_for
from jaxrsvd.nn._moments import check_fingerprint, fingerprint
from jaxrsvd.nn._report import CompressionReport, Status, WeightReport
from jaxrsvd.nn._truncate import Truncation, is_small, relative_errors, truncate


def compress(
    key: Array,
    params: Any,
    *,
    rank: Rank | None = None,
    rtol: float | None = None,
    fraction: float | None = None,
    where: Where | None = None,
    calibration: Calibration | None = None,
    axes: Axes = None,
    finder: Finder | None = None,
) -> tuple[Any, CompressionReport]:
    """Replace weights by `LowRank` leaves: at a rank, to a tolerance or to a size.

    Run the result with `factored`. The factors have the weight's own type, and column j of
    `left` has the norm of row j of `right`. A weight is left alone, and the report says
    why, if it would not shrink, misses the tolerance or is not finite. Operators, integer
    arrays and all other leaves pass through, so `decompress` before compressing again.

    The structure of the result depends on values, so call this outside `jit`.

    Args:
        key: A PRNG key.
        params: Any pytree.
        rank: The rank of every matrix, or a function of path and shape that gives a rank,
            or None to leave that weight alone. With `rtol` or `fraction`, the largest rank.
        rtol: The relative error allowed in each matrix. Each weight gets the least rank
            that meets it.
        fraction: The share of the chosen weights' numbers to keep. Each weight keeps about
            that share of its own.
        where: Chooses weights from a path such as "layers/0/kernel" and a shape. It is
            asked about each floating array of two or more axes. By default the kernels
            are chosen, and no table, bias or norm scale. Kernels are the weights that
            `calibration` saw multiplied, or else are inferred from layer types, names and
            shapes. An array whose role cannot be inferred is an error.
        calibration: The result of `calibrate`. It gives the axes, and errors are then those
            of each layer's outputs. Without it they are in the weight's Frobenius norm.
        axes: The input axes, as in `(0,)`, with the others as outputs; or both, as in
            `((1,), (2, 3))`, with the others as a stack of layers; or a function of path
            and shape that gives either. None means the kernel's own or, for another array
            that `where` picks, the last two.
        finder: The method of Stage A, as in `svd`. By default the decomposition is exact
            if the rank is at least a fifth of the shorter side or, with a calibration, if
            that side is at most 1024. A finder cannot be combined with `rtol`.

    Returns:
        The new tree, and a report that prints as a table.

    Examples:
        >>> params = {"W": jnp.diag(0.5 ** jnp.arange(16.0)), "head": jnp.ones((16, 2))}
        >>> params, report = jaxrsvd.nn.compress(key, params, rank=2)
        >>> report
        path   shape  rank  before  after  error  status
        W      16×16     2     256     64   0.25  compressed
        head    16×2     -      32     32      -  would not shrink
        total                  288     96
        >>> (jnp.ones((5, 3, 16)) @ params["W"]).shape
        (5, 3, 16)
    """
    key = check_key(key, "compress(key, params, rank=rank)")
    weights = [W for W in list_weights(params) if not is_operator(W.value)]
    check_concrete("compress", weights, key, rtol, fraction)
    rtol, fraction = _check_goal(rank, rtol, fraction, finder)
    weights = choose(weights, rank, where, axes, calibration)
    # `calibrate` has warned of an empty result itself.
    if calibration != {} and not any(weight.chosen for weight in weights):
        warnings.warn(f"No weight was chosen. {nothing_chosen(weights)}", stacklevel=2)
    budget = (fraction or 1) * sum(W.value.size for W in weights if W.chosen)

    reports, pending = {}, []
    for weight in weights:
        if reason := _reason_to_skip(weight, is_fixed=not (rtol or fraction)):
            reports[weight.place] = _report(weight, reason)
            budget -= weight.value.size * weight.chosen
        else:
            pending.append(weight)
    if fraction and budget < sum(map(_size_per_rank, pending)):
        raise ValueError(
            f"`fraction` is {fraction}, but the chosen weights need more than that even at "
            "rank 1. Raise it, or leave out small weights with `where`."
        )

    new = {}
    ranks = _equal_shares(budget, pending) if fraction else map(_highest_rank, pending)
    for weight, kept in zip(pending, ranks, strict=True):
        if kept > _largest_useful_rank(weight):
            reports[weight.place] = _report(weight, "kept whole")
            continue
        value, moment, layout = weight.value, weight.moment, weight.layout
        # Factor a small calibrated weight at full rank: one program then serves all ranks.
        side = min(layout.matrix_shape[-2:])
        width = side if finder is None and is_small(moment, side) else kept
        factors = truncate(key, value, moment, layout=layout, rank=width, finder=finder)
        kept = min(_least_rank(rtol, weight, factors), kept) if rtol else kept
        error = _error(weight, factors, kept)
        reports[weight.place] = _report(weight, _verdict(error, rtol), kept, error)
        if reports[weight.place].status == "compressed":
            new[weight.place] = _cut_factors(weight, factors, kept)

    compressed = patch_nnx_for(replace(params, new))
    entries = tuple(reports[weight.place] for weight in weights)
    return compressed, CompressionReport(entries, _size(params), _size(compressed))


def decompress(params: Any) -> Any:
    """Multiply out each `LowRank` leaf, in the type of its factors.

    It works under `jit` and `grad`. To run a model, `factored` is much faster.

    Args:
        params: Any pytree.

    Returns:
        The same tree with arrays of the original shapes in place of `LowRank` leaves.

    Examples:
        >>> W = jaxrsvd.LowRank(jnp.ones((1, 2)), jnp.ones((2, 3)))
        >>> print(jaxrsvd.nn.decompress({"W": W})["W"])
        [[2. 2. 2.]]
    """

    def expand(leaf: Any) -> Any:
        if not isinstance(leaf, LowRank):
            return leaf
        return Layout.of(leaf).array(leaf.to_dense().astype(stored_dtype(leaf)))

    return jax.tree.map(expand, patch_nnx_for(params), is_leaf=is_operator)


def _check_goal(
    rank: Any, rtol: Any, fraction: Any, finder: Finder | None
) -> tuple[float | None, float | None]:
    """Return `rtol` and `fraction` as Python numbers, if the arguments go together."""
    if rank is None and rtol is None and fraction is None:
        raise ValueError(
            "Give `rank`; or `rtol`, the relative error that is allowed; or `fraction`, "
            "the share of numbers to keep."
        )
    if finder is not None:
        check_strategy(finder, Finder, "SubspaceIteration()")
    if rtol is not None and finder is not None:
        raise ValueError("`finder` works at a fixed rank: drop either it or `rtol`.")
    if rtol is not None and fraction is not None:
        raise ValueError("`rtol` and `fraction` both set the ranks: drop one of them.")
    for name, value, whole in (
        ("rtol", rtol, "each matrix's norm"),
        ("fraction", fraction, "the chosen weights' numbers"),
    ):
        if value is not None:
            check_tolerance(value, name)
            if not (0 < value < 1 or (name, value) == ("fraction", 1)):
                raise ValueError(
                    f"`{name}` is a share of {whole}, so it must be between 0 and 1, but "
                    f"got {value}."
                )
    return rtol and float(rtol), fraction and float(fraction)


def _size_per_rank(weight: Weight) -> int:
    """Return how many parameters each unit of rank adds to the factors."""
    *stack, m, n = weight.layout.matrix_shape
    return math.prod(stack) * (m + n)


def _largest_useful_rank(weight: Weight) -> int:
    """Return the largest rank at which the factors are smaller than the weight."""
    return (weight.value.size - 1) // _size_per_rank(weight)


def _reason_to_skip(weight: Weight, is_fixed: bool) -> Status | None:
    if not weight.chosen:
        return "not chosen"
    if (weight.rank if is_fixed and weight.rank else 1) > _largest_useful_rank(weight):
        return "would not shrink"
    # The fingerprint combines all rows, so it shows any NaN or infinity. It compiles
    # faster than `isfinite(W)`.
    current = np.asarray(fingerprint(weight.value, layout=weight.layout))
    check_fingerprint(weight, current)
    return None if np.isfinite(current).all() else "not finite"


def _highest_rank(weight: Weight) -> int:
    useful = _largest_useful_rank(weight)
    return min(weight.rank or useful, useful)


def _error(weight: Weight, found: Truncation, rank: int) -> float:
    value, moment, layout = weight.value, weight.moment, weight.layout
    if moment is not None and stored_dtype(value) == found.factors.dtype:
        # The factors are not rounded, so the singular values give the error cheaply.
        return math.sqrt(found.losses()[:, rank - 1].max())
    return float(relative_errors(value, moment, found, rank, layout=layout))


def _least_rank(rtol: float, weight: Weight, found: Truncation) -> int:
    # Rounding the factors adds an error nearly orthogonal to that of truncation.
    # So leave room for it in the squared error, but never aim below rtol / 2.
    aim = max(rtol**2 - (epsilon(stored_dtype(weight.value)) / 2) ** 2, rtol**2 / 4)
    return 1 + int((found.losses().max(axis=0)[:-1] > aim).sum())


def _equal_shares(budget: float, weights: list[Weight]) -> list[int]:
    """Raise ranks one by one, each time for the weight that then keeps the least share.

    A rank past the largest useful one means that the weight is kept whole.
    """
    ranks, steps = [1] * len(weights), []
    for i, weight in enumerate(weights):
        cost, size = _size_per_rank(weight), weight.value.size
        budget -= cost
        dense_rank = _largest_useful_rank(weight) + 1
        for rank in range(2, min(weight.rank or dense_rank, dense_rank) + 1):
            after = min(rank * cost, size)
            steps.append((after / size, i, rank, after - (rank - 1) * cost))
    for _, i, rank, extra in sorted(steps):
        if extra <= budget and ranks[i] == rank - 1:
            budget, ranks[i] = budget - extra, rank
    return ranks


def _cut_factors(weight: Weight, found: Truncation, rank: int) -> LowRank:
    def cut(X: Array, index: Any) -> Array:
        # Slice on the host if possible, since XLA would compile a slice for each rank.
        part = (np.asarray(X) if X.is_fully_addressable else X)[index]
        sharding = X.sharding if X.committed else None
        return jax.device_put(part.astype(stored_dtype(weight.value)), sharding)

    W = found.factors
    left, right = cut(W.left, np.s_[..., :rank]), cut(W.right, np.s_[..., :rank, :])
    return dataclasses.replace(W, left=left, right=right)


def _verdict(error: float, rtol: float | None) -> Status:
    if not math.isfinite(error):  # The factors may overflow a narrow type.
        return "not finite"
    return "compressed" if rtol is None or error <= rtol else "missed tolerance"


def _report(
    weight: Weight, status: Status, rank: int | None = None, error: float | None = None
) -> WeightReport:
    before = weight.value.size
    after = rank * _size_per_rank(weight) if rank and status == "compressed" else before
    return WeightReport(weight.path, weight.shape, status, before, after, rank, error)


def _size(params: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(params) if is_floating(leaf))
