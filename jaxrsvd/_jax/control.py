"""Loops and branches that also work under `vmap` and inside `shard_map`.

Under `vmap`, `lax.cond` runs both sides. Inside `shard_map`, JAX's loops refuse a state
that starts out the same on every device and then comes to differ.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def when(needed: Array, update: Callable[[T], T], value: T) -> T:
    """Return `update(value)` if needed, else `value`.

    Under `vmap`, `update` runs only if some batch element needs it. A loop of at most one
    step would do that too, but XLA may hoist its body out and run it always.
    """

    def choose(value: T) -> T:
        select = functools.partial(jnp.where, _own_flag(needed))
        return jax.tree.map(select, update(value), value)

    value = vary(value, _carried_axes(choose, value) | varying_axes(needed))
    return lax.cond(any_in_batch(needed), choose, lambda value: value, value)


def while_loop(more: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    axes = _carried_axes(lambda state: (step(state), more(state)), state)
    return lax.while_loop(more, lambda old: vary(step(old), axes), vary(state, axes))


def scan(
    step: Callable[[T, Any], tuple[T, Any]],
    state: T,
    items: Any = None,
    length: int | None = None,
) -> tuple[T, Any]:
    def first_step(state: T) -> T:  # Only types matter: a sum stands in for one item.
        return step(
            state, jax.tree.map(lambda stack: stack.sum(0, stack.dtype), items)
        )[0]

    def varying_step(state: T, item: Any) -> tuple[T, Any]:
        state, output = step(state, item)
        return vary(state, axes), output

    axes = _carried_axes(first_step, state)
    return lax.scan(varying_step, vary(state, axes), items, length)


def fori_loop(steps: Array | int, step: Callable[[Array, T], T], state: T) -> T:
    """Run `lax.fori_loop` from zero, with a 32-bit index."""
    axes = _carried_axes(functools.partial(step, jnp.int32(0)), state)
    axes |= varying_axes(steps)
    bounds = np.int32(0), np.int32(steps) if isinstance(steps, int) else steps
    return lax.fori_loop(*bounds, lambda *a: vary(step(*a), axes), vary(state, axes))


@custom_vmap
def any_in_batch(flag: Array) -> Array:
    """Tell whether each flag is set in any element of any enclosing `vmap`."""
    return flag


@any_in_batch.def_vmap
def _any_in_batch_vmap(size: int, _: list, flags: Array) -> tuple[Array, bool]:
    return any_in_batch(flags.any(axis=0)), False


@custom_vmap
def _own_flag(flag: Array) -> Array:
    """Return `flag` under `vmap`, and else True, which it is wherever `when` updates."""
    return vary(jnp.bool_(True), varying_axes(flag))


@_own_flag.def_vmap
def _own_flag_vmap(size: int, _: list, flags: Array) -> tuple[Array, bool]:
    return flags, True


def in_shard_map() -> bool:
    """Tell whether the caller is being traced by a `jax.shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: Any) -> frozenset:
    """Return the mesh axes along which any array or abstract value varies."""
    types = (
        leaf if hasattr(leaf, "manual_axis_type") else jax.typeof(leaf)
        for leaf in jax.tree.leaves(tree)
    )
    kinds = (array_type.manual_axis_type for array_type in types)
    return frozenset().union(*(kind.varying for kind in kinds if kind))


def vary(tree: T, axes: frozenset) -> T:
    """Mark each array as varying along these axes too. No value changes."""

    def mark(leaf: Any) -> Any:
        return lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying")

    return jax.tree.map(mark, tree) if axes else tree


def _carried_axes(step: Callable[[T], Any], state: T) -> frozenset:
    """Return the mesh axes along which a loop's state varies, at first or after a step."""
    if not in_shard_map():
        return frozenset()
    return varying_axes((state, jax.eval_shape(step, state)))
