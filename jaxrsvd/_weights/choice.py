"""Find the weights of a pytree, and decide which to factor and how to read them."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd._checks import check_integer
from jaxrsvd._operators.algebra import Sum
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.dense import Dense
from jaxrsvd._operators.low_rank import LowRank
from jaxrsvd._weights.layout import Axes, Layout, Shape, path_name

Where = Callable[[str, Shape], bool]
Rank = int | Callable[[str, Shape], int | None]


class WeightInputs(NamedTuple):
    """What `calibrate` learned of one weight.

    Attributes:
        axes: The axes that are summed against its inputs.
        output_axes: Those that index its outputs. Any others index a stack of layers.
        moment: The mean of xᴴx over the input rows x, of shape (*stack, inputs, inputs).
            It is the identity if the weight is also multiplied along other axes. One that
            is too large or too small for its type is scaled into range.
        is_table: Whether the model also looks up its rows, as in a tied embedding.
    """

    axes: Shape
    output_axes: Shape
    moment: Array
    is_table: bool


Calibration = Mapping[str, WeightInputs]


class Weight(NamedTuple):
    """A floating array of two or more axes, or a `LowRank`, among the leaves of a tree.

    Flax keeps an array in a box, where its full path ends in "/value". Users see `path`,
    which leaves that out. Descriptions hold `full_path`, as some stored calibrations do.
    """

    place: int
    path: str
    full_path: str
    value: Any
    layout: Layout
    moment: Array | None = None
    rank: int | None = None
    chosen: bool = False

    @property
    def shape(self) -> Shape:
        """The shape that the model sees."""
        return self.layout.shape


def is_operator(node: Any) -> bool:
    """Tell whether a node stands for one matrix, and so must not be taken apart."""
    return isinstance(node, Operator)


def is_floating(leaf: Any) -> bool:
    """Tell whether a leaf is an array of real or complex floats, abstract or not."""
    is_array = isinstance(leaf, Array | np.ndarray | jax.ShapeDtypeStruct)
    return is_array and jnp.issubdtype(leaf.dtype, jnp.inexact)


def stored_dtype(W: Any) -> np.dtype:
    """Return the type of the array that a weight stands for, however narrow."""
    if isinstance(W, Sum) and W.dtype.kind == W.operator.dtype.kind:
        return stored_dtype(W.operator)  # An adapter may be wider than its weight.
    if isinstance(W, Dense) and is_floating(W.array):
        return stored_dtype(W.array)
    if isinstance(W, LowRank) and is_floating(W.left) and W.left.dtype == W.right.dtype:
        return stored_dtype(W.left)
    return jax.dtypes.canonicalize_dtype(W.dtype)


def list_paths(tree: Any, is_leaf: Callable | None = is_operator) -> list[str]:
    """Name the leaves of a tree, as in "layers/0/kernel", without Flax's boxes."""

    def is_box(node: Any) -> bool:
        bases = (it for it in type(node).__mro__ if it.__module__.startswith("flax."))
        return any(it.__name__ in ("Variable", "AxisMetadata") for it in bases)

    boxes = {keys for keys, it in jax.tree.leaves_with_path(tree, is_box) if is_box(it)}
    leaves = jax.tree.leaves_with_path(tree, is_leaf)
    return [path_name(keys[:-1] if keys[:-1] in boxes else keys) for keys, _ in leaves]


