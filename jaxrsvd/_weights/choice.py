"""Find the weights of a pytree, and decide which to factor and along which axes."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd._checks import check_integer
from jaxrsvd._jax.modules import Leaf, are_trained, is_floating, is_from, list_leaves
from jaxrsvd._operators.algebra import Sum
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.dense import Dense
from jaxrsvd._operators.low_rank import LowRank
from jaxrsvd._weights.layout import Axes, Layout, Shape, path_name
from jaxrsvd._weights.roles import Entry, Roles

Where = Callable[[str, Shape], bool]
Rank = int | Callable[[str, Shape], int | None]


class WeightInputs(NamedTuple):
    """What `calibrate` learned of one weight.

    Attributes:
        axes: The axes that are summed against its inputs.
        output_axes: Those that index its outputs. Any others index a stack of layers.
        moment: The mean of xᴴx, of shape (*stack, side, side). The rows x are the layer's
            inputs, or its outputs if there is a `fingerprint`. A moment that is too large
            or too small for its type is scaled into range.
        is_table: Whether the model also looks up its rows, as in a tied embedding.
        fingerprint: With a moment of outputs, which holds only for the weight that made
            them, a fixed combination of that weight's rows. Otherwise None.
    """

    axes: Shape
    output_axes: Shape
    moment: Array
    is_table: bool
    fingerprint: Array | None = None


Calibration = Mapping[str, WeightInputs]


class Weight(NamedTuple):
    """A floating array or a `LowRank` among the leaves of a tree, at index `place`.

    Flax may wrap an array in a variable or box, so that `full_path` ends in "/value". Users
    see `path`, which omits that. `nn.describe` and some stored calibrations use
    `full_path`. `role` is inferred from the tree alone. Unless it is "matrix", `layout`
    starts as `Layout.plain`. `choose` sets `moment`, `fingerprint`, `rank` and `chosen`.
    """

    place: int
    path: str
    full_path: str
    value: Any
    layout: Layout
    role: Literal["matrix", "other", "unknown"]
    moment: Array | None = None
    fingerprint: Array | None = None
    rank: int | None = None
    chosen: bool = False

    @property
    def shape(self) -> Shape:
        """The shape that the model sees."""
        return self.layout.shape


def is_operator(node: Any) -> bool:
    """Tell whether a node stands for one matrix, and so must not be taken apart."""
    return isinstance(node, Operator)


def stored_dtype(W: Any) -> np.dtype:
    """Return a weight's storage dtype, which may be narrower than its working dtype."""
    if isinstance(W, Sum) and W.dtype.kind == W.operator.dtype.kind:
        return stored_dtype(W.operator)  # An adapter may be wider than its weight.
    if isinstance(W, Dense) and is_floating(W.array):
        return stored_dtype(W.array)
    if isinstance(W, LowRank) and is_floating(W.left) and W.left.dtype == W.right.dtype:
        return stored_dtype(W.left)
    return jax.dtypes.canonicalize_dtype(W.dtype)


def path_of(leaf: Leaf) -> str:
    """Name a leaf, as in "layers/0/kernel", without Flax's box."""
    return path_name(leaf.keys[:-1] if _is_boxed(leaf) else leaf.keys)


def list_weights(
    params: Any, is_leaf: Callable | None = is_operator, *, vectors: bool = False
) -> list[Weight]:
    """List each `LowRank` and floating array; 0-D and 1-D arrays only with `vectors`."""
    leaves, entries = list_leaves(params, is_leaf), {}
    for place, leaf in enumerate(leaves):
        if isinstance(W := leaf.value, LowRank) or (is_floating(W) and W.size):
            # The node that holds the leaf, skipping a Flax variable or box.
            owner = (None, None, *leaf.holders)[-1 - _is_boxed(leaf)]
            shape = Layout.of(W).shape if isinstance(W, LowRank) else W.shape
            entries[place] = Entry(tuple(re.split("[/.]", path_of(leaf))), shape, owner)
    roles, is_trained, weights = Roles(list(entries.values())), are_trained(leaves), []
    for place, entry in entries.items():
        leaf, layouts = leaves[place], []
        if isinstance(leaf.value, LowRank):
            layouts = [Layout.of(leaf.value)]
        elif len(entry.shape) < 2 and not vectors:
            continue
        elif len(entry.shape) >= 2 and is_trained[place]:
            layouts = roles.layouts(entry)
        role: Any = ("other", "matrix", "unknown")[min(len(layouts), 2)]
        layout = layouts[0] if role == "matrix" else Layout.plain(entry.shape)
        paths = path_of(leaf), path_name(leaf.keys)
        weights.append(Weight(place, *paths, leaf.value, layout, role))
    return weights


