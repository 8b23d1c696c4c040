"""Tell from a tree alone which arrays are matrices, and along which axes.

An Equinox layer's type gives both. The variables of Flax linen, and the state that an NNX
optimizer sees, have only names and shapes, and a kernel of three axes may be a convolution,
the heads of an attention or a stack of layers. So every possible layout is listed, and
heuristics (`_clues`) rule layouts out. If more than one is left, the role is unknown.
"""

import collections
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrsvd._jax.modules import is_from
from jaxrsvd._operators.low_rank import LowRank
from jaxrsvd._weights.layout import Layout, Shape

# Patterns for snake-case names without digits. The first match decides. None: a kernel.
NAMES = {
    None: r"(kernel|proj|projection|dense|linear|head)(_w|_weight)?$",
    "vector": r"(^|_)(bias(es)?|scales?|gain|gamma|beta|slope|ln|bn|mean|var)(_|$)"
    r"|norm(_|$)",
    "table": r"(^|_)(emb|embed[a-z]*|wte|wpe|table|token|pos(itions?|itional)?(_enc\w*)?)$"
    r"|^embed_|^shared_weight$",
}
ATTENTION_INPUTS = "query", "key", "value", "q", "k", "v", "q_proj", "k_proj", "v_proj"
ATTENTION_OUTPUTS = "out", "o", "out_proj", "o_proj"
EQUINOX_LAYERS = "Linear", "Conv", "ConvTranspose", "GRUCell", "LSTMCell"
NNX_LAYERS = "Linear", "LinearGeneral", "Conv", "ConvTranspose"
# The axes along which layers may be stacked: none, leading ones, or the second.
STACKS = (), (0,), (0, 1), (1,)


class Entry(NamedTuple):
    """A floating array: the parts of its path, its shape, and the node that holds it."""

    names: tuple[str, ...]
    shape: Shape
    owner: Any