def list_weights(params: Any, is_leaf: Callable | None = is_operator) -> list[Weight]:
    """List the weights of a tree, none of them chosen yet."""
    weights, leaves = [], jax.tree.leaves_with_path(params, is_leaf)
    for place, path in enumerate(list_paths(params, is_leaf)):
        keys, leaf = leaves[place]
        if isinstance(leaf, LowRank):
            layout = Layout.of(leaf)
        elif is_floating(leaf) and leaf.ndim >= 2 and leaf.size:
            layout = Layout.plain(leaf.shape)
        else:
            continue
        weights.append(Weight(place, path, path_name(keys), leaf, layout))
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

    def lay_out(weight: Weight, spec: Any) -> Weight | None:
        path, shape = weight.path, weight.shape
        if calibration is not None:
            inputs = calibration.get(path) or calibration.get(weight.full_path)
            if inputs is None or (inputs.is_table and not where):
                return None
            return _calibrated(weight, inputs)
        if isinstance(weight.value, LowRank):
            return weight
        layout = Layout.given(spec, path, shape)
        # More axes may mean a stack or a convolution, and only the caller knows which.
        is_known = layout or where or len(shape) == 2
        return weight._replace(layout=layout or weight.layout) if is_known else None

    if where is not None:
        picked = [it for it, yes in _ask(where, weights) if yes]
    else:
        picked = [it for it in weights if calibration or not _is_entrywise_array(it)]
    arrays = [it for it in picked if not isinstance(it.value, LowRank)]
    specs = {it.place: spec for it, spec in _ask(axes, arrays)}
    laid_out = (lay_out(it, specs.get(it.place)) for it in picked)
    chosen = {}
    for weight, own in _ask(rank, [it for it in laid_out if it is not None]):
        if callable(rank):
            if own is None:
                continue
            own = check_integer(own, f"rank({weight.path!r}, {weight.shape})", 1)
        chosen[weight.place] = weight._replace(rank=own, chosen=True)
    return [chosen.get(weight.place, weight) for weight in weights]


def nothing_chosen(weights: list[Weight]) -> str:
    """Say why a choice may have come out empty."""
    found = {weight.path: weight.shape for weight in weights[:5]}
    return (
        "Check any `where`. Without one biases are left alone, and a kernel of more than "
        "two axes needs `calibration`, `axes` or `where`. The first arrays of two or more "
        f"axes are {found}."
    )


def _ask(option: Any, weights: list[Weight]) -> list[tuple[Weight, Any]]:
    """Pair each weight with a user's option, which may be a function of path and shape."""
    return [
        (weight, option(weight.path, weight.shape) if callable(option) else option)
        for weight in weights
    ]


def _is_entrywise_array(weight: Weight) -> bool:
    return not isinstance(weight.value, LowRank) and is_entrywise(weight.path)


def replace(params: Any, new: Mapping[int, Any], *, keep_others: bool = True) -> Any:
    """Return the tree with `new` leaves by place, and the old ones or None elsewhere."""
    leaves, structure = jax.tree.flatten(params, is_operator)
    return jax.tree.unflatten(
        structure,
        [new.get(i, leaf if keep_others else None) for i, leaf in enumerate(leaves)],
    )


def check_concrete(name: str, weights: Iterable[Weight], *others: Any) -> None:
    """Raise unless the weights have values that a function can look at."""
    # Under `jit` even the arrays of a closure give traced results, which a new array shows.
    leaves = jax.tree.leaves([[it.value for it in weights], others, jnp.zeros(()) + 0])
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
        if any(
            isinstance(it, jax.ShapeDtypeStruct) for it in jax.tree.leaves(weight.value)
        ):
            raise TypeError(
                f"`{name}` needs values, but the weight {weight.path!r} is abstract. To "
                "make the target of a checkpoint, use `nn.template`."
            )


def is_entrywise(path: str) -> bool:
    """Tell a bias or the scale of a norm, which heads or a stack may give two axes."""
    name = path.rpartition("/")[2]
    words = name.lower().rpartition(".")[2].split("_")
    return bool({"bias", "biases", "scale"} & {*words})


def _calibrated(weight: Weight, inputs: WeightInputs) -> Weight:
    layout = Layout(weight.shape, tuple(inputs.axes), tuple(inputs.output_axes))
    fits = max(layout.inputs + layout.outputs) < len(weight.shape)
    if fits:
        *stack, m, _ = layout.matrix_shape
        fits = inputs.moment.shape == (*stack, m, m)
    if not fits or (
        isinstance(weight.value, LowRank) and layout.stored != weight.layout
    ):
        raise ValueError(
            f"`calibration` has inputs of shape {inputs.moment.shape} along axes "
            f"{inputs.axes} for {weight.path!r}, which do not fit that weight, of shape "
            f"{weight.shape}, or its factors. Calibrate this very model."
        )
    return weight._replace(layout=layout, moment=inputs.moment)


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
        isinstance(it, WeightInputs) for it in calibration.values()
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
