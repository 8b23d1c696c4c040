"""Watch a model run, to learn which weights it multiplies and by what."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn
from jax.sharding import NamedSharding, PartitionSpec, reshard

from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._linalg.products import wide_inner
from jaxrsvd._operators.layout import Layout, Shape
from jaxrsvd._target.entry import compiled
from jaxrsvd.nn._factored import view_of
from jaxrsvd.nn._tracing.interpreter import interpret
from jaxrsvd.nn._tracing.products import is_plain_convolution
from jaxrsvd.nn._tracing.view import Observer, View
from jaxrsvd.nn._weights import (
    WeightInputs,
    check_concrete,
    is_operator,
    list_weights,
    replace,
)


def calibrate(
    f: Callable[[Any, Any], Any], params: Any, batches: Iterable[Any]
) -> dict[str, WeightInputs]:
    """Find the weights that `f` multiplies, and the second moments of their inputs.

    Give the result to `compress` or `init_adapters`. `f` is traced as by `factored`, and
    compiled once for each shape of batch. Memory is that of one batch, and a square matrix
    of the inputs for each weight.

    Args:
        f: Called as `f(params, batch)`. Its result is ignored.
        params: Any pytree, compressed or not.
        batches: Pytrees of arrays like those that the model will meet, such as a list or a
            generator. Aim for several times as many rows in all as a layer has inputs.

    Returns:
        A `WeightInputs` for the path of each weight that takes part in a matrix product,
        or in a convolution with no groups.

    Examples:
        >>> params = {"kernel": jnp.ones((2, 4, 3)), "bias": jnp.ones((4, 3))}
        >>> f = lambda p, x: jnp.einsum("bd,dhk->bhk", x, p["kernel"]) + p["bias"]
        >>> found = jaxrsvd.nn.calibrate(f, params, [jnp.array([[1.0, 0], [0, 2]])])
        >>> list(found), found["kernel"].axes
        (['kernel'], (0,))
        >>> print(found["kernel"].moment)
        [[0.5 0. ]
         [0.  2. ]]
    """
    _check_arguments(f, batches)
    weights = list_weights(params)
    check_concrete("calibrate", weights)
    recorders = [_Recorder(weight.shape) for weight in weights]
    leaves = enumerate(jax.tree.leaves(params, is_operator))
    arrays = {i: leaf for i, leaf in leaves if isinstance(leaf, Array | np.ndarray)}
    arrays |= {weight.place: weight.value for weight in weights}

    @compiled
    def run(arrays: dict[int, Any], batch: Any) -> None:
        for weight, recorder in zip(weights, recorders, strict=True):
            view = view_of(arrays[weight.place], recorder)
            indices = jnp.indices(weight.shape, jnp.int32, sparse=True)
            arrays[weight.place] = dataclasses.replace(view, indices=indices)
        interpret(f, replace(params, arrays), batch)

    is_empty = True
    for batch in batches:
        run(arrays, batch)
        is_empty = False
    if is_empty:
        raise ValueError("`batches` is empty. A generator can be used only once.")
    if not any(recorder.layouts for recorder in recorders):
        raise ValueError(
            "`f` multiplied none of the weights in `params`. It must take them from its "
            "first argument, and not from a closure."
        )
    return {
        weight.path: recorder.result(weight.path)
        for weight, recorder in zip(weights, recorders, strict=True)
        if recorder.layouts
    }


@dataclasses.dataclass(eq=False)
class _Recorder(Observer):
    """Adds up XᴴX for the inputs X of one weight, in arrays that any loop may write to."""

    shape: Shape
    layouts: list[Layout] = dataclasses.field(default_factory=list)
    looked_up: set[int] = dataclasses.field(default_factory=set)
    sums: Any = None
    counts: Any = None

    def indexed(self, view: View, axes: Shape) -> None:
        for axis, index in enumerate(view.indices):
            if any(index.shape[it] > 1 for it in axes):
                self.looked_up.add(axis)

    def multiplied(self, view: View, equation: JaxprEqn, side: int, x: Array) -> None:
        is_dot = equation.primitive.name == "dot_general"
        if not is_dot and not is_plain_convolution(equation, side):
            return
        X, batch, contracted = (_rows if is_dot else _patches)(
            equation, side, _whole(x)
        )
        layout = _layout(self.shape, view, batch, contracted)
        if layout is None:
            return
        if layout not in self.layouts:
            self.layouts.append(layout)
        if layout == self.layouts[0]:
            matrices = _flat_index(view, layout, layout.stack, batch)
            inputs = _flat_index(view, layout, layout.inputs, contracted)
            self._add(X, matrices, inputs)

    def result(self, path: str) -> WeightInputs:
        layout = self.layouts[0]
        *stack, m, _ = layout.matrix_shape
        moment = _mean(jax.freeze(self.sums), jax.freeze(self.counts))
        if not jnp.isfinite(jnp.trace(moment, axis1=1, axis2=2)).all():
            raise ValueError(
                f"The inputs of the weight {path!r} are not finite, or their squares "
                "overflow. Check the batches, and the layers before it."
            )
        if len(self.layouts) > 1:  # What one use has no need for, the other may.
            moment = jnp.broadcast_to(jnp.eye(m, dtype=moment.dtype), moment.shape)
        is_table = bool(self.looked_up & {*layout.inputs, *layout.outputs})
        return WeightInputs(*layout[1:], moment.reshape(*stack, m, m), is_table)

    def _add(self, X: Array, matrices: Array, inputs: Array) -> None:
        *stack, m, _ = self.layouts[0].matrix_shape
        if self.sums is None:
            count, dtype = math.prod(stack), working_dtype(X.dtype)
            with jax.ensure_compile_time_eval():  # They outlive the trace.
                self.sums = jax.new_ref(jnp.zeros((count, m, m), dtype))
                self.counts = jax.new_ref(jnp.zeros(count, jnp.float32))
        ordered = jnp.zeros((*X.shape[:-1], m), self.sums.dtype)
        X = ordered.at[..., inputs].add(X.astype(ordered.dtype))
        products = wide_inner(X, X)
        rows = jnp.full(len(X), X.shape[1], jnp.float32)
        for total, terms in ((self.sums, products), (self.counts, rows)):
            if len(X) == 1:  # Much faster than a scatter.
                total[matrices[0]] += terms[0]
            else:
                total[...] = total[...].at[matrices].add(terms)


def _rows(equation: JaxprEqn, side: int, x: Array) -> tuple[Array, Shape, Shape]:
    """Return `x` as (batch, samples, inputs), and the weight's batch and input axes."""
    contracted, batch = equation.params["dimension_numbers"]
    first, last = batch[1 - side], contracted[1 - side]
    free = [axis for axis in range(x.ndim) if axis not in (*first, *last)]
    shape = [math.prod(x.shape[axis] for axis in it) for it in (first, free, last)]
    return (
        x.transpose(*first, *free, *last).reshape(shape),
        batch[side],
        contracted[side],
    )


