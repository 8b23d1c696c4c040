"""What `vmap` does to dense solvers and to the library's own primitives."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import batching

from jaxrsvd._jax.rules import with_this_target

T = TypeVar("T")


def is_sharded(X: Array) -> bool:
    """Tell whether the compiler may split `X` over several devices."""
    mesh = jax.typeof(X).sharding.mesh
    return any(mesh.shape[axis] > 1 for axis in (*mesh.auto_axes, *mesh.explicit_axes))


def direct_if_small(
    direct: Callable[[Array], T], general: Callable[[Array], T], Y: Array, limit: float
) -> T:
    """Return `general(Y)`, or the equivalent `direct(Y)` for a small, unsharded panel.

    Small means that rows × columns² is at most `limit`. Under `vmap`, `general` runs.
    """
    if Y.size * Y.shape[1] > limit or is_sharded(Y):
        return general(Y)
    return unless_mapped(direct, general)(Y)


def with_vmap(
    single: Callable[[Array], T], mapped: Callable[[Array], T]
) -> Callable[[Array], T]:
    """Return `single`, but under `vmap` call `mapped` on the whole stack."""
    return _with_rule(single, lambda _, stack: mapped(stack))


def unless_mapped(
    single: Callable[..., T], general: Callable[..., T]
) -> Callable[..., T]:
    """Return `single`, but under `vmap` map `general` in its place."""
    return _with_rule(single, lambda axes, *stacks: jax.vmap(general, axes)(*stacks))


def _with_rule(single: Callable[..., T], mapped: Callable[..., T]) -> Callable[..., T]:
    def rule(size: int, is_mapped: list, *arguments: Any) -> tuple:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_mapped))
        result = mapped(axes, *arguments)
        return result, jax.tree.map(lambda _: True, result)

    function = custom_vmap(single)
    function.def_vmap(with_this_target(rule))
    return function


def define_vmap(primitive: Primitive, rule: Callable[..., tuple]) -> None:
    """Register `rule(arguments, axes, **parameters)`, for when some argument is mapped."""

    def batch(_: Any, arguments: Any, axes: Any, **parameters: Any) -> tuple:
        if any(axis is not None for axis in axes):
            return rule(arguments, axes, **parameters)
        result = primitive.bind(*arguments, **parameters)
        return result, [None] * len(result) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = batch


def map_in_turn(function: Callable[..., T], arguments: Any, axes: Any) -> T:
    """Map `function` over `axes` like `jax.vmap`, but in a loop."""
    stacks = {
        i: jnp.moveaxis(arguments[i], axis, 0)
        for i, axis in enumerate(axes)
        if axis is not None
    }
    return lax.map(
        lambda item: function(*(item.get(i, x) for i, x in enumerate(arguments))),
        stacks,
    )
