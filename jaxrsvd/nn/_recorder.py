"""Record the inputs or outputs of one weight, or why no moment describes its uses."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._linalg.products import matmul
from jaxrsvd._linalg.scaling import euclidean_norm, scale
from jaxrsvd._weights.choice import Weight, WeightInputs
from jaxrsvd._weights.layout import Layout, Shape
from jaxrsvd.nn._compress import decompress
from jaxrsvd.nn._moments import Moments, fingerprint, new_total, replicated
from jaxrsvd.nn._tracing.calls import kind
from jaxrsvd.nn._tracing.products import is_plain_convolution
from jaxrsvd.nn._tracing.rules import bind
from jaxrsvd.nn._tracing.view import View, is_view
from jaxrsvd.nn._trails import Origins, Watcher

# Column slices count as having the same inputs if their checksums agree to this rtol.
SAME_INPUTS = 1e-4
UNEQUAL_SLICES = "is multiplied in slices that do not all get the same inputs"


class _Use(NamedTuple):
    """One product with a weight. XLA computes `inputs` or `outputs` only if it is read.

    Attributes:
        inputs: Of shape (matrices, samples, inputs).
        outputs: Of shape (matrices, samples, outputs).
        samples: How many samples count for each matrix.
        batch: The axes of the view that index its matrices.
        contracted: The axes of the view that index its inputs.
    """

    inputs: Array
    outputs: Array
    samples: Array
    batch: Shape
    contracted: Shape


@dataclasses.dataclass(eq=False)
class InputRecorder(Watcher):
    """Observes each use of a weight while `calibrate` traces the model.

    Attributes:
        shape: The shape of the weight.
        keep_inputs: Whether to record the inputs even if the outputs are fewer.
        layouts: The layouts in which the weight was multiplied. The first is recorded.
        looked_up: The weight's axes that a gather or a dynamic slice indexed.
        obstacles: Reasons, found at trace time, why no moment describes the weight's uses.
        moments: The running sums for the second moments.
        columns: For each output column of each matrix, a checksum of the inputs that it
            was multiplied by. Only products with a slice of the columns add to it.
        is_mixed: Whether a `select_n` chose between different entries of the weight.
    """

    shape: Shape
    keep_inputs: bool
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
        """Record which of the weight's axes a lookup along the view's `axes` indexes."""
        for axis, index in enumerate(view.indices):
            if any(index.shape[view_axis] > 1 for view_axis in axes):
                self.looked_up.add(axis)

    def formed(self, reason: str) -> None:
        """Note that a loop carries the weight, which hides its later uses."""
        if reason in ("scan", "while"):
            self.obstacles.append(f"cannot be followed in the carry of a `{reason}`")

    def multiplied(self, view: View, equation: JaxprEqn, side: int, x: Array) -> None:
        """Add a product to the moment, or note why the moment cannot describe it."""
        if equation.primitive.name == "dot_general":
            use = _product(equation, side, replicated(x), view)
        elif view.taken:
            self.obstacles.append("is convolved in a `cond` under `vmap`")
            return
        elif is_plain_convolution(equation, side):
            use = _convolution(equation, x, view)
        else:
            return
        roles = _roles(view, use.batch, use.contracted)
        if any(len(found) > 1 for found in roles):
            self.obstacles.append(
                "is reshaped so that inputs and outputs share an axis"
            )
        elif layout := _layout(self.shape, roles):
            if layout not in self.layouts:
                self.layouts.append(layout)
            if layout == self.layouts[0]:
                self._add(view, use)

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
        if not all(is_view(case) and case.observer is self for case in cases):
            return None
        shapes = {tuple(index.shape for index in case.indices) for case in cases}
        return self._selected(which, cases, result) if len(shapes) == 1 else None

    def obstacle(self) -> str | None:
        """Return why no moment is valid for the weight, or None. Call after all batches."""
        if self.obstacles:
            return self.obstacles[0]
        if self.is_mixed is not None and self.is_mixed[...]:
            return "cannot be followed through `select_n`"
        if self.columns is not None and len(self.layouts) == 1:
            sums = np.asarray(self.columns[...])
            if (sums.min(axis=1) < (1 - SAME_INPUTS) * sums.max(axis=1)).any():
                return UNEQUAL_SLICES
        return None

    def result(self, weight: Weight) -> WeightInputs:
        """Return what was recorded. This frees the sums, so it works only once."""
        layout, (moment, is_finite) = self.layouts[0], self.moments.means()
        (*stack, m, _), side = layout.matrix_shape, moment.shape[-1]
        if not is_finite:
            raise ValueError(
                f"The inputs or outputs of the weight {weight.path!r} are not finite. "
                "Check the batches, and the layers up to it."
            )
        if len(self.layouts) > 1:  # No moment fits all uses, so favour no direction.
            # For a moment of outputs, zero stands for isotropic inputs.
            isotropic = jnp.eye(side, dtype=moment.dtype) * int(side == m)
            moment = jnp.broadcast_to(isotropic, moment.shape)
        is_table = bool(self.looked_up & {*layout.inputs, *layout.outputs})
        digest = (
            fingerprint(decompress(weight.value), layout=layout) if side < m else None
        )
        return WeightInputs(
            *layout[1:], moment.reshape(*stack, side, side), is_table, digest
        )

    def _selected(self, which: Array, cases: list[View], result: Array) -> View:
        """Follow the `select_n` between views of one weight that a vmapped `cond` emits."""
        if self.is_mixed is None:
            self.is_mixed = new_total((), np.dtype(bool))
        for first, second in zip(*(case.indices for case in cases), strict=True):
            self.is_mixed[...] |= replicated(first != second).any()
        view, axes = cases[1], _varying(cases[1])
        if jnp.ndim(which) and self.entries(view) < result.size:
            view = dataclasses.replace(
                view, taken=(*view.taken, which.any(axes, keepdims=True))
            )
        return view.holding(result)

    def _add(self, view: View, use: _Use) -> None:
        layout = self.layouts[0]
        *stack, m, n = layout.matrix_shape
        if _distinct(view, use.contracted) < m:
            # The model may add up such products, and their outputs may cancel.
            self.obstacles.append("is multiplied in slices along its inputs")
            return
        free = _free(view, use.batch, use.contracted)
        share = min(_distinct(view, free) / n, 1)
        if self.moments is None:
            # Record outputs only if unsliced: slices lack the moment's off-diagonal blocks.
            use_outputs = m > n == _distinct(view, free) and not self.keep_inputs
            X = use.outputs if use_outputs else use.inputs
            side = n if use_outputs else m
            self.moments = Moments(math.prod(stack), side, working_dtype(X.dtype))
        matrices = _flat_index(view, layout, layout.stack, use.batch)
        outputs = _flat_index(view, layout, layout.outputs, free)
        if self.moments.sums.shape[-1] == m:
            inputs = _flat_index(view, layout, layout.inputs, use.contracted)
            X, order = jnp.zeros((*use.inputs.shape[:-1], m), self.moments.dtype), None
            X = X.at[..., inputs].add(use.inputs.astype(X.dtype))
        elif len(outputs) == n:
            X = use.outputs.astype(self.moments.dtype)
            order = outputs.at[outputs].set(np.arange(n, dtype=np.int32))
        else:
            self.obstacles.append(UNEQUAL_SLICES)
            return
        if not X.size:
            return
        X = X.conj() if view.is_conjugate else X
        self.moments.add(X, matrices, use.samples, share, order)
        if share < 1:
            checksums = jax.vmap(_checksum)(X)
            if self.columns is None:
                self.columns = new_total((math.prod(stack), n), checksums.dtype)
            place = matrices[:, None], outputs[None]
            self.columns[...] = self.columns[...].at[place].add(checksums[:, None])


def _product(equation: JaxprEqn, side: int, x: Array, view: View) -> _Use:
    """Describe a `dot_general`. Batch axes that broadcast the weight index samples."""
    contracted, batch = equation.params["dimension_numbers"]
    partners = dict(zip(batch[1 - side], batch[side], strict=True))
    stack = [axis for axis, own in partners.items() if own in _varying(view)]
    summed = contracted[1 - side]
    free = [axis for axis in range(x.ndim) if axis not in (*stack, *summed)]
    is_used = jnp.ones([1 if a in summed else n for a, n in enumerate(x.shape)], bool)
    for taken in view.taken:
        others = [axis for axis in range(taken.ndim) if axis not in batch[side]]
        taken = replicated(taken).transpose(*batch[side], *others)
        taken = taken.any(tuple(range(len(partners), taken.ndim)))
        taken = taken.transpose(np.argsort([*partners]))
        is_used &= lax.broadcast_in_dim(taken, is_used.shape, sorted(partners))

    def arranged(x: Array) -> Array:
        shape = [
            math.prod(x.shape[axis] for axis in group)
            for group in (stack, free, summed)
        ]
        return x.transpose(*stack, *free, *summed).reshape(shape)

    X, samples = arranged(jnp.where(is_used, x, 0)), arranged(is_used).sum((1, 2))
    own = tuple(map(partners.__getitem__, stack)), contracted[side]
    axes = [*own[0], *own[1], *_free(view, *own)]
    copies = [axis for axis in range(len(view.shape)) if axis not in axes]
    W = replicated(view.array()).transpose(*copies, *axes)[(0,) * len(copies)]
    dtype = working_dtype(X.dtype, W.dtype)
    Y = matmul(X.astype(dtype), W.reshape(len(X), X.shape[2], -1).astype(dtype))
    return _Use(X, Y, samples, *own)


def _convolution(equation: JaxprEqn, x: Array, view: View) -> _Use:
    """Describe a convolution, whose samples are the windows that it slides over."""
    numbers, kernel = equation.params["dimension_numbers"], equation.invars[1].aval
    names = ("window_strides", "padding", "lhs_dilation", "rhs_dilation")
    patches = lax.conv_general_dilated_patches(
        replicated(x),
        [kernel.shape[axis] for axis in numbers.rhs_spec[2:]],  # type: ignore[attr-defined]
        dimension_numbers=numbers,
        precision=lax.Precision.HIGHEST,
        **{name: equation.params[name] for name in names},
    )
    y = replicated(bind(equation, x, view.array()))  # XLA reuses the model's result.
    X, Y = (jnp.moveaxis(Z, numbers.out_spec[1], -1) for Z in (patches, y))
    X, Y = (Z.reshape(1, -1, Z.shape[-1]) for Z in (X, Y))
    return _Use(X, Y, jnp.array([X.shape[1]]), (), numbers.rhs_spec[1:])


def _free(view: View, batch: Shape, contracted: Shape) -> Shape:
    """Return the axes of a view that index the outputs of a product."""
    return tuple(axis for axis in _varying(view) if axis not in (*batch, *contracted))


def _varying(view: View) -> list[int]:
    """Return the axes of a view that index the weight, as opposed to broadcast axes."""
    shape = np.broadcast_shapes(*(index.shape for index in view.indices))
    return [axis for axis, size in enumerate(shape) if size > 1]


def _distinct(view: View, axes: Iterable[int]) -> int:
    """Count the view's entries along `axes`, without the copies from broadcasting."""
    return math.prod(view.shape[axis] for axis in axes if axis in _varying(view))


