"""Rebuild the structure of a compressed model, so that a checkpoint has a target."""

import json
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from jaxrsvd import LowRank
from jaxrsvd._operators.algebra import Sum
from jaxrsvd._weights.choice import (
    Weight,
    is_operator,
    list_weights,
    replace,
    stored_dtype,
)
from jaxrsvd._weights.layout import Layout, Shape
from jaxrsvd.nn._flax import patch_nnx_for

VERSION = 1


def describe(tree: Any) -> str:
    """Return a short JSON text on the `LowRank` leaves of a tree, to save beside it.

    Args:
        tree: Compressed parameters, or adapters.

    Returns:
        The shape, rank, axes and type of each, by path, for `template` to read.

    Examples:
        >>> W = jaxrsvd.LowRank(jnp.ones((3, 1)), jnp.ones((1, 2)))
        >>> print(jaxrsvd.nn.describe({"W": W}))
        {"version": 1, "others": false, "weights": {"W": {"shape": [3, 2], "rank": 1,
        "rows": [0], "columns": [1], "dtype": "float32"}}}
    """
    if any(isinstance(leaf, Sum) for leaf in jax.tree.leaves(tree, is_operator)):
        raise TypeError(
            "The sums from `attach_adapters` are not for saving. Describe the adapters "
            "themselves, or the result of `merge_adapters`."
        )
    weights = {
        weight.full_path: {
            "shape": weight.shape,
            "rank": weight.value.rank,
            "rows": weight.layout.inputs,
            "columns": weight.layout.outputs,
            "dtype": stored_dtype(weight.value).name,
        }
        for weight in list_weights(tree)
        if isinstance(weight.value, LowRank)
    }
    others = len(jax.tree.leaves(tree, is_operator)) > len(weights)
    return json.dumps({"version": VERSION, "others": others, "weights": weights})


def template(params: Any, description: str | bytes) -> Any:
    """Return a tree like the one described, into which a checkpoint can be restored.

    Args:
        params: The model's parameters with any values, or abstract ones as from
            `jax.eval_shape`.
        description: The text from `describe`.

    Returns:
        `params` with a `LowRank` of zeros for each described weight, abstract if the weight
        is, and with its rows and columns sharded alike. For adapters, all other leaves are
        None.

    Examples:
        >>> small, _ = jaxrsvd.nn.compress(key, {"W": jnp.eye(8)}, rank=2)
        >>> text = jaxrsvd.nn.describe(small)
        >>> jaxrsvd.nn.template({"W": jnp.zeros((8, 8))}, text)["W"].left.shape
        (8, 2)
    """
    others, entries = _read(description)
    weights: dict[str, Weight] = {}
    new = {}
    for weight in list_weights(params, vectors=True):
        weights |= {weight.path: weight, weight.full_path: weight}
    for path, (layout, rank, dtype) in entries.items():
        if path not in weights or weights[path].shape != layout.shape:
            found = {weight.path: weight.shape for weight in weights.values()}
            raise ValueError(
                f"The description has a weight {path!r} of shape {layout.shape}, but "
                f"`params` has {found.get(path) or dict([*found.items()][:3])}. Pass the "
                "parameters of the model that was saved."
            )
        new[weights[path].place] = _blank(weights[path].value, layout, rank, dtype)
    return patch_nnx_for(replace(params, new, keep_others=others))


def _blank(W: Any, layout: Layout, rank: int, dtype: Any) -> LowRank:
    """Return zero factors on the devices of `W`, or abstract factors if `W` is abstract."""
    layout, dtype = layout.stored, jax.dtypes.canonicalize_dtype(dtype)
    *stack, m, n = layout.matrix_shape

    def factor(like: Any, shape: Shape, axes: list[Shape]) -> Any:
        sharding = _sharding(like, axes)
        if isinstance(like, jax.ShapeDtypeStruct):
            return jax.ShapeDtypeStruct((*stack, *shape), dtype, sharding=sharding)
        return jnp.zeros((*stack, *shape), dtype, device=sharding)

    left, right = (W.left, W.right) if isinstance(W, LowRank) else (W, W)
    source = Layout.plain(left.shape) if isinstance(W, LowRank) else layout
    if isinstance(W, LowRank) and Layout.of(W) != layout:
        # W was factored along other axes, so keep its devices but not its partitioning.
        source = Layout((), (), ())
    leading: list[Shape] = [(axis,) for axis in source.stack]
    rows, columns = source.inputs, source.outputs
    return layout.weight(
        factor(left, (m, rank), [*leading, rows, ()]),
        factor(right, (rank, n), [*leading, (), columns]),
    )


def _sharding(like: Any, axes: list[Shape]) -> Any:
    """Return a factor's sharding, given that its axis i merges `axes[i]` of `like`."""
    is_placed = isinstance(like, jax.ShapeDtypeStruct) or (
        not isinstance(like, jax.core.Tracer) and getattr(like, "committed", False)
    )
    sharding = like.sharding if is_placed else None
    if not isinstance(sharding, NamedSharding):
        return sharding if sharding and sharding.num_devices == 1 else None
    spec = [*sharding.spec, *(None,) * like.ndim]
    names = (tuple(jax.tree.leaves([spec[axis] for axis in merged])) for merged in axes)
    return sharding.update(spec=PartitionSpec(*(name or None for name in names)))


def _read(description: Any) -> tuple[bool, dict[str, tuple]]:
    """Return whether the tree has other leaves, and (layout, rank, dtype) by path."""
    try:
        content = json.loads(description)
        if content["version"] == VERSION:
            return content["others"], {
                path: (
                    Layout(
                        *(tuple(entry[name]) for name in ("shape", "rows", "columns"))
                    ),
                    entry["rank"],
                    jnp.dtype(entry["dtype"]),
                )
                for path, entry in content["weights"].items()
            }
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise ValueError(
            f"`description` must be the text from `describe`, but got {description!r:.80}."
        ) from error
    raise ValueError(
        f"`description` has version {content['version']}, and this release reads "
        f"{VERSION}. Upgrade jaxrsvd."
    )
