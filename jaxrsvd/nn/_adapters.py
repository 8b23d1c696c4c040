"""Low-rank adapters: a trainable term added to each frozen weight.

The trainable and the frozen parts are separate trees. Stopping a gradient would not freeze
a weight: weight decay moves whatever the optimizer is given.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxrsvd import Finder, LowRank, as_operator
from jaxrsvd._checks import check_choice, check_key, check_strategy
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.modules import is_floating
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.products import adjoint, matmul
from jaxrsvd._operators.entry import compiled
from jaxrsvd._weights.choice import (
    Calibration,
    Rank,
    Weight,
    Where,
    check_has_values,
    choose,
    is_operator,
    list_weights,
    nothing_chosen,
    replace,
    stored_dtype,
)
from jaxrsvd._weights.layout import Axes, Layout, path_name
from jaxrsvd.nn._compress import decompress
from jaxrsvd.nn._flax import patch_nnx_for
from jaxrsvd.nn._truncate import balance, truncate


def init_adapters(
    key: Array,
    params: Any,
    rank: Rank,
    *,
    start: Literal["principal", "zero"] = "principal",
    where: Where | None = None,
    calibration: Calibration | None = None,
    axes: Axes = None,
    finder: Finder | None = None,
) -> tuple[Any, Any]:
    """Split weights into trainable low-rank adapters and frozen residuals.

    The model starts out unchanged. Give the optimizer the adapters alone.

    Args:
        key: A PRNG key.
        params: Any pytree, compressed or not, or a single weight.
        rank: The rank of every adapter, or a function of path and shape as in `compress`.
            A weight with a shorter side than that gets an adapter of full rank, but it
            is an error if every chosen weight has one.
        start: With "principal" an adapter starts as what `compress` would keep of its
            weight, and the residual is the rest. Without `calibration` that is U √S times
            √S Vh, as in PiSSA. With "zero", as in LoRA, its input factor is random and its
            output factor zero, and the residual is the weight itself.
        where: Chooses weights by path and shape, as in `compress`. By default every
            `LowRank` is chosen too.
        calibration: The result of `calibrate`. It chooses the weights and their axes, and a
            principal start is then the part that best reproduces each layer's output.
        axes: The input axes of the arrays, as in `compress`.
        finder: A method with a fixed cost. By default the SVD converges, as in `low_rank`.

    Returns:
        `adapters`, a tree with a `LowRank` of at least float32 for each chosen weight and
        None for every other leaf; and `frozen`, which is `params` with each chosen weight
        replaced by its residual, of the same shape and type. A weight that is not finite
        gives NaN.

    Examples:
        >>> W = jnp.diag(jnp.array([9.0, 4.0, 1.0]))
        >>> adapter, frozen = jaxrsvd.nn.init_adapters(key, W, 1)
        >>> print(abs(adapter.left[:, 0]), abs(jnp.diag(frozen)))
        [3. 0. 0.] [0. 4. 1.]
    """
    key = check_key(key, "init_adapters(key, params, rank)")
    check_choice(start, "start", ("principal", "zero"))
    if finder is not None:
        check_strategy(finder, Finder, "SubspaceIteration()")
    adapters, residuals = {}, {}
    for weight in adapted("init_adapters", params, rank, where, axes, calibration):
        place, W = weight.place, weight.value
        options: Any = {"layout": weight.layout, "rank": weight.rank}
        if start == "zero":
            dtype = working_dtype(W.dtype)
            adapters[place] = _zero_start(
                jax.random.fold_in(key, place), dtype=dtype, **options
            )
        else:
            pair = _split(key, W, weight.moment, finder=finder, **options)
            adapters[place], residuals[place] = pair
    trainable = patch_nnx_for(replace(params, adapters, keep_others=False))
    return trainable, replace(params, residuals)


def attach_adapters(adapters: Any, frozen: Any) -> Any:
    """Return the model's parameters, with each adapted weight as a lazy sum.

    Call it inside the loss, and run the model with `factored`. That, or a plain `x @ W`,
    multiplies by the residual and the factors separately, so neither the sum nor a gradient
    of its size is formed.

    Args:
        adapters: The first result of `init_adapters`, trained or not.
        frozen: Its second result.

    Returns:
        A tree like `frozen`, with an `Operator` for each adapted weight.

    Examples:
        >>> adapter = jaxrsvd.LowRank(jnp.ones((2, 1)), jnp.ones((1, 2)))
        >>> print(jnp.ones(2) @ jaxrsvd.nn.attach_adapters(adapter, jnp.eye(2)))
        [3. 3.]
    """

    def attach(W: Any, adapter: LowRank) -> Any:
        if not Layout.of(adapter).inputs:  # The whole change to a bias or a table.
            return _add(W, adapter)
        matrices = W if is_operator(W) else Layout.of(adapter).matrices(W)
        return as_operator(matrices) + adapter

    return _combine(attach, adapters, frozen)


def merge_adapters(
    adapters: Any, frozen: Any, *, dtype: DTypeLike | None = None
) -> Any:
    """Add each adapter to its residual, which gives ordinary parameters again.

    Args:
        adapters: The first result of `init_adapters`, trained or not.
        frozen: Its second result.
        dtype: The type of the merged weights. By default it is at least float32, since
            bfloat16 would round a small change away. If that widens any weight, narrower
            arrays of the model are widened too, so that its types stay consistent.

    Returns:
        A tree with the structure and shapes of `frozen`. A compressed weight stays a
        `LowRank`, and gains the rank of its adapter.

    Examples:
        >>> adapter = jaxrsvd.LowRank(jnp.ones((2, 1)), jnp.ones((1, 2)))
        >>> print(jaxrsvd.nn.merge_adapters(adapter, jnp.eye(2)))
        [[2. 1.]
         [1. 2.]]
    """
    if dtype is not None and not jnp.issubdtype(dtype, jnp.inexact):
        raise TypeError(f"`dtype` must be a floating type, but got {dtype}.")

    widened = [0]  # For each weight that is widened, the bits of its new real type.

    def merge(W: Any, adapter: LowRank) -> Any:
        if dtype is not None and jnp.iscomplexobj(W) and jnp.dtype(dtype).kind != "c":
            raise TypeError(f"`dtype` must be complex for a {W.dtype} weight.")
        result_dtype = working_dtype(W.dtype) if dtype is None else dtype
        if jnp.finfo(result_dtype).bits > jnp.finfo(stored_dtype(W)).bits:
            widened.append(jnp.finfo(result_dtype).bits)
        return _add(W.astype(result_dtype), adapter)

    def widen(X: Any) -> Any:
        is_narrow = is_floating(X) and jnp.finfo(X.dtype).bits < max(widened)
        return (
            X.astype(working_dtype(X.dtype, f"float{max(widened)}")) if is_narrow else X
        )

    return jax.tree.map(widen, _combine(merge, adapters, frozen))


@functools.partial(jax.jit, static_argnames=("layout", "rank", "dtype"))
def _zero_start(key: Array, *, layout: Layout, rank: int, dtype: Any) -> LowRank:
    *stack, m, n = layout.matrix_shape
    left = jax.random.normal(key, (*stack, m, rank), dtype) / math.sqrt(m)
    return layout.weight(left, jnp.zeros((*stack, rank, n), dtype))


@functools.partial(compiled, static=("layout", "rank", "finder"))
def _split(
    key: Array, W: Any, moment: Array | None, *, layout: Layout, rank: int, finder: Any
) -> tuple[LowRank, Any]:
    """Return a weight's best factors at `rank`, given any `moment`, and the residual."""
    found = truncate(
        key,
        decompress(W),
        moment,
        layout=layout,
        rank=rank,
        finder=finder,
        converges=True,
    ).factors
    if not is_operator(W):
        return found, _add(W, dataclasses.replace(found, left=-found.left))

    def split_factors(left: Array, right: Array, rows: Array) -> tuple:
        """Split W = left right into W V Vᴴ and the rest, where V spans the given `rows`."""
        V, _ = orthonormalize(adjoint(rows))
        inside = matmul(right.astype(V.dtype), V)
        rest = right.astype(V.dtype) - matmul(inside, adjoint(V))
        return *balance(key, matmul(left.astype(V.dtype), inside), adjoint(V)), rest

    for _ in layout.stack:
        split_factors = jax.vmap(split_factors)
    left, right = layout.factors(W)
    *leading, rest = split_factors(left, right, layout.factors(found)[1])
    return layout.weight(*leading), layout.weight(left, rest.astype(right.dtype))


