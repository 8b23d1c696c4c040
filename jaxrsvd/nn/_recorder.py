"""Record the inputs or the outputs of one weight, or why no second moment describes its uses."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn
from jax.sharding import NamedSharding, PartitionSpec, reshard

from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._linalg.products import matmul
from jaxrsvd._linalg.scaling import euclidean_norm, scale
from jaxrsvd._weights.choice import Weight, WeightInputs
from jaxrsvd._weights.layout import Layout, Shape
from jaxrsvd.nn._compress import decompress, is_finite
from jaxrsvd.nn._moments import Moments, fingerprint, new_total
from jaxrsvd.nn._tracing.calls import kind
from jaxrsvd.nn._tracing.products import is_plain_convolution
from jaxrsvd.nn._tracing.view import View, is_view
from jaxrsvd.nn._trails import Origins, Watcher

# Slices of a weight whose inputs differ by less than this share had the same ones.
SAME_INPUTS = 1e-4
_GEOMETRY = "window_strides", "padding", "lhs_dilation", "rhs_dilation"


@dataclasses.dataclass(eq=False)
class InputRecorder(Watcher):
    """Observes each use of a weight while `calibrate` traces the model.

    Attributes:
        shape: That of the weight.
        keep_inputs: Whether to record the inputs even if the outputs are fewer.
        array: The weight, while the model is traced.
        layouts: The ways in which it was multiplied. The first is recorded.
        looked_up: The axes along which values chose entries.
        obstacles: What is known at trace time to make a moment untrue.
        moments: The sums for its second moments.
        columns: For each output of each matrix, a checksum of the inputs that met it in a
            slice.
        is_mixed: Whether a selection chose between different entries of it.
    """

    shape: Shape
    keep_inputs: bool
    array: Any = None
    layouts: list[Layout] = dataclasses.field(default_factory=list)
    looked_up: set[int] = dataclasses.field(default_factory=set)
    obstacles: list[str] = dataclasses.field(default_factory=list)
    moments: Any = None
    columns: Any = None
    is_mixed: Any = None

    def origins(self, name: str) -> Origins:
        """Return this weight as the only origin of its views."""
        return {id(self): (self.obstacles, name)}

    def entries(self, view: View) -> int:
        """Return the size of the view without the copies that broadcasting made."""
        return _distinct(view, range(len(view.shape)))

    def indexed(self, view: View, axes: Shape) -> None:
        """Note a lookup."""
        for axis, index in enumerate(view.indices):
            if any(index.shape[it] > 1 for it in axes):
                self.looked_up.add(axis)

    def formed(self, reason: str) -> None:
        """Note that a loop carries the weight, which hides its later uses."""
        if reason in ("scan", "while"):
            self.obstacles.append(f"cannot be followed in the carry of a `{reason}`")

    def multiplied(self, view: View, equation: JaxprEqn, side: int, x: Array) -> None:
        """Add a product to the moment, or note why the moment cannot describe it."""
        if equation.primitive.name == "dot_general":
            X, rows, batch, contracted = _rows(equation, side, _whole(x), view)
            times: Callable = lambda W: matmul(X.astype(W.dtype), W)
        elif view.taken:
            self.obstacles.append("is convolved in a `cond` under `vmap`")
            return
        elif is_plain_convolution(equation, side):
            X, rows, batch, contracted = _patches(equation, _whole(x))
            times = functools.partial(_convolve, equation, _whole(x))
        else:
            return
        roles = _roles(view, batch, contracted)
        if any(len(it) > 1 for it in roles):
            self.obstacles.append(
                "is reshaped so that inputs and outputs share an axis"
            )
        elif layout := _layout(self.shape, roles):
            if layout not in self.layouts:
                self.layouts.append(layout)
            if layout == self.layouts[0]:
                self._add(view, X, times, rows, batch, contracted)

    def followed(
        self, equation: JaxprEqn, view: View, operands: Sequence, result: Array
    ) -> View | None:
        """Follow the weight through a broadcast, or a selection between views of it."""
        if kind(equation) == "broadcast_in_dim":
            shape, kept = result.shape, equation.params["broadcast_dimensions"]
            new = [axis for axis in range(len(shape)) if axis not in kept]
            return view.rearranged(lambda X: lax.expand_dims(X, new)).holding(result)
        which, *cases = operands
        if (
            kind(equation) != "select_n"
            or is_view(which)
            or jnp.result_type(which) != np.bool_
        ):
            return None
        if not all(is_view(it) and it.observer is self for it in cases):
            return None
        shapes = {tuple(index.shape for index in it.indices) for it in cases}
        return self._selected(which, cases, result) if len(shapes) == 1 else None

    def obstacle(self) -> str | None:
        """Return why the weight has no true moment, once all batches have run."""
        if self.obstacles:
            return self.obstacles[0]
        if self.is_mixed is not None and self.is_mixed[...]:
            return "cannot be followed through `select_n`"
        if self.columns is not None and len(self.layouts) == 1:
            sums = np.asarray(self.columns[...])
            if (sums.min(axis=1) < (1 - SAME_INPUTS) * sums.max(axis=1)).any():
                return "is multiplied in slices that do not all get the same inputs"
        return None

    def result(self, weight: Weight) -> WeightInputs:
        """Return what was recorded. This frees the sums, so it works only once."""
        layout, moment = self.layouts[0], self.moments.means()
        (*stack, m, _), side = layout.matrix_shape, moment.shape[-1]
        if not is_finite(moment):
            raise ValueError(
                f"The inputs or outputs of the weight {weight.path!r} are not finite. "
                "Check the batches, and the layers up to it."
            )
        if (
            len(self.layouts) > 1
        ):  # No one moment fits all uses, so favour no direction.
            flat = jnp.eye(side, dtype=moment.dtype) * int(side == m)
            moment = jnp.broadcast_to(flat, moment.shape)
        is_table = bool(self.looked_up & {*layout.inputs, *layout.outputs})
        mark = fingerprint(decompress(weight.value), layout) if side < m else None
        return WeightInputs(
            *layout[1:], moment.reshape(*stack, side, side), is_table, mark
        )

    def _selected(self, which: Array, cases: list[View], result: Array) -> View:
        """Follow the choice between a weight and itself that a mapped `cond` makes."""
        if self.is_mixed is None:
            self.is_mixed = new_total((), np.dtype(bool))
        for first, second in zip(*(it.indices for it in cases), strict=True):
            self.is_mixed[...] |= _whole(first != second).any()
        view, own = cases[1], _varying(cases[1])
        if jnp.ndim(which) and self.entries(view) < result.size:
            view = dataclasses.replace(
                view, taken=(*view.taken, which.any(own, keepdims=True))
            )
        return view.holding(result)

    def _add(
        self,
        view: View,
        X: Array,
        times: Callable,
        rows: Array,
        batch: Shape,
        contracted: Shape,
    ) -> None:
        """Add the inputs X, or the outputs that `times` gives for the whole weight."""
        layout = self.layouts[0]
        *stack, m, n = layout.matrix_shape
        if _distinct(view, contracted) < m:
            # The model may add up such products, and their outputs may cancel.
            self.obstacles.append("is multiplied in slices along its inputs")
            return
        side = m if self.keep_inputs else min(m, n)
        if self.moments is None:
            dtype = working_dtype(X.dtype, self.array.dtype if side < m else X.dtype)
            self.moments = Moments(math.prod(stack), side, dtype)
        matrices = _flat_index(view, layout, layout.stack, batch)
        inputs = _flat_index(view, layout, layout.inputs, contracted)
        if side < m:  # The model's own product may be sliced, scaled or rounded.
            W = layout.matrices(_whole(self.array)).reshape(-1, m, n)
            X = times(W[matrices][:, inputs].astype(self.moments.dtype))
        else:
            ordered = jnp.zeros((*X.shape[:-1], m), self.moments.dtype)
            X = ordered.at[..., inputs].add(X.astype(ordered.dtype))
        free = tuple(a for a in _varying(view) if a not in (*batch, *contracted))
        share = min(_distinct(view, free) / n, 1)
        if not X.size:
            return
        self.moments.add(X, matrices, rows, share)
        if share < 1:
            checksums = jax.vmap(_checksum)(X)
            if self.columns is None:
                self.columns = new_total((math.prod(stack), n), checksums.dtype)
            place = (
                matrices[:, None],
                _flat_index(view, layout, layout.outputs, free)[None],
            )
            self.columns[...] = self.columns[...].at[place].add(checksums[:, None])


def _rows(
    equation: JaxprEqn, side: int, x: Array, view: View
) -> tuple[Array, Array, Shape, Shape]:
    """Return `x` as (batch, samples, inputs), its sample counts, and two sets of axes.

    Those are the view's batch and input axes. An axis along which the view only repeats
    one matrix counts towards the samples.
    """
    contracted, batch = equation.params["dimension_numbers"]
    partners = dict(zip(batch[1 - side], batch[side], strict=True))
    first = [axis for axis, it in partners.items() if it in _varying(view)]
    last = contracted[1 - side]
    free = [axis for axis in range(x.ndim) if axis not in (*first, *last)]
    is_used = jnp.ones([1 if a in last else n for a, n in enumerate(x.shape)], bool)
    for taken in view.taken:
        others = [axis for axis in range(taken.ndim) if axis not in batch[side]]
        taken = _whole(taken).transpose(*batch[side], *others)
        taken = taken.any(tuple(range(len(partners), taken.ndim)))
        taken = taken.transpose(np.argsort([*partners]))
        is_used &= lax.broadcast_in_dim(taken, is_used.shape, sorted(partners))

    def arranged(x: Array) -> Array:
        shape = [math.prod(x.shape[axis] for axis in it) for it in (first, free, last)]
        return x.transpose(*first, *free, *last).reshape(shape)

    X, rows = arranged(jnp.where(is_used, x, 0)), arranged(is_used).sum((1, 2))
    return X, rows, tuple(map(partners.__getitem__, first)), contracted[side]


def _patches(equation: JaxprEqn, x: Array) -> tuple[Array, Array, Shape, Shape]:
    """Return the results of `_rows` for a convolution, whose samples are its windows."""
    numbers, kernel = equation.params["dimension_numbers"], equation.invars[1].aval
    patches = lax.conv_general_dilated_patches(
        x,
        [kernel.shape[axis] for axis in numbers.rhs_spec[2:]],  # type: ignore[attr-defined]
        dimension_numbers=numbers,
        precision=lax.Precision.HIGHEST,
        **{name: equation.params[name] for name in _GEOMETRY},
    )
    patches = jnp.moveaxis(patches, numbers.out_spec[1], -1)
    X = patches.reshape(1, -1, patches.shape[-1])
    return X, jnp.array([X.shape[1]]), (), numbers.rhs_spec[1:]


def _convolve(equation: JaxprEqn, x: Array, W: Array) -> Array:
    """Multiply the windows of `x` by a matrix, without forming them as `_patches` does."""
    numbers, kernel = equation.params["dimension_numbers"], equation.invars[1].aval
    shape = [kernel.shape[axis] for axis in numbers.rhs_spec[1:]]  # type: ignore[attr-defined]
    Y = lax.conv_general_dilated(
        x.astype(W.dtype),
        W.reshape(*shape, -1),
        dimension_numbers=numbers._replace(rhs_spec=(len(shape), *range(len(shape)))),
        precision=lax.Precision.HIGHEST,
        **{name: equation.params[name] for name in _GEOMETRY},
    )
    return jnp.moveaxis(Y, numbers.out_spec[1], -1).reshape(1, -1, W.shape[-1])


def _varying(view: View) -> list[int]:
    """Return the axes of a view that run through the weight, and not through copies."""
    shape = np.broadcast_shapes(*(index.shape for index in view.indices))
    return [axis for axis, size in enumerate(shape) if size > 1]


def _distinct(view: View, axes: Iterable[int]) -> int:
    return math.prod(view.shape[axis] for axis in axes if axis in _varying(view))


def _roles(view: View, batch: Shape, contracted: Shape) -> list[set[str]]:
    """Return for each axis of the weight whether a product takes it as stack, in or out."""
    return [
        {
            "stack" if axis in batch else "inputs" if axis in contracted else "outputs"
            for axis, size in enumerate(index.shape)
            if size > 1
        }
        for index in view.indices
    ]


def _layout(shape: Shape, parts: list[set[str]]) -> Layout | None:
    """Return the layout in which each axis has its role, if there are inputs and outputs."""
    roles = {
        axis: min(found, default="stack")  # With none, it was sliced.
        for axis, found in enumerate(parts)
        if shape[axis] > 1
    }
    if not {"inputs", "outputs"} <= {*roles.values()}:
        return None
    # An axis of length 1 goes with its neighbour, as in a 1 × 1 convolution.
    nearest = [min(roles, key=lambda it: abs(it - a)) for a in range(len(shape))]
    inputs, outputs = (
        tuple(axis for axis, it in enumerate(nearest) if roles[it] == role)
        for role in ("inputs", "outputs")
    )
    return Layout(shape, inputs, outputs)


def _flat_index(view: View, layout: Layout, original: Shape, current: Shape) -> Array:
    """Number the entries along `current` axes of the view by their `original` axes."""
    shape = [size if axis in current else 1 for axis, size in enumerate(view.shape)]
    flat = jnp.zeros(shape, jnp.int32)
    for axis in original:
        if layout.shape[axis] > 1:
            flat = flat * layout.shape[axis] + _whole(view.indices[axis])
    return jnp.moveaxis(flat, current, range(len(current))).ravel()


def _checksum(X: Array) -> Array:
    """Return the norm of X times a fixed vector, which tells sets of samples apart."""
    column = np.random.default_rng(0).standard_normal(X.shape[1]) / X.size
    return euclidean_norm(scale(X, column).sum(axis=1))


def _whole(x: Array) -> Array:
    mesh = jax.typeof(x).sharding.mesh
    return reshard(x, NamedSharding(mesh, PartitionSpec())) if mesh.explicit_axes else x