def _patches(equation: JaxprEqn, _: int, x: Array) -> tuple[Array, Shape, Shape]:
    """Do `_rows` for a convolution, whose samples are the windows that it slides over."""
    numbers, kernel = equation.params["dimension_numbers"], equation.invars[1].aval
    names = ("window_strides", "padding", "lhs_dilation", "rhs_dilation")
    patches = lax.conv_general_dilated_patches(
        x,
        [kernel.shape[axis] for axis in numbers.rhs_spec[2:]],  # type: ignore[attr-defined]
        dimension_numbers=numbers,
        precision=lax.Precision.HIGHEST,
        **{name: equation.params[name] for name in names},
    )
    patches = jnp.moveaxis(patches, numbers.out_spec[1], -1)
    return patches.reshape(1, -1, patches.shape[-1]), (), numbers.rhs_spec[1:]


def _layout(shape: Shape, view: View, batch: Shape, contracted: Shape) -> Layout | None:
    """Sort the original axes by their part in a product, if each has just one."""
    roles: dict[int, str] = {}
    for axis, index in enumerate(view.indices):
        found = {
            "stack" if it in batch else "inputs" if it in contracted else "outputs"
            for it, size in enumerate(index.shape)
            if size > 1
        }
        if len(found) > 1:
            return None
        if shape[axis] > 1:
            roles[axis] = found.pop() if found else "stack"  # It was sliced.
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


def _whole(x: Array) -> Array:
    mesh = jax.typeof(x).sharding.mesh
    return reshard(x, NamedSharding(mesh, PartitionSpec())) if mesh.explicit_axes else x


@jax.jit
def _mean(sums: Array, counts: Array) -> Array:
    return sums / jnp.maximum(counts, 1).astype(sums.dtype)[:, None, None]


def _check_arguments(f: Any, batches: Any) -> None:
    if not callable(f):
        raise TypeError(
            f"`f` must be a function, but got a {type(f).__name__}. The call is "
            "`calibrate(f, params, batches)`."
        )
    if isinstance(batches, Mapping | str) or not isinstance(batches, Iterable):
        raise TypeError(
            "`batches` must be a list or a generator of batches, but got a "
            f"{type(batches).__name__}. For a single batch, pass `[batch]`."
        )