@compiled
def _add(W: Any, adapter: LowRank) -> Any:
    """Return W + adapter in the type of `W`, rounded once."""
    if is_operator(W):
        left = jnp.concatenate([W.left, adapter.left.astype(W.left.dtype)], axis=-1)
        right = jnp.concatenate([W.right, adapter.right.astype(W.right.dtype)], axis=-2)
        return dataclasses.replace(W, left=left, right=right)
    dtype = working_dtype(W.dtype, adapter.dtype)
    change = Layout.of(adapter).array(adapter.to_dense())
    return (W.astype(dtype) + change.astype(dtype)).astype(W.dtype)


def _combine(join: Callable[[Any, LowRank], Any], adapters: Any, frozen: Any) -> Any:
    """Call `join(weight, adapter)` at each adapter, after checking that the two fit."""

    def combine(path: tuple, leaf: Any, adapter: Any) -> Any:
        if adapter is None:
            return leaf
        is_factored = isinstance(leaf, LowRank)
        if not (isinstance(adapter, LowRank) and (is_factored or is_floating(leaf))):
            raise TypeError(
                f"At {path_name(path)!r}, `adapters` needs a `LowRank` and `frozen` a "
                f"floating array or a `LowRank`, but they hold {type(adapter).__name__} "
                f"and {type(leaf).__name__}. Pass them in the order `adapters, frozen`, "
                "and keep any other state of the model in `frozen`."
            )
        layout = Layout.of(adapter)
        fits = Layout.of(leaf) == layout if is_factored else leaf.shape == layout.shape
        if not fits or (jnp.iscomplexobj(adapter) and not jnp.iscomplexobj(leaf)):
            raise ValueError(
                f"At {path_name(path)!r}, {adapter} does not fit a frozen {leaf.dtype} "
                f"weight of shape {leaf.shape}."
            )
        return join(leaf, adapter)

    return map_by_path(combine, frozen, adapters)