class Roles:
    """Infers each array's layout from its name, its shape and the arrays near it."""

    def __init__(self, entries: list[Entry]) -> None:
        self.shapes = {entry.names: entry.shape for entry in entries}
        # For each prefix of a path, all the arrays under it.
        self.below: dict[tuple, list[Entry]] = collections.defaultdict(list)
        for entry in entries:
            for depth in range(len(entry.names)):
                self.below[entry.names[:depth]].append(entry)

    def layouts(self, entry: Entry) -> list[Layout]:
        """Return one layout for a kernel, none for a non-kernel, several if in doubt."""
        names, shape, owner = entry
        if isinstance(owner, LowRank):
            return [Layout.plain(shape)]
        if is_from(owner, "equinox", *EQUINOX_LAYERS):  # Their outputs come first.
            first = len(shape) - 2 - getattr(owner, "num_spatial_dims", 0)
            layout = Layout(shape, tuple(range(first + 1, len(shape))), (first,))
            return [layout] if names[-1].startswith("weight") else []
        is_kernel = names[-1] == "kernel"
        if not is_kernel and (self._kind(entry) or self._is_beside_a_stack(entry)):
            return []
        if len(shape) == 2:
            return [Layout.plain(shape)]
        readings, bias = list(_flax_layouts(shape)), self.shapes.get(self._bias(entry))
        viable = [L for L in readings if bias in (None, _bias_shape(L))]
        if not viable or getattr(owner, "transpose_kernel", False):
            swapped = (_transposed(L) for L in readings if len(L.outputs) == 1)
            viable = [L for L in swapped if bias in (None, _bias_shape(L))]
        for clue in self._clues(entry):
            viable = viable if len(viable) < 2 else list(filter(clue, viable)) or viable
        # Only for Flax's "kernel" is the order of more than two axes known.
        is_sure = is_kernel or all(len(L.stack) + 2 == len(shape) for L in viable)
        return viable if viable and is_sure else readings

    def _clues(self, entry: Entry) -> Iterator[Callable[[Layout], Any]]:
        """Yield filters on layouts, strongest first. One that rejects all is ignored."""
        layer, block = "".join(entry.names[-2:-1]).lower(), entry.names[:-2]
        if is_from(entry.owner, "flax.nnx", *NNX_LAYERS):
            yield lambda L: _fits_module(L, entry.owner)
        yield lambda L: self._has_stacked_vectors(entry, L.stack)
        yield lambda L: self._fits_attention(L, block, layer)
        if re.search(r"(dense|linear|fc)_?\d+$", layer):
            yield lambda L: len(L.inputs) == len(L.outputs) == 1
        if re.search(r"(^|_)conv(transpose|_?\d+d?)*$", layer):
            may_be_stacked = _agree(self.below[block], entry.shape, (0,))
            yield lambda L: not (may_be_stacked or L.stack) and _window(L)
        yield lambda L: len(_window(L)) > 1 and len({*_window(L)}) == 1  # k × k window
        yield lambda L: "conv" in layer and _window(L)
        yield lambda L: L.stack != (1,)

    def _kind(self, entry: Entry) -> str | None:
        """Return "vector" or "table" if the array's name, or else its layer's, says so."""
        *layer, name = entry.names
        labels = [name]
        if name in ("weight", "w", "g", "b"):
            if bias := self.shapes.get(self._bias(entry)):  # A norm, or a dense layer.
                return "vector" if (name, bias) == ("weight", entry.shape) else None
            classes = (base.__name__ for base in type(entry.owner).__mro__)
            labels = ["_".join([*layer[-1:], name]), *layer[-1:], *classes]
        for label in labels:
            words = re.sub(r"_?\d+", "", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", label))
            for kind, pattern in NAMES.items():
                if re.search(pattern, words.lower()):
                    return kind
        return None

    def _is_beside_a_stack(self, entry: Entry) -> bool:
        """Tell whether a 2-D array shares axis 0 with a kernel stacked on that axis."""
        others = self._stacked_with(entry, (0,)) if len(entry.shape) == 2 else []
        found = (self.layouts(other) for other in others if len(other.shape) > 2)
        return any([L.stack for L in layouts] == [(0,)] for layouts in found)

    def _bias(self, entry: Entry) -> tuple:
        """Return the path of the bias that goes with a kernel, as "b1" does with "w1"."""
        *layer, name = entry.names
        names = (re.sub(r"^(kernel|weight|[wW])", new, name) for new in ("bias", "b"))
        paths = ((*layer, other) for other in names if other != name)
        return next((path for path in paths if path in self.shapes), ())

    def _stacked_with(self, entry: Entry, stack: Shape) -> list[Entry]:
        """Return the arrays that may be stacked along the same axes as this one."""
        scope = entry.names[:-1]
        while scope and _agree(self.below[scope[:-1]], entry.shape, stack):
            scope = scope[:-1]
        return [
            other for other in self.below[scope] if _agree([other], entry.shape, stack)
        ]

    def _has_stacked_vectors(self, entry: Entry, stack: Shape) -> bool:
        """Tell whether nearby biases or scales are vectors stacked along `stack`."""
        others = self._stacked_with(entry, stack) if stack else []
        ndims = [
            len(other.shape)
            for other in others
            if other.names != self._bias(entry) and self._kind(other) == "vector"
        ]
        return min(ndims, default=0) == len(stack) + 1

    def _fits_attention(self, layout: Layout, block: tuple, layer: str) -> bool:
        """Tell whether a query's or value's heads are the inputs of the output kernel."""
        stack, axes = layout.stack, sorted(layout.inputs + layout.outputs)
        features = layout.outputs if layer in ATTENTION_OUTPUTS else layout.inputs
        if layer not in ATTENTION_INPUTS + ATTENTION_OUTPUTS or len(features) > 1:
            return False
        qkv_shapes, out_shapes = (
            [self.shapes.get((*block, name, "kernel"), ()) for name in names]
            for names in (ATTENTION_INPUTS, ATTENTION_OUTPUTS)
        )
        return len(axes) <= 3 and any(
            [qkv[a] for a in (*stack, *axes[1:])]
            == [out[a] for a in (*stack, *axes[:-1])]
            for qkv, out in itertools.product(qkv_shapes, out_shapes)
            if len(qkv) == len(out) == len(layout.shape)
        )


def _flax_layouts(shape: Shape) -> Iterator[Layout]:
    """Yield each layout that has its inputs before its outputs, as Flax's kernels do."""
    for stack in STACKS:
        axes = tuple(axis for axis in range(len(shape)) if axis not in stack)
        yield from (Layout(shape, axes[:i], axes[i:]) for i in range(1, len(axes)))


def _transposed(layout: Layout) -> Layout:
    """Swap the last input axis with the output axis."""
    *window, last = layout.inputs
    return Layout(layout.shape, (*window, *layout.outputs), (last,))


def _bias_shape(layout: Layout) -> Shape:
    """Return the bias shape: the outputs, with the stack at its axes in the kernel."""
    outputs, start = layout.sizes(layout.outputs), min(layout.stack, default=0)
    return *outputs[:start], *layout.sizes(layout.stack), *outputs[start:]


def _window(layout: Layout) -> Shape:
    """Return the size of the window, if this layout could be that of a convolution."""
    return layout.sizes(layout.inputs[:-1]) if len(layout.outputs) == 1 else ()


def _fits_module(layout: Layout, layer: Any) -> bool:
    """Compare a layout with the features that an NNX layer declares."""
    features = np.ravel(layer.in_features) // getattr(layer, "feature_group_count", 1)
    inputs = (*getattr(layer, "kernel_size", ()), *features)
    sizes = layout.sizes(layout.inputs), layout.sizes(layout.outputs)
    return sizes == (inputs, tuple(np.ravel(layer.out_features)))


def _agree(entries: list[Entry], shape: Shape, axes: Shape) -> bool:
    """Tell whether all the arrays have the lengths of `shape` along these axes."""
    return all(
        entry.shape[a : a + 1] == shape[a : a + 1] for entry in entries for a in axes
    )
