"""What `vmap` does to LAPACK calls and to the library's own primitives."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import batching

from jaxrsvd._jax.opaque import opaque

T = TypeVar("T")


def is_sharded(X: Array) -> bool:
    """Tell whether the compiler may split `X` over several devices."""
    mesh = jax.typeof(X).sharding.mesh
    return any(mesh.shape[axis] > 1 for axis in (*mesh.auto_axes, *mesh.explicit_axes))


def one_at_a_time(function: Callable[[Array], T]) -> Callable[[Array], T]:
    """Make `vmap` loop over a LAPACK call where a batched one could hang.

    Before version 0.11.2, jaxlib spreads a batch over the thread pool that the call itself
    runs on, and waits. Two such calls at once on two cores then wait for each other.
    """
    if jax.__version_info__ >= (0, 11, 2):
        return function

    def in_turn(stack: Array) -> T:
        # A loop would gather a sharded batch.
        loop = None if is_sharded(stack) else functools.partial(lax.map, guarded)
        return opaque(jax.vmap(function), cpu=loop)(stack)

    guarded = _with_vmap(function, in_turn)
    return guarded


def direct_if_small(
    direct: Callable[[Array], T], general: Callable[[Array], T], Y: Array, limit: int
) -> T:
    """Return `general(Y)`, or the like result of `direct` for one small, unsharded panel.

    Small means that rows × columns² is at most `limit`.
    """
    if Y.size * Y.shape[1] > limit or is_sharded(Y):
        return general(Y)
    return _with_vmap(direct, jax.vmap(general))(Y)


def _with_vmap(
    single: Callable[[Array], T], mapped: Callable[[Array], T]
) -> Callable[[Array], T]:
    def rule(size: int, _: list, stack: Array) -> tuple:
        result = mapped(stack)
        return result, jax.tree.map(lambda _: True, result)

    function = custom_vmap(single)
    function.def_vmap(rule)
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
    """Do `jax.vmap(function, axes)(*arguments)` by a loop."""
    stacks = {
        i: jnp.moveaxis(arguments[i], axis, 0)
        for i, axis in enumerate(axes)
        if axis is not None
    }
    return lax.map(
        lambda own: function(*(own.get(i, it) for i, it in enumerate(arguments))),
        stacks,
    )
