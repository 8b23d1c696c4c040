"""The Jacobian and the Hessian of a function of pytrees, as operators.

All products are in reverse mode, the only one that a `custom_vjp` function has.
"""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial, keystr

from jaxrsvd._api.checks import check_flag
from jaxrsvd._jax.control import vary, varying_axes
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.transfer import on_device
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.capabilities import Cost
from jaxrsvd._operators.functions.hoisting import fresh, trace
from jaxrsvd._operators.functions.linear import LinearOperator

_BY_HAND = (
    "If you can compute the products with the matrix and its adjoint yourself, pass them "
    "as `matvec` and `rmatvec` to `jaxrsvd.LinearOperator`, or, if they are NumPy code, to "
    "`scipy.sparse.linalg.LinearOperator`. Every factorization takes either."
)


@jax.tree_util.register_pytree_node_class
class _Derivative(LinearOperator):
    def _cost(self) -> Cost:
        return Cost(by_column=True)


@jax.tree_util.register_pytree_node_class
class _TransposedJacobian(_Derivative):
    _NO_ADJOINT = (
        "A product with the Jacobian differentiates the backward rule of `f`, and JAX "
        f"cannot do that, as when the rule is a callback. {_BY_HAND}"
    )


def jacobian_operator(
    f: Callable[[Any], Any], x: Any, *, holomorphic: bool = False
) -> Operator:
    """Return the Jacobian of `f` at `x`, without forming it.

    Rows follow the entries of `f(x)` and columns those of `x`, in the order of
    `jax.flatten_util.ravel_pytree`. The leaves of the operator are `x` and the arrays that
    `f` captures, so gradients reach both. Every new operator compiles anew, unless `f` is
    a `jax.tree_util.Partial` of the same top-level function.

    Args:
        f: A function from one pytree of floats to another, with a reverse-mode derivative.
        x: The point. `f` gets each leaf in its own type.
        holomorphic: Promise that `f` is holomorphic, as in `jax.jacrev`. Then all leaves
            of `x` and `f(x)` must be complex; otherwise all must be real.

    Returns:
        An operator in the widest type of `x` and `f(x)`, and at least float32.

    Examples:
        >>> x = {"a": jnp.array([1.0, 2.0]), "b": 3.0}
        >>> print(jaxrsvd.jacobian_operator(lambda x: x["a"] * x["b"], x).to_dense())
        [[3. 0. 1.]
         [0. 3. 2.]]
    """
    holomorphic = check_flag(holomorphic, "holomorphic")
    f, x = _as_partial(f, "f"), _check_leaves(x, "x", holomorphic)
    y = _check_leaves(trace(f, x)[1], "f(x)", holomorphic)
    shape, transpose = (_size(x), _size(y)), Partial(_pull_back, f, x)
    return _TransposedJacobian(shape, transpose, dtype=_dtype((x, y))).T


def hessian_operator(loss: Callable[[Any], Array], params: Any) -> Operator:
    """Return the Hessian of `loss` at `params`, without forming it.

    Rows and columns follow the entries of `params` in the order of
    `jax.flatten_util.ravel_pytree`. Captured arrays and compilation are as for
    `jacobian_operator`.

    Args:
        loss: A function from a pytree of real floats to a real scalar.
        params: The point. `loss` gets each leaf in its own type.

    Returns:
        A symmetric operator in the widest type of `params`, and at least float32.

    Examples:
        >>> H = jaxrsvd.hessian_operator(lambda w: jnp.sum(w**3), jnp.array([1.0, -2.0]))
        >>> print(H @ jnp.ones(2))
        [  6. -12.]
    """
    loss, params = _as_partial(loss, "loss"), _check_leaves(params, "params")
    value = trace(loss, params)[1]
    if getattr(value, "shape", None) != ():
        raise TypeError(
            f"`loss` must return one scalar, but returned {value}. Reduce it to one, and "
            "leave out any auxiliary output."
        )
    _check_leaves(value, "loss(params)")
    n = _size(params)
    matvec = Partial(_pull_back, Partial(_gradient, loss), params)
    return _Derivative((n, n), matvec, dtype=_dtype(params), hermitian=True)


def _gradient(f: Partial, x: Any) -> Any:
    return jax.grad(f)(x)


def _pull_back(f: Partial, x: Any, vector: Array) -> Array:
    """Multiply by the transposed Jacobian. `ravel_pytree` needs implicit promotion."""
    with _explaining_callbacks():
        y, transpose = jax.vjp(f, x)
    leaves, structure = jax.tree.flatten(y)
    ends = list(itertools.accumulate(leaf.size for leaf in leaves))
    pieces = [
        vary(piece.reshape(leaf.shape).astype(leaf.dtype), varying_axes(leaf))
        for piece, leaf in zip(jnp.split(vector, ends[:-1]), leaves, strict=True)
    ]
    with _explaining_callbacks():
        result = jax.tree.leaves(transpose(jax.tree.unflatten(structure, pieces)))
    return jnp.concatenate([leaf.ravel().astype(vector.dtype) for leaf in result])


@contextlib.contextmanager
def _explaining_callbacks() -> Iterator[None]:
    """JAX asks for a `custom_jvp`, then for a `custom_vjp`, and neither is enough."""
    try:
        yield
    except ValueError as error:
        if not re.search("callback|FFI", str(error)):
            raise
        raise ValueError(
            "JAX cannot differentiate a callback. Give it a `jax.custom_jvp` that calls "
            "back only for coefficients, and multiplies the tangent by them in JAX. (For "
            f"a Hessian, those need such a rule too.) {_BY_HAND}"
        ) from error


def _size(tree: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def _dtype(tree: Any) -> np.dtype:
    return working_dtype(*(leaf.dtype for leaf in jax.tree.leaves(tree)))


def _as_partial(f: Any, name: str) -> Partial:
    """Return `f` as a pytree, which only a `Partial` shares with earlier calls."""
    if not callable(f):
        raise TypeError(
            f"`{name}` must be a function, but got a {type(f).__name__}. The function "
            "comes first, then the point."
        )
    if isinstance(f, Partial):
        return f
    return Partial(fresh(f))


def _check_leaves(tree: Any, name: str, holomorphic: bool = False) -> Any:
    """Return `tree` with JAX arrays for leaves, if all can be differentiated."""

    def check(path: tuple, leaf: Any) -> Any:
        if isinstance(leaf, float | complex | np.ndarray | np.generic):
            leaf = on_device(leaf)
        dtype = getattr(leaf, "dtype", None)
        if dtype is None or not jnp.issubdtype(dtype, jnp.inexact):
            found = type(leaf).__name__ if dtype is None else dtype
            fix = "Cast it to a float, or keep it inside the function."
        elif jnp.issubdtype(dtype, jnp.complexfloating) == holomorphic:
            return leaf
        elif holomorphic:
            found, fix = dtype, "Cast it, or leave out `holomorphic=True`."
        else:
            found = dtype
            fix = (
                "Split it into real and imaginary parts, or for the Jacobian of a "
                "holomorphic function pass `holomorphic=True`."
            )
        raise TypeError(
            f"`{name}{keystr(path)}` must hold {'complex' if holomorphic else 'real'} "
            f"floats, but has type {found}. {fix}"
        )

    tree = jax.tree.map_with_path(check, tree)
    if not _size(tree):
        raise ValueError(f"`{name}` must hold at least one number, but is {tree}.")
    return tree
