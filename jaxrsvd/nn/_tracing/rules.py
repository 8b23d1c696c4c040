"""What each primitive does to a `View`. Calls and control flow are in `interpreter`.

A rule takes the equation, the view and the other operands. It returns None if it needs the
entries of the weight.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import JaxprEqn
from jax.sharding import NamedSharding, PartitionSpec, reshard

from jaxrsvd.nn._tracing.calls import kind
from jaxrsvd.nn._tracing.products import thin_convolution, thin_dot
from jaxrsvd.nn._tracing.view import View, as_array, is_matrix, is_view

Shape = tuple[int, ...]


def bind(equation: JaxprEqn, *operands: Any, **changes: Any) -> Any:
    """Run an equation on arrays, perhaps with other parameters."""
    parameters = equation.primitive.get_bind_params(equation.params)
    return equation.primitive.bind(*operands, **{**parameters, **changes})


def follow(equation: JaxprEqn, *operands: Any) -> Any:
    """Apply the rule for an equation with view operands. Return None if none applies."""
    name = kind(equation)
    if name in _PRODUCTS:
        return _product(equation, operands)
    if name == "mul" and is_view(operands[1]):
        operands = operands[::-1]
    if name not in _RULES or any(map(is_view, operands[1:])):
        return None
    return _RULES[name](equation, *operands) if operands[0].observer.is_weight else None


def _product(equation: JaxprEqn, operands: tuple) -> Array | None:
    name = equation.primitive.name
    for side in (1, 0):
        if is_view(view := operands[side]):
            x = as_array(operands[1 - side], name)
            view.observer.multiplied(view, equation, side, x)
            if not view.lefts:
                continue
            thin = functools.partial(_PRODUCTS[name], equation, side, x)
            terms: list[Any] = list(map(thin, view.lefts, view.rights))
            if any(term is None for term in terms):
                return None
            if view.dense is not None:
                terms.append(
                    bind(equation, *((x, view.dense) if side else (view.dense, x)))
                )
            return functools.reduce(operator.add, terms)
    return None


def _rearrange(equation: JaxprEqn, view: View) -> View:
    return view.rearranged(functools.partial(bind, equation))


def _convert(equation: JaxprEqn, view: View) -> View | None:
    old, new = (side[0].aval.dtype for side in (equation.invars, equation.outvars))  # type: ignore[attr-defined]
    if not jnp.issubdtype(new, jnp.inexact) or (old.kind == "c" and new.kind != "c"):
        return None
    if equation.primitive.name == "convert_element_type":
        return view.converted(lambda X: lax.convert_element_type(X, new))
    if equation.primitive.name == "conj":
        view = dataclasses.replace(view, is_conjugate=not view.is_conjugate)
    return view.converted(functools.partial(bind, equation))


def _checkpoint_name(equation: JaxprEqn, view: View) -> list[View]:
    return [view.converted(lambda X: checkpoint_name(X, equation.params["_prim"].name))]


def _scale(equation: JaxprEqn, view: View, *factor: Array) -> View | None:
    if any(map(jnp.ndim, factor)):
        return None
    return view.scaled(lambda X: bind(equation, X, *factor))


def _constrain_sharding(equation: JaxprEqn, view: View) -> View:
    return view.with_dense(functools.partial(bind, equation))


def _reshard(equation: JaxprEqn, view: View) -> View:
    def change(X: Array) -> Array:
        return reshard(X, _sharding(equation, X.shape))

    return view.rearranged(change)


def _expand(equation: JaxprEqn, view: View, *sizes: Any) -> View | None:
    shape, kept = (equation.params[name] for name in ("shape", "broadcast_dimensions"))
    if sizes or math.prod(shape) != math.prod(view.shape):
        return None
    new = [axis for axis in range(len(shape)) if axis not in kept]
    return view.rearranged(lambda X: lax.expand_dims(X, new))


def _reshape(equation: JaxprEqn, view: View) -> View | None:
    old, new = view.shape, equation.params["new_sizes"]
    if equation.params["dimensions"] is not None or 0 in old:
        return None
    # A run is a group of adjacent axes that the reshape merges or splits among themselves.
    ends = [list(itertools.accumulate(shape, operator.mul)) for shape in (old, new)]
    bounds = sorted({1} | ({*ends[0]} & {*ends[1]}))
    old_runs, new_runs = (np.searchsorted(bounds, sizes) for sizes in ends)

    def filled(part: Shape, shape: Shape, runs: np.ndarray) -> Shape:
        """Return `shape` with length 1 in each run along which `part` is constant."""
        varying = {run for run, size in zip(old_runs, part, strict=True) if size > 1}
        return tuple(
            n if run in varying else 1 for n, run in zip(shape, runs, strict=True)
        )

    if any(filled(part, old, old_runs) != part for part in view.shapes):
        return None  # The reshape mixes rows with columns.

    def change(X: Array) -> Array:
        shape = filled(X.shape, new, new_runs)
        X = jnp.broadcast_to(X, filled(X.shape, old, old_runs))
        explicit = _sharding(equation, shape).mesh.explicit_axes
        return lax.reshape(
            X, shape, out_sharding=_sharding(equation, shape) if explicit else None
        )

    return view.rearranged(change)


def _slice(equation: JaxprEqn, view: View) -> View | None:
    starts, stops, steps = (
        equation.params[name] for name in ("start_indices", "limit_indices", "strides")
    )
    return _sliced(view, starts, stops, steps or (1,) * len(starts))


def _split(equation: JaxprEqn, view: View) -> list[View] | None:
    axis, shape = equation.params["axis"], view.shape
    sizes = equation.params.get("sizes", (1,) * shape[axis])
    pieces: list[Any] = []
    for start, stop in itertools.pairwise(itertools.accumulate(sizes, initial=0)):
        starts, stops = [0] * len(shape), list(shape)
        starts[axis], stops[axis] = start, stop
        pieces.append(_sliced(view, starts, stops, (1,) * len(shape)))
    if equation.primitive.name == "unstack":
        return [piece.rearranged(lambda X: lax.squeeze(X, [axis])) for piece in pieces]
    return None if 0 in sizes else pieces


def _sliced(view: View, *bounds: Any) -> View | None:
    def change(X: Array) -> Array:
        ranges = zip(X.shape, *bounds, strict=True)
        part_bounds = [(0, 1, 1) if size == 1 else bound for size, *bound in ranges]
        return lax.slice(X, *zip(*part_bounds, strict=True))

    is_empty = any(start == stop for start, stop, _ in zip(*bounds, strict=True))
    return None if is_empty else view.rearranged(change)


def _dynamic_slice(equation: JaxprEqn, view: View, *starts: Array) -> View:
    sizes = equation.params["slice_sizes"]
    view.observer.indexed(view, tuple(a for a, size in enumerate(sizes) if size == 1))
    return view.rearranged(
        lambda X: bind(
            equation, X, *starts, slice_sizes=tuple(map(min, sizes, X.shape))
        )
    )


def _gather(equation: JaxprEqn, view: View, starts: Array) -> View | Array | None:
    numbers, sizes = (
        equation.params[name] for name in ("dimension_numbers", "slice_sizes")
    )
    axes, fill = numbers.start_index_map, equation.params["fill_value"]
    view.observer.indexed(view, axes)
    if len(axes) != 1 or numbers.operand_batching_dims or view.shape[axes[0]] == 1:
        return None
    is_filled = equation.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP

    def change(X: Array, **changes: Any) -> Array:
        changes["slice_sizes"] = tuple(map(min, sizes, X.shape))
        is_constant = X.shape[axes[0]] == 1
        if is_constant or not jnp.issubdtype(X.dtype, jnp.inexact):
            changes |= {"mode": lax.GatherScatterMode.CLIP, "fill_value": None}
        indices = jnp.zeros((1,) * starts.ndim, starts.dtype) if is_constant else starts
        if equation.params.get("out_sharding") is not None:
            shape = _gathered_shape(numbers, changes["slice_sizes"], indices.shape)
            changes["out_sharding"] = _sharding(equation, shape)
        return bind(equation, X, indices, **changes)

    # Rows looked up in a table become plain arrays. Matrices picked from a stack stay
    # factored, unless an index out of bounds would be filled wrongly: only a fill of 0 or
    # NaN carries over from factors to their product, and a NaN would ruin the gradient of
    # a factor that the whole stack shares.
    is_shared = any(shape[axes[0]] == 1 for shape in view.shapes)
    if is_matrix(sizes) and not (is_filled and (is_shared or abs(fill) > 0)):
        return view.rearranged(change)
    if not view.lefts:
        return None
    if is_matrix(sizes):
        view.observer.formed("gather")
    if not is_filled:
        return view.rearranged(change).array()
    picked = view.rearranged(functools.partial(change, fill_value=0)).array()
    mask_shape = [size if axis in axes else 1 for axis, size in enumerate(view.shape)]
    is_inside = change(jnp.ones(mask_shape, jnp.float32), fill_value=0) > 0
    return jnp.where(is_inside, picked, jnp.asarray(fill, picked.dtype))


def _gathered_shape(numbers: Any, sizes: Shape, indices_shape: Shape) -> Shape:
    shape = list(indices_shape[:-1])
    kept = (
        n for axis, n in enumerate(sizes) if axis not in numbers.collapsed_slice_dims
    )
    for axis, size in zip(numbers.offset_dims, kept, strict=True):
        shape.insert(axis, size)
    return tuple(shape)


def _sharding(equation: JaxprEqn, shape: Shape) -> NamedSharding:
    """Return the result's sharding for a part of a view: axes of length 1 are unsharded."""
    whole = equation.outvars[0].aval.sharding  # type: ignore[attr-defined]
    spec = (
        name if size > 1 else None for name, size in zip(whole.spec, shape, strict=True)
    )
    return NamedSharding(whole.mesh, PartitionSpec(*spec))


_PRODUCTS = {"dot_general": thin_dot, "conv_general_dilated": thin_convolution}
_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("transpose", "squeeze", "rev"), _rearrange),
    **dict.fromkeys(
        ("convert_element_type", "conj", "copy", "name", "pvary", "stop_gradient"),
        _convert,
    ),
    **dict.fromkeys(("mul", "div", "neg"), _scale),
    **dict.fromkeys(("split", "unstack"), _split),
    "CheckpointName": _checkpoint_name,
    "sharding_constraint": _constrain_sharding,
    "reshard": _reshard,
    "broadcast_in_dim": _expand,
    "reshape": _reshape,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
}