def choose(
    weights: list[Weight],
    rank: Rank | None,
    where: Where | None,
    axes: Axes,
    calibration: Calibration | None,
) -> list[Weight]:
    """Give each weight its layout, moment and rank, and mark those to factor."""
    _check_choice(weights, where, axes, calibration)
    if rank is not None and not callable(rank):
        rank = check_integer(rank, "rank", 1)

    def decide(weight: Weight) -> Weight:
        path, shape, layout = weight.path, weight.shape, None
        is_candidate = calibration is not None or weight.role != "other"
        if not (where(path, shape) if where else is_candidate):
            return weight
        if calibration is not None:
            inputs = calibration.get(path) or calibration.get(weight.full_path)
            if inputs is None or (inputs.is_table and not where):
                return weight
            weight = _calibrated(weight, inputs)
        elif not isinstance(weight.value, LowRank):
            layout = Layout.given(
                axes(path, shape) if callable(axes) else axes, path, shape
            )
        wanted = rank(path, shape) if callable(rank) else rank
        if callable(rank):
            if wanted is None:
                return weight
            wanted = check_integer(wanted, f"rank({path!r}, {shape})", 1)
        if weight.role == "unknown" and not (layout or where or calibration):
            raise ValueError(
                f"Cannot tell whether {path!r}, of shape {shape}, is a stack of layers, a "
                "kernel of several axes or no weight at all. Pass `calibration="
                "nn.calibrate(f, params, batches)`, which finds out. Or give its `axes`, "
                "or leave it out with `where`."
            )
        return weight._replace(layout=layout or weight.layout, rank=wanted, chosen=True)

    return list(map(decide, weights))


def nothing_chosen(weights: list[Weight]) -> str:
    """Say why a choice may have come out empty."""
    found = {weight.path: weight.shape for weight in weights[:5]}
    return (
        "Check any `where`. Without one, tables, biases and norm scales are left alone. "
        f"The first arrays of two or more axes are {found}."
    )


def replace(params: Any, new: Mapping[int, Any], *, keep_others: bool = True) -> Any:
    """Replace leaves by flat index. The others become None unless `keep_others`."""
    leaves, structure = jax.tree.flatten(params, is_operator)
    return jax.tree.unflatten(
        structure,
        [new.get(i, leaf if keep_others else None) for i, leaf in enumerate(leaves)],
    )


def check_concrete(name: str, weights: Iterable[Weight], *others: Any) -> None:
    """Raise under a trace, or if a weight is abstract."""
    # Under `jit`, closed-over arrays are not tracers, but `jnp.zeros(()) + 0` is.
    leaves = jax.tree.leaves([[W.value for W in weights], others, jnp.zeros(()) + 0])
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        raise TypeError(
            f"`{name}` chooses shapes from values, so call it outside `jit`, `vmap` and "
            "`grad`. Inside them, use `jaxrsvd.low_rank` on each weight. To make the "
            "target of a checkpoint, use `nn.template`."
        )
    check_has_values(name, weights)


def check_has_values(name: str, weights: Iterable[Weight]) -> None:
    """Raise for an abstract weight."""
    for weight in weights:
        if isinstance(jax.tree.leaves(weight.value)[0], jax.ShapeDtypeStruct):
            raise TypeError(
                f"`{name}` needs values, but the weight {weight.path!r} is abstract. To "
                "make the target of a checkpoint, use `nn.template`."
            )


def _is_boxed(leaf: Leaf) -> bool:
    holders = leaf.holders[-1:]
    return any(is_from(node, "flax.", "Variable", "AxisMetadata") for node in holders)


def _calibrated(weight: Weight, inputs: WeightInputs) -> Weight:
    layout = Layout(weight.shape, tuple(inputs.axes), tuple(inputs.output_axes))
    fits = max(layout.inputs + layout.outputs) < len(weight.shape)
    if fits:
        *stack, m, n = layout.matrix_shape
        fits = inputs.moment.shape in [(*stack, side, side) for side in (m, min(m, n))]
    if not fits or (
        isinstance(weight.value, LowRank) and layout.stored != weight.layout
    ):
        raise ValueError(
            f"`calibration` has a moment of shape {inputs.moment.shape} and input axes "
            f"{inputs.axes} for {weight.path!r}, which do not fit that weight, of shape "
            f"{weight.shape}, or its factors. Calibrate this very model."
        )
    return weight._replace(
        layout=layout, moment=inputs.moment, fingerprint=inputs.fingerprint
    )


def _check_choice(
    weights: list[Weight], where: Any, axes: Axes, calibration: Any
) -> None:
    if where is not None and not callable(where):
        raise TypeError(
            "`where` must be a function such as `lambda path, shape: 'kernel' in path`, "
            f"but got {where!r}."
        )
    if calibration is None:
        return
    if not isinstance(calibration, Mapping) or not all(
        isinstance(entry, WeightInputs) for entry in calibration.values()
    ):
        raise TypeError(
            "`calibration` must be the result of `calibrate(f, params, batches)`, but got "
            f"a {type(calibration).__name__}."
        )
    if axes is not None:
        raise ValueError(
            "`calibration` knows the input axes: drop either it or `axes`."
        )
    paths = [weight.path for weight in weights]
    names = [*paths, *(weight.full_path for weight in weights)]
    if paths and calibration and not calibration.keys() & names:
        raise ValueError(
            f"`calibration` has none of these weights: its paths are {[*calibration][:3]}, "
            f"and theirs {paths[:3]}. Pass the same tree to `calibrate`, with a function "
            "that takes the weights from its first argument."
        )
