"""Make adapters from two checkpoints, or from other adapters."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrsvd import Finder, LowRank, svd_from_factors
from jaxrsvd._checks import check_integer, check_key
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._linalg.scaling import scale
from jaxrsvd._operators.entry import compiled
from jaxrsvd._weights.choice import Calibration, Rank, Where, list_weights, replace
from jaxrsvd._weights.layout import Axes, Layout, path_name
from jaxrsvd.nn._adapters import adapted, map_by_path
from jaxrsvd.nn._compress import decompress
from jaxrsvd.nn._flax import patch_nnx_for
from jaxrsvd.nn._truncate import balance, is_of_outputs, truncate


def extract_adapters(
    key: Array,
    base: Any,
    tuned: Any,
    rank: Rank,
    *,
    where: Where | None = None,
    calibration: Calibration | None = None,
    axes: Axes = None,
    finder: Finder | None = None,
) -> Any:
    """Return the adapters for `base` that come nearest to a fully fine-tuned model.

    The change of any other floating array, such as a bias or a table, is kept whole, as an
    adapter of one row.

    Args:
        key: A PRNG key.
        base: The parameters before fine-tuning.
        tuned: Those after it, with the same structure and shapes.
        rank: The rank of every adapter, or a function of path and shape.
        where: Chooses weights, as in `init_adapters`.
        calibration: The result of `calibrate` with `keep_inputs=True`. Nearness is then
            that of each layer's outputs.
        axes: The input axes of the arrays, as in `compress`.
        finder: A method for fixed work. By default it converges, as `low_rank` does.

    Returns:
        Adapters as from `init_adapters`, whose frozen weights are `base` itself.

    Examples:
        >>> base = jnp.eye(2)
        >>> adapter = jaxrsvd.nn.extract_adapters(key, base, base + 3, 1)
        >>> print(adapter.to_dense().round(3))
        [[3. 3.]
         [3. 3.]]
    """
    key = check_key(key, "extract_adapters(key, base, tuned, rank)")
    chosen = adapted("extract_adapters", base, rank, where, axes, calibration)
    weights = {W.place: W for W in (*list_weights(base, vectors=True), *chosen)}
    tuned_weights, adapters = {W.path: W for W in list_weights(tuned, vectors=True)}, {}
    for place, weight in weights.items():
        path, layout, W = weight.path, weight.layout, weight.value
        if path not in tuned_weights or tuned_weights[path].shape != layout.shape:
            raise ValueError(
                f"`tuned` must have the weights of `base`, but has none of shape "
                f"{layout.shape} at {path!r}."
            )
        if weight.moment is not None and is_of_outputs(
            weight.moment, layout.matrix_shape
        ):
            raise ValueError(
                f"`calibration` holds the outputs of {path!r}, which say nothing about a "
                "change to it. Make it with `calibrate(..., keep_inputs=True)`."
            )
        change = _change(W, tuned_weights[path].value)
        if weight.chosen:
            options: Any = {"rank": weight.rank, "finder": finder, "converges": True}
            found = truncate(key, change, weight.moment, layout=layout, **options)
            adapters[place] = found.factors
        elif isinstance(change, jax.core.Tracer) or change.any():
            if isinstance(W, LowRank):
                raise ValueError(
                    f"The factors at {path!r} changed, so choose them too."
                )
            one_row = Layout(layout.shape, (), tuple(range(change.ndim)))
            adapters[place] = one_row.weight(
                jnp.ones((1, 1), change.dtype), one_row.matrices(change)
            )
    return patch_nnx_for(replace(base, adapters, keep_others=False))


def combine_adapters(
    trees: Sequence[Any],
    weights: Sequence[ArrayLike] | None = None,
    *,
    rank: int | None = None,
) -> Any:
    """Return a weighted sum of trees of adapters, without forming any weight.

    Args:
        trees: A list of adapters for the same frozen weights. Their ranks may differ, and
            so may the weights that they adapt. One tree alone is scaled or resized.
        weights: A real number for each tree. By default all are 1.
        rank: Without it the sum is exact, and the ranks add up. With it, each adapter is
            the best of that rank, or of full rank if that is less. Any columns to spare
            are ready to be trained.

    Returns:
        One tree of adapters.

    Examples:
        >>> adapter = jaxrsvd.LowRank(jnp.ones((2, 1)), jnp.ones((1, 2)))
        >>> total = jaxrsvd.nn.combine_adapters([adapter, adapter], [1, 0.5])
        >>> print(total.rank, total.to_dense()[0])
        2 [1.5 1.5]
    """
    if not isinstance(trees, list | tuple) or not trees:
        raise TypeError("`trees` must be a list of one or more trees of adapters.")
    weights = [1.0] * len(trees) if weights is None else weights
    if len(weights) != len(trees) or any(map(jnp.iscomplexobj, weights)):
        raise ValueError(
            f"`weights` needs a real number for each of the {len(trees)} trees, but got "
            f"{weights}."
        )
    rank = rank if rank is None else check_integer(rank, "rank", 1)

    def combine(path: tuple, *adapters: Any) -> LowRank | None:
        pairs = [
            pair for pair in zip(adapters, weights, strict=True) if pair[0] is not None
        ]
        if not pairs:
            return None
        terms, scales = zip(*pairs, strict=True)
        layouts = {
            Layout.of(term) if isinstance(term, LowRank) else None for term in terms
        }
        if len(layouts) > 1 or None in layouts:
            raise ValueError(
                f"At {path_name(path)!r}, the trees must hold `LowRank` adapters of one "
                f"shape, or None, but hold {terms}."
            )
        return _weighted_sum(terms, scales, rank=rank and min(rank, *terms[0].shape))

    total = map_by_path(combine, *trees)
    if rank and all(W.value.rank < rank for W in list_weights(total)):
        raise ValueError(f"`rank` is {rank}, too large for all of these adapters.")
    return total


@compiled
def _change(W: Any, tuned: Any) -> Array:
    dtype = working_dtype(W.dtype, tuned.dtype)
    before, after = (decompress(X.astype(dtype)) for X in (W, tuned))
    return jnp.where(after == before, 0, after - before)  # Avoid inf - inf in a mask.


@functools.partial(compiled, static=("rank",))
def _weighted_sum(
    terms: tuple[LowRank, ...], scales: tuple, *, rank: int | None
) -> LowRank:
    dtype = working_dtype(*(term.dtype for term in terms))
    terms = tuple(term.astype(dtype) for term in terms)
    rows = [
        scale(term.right, factor) for term, factor in zip(terms, scales, strict=True)
    ]
    left, right = (
        jnp.concatenate([term.left for term in terms], -1),
        jnp.concatenate(rows, -2),
    )

    def resized(left: Array, right: Array) -> tuple[Array, Array]:
        U, S, Vh = svd_from_factors(left, right, min(rank or 0, len(right)))
        padding = (0, 0), (0, (rank or 0) - len(S))
        U, V = jnp.pad(U, padding), jnp.pad(scale(Vh.T, S), padding)
        return balance(jax.random.key(0), U, V.T)

    for _ in terms[0].batch_shape:
        resized = jax.vmap(resized)
    left, right = resized(left, right) if rank else (left, right)
    return dataclasses.replace(terms[0], left=left, right=right)
