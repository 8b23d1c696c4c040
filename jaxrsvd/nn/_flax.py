"""Let Flax, which is optional, save a `LowRank` and keep an optimizer's state for one."""

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Mapping
from typing import Any, TypeVar

import jax

from jaxrsvd import LowRank
from jaxrsvd._jax.modules import list_leaves
from jaxrsvd._weights.choice import is_operator
from jaxrsvd._weights.layout import LowRankKernel, Shape

T = TypeVar("T")


def _to_state(W: LowRank) -> dict[str, Any]:
    # In an optimizer's state, `left` and `right` may each be any tree, or an empty mask.
    return serialization.to_state_dict({"left": W.left, "right": W.right})


def _from_state(W: LowRank, state: Any) -> LowRank:
    """Restore factors of any rank for a matrix like `W`, or their optimizer state."""
    parts = {"left": W.left, "right": W.right}
    if isinstance(state, dict) and state.keys() == parts.keys():
        saved = dataclasses.replace(W, **serialization.from_state_dict(parts, state))
        if _shapes_without_rank(saved) == _shapes_without_rank(W):
            return saved
    raise ValueError(
        f"The checkpoint has no factors for a `LowRank` with parts of shapes {_shapes(W)}. "
        "Make the target with `nn.template`, and an optimizer's state from that."
    )


def _shapes_without_rank(W: LowRank) -> list[Shape]:
    """Return the shape of the product if the leaves are factors, and else their shapes."""
    match _shapes(W):
        case [(*stack, m, rank), (*other, inner, n)] if (stack, rank) == (other, inner):
            return [(*stack, m, n)]
        case shapes:
            return shapes


def _shapes(W: LowRank) -> list[Shape]:
    return [getattr(part, "shape", ()) for part in jax.tree.leaves(W)]


def patch_nnx_for(tree: T) -> T:
    """Return the tree unchanged. Patch `nnx.Optimizer` if a variable holds an operator.

    That optimizer takes any pytree inside a variable apart into a `State` and stores it,
    so its next step fails. NNX has no registry for types that it should leave whole.
    """
    nnx = sys.modules.get("flax.nnx")
    if nnx and nnx.OptVariable.set_raw_value is not _set_moment:
        leaves = list_leaves(tree, is_operator)
        if any(
            is_operator(leaf.value) and leaf.variable is not None for leaf in leaves
        ):
            nnx.OptVariable.set_raw_value = _set_moment
    return tree


def _set_moment(variable: Any, value: Any, **options: Any) -> None:
    """Store a new moment of `nnx.Optimizer`, in the structure of the old one."""
    old = variable.get_raw_value()
    if is_operator(old) and isinstance(value, Mapping):
        structure: Any
        paths, structure = jax.tree.flatten_with_path(old)
        value = structure.unflatten(
            functools.reduce(lambda node, key: node[key.name], keys, value)
            for keys, _ in paths
        )
    sys.modules["flax.nnx"].Variable.set_raw_value(variable, value, **options)


with contextlib.suppress(ImportError):
    from flax import serialization

    for kind in (LowRank, LowRankKernel):
        serialization.register_serialization_state(kind, _to_state, _from_state, True)
