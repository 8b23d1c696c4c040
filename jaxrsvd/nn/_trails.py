"""Detect a weight that is changed before a product, as in `x @ (W * mask)`.

The second moment of x then does not give the effect of an error in W. So an array computed
from weights carries a *trail*, the list of those weights. The trail ends when the array
becomes an activation: added as a bias, looked up in a table, or used as a weight's input.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxrsvd.nn._tracing.calls import kind, parameters_of, programs
from jaxrsvd.nn._tracing.view import Observer, View, is_matrix, is_view

# Operations that return each operand, perhaps rounded, or in another layout or place.
_IDENTITIES = {
    *("device_put", "layout_constraint", "optimization_barrier", "reduce_precision"),
    *("relayout", "stage", "xla_metadata_value"),
}
_PRODUCTS = ("dot_general", "conv_general_dilated")
# Substrings in the names of primitives that may hide a product from the interpreter.
_OPAQUE = ("dot", "matmul", "solve", "_call", "call_", "new_ref")

# By the id of a weight's recorder: its obstacles (reasons why it gets no moment), and the
# first operation on the weight that had no rule.
Origins = dict[int, tuple[list[str], str]]


class Watcher(Observer):
    """Observes a weight for `calibrate`, or an array that was computed from weights."""

    only_watches = True

    def origins(self, name: str) -> Origins:
        """Return the weights behind a view, as it enters the operation `name`."""
        raise NotImplementedError

    def entries(self, view: View) -> int:
        """Return the size of a view without the copies that broadcasting made."""
        raise NotImplementedError

    def followed(
        self, equation: JaxprEqn, view: View, operands: Sequence, result: jax.Array
    ) -> View | None:
        """Return the result as a view of the same weight, if it is one."""
        return None

    def derived(self, equation: JaxprEqn, operands: Sequence, results: list) -> list:
        """Record an obstacle if a trail enters a product. Else `results` inherit it."""
        name = kind(equation)
        views: list[Any] = list(filter(is_view, operands))
        if name in _IDENTITIES:
            pairs = zip(operands, results, strict=True)
            return [old.holding(new) if is_view(old) else new for old, new in pairs]
        if len(results) == 1 and (
            same := self.followed(equation, views[0], operands, *results)
        ):
            return [same]
        if name in _PRODUCTS:
            weights = sum(view.observer.is_weight for view in views)
            # Two operands, both larger than the weights behind them, are activations, such
            # as queries and keys that were scaled or rotated by a small array.
            if not weights and sum(map(_is_broadcast, views)) < 2:
                _add_obstacle(views, name)
            return _with_trail(views, name, results) if weights == 2 else results
        # The interpreter has entered a `cond`'s branches, unless it chooses by platform.
        is_entered = name == "cond" and not equation.params.get("branches_platforms")
        if results and not is_entered and _may_multiply(equation):
            _add_obstacle(views, name)
            return results
        kept = [
            view
            for view in views
            if not _becomes_activation(view, equation, operands, results)
        ]
        return _with_trail(kept, name, results)


@dataclasses.dataclass(eq=False)
class _Trail(Watcher):
    """Observes an array computed from `weights`, from `size` distinct entries in all."""

    weights: Origins
    size: int
    is_weight = False

    def origins(self, name: str) -> Origins:
        return self.weights

    def entries(self, view: View) -> int:
        return min(self.size, math.prod(view.shape))


def _origins(views: list, name: str) -> Origins:
    matrices = (view for view in views if is_matrix(view.shape))
    return {
        i: origin
        for view in matrices
        for i, origin in view.observer.origins(name).items()
    }


def _add_obstacle(views: list, name: str) -> None:
    for obstacles, first in _origins(views, name).values():
        obstacles.append(f"cannot be followed through `{first}`")


def _with_trail(views: list, name: str, results: list) -> list:
    origins = _origins(views, name)
    trail = _Trail(origins, sum(view.observer.entries(view) for view in views))
    return [
        View(X, (), (), (), trail)
        if origins and isinstance(X, jax.Array) and is_matrix(X.shape)
        else X
        for X in results
    ]


def _is_broadcast(view: Any) -> bool:
    return view.observer.entries(view) < math.prod(view.shape)


def _becomes_activation(
    view: Any, equation: JaxprEqn, operands: Sequence, results: list
) -> bool:
    """Tell whether the equation turns a view into an activation, which ends its trail."""
    name, entries = kind(equation), view.observer.entries(view)
    size = max(map(jnp.size, results), default=0)
    if name == "gather":
        return size != entries and not is_matrix(equation.params["slice_sizes"])
    # A weight may be scaled or masked for each sample.
    if name in ("mul", "div") or (name == "select_n" and view is not operands[0]):
        return False
    return size > entries and any(not is_view(X) and jnp.ndim(X) for X in operands)


def _may_multiply(equation: JaxprEqn) -> bool:
    name = kind(equation)
    inner = [*jaxprs_in_params(parameters_of(equation)), *programs(equation)]
    if name in _PRODUCTS or (not inner and any(part in name for part in _OPAQUE)):
        return True
    return any(_may_multiply(nested) for jaxpr in inner for nested in jaxpr.eqns)
