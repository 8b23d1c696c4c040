"""Notice a weight that reaches a product by a way that no rule follows.

What is computed from a weight keeps a trail back to it. The trail ends where the array
becomes data: as a bias, a row of a table, or the input of another weight.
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

# Operations that return each operand, perhaps elsewhere or rounded.
_IDENTITIES = {
    *("device_put", "layout_constraint", "optimization_barrier", "reduce_precision"),
    *("relayout", "stage", "xla_metadata_value"),
}
_PRODUCTS = ("dot_general", "conv_general_dilated")
# Parts of the names of operations that multiply, or might, out of the interpreter's sight.
_OPAQUE = ("dot", "matmul", "solve", "_call", "call_", "new_ref")

# For each weight, its list of obstacles, and the operation at which its rules ended.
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
        """Report the trails that end in a product, and extend the others."""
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
            # Queries and keys that were both scaled or rotated by a small array are data.
            if not weights and sum(map(_is_spread, views)) < 2:
                _report(views, name)
            return _extended(views, name, results) if weights == 2 else results
        # The branches of a `cond` were entered, unless it chooses by platform.
        is_entered = name == "cond" and not equation.params.get("branches_platforms")
        if results and not is_entered and _may_multiply(equation):
            _report(views, name)
            return results
        kept = [
            it for it in views if not _becomes_data(it, equation, operands, results)
        ]
        return _extended(kept, name, results)


@dataclasses.dataclass(eq=False)
class _Trail(Watcher):
    weights: Origins
    size: int
    is_weight = False

    def origins(self, name: str) -> Origins:
        return self.weights

    def entries(self, view: View) -> int:
        return min(self.size, math.prod(view.shape))


def _origins(views: list, name: str) -> Origins:
    matrices = (view for view in views if is_matrix(view.shape))
    return {i: it for view in matrices for i, it in view.observer.origins(name).items()}


def _report(views: list, name: str) -> None:
    for obstacles, first in _origins(views, name).values():
        obstacles.append(f"cannot be followed through `{first}`")


def _extended(views: list, name: str, results: list) -> list:
    origins = _origins(views, name)
    trail = _Trail(origins, sum(view.observer.entries(view) for view in views))
    return [
        View(it, (), (), (), trail)
        if origins and isinstance(it, jax.Array) and is_matrix(it.shape)
        else it
        for it in results
    ]


def _is_spread(view: Any) -> bool:
    return view.observer.entries(view) < math.prod(view.shape)


def _becomes_data(
    view: Any, equation: JaxprEqn, operands: Sequence, results: list
) -> bool:
    name, entries = kind(equation), view.observer.entries(view)
    size = max(map(jnp.size, results), default=0)
    if name == "gather":
        return size != entries and not is_matrix(equation.params["slice_sizes"])
    # A weight may be scaled or masked for each sample.
    if name in ("mul", "div") or (name == "select_n" and view is not operands[0]):
        return False
    return size > entries and any(not is_view(it) and jnp.ndim(it) for it in operands)


def _may_multiply(equation: JaxprEqn) -> bool:
    name = kind(equation)
    inner = [*jaxprs_in_params(parameters_of(equation)), *programs(equation)]
    if name in _PRODUCTS or (not inner and any(part in name for part in _OPAQUE)):
        return True
    return any(_may_multiply(it) for jaxpr in inner for it in jaxpr.eqns)
