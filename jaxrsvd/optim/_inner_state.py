"""Find the weight-shaped leaves of an inner optimizer's state, and change their basis."""

import functools
from collections.abc import Container, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxrsvd._linalg.products import adjoint, matmul
from jaxrsvd._linalg.scaling import squared
from jaxrsvd._weights.layout import Layout
from jaxrsvd.optim._groups import groups, map_stacked
from jaxrsvd.optim._subspace import apply


class Change(NamedTuple):
    """A weight's old and new bases, and which of its matrices were refreshed."""

    layout: Layout
    old: Array
    new: Array
    moved: Array


def is_float(X: Any) -> bool:
    """Tell whether a leaf holds real or complex floats."""
    return jnp.issubdtype(jnp.result_type(X), jnp.inexact)


def weight_like(
    state: Any, shapes: Mapping[tuple, tuple]
) -> Iterator[tuple[int, tuple, Any]]:
    """Yield (index, weight's path, leaf) for float leaves that end in a weight's shape."""
    for place, (path, X) in enumerate(jax.tree.leaves_with_path(state)):
        owner = _owner(path, shapes)
        shape = shapes.get(owner)  # type: ignore[arg-type]
        if shape and jnp.shape(X)[-len(shape) :] == shape and is_float(X):
            yield place, owner, X  # type: ignore[misc]


def moved_state(
    inner: optax.GradientTransformationExtraArgs,
    state: optax.OptState,
    changes: Mapping[tuple, Change],
    before: Any,
    after: Any,
    extra: dict[str, Any],
) -> optax.OptState:
    """Move the state to new bases. `before` and `after` are the projected parameters."""
    shapes = {
        path: X.shape for path, X in jax.tree.leaves_with_path(after) if path in changes
    }
    # Find which leaves are signed, like first moments. Their current values may all be
    # positive by chance, so take a trial step with gradients of both signs.
    signs = jax.tree.map(_alternating_signs, after)
    trial = inner.update(signs, inner.init(signs), signs, **extra)[1]
    probe_states = [
        dict(jax.tree.leaves_with_path(tree))
        for tree in (trial, *map(inner.init, (before, after)))
    ]
    pairs, structure = jax.tree.flatten_with_path(state)
    leaves = [X for _, X in pairs]
    arguments, kinds = {}, {}
    for place, owner, X in weight_like(state, shapes):
        path, (layout, *change) = pairs[place][0], changes[owner]
        # Stacking the two moments of one weight would compile more kernels than it saves.
        kinds[place] = layout, path[: len(path) - len(owner)]
        probes = (probe.get(path, jnp.zeros(())) for probe in probe_states)
        arguments[place] = X, *probes, *change
    for group in groups(arguments, kinds):
        move = functools.partial(_move, layout=kinds[group[0]][0])
        results = map_stacked(move, *zip(*map(arguments.get, group), strict=True))
        for place, X in zip(group, results, strict=True):
            leaves[place] = X
    return jax.tree.unflatten(structure, leaves)


@functools.partial(jax.jit, static_argnames="layout")
def _move(
    X: Array,
    after_trial: Array,
    init_old: Array,
    init_new: Array,
    old: Array,
    new: Array,
    moved: Array,
    layout: Layout,
) -> Array:
    """Change the basis of X: rotate a signed array, and average a non-negative one.

    `after_trial` is this leaf after the trial step. `init_old` and `init_new` are its
    initial values in the bases `old` and `new`.
    """
    C, leading = matmul(adjoint(new), old), X.ndim - len(layout.shape)
    is_signed = (after_trial.real < 0).any() | (X.real < 0).any()
    # A real leaf of a complex weight cannot be rotated, so it is always averaged.
    is_signed &= jnp.iscomplexobj(X) or not jnp.iscomplexobj(C)
    T = jnp.where(is_signed, C, _mean_weights(C).astype(C.dtype))
    T = jnp.where(
        moved[..., None, None],
        T,
        jnp.eye(C.shape[-1], dtype=C.dtype)[(None,) * moved.ndim],
    )
    # Move only the change since `init`: a leaf may have begun as a copy of the parameters.
    init_old, init_new = (
        jnp.where(is_signed, point.astype(X.dtype), 0) for point in (init_old, init_new)
    )
    sizes = tuple(X.shape[axis + leading] for axis in layout.inputs)
    return (
        apply(T if jnp.iscomplexobj(X) else T.real, X - init_old, layout, sizes)
        + init_new
    )


def _owner(path: tuple, weights: Container[tuple]) -> tuple | None:
    """Return the weight's path that is a suffix of a state leaf's `path`, or None."""
    return next((path[i:] for i in range(len(path) + 1) if path[i:] in weights), None)


def _alternating_signs(X: Array) -> Array:
    """Return a tiny stand-in of ±1 for X, so that a trial step is cheap to compile."""
    shape = tuple(min(size, 2) for size in jnp.shape(X))
    return jnp.asarray(np.resize([1, -1], shape), jnp.result_type(X))


def _mean_weights(C: Array) -> Array:
    """Return |C|² entrywise, plus a constant in each row that brings its sum to 1.

    A new direction would otherwise start with no second moment, and take huge steps.
    """
    weights = squared(C)
    return weights + jnp.maximum(1 - weights.sum(-1, keepdims=True), 0) / C.shape[-1]
