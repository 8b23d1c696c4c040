"""Products and convolutions with a pair of factors, laid out as in a `View`.

The factored weight is operand `side` (0 or 1) of the equation, and `x` is the other.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn
from jax.sharding import NamedSharding, PartitionSpec

RANK = -1  # The label of the rank axis. A weight's axes are labelled 0, 1, ...


class _Tensor(NamedTuple):
    """An array with a label for each axis, as in `einsum`."""

    array: Array
    labels: list[int]

    def varies_along(self, label: int) -> bool:
        return self.array.shape[self.labels.index(label)] != 1

    def only(self, keep: Collection[int]) -> "_Tensor":
        """Drop the axes of length 1, except for the rank and those to `keep`."""
        kept = [a for a in self.labels if self.varies_along(a) or a in (RANK, *keep)]
        dropped = [i for i, label in enumerate(self.labels) if label not in kept]
        return _Tensor(lax.squeeze(self.array, dropped), kept)

    def arranged(self, labels: list[int]) -> Array:
        return lax.transpose(self.array, [self.labels.index(label) for label in labels])


def multiply_out(left: Array, right: Array) -> Array:
    """Return the array that the factors stand for, rounded once."""
    first, second, trivial = _tensors(left, right)
    axes = first.labels[:-1]
    product = _contract(
        first.only(trivial), second.only(()), axes, precision=lax.Precision.HIGHEST
    )
    return product.arranged(axes)


def thin_dot(
    equation: JaxprEqn, side: int, x: Array, left: Array, right: Array
) -> Array | None:
    """Run a `dot_general` as two thin ones. None if it contracts rows and columns."""
    contracted, batch = equation.params["dimension_numbers"]
    near, far, trivial = _tensors(left, right)  # x is multiplied by `near`, then `far`.
    if any(far.varies_along(a) and not near.varies_along(a) for a in contracted[side]):
        near, far = far, near
    if any(far.varies_along(a) and not near.varies_along(a) for a in contracted[side]):
        return None

    ndim, shared = left.ndim - 1, (*contracted[side], *batch[side])
    partners = dict(zip((*contracted[1 - side], *batch[1 - side]), shared, strict=True))
    labels = [partners.get(axis, ndim + axis) for axis in range(x.ndim)]
    free = [[a for a in group if a not in shared] for group in (labels, range(ndim))]
    output = [*batch[side], *free[1 - side], *free[side]]
    near, far = near.only(trivial & {*shared}), far.only(trivial - {*shared})

    def multiply(x: _Tensor, factor: _Tensor, keep: list[int]) -> _Tensor:
        operands = (x, factor) if side else (factor, x)
        return _contract(*operands, keep, **_options(equation, output))

    narrow = multiply(_Tensor(x, labels), near, output + far.labels)
    narrow = narrow._replace(array=_in_operand_dtype(narrow.array, x, left))
    return multiply(narrow, far, output).arranged(output)


def thin_convolution(
    equation: JaxprEqn, side: int, x: Array, left: Array, right: Array
) -> Array | None:
    """Convolve to `rank` channels, then mix them into the outputs. None if impossible."""
    parameters = equation.params
    numbers, (near, far, _) = parameters["dimension_numbers"], _tensors(left, right)
    outputs, channels = numbers.rhs_spec[0], numbers.out_spec[1]
    if near.varies_along(outputs):
        near, far = far, near
    far = far.only([outputs])
    if not is_plain_convolution(equation, side) or near.varies_along(outputs):
        return None
    if len(far.labels) > 2:
        return None

    axes = range(left.ndim - 1)
    near = near.only({*axes} - {outputs})
    kernel = near.arranged([RANK if axis == outputs else axis for axis in axes])
    output = [outputs if axis == channels else len(axes) + axis for axis in axes]
    labels = [RANK if label == outputs else label for label in output]
    options = _options(equation, output)
    sharding = _sharding(options["like"], labels)
    narrow = equation.primitive.bind(
        x, kernel, **{**parameters, "out_sharding": sharding}
    )
    narrow = _Tensor(_in_operand_dtype(narrow, x, left), labels)
    return _contract(narrow, far, output, **options).arranged(output)


def is_plain_convolution(equation: JaxprEqn, side: int) -> bool:
    """Tell whether the weight is the kernel, and all its outputs see the same inputs."""
    groups = (
        equation.params["feature_group_count"],
        equation.params["batch_group_count"],
    )
    return side == 1 and groups == (1, 1)


def _tensors(left: Array, right: Array) -> tuple[_Tensor, _Tensor, set[int]]:
    """Label the factors, and list the axes along which neither varies."""
    axes = range(left.ndim - 1)
    pair = _Tensor(left, [*axes, RANK]), _Tensor(right, [RANK, *axes])
    return *pair, {
        a for a in axes if not any(factor.varies_along(a) for factor in pair)
    }


def _contract(
    a: _Tensor, b: _Tensor, keep: Collection[int], like: Any = None, **options: Any
) -> _Tensor:
    """Sum the product over the shared axes that are not kept."""
    shared = [label for label in a.labels if label in b.labels]
    batch = [label for label in shared if label in keep]
    summed = [label for label in shared if label not in keep]
    numbers: Any = [
        [[tensor.labels.index(label) for label in group] for tensor in (a, b)]
        for group in (summed, batch)
    ]
    labels = batch + [label for label in a.labels + b.labels if label not in shared]
    sharding = _sharding(like, labels)
    return _Tensor(
        lax.dot_general(a.array, b.array, numbers, out_sharding=sharding, **options),
        labels,
    )


def _options(equation: JaxprEqn, output: list[int]) -> dict[str, Any]:
    """Return `_contract` options for the dense product's precision, dtype and sharding."""
    result: Any = equation.outvars[0].aval
    return {
        "precision": equation.params["precision"],
        "preferred_element_type": result.dtype,
        "like": (result.sharding, output),
    }


def _sharding(like: Any, labels: list[int]) -> NamedSharding | None:
    """Shard each label as in `like`, the dense result's pair (sharding, labels)."""
    if like is None or not like[0].mesh.explicit_axes:
        return None
    spec = dict(zip(like[1], like[0].spec, strict=True))
    return NamedSharding(like[0].mesh, PartitionSpec(*map(spec.get, labels)))


def _in_operand_dtype(narrow: Array, x: Array, factor: Array) -> Array:
    """Round a wider accumulator, so that the second product runs in the model's type."""
    return jnp.asarray(narrow, x.dtype) if x.dtype == factor.dtype else narrow