def map_by_path(function: Callable, tree: Any, *others: Any) -> Any:
    """Map over trees by leaf path, so a model in eval mode matches one in training."""

    def is_leaf(node: Any) -> bool:
        return node is None or is_operator(node)

    patch_nnx_for((tree, *others))
    trees = [dict(jax.tree.leaves_with_path(one, is_leaf)) for one in (tree, *others)]
    if any(leaves.keys() != trees[0].keys() for leaves in trees):
        # This raises JAX's error, which says where the trees differ.
        return jax.tree.map_with_path(function, tree, *others, is_leaf=is_leaf)
    return jax.tree.map_with_path(
        lambda path, _: function(path, *(leaves[path] for leaves in trees)),
        tree,
        is_leaf=is_leaf,
    )


def adapted(name: str, params: Any, rank: Rank, *options: Any) -> list[Weight]:
    """Return the weights that `choose` picks for adapters, each at a rank that fits."""
    if rank is None:
        raise TypeError("`rank` must be an integer or a function, but got None.")
    weights = choose(list_weights(params), rank, *options)
    chosen = [weight for weight in weights if weight.chosen]
    if not chosen:
        raise ValueError(
            "No weight was chosen, so there would be nothing to train. "
            + nothing_chosen(weights)
        )
    check_has_values(name, chosen)
    ranks = [min(W.rank or 0, *W.layout.matrix_shape[-2:]) for W in chosen]
    if all(capped != W.rank for capped, W in zip(ranks, chosen, strict=True)):
        raise ValueError(
            f"`rank` is {chosen[0].rank}, too large for the weight {chosen[0].path!r} of "
            f"shape {chosen[0].shape}, and for any other. Lower it."
        )
    return [W._replace(rank=capped) for capped, W in zip(ranks, chosen, strict=True)]