def _roles(view: View, batch: Shape, contracted: Shape) -> list[set[str]]:
    """Return the roles that a product gives to each axis of the original weight."""
    return [
        {
            "stack" if axis in batch else "inputs" if axis in contracted else "outputs"
            for axis, size in enumerate(index.shape)
            if size > 1
        }
        for index in view.indices
    ]


def _layout(shape: Shape, axis_roles: list[set[str]]) -> Layout | None:
    """Return the layout with these roles, if there are both inputs and outputs."""
    roles = {
        axis: min(found, default="stack")  # An axis with no role was sliced.
        for axis, found in enumerate(axis_roles)
        if shape[axis] > 1
    }
    if not {"inputs", "outputs"} <= {*roles.values()}:
        return None
    # An axis of length 1 goes with its neighbour, as in a 1 × 1 convolution.
    nearest = [min(roles, key=lambda axis: abs(axis - a)) for a in range(len(shape))]
    inputs, outputs = (
        tuple(axis for axis, other in enumerate(nearest) if roles[other] == role)
        for role in ("inputs", "outputs")
    )
    return Layout(shape, inputs, outputs)


def _flat_index(
    view: View, layout: Layout, weight_axes: Shape, view_axes: Shape
) -> Array:
    """Map each position along the view's `view_axes` to a flat index in `weight_axes`."""
    shape = [size if axis in view_axes else 1 for axis, size in enumerate(view.shape)]
    flat = jnp.zeros(shape, jnp.int32)
    for axis in weight_axes:
        if layout.shape[axis] > 1:
            flat = flat * layout.shape[axis] + replicated(view.indices[axis])
    return jnp.moveaxis(flat, view_axes, range(len(view_axes))).ravel()


def _checksum(X: Array) -> Array:
    """Return the norm of X times a fixed vector, which tells sets of samples apart."""
    column = np.random.default_rng(0).standard_normal(X.shape[1]) / X.size
    return euclidean_norm(scale(X, column).sum(axis=1))
