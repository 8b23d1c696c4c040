"""Run a function that was written for dense weights on their factors."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd import LowRank
from jaxrsvd._jax.modules import list_leaves
from jaxrsvd._jax.transfer import snapshot
from jaxrsvd._operators.algebra import Sum
from jaxrsvd._operators.dense import Dense
from jaxrsvd._weights.choice import is_operator, path_of, replace, stored_dtype
from jaxrsvd._weights.layout import Layout
from jaxrsvd.nn._flax import patch_nnx_for
from jaxrsvd.nn._tracing.calls import computes_more
from jaxrsvd.nn._tracing.interpreter import trace
from jaxrsvd.nn._tracing.view import Observer, View, as_array, is_view

R = TypeVar("R")


def factored(f: Callable[..., R]) -> Callable[..., R]:
    """Return a function like `f` that takes `LowRank` leaves where `f` takes arrays.

    `f` sees arrays of the usual shapes and types. Each product with one becomes two thin
    products, and each convolution a narrow one and a 1 × 1, in the type and precision that
    `f` asks for. The weight may first be transposed, reshaped, sliced, cast or scaled by a
    number. Any other use forms it, and `formed_weights` tells which. The sums from
    `attach_adapters` run the same way.

    `f` is traced at every call, so put `jax.jit` around the result. As under `jax.jit`, it
    gets copies of its arguments, and must return any state that it changes.

    Args:
        f: Any function of pytrees. It may hold weights itself, as an Equinox model does.

    Returns:
        The function for `LowRank` weights.

    Examples:
        >>> W = jaxrsvd.LowRank(jnp.ones((3, 1)), jnp.ones((1, 2)))
        >>> layer = lambda W, x: jnp.einsum("oi,i->o", W.T, x)
        >>> print(jaxrsvd.nn.factored(layer)(W, jnp.ones(3)))
        [3. 3.]
    """
    check_function(f, "factored(f)(params, x)")

    @functools.wraps(f, updated=())
    def call(*args: Any, **kwargs: Any) -> R:
        return _run(lambda _: Observer(), f, args, kwargs)

    return call


def formed_weights(f: Callable[..., Any], *args: Any, **kwargs: Any) -> dict[str, list]:
    """Tell which weights `factored(f)` would multiply out, without running it.

    Args:
        f: The function for dense weights.
        *args: Its arguments, with `LowRank` leaves.
        **kwargs: More of them.

    Returns:
        For the path of each such weight within its argument, the JAX primitives that need
        its entries. It is empty if all weights stay factored.

    Examples:
        >>> W = jaxrsvd.LowRank(jnp.ones((3, 1)), jnp.ones((1, 2)))
        >>> f = lambda p, x: x @ p["a"] + x @ jnp.tanh(p["b"])
        >>> jaxrsvd.nn.formed_weights(f, {"a": W, "b": W}, jnp.ones(3))
        {'b': ['tanh']}
    """
    check_function(f, "formed_weights(f, params, x)")
    found: dict[str, list] = {}

    def run() -> None:
        _run(functools.partial(_FormedLog, found), f, args, kwargs)

    jax.eval_shape(run)
    return found


@dataclasses.dataclass(eq=False)
class _FormedLog(Observer):
    found: dict[str, list]
    path: str

    def formed(self, reason: str) -> None:
        self.found[self.path] = sorted({reason, *self.found.get(self.path, ())})


def view_of(W: Any, observer: Observer) -> View:
    """Wrap an array, a `LowRank`, or a sum of them for the interpreter."""
    terms = _terms(snapshot(W))
    dtype, factors = (
        stored_dtype(W),
        [term for term in terms if isinstance(term, LowRank)],
    )
    layout = Layout.of(factors[0]) if factors else None
    others = [term for term in terms if not isinstance(term, LowRank)]
    dense = None
    if others:
        dense = functools.reduce(
            jnp.add, (_entries(term).astype(dtype) for term in others)
        )
        dense = layout.array(dense) if layout else dense
        if layout is None and is_operator(W):
            observer.formed("to_dense")
    pairs = [_as_parts(layout, term, dtype) for term in factors]
    lefts, rights = (tuple(pair[i] for pair in pairs) for i in (0, 1))
    return View(dense, lefts, rights, (), observer)


def _terms(W: Any) -> list:
    return _terms(W.operator) + _terms(W.other) if isinstance(W, Sum) else [W]


def _entries(W: Any) -> Array:
    if isinstance(W, Dense):
        return W.array
    return W.to_dense() if is_operator(W) else W


def _as_parts(layout: Any, W: LowRank, dtype: np.dtype) -> tuple[Array, Array]:
    """Reshape both factors to broadcast against the weight, as a `View` stores them."""
    stack, rows, columns = map(layout.sizes, (layout.stack, *layout[1:]))
    rank, axes = W.left.shape[-1], np.argsort(layout.order)
    left = W.left.reshape(*stack, *rows, *(1 for _ in columns), rank)
    right = W.right.reshape(*stack, rank, *(1 for _ in rows), *columns)
    left = left.transpose(*axes, len(axes))
    right = right.transpose(len(stack), *(axes + (axes >= len(stack))))
    return left.astype(dtype), right.astype(dtype)


def _run(observe: Callable[[str], Observer], f: Any, args: tuple, kwargs: dict) -> Any:
    def with_views(tree: Any) -> Any:
        views = {
            place: view_of(leaf.value, observe(path_of(leaf)))
            for place, leaf in enumerate(list_leaves(patch_nnx_for(tree), is_operator))
            if is_operator(leaf.value)
        }
        return replace(tree, views)

    if not any(map(is_operator, jax.tree.leaves((f, args, kwargs), is_operator))):
        return f(*args, **kwargs)
    kwargs = {name: with_views(value) for name, value in kwargs.items()}
    jaxpr, (written, wrote_constant, result) = trace(
        _call, with_views(f), tuple(map(with_views, args)), kwargs
    )
    # NNX transforms write back even unchanged state, so warn only of new values.
    if wrote_constant or computes_more(jaxpr, len(written)):
        warnings.warn(
            "The function given to `factored` wrote to a copy of its argument, so any "
            "change is lost. Return the new state, such as that of BatchNorm or Dropout.",
            stacklevel=3,
        )
    return jax.tree.map(lambda leaf: as_array(leaf, "return"), result, is_leaf=is_view)


def _call(f: Any, args: tuple, kwargs: dict) -> tuple[list, bool, Any]:
    """Return (arrays that `f` wrote to its arguments, whether any is untraced, result)."""
    before = jax.tree.leaves((f, args, kwargs))
    result = f(*args, **kwargs)
    known = set(map(id, before + jax.tree.leaves(result)))
    after = jax.tree.leaves((f, args, kwargs))
    written = [X for X in after if isinstance(X, Array) and id(X) not in known]
    return written, not all(isinstance(X, jax.core.Tracer) for X in written), result


def check_function(f: Any, call: str) -> None:
    """Raise unless `f` is a function. `call` shows the usage."""
    if not callable(f):
        raise TypeError(
            f"`f` must be a function of the weights, but got a {type(f).__name__}. The "
            f"call is `{call}`."
        )
