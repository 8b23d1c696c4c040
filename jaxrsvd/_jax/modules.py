"""Tell the parameters of a Flax or Equinox model from its state, importing neither."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# What Flax linen keeps beside "params" in the variables of a model.
LINEN_STATE = ("batch_stats", "cache", "intermediates", "perturbations")


def is_from(node: Any, package: str, *names: str) -> bool:
    """Tell whether a node is an instance of a class of `package` with one of the names."""
    return any(
        base.__name__ in names and base.__module__.startswith(package)
        for base in type(node).__mro__
    )


def is_floating(leaf: Any) -> bool:
    """Tell whether a leaf is an array of real or complex floats, abstract or not."""
    is_array = isinstance(
        leaf, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct
    )
    return is_array and jnp.issubdtype(leaf.dtype, jnp.inexact)


class Leaf(NamedTuple):
    """A leaf of a pytree, its key path, and the nodes that hold it, from the root down."""

    value: Any
    keys: tuple
    holders: tuple

    @property
    def variable(self) -> Any:
        """The NNX variable that holds the leaf, or None."""
        found = (node for node in self.holders if is_from(node, "flax.nnx", "Variable"))
        return next(found, None)


def are_trained(leaves: list[Leaf]) -> list[bool]:
    """Tell for each leaf of a tree whether it is a parameter, not state or a setting."""
    is_param = [is_from(leaf.variable, "flax.nnx", "Param") for leaf in leaves]
    has_params = any(is_param)

    def is_frozen_by(node: Any, key: Any, value: Any) -> bool:
        if is_from(node, "flax.nnx", "Module", "Variable"):
            return has_params or not is_floating(value)
        if is_from(node, "equinox", "Module", "State"):
            return is_from(node, "equinox", "StateIndex", "State") or not is_floating(
                value
            )
        return getattr(key, "key", None) in LINEN_STATE and "params" in node

    return [
        param or not any(map(is_frozen_by, holders, keys, itertools.repeat(value)))
        for param, (value, keys, holders) in zip(is_param, leaves, strict=True)
    ]


def list_leaves(tree: Any, is_leaf: Callable | None = None) -> list[Leaf]:
    """List the leaves of a tree in the order of `jax.tree.leaves`."""
    nodes = {}

    def visit(keys: tuple, node: Any) -> bool:
        nodes[keys] = node
        return bool(is_leaf and is_leaf(node))

    return [
        Leaf(value, keys, tuple(nodes[keys[:depth]] for depth in range(len(keys))))
        for keys, value in jax.tree.leaves_with_path(tree, visit, True)
    ]
