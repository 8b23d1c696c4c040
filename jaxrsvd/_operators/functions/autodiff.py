"""The Jacobian, Hessian and Gauss-Newton matrix of a function of pytrees, as operators.

All products are in reverse mode, the only one that a `custom_vjp` function has.
"""

import collections
import contextlib
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial, keystr

from jaxrsvd._checks import check_batches, check_flag, check_integer
from jaxrsvd._jax.control import scan, vary, varying_axes
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.modules import are_trained, list_leaves
from jaxrsvd._jax.transfer import on_device
from jaxrsvd._operators.algebra import Wrapper
from jaxrsvd._operators.base import Operator, pytree, static
from jaxrsvd._operators.capabilities import Cost
from jaxrsvd._operators.functions.hoisting import fresh, trace
from jaxrsvd._operators.functions.linear import LinearOperator
from jaxrsvd._operators.rows import map_tiles

_BY_HAND = (
    "If you can compute the products with the matrix and its adjoint yourself, pass them "
    "as `matvec` and `rmatvec` to `jaxrsvd.LinearOperator`, or, if they are NumPy code, to "
    "`scipy.sparse.linalg.LinearOperator`. Every factorization takes either."
)


@pytree
class _InTurn(Wrapper):
    """Multiplies `width` columns at a time, since each takes the memory of a gradient."""

    width: int = static()

    def matmat(self, X: Array) -> Array:
        return self._map(self.operator.matmat, X)

    def rmatmat(self, Y: Array) -> Array:
        return self._map(self.operator.rmatmat, Y)

    def _cost(self) -> Cost:
        return Cost(by_column=self.width <= 2, converges=True)

    def _map(self, multiply: Callable[[Array], Array], X: Array) -> Array:
        if X.shape[1] <= self.width:
            return multiply(X)
        return map_tiles(lambda rows: multiply(rows.T).T, self.width, X.T).T


@jax.tree_util.register_pytree_node_class
class _TransposedJacobian(LinearOperator):
    _NO_ADJOINT = (
        "A product with the Jacobian differentiates the backward rule of `f`, and JAX "
        f"cannot do that, as when the rule is a callback. {_BY_HAND}"
    )


def jacobian_operator(
    f: Callable[[Any], Any],
    x: Any,
    *,
    holomorphic: bool = False,
    width: int | None = None,
) -> Operator:
    """Return the Jacobian of `f` at `x`, without forming it.

    Rows follow the entries of `f(x)` and columns those of `x`, in the order of
    `jax.flatten_util.ravel_pytree`. The leaves of the operator are `x` and the arrays that
    `f` captures, so gradients reach both. Every new operator compiles anew, unless `f` is
    a `jax.tree_util.Partial` of the same top-level function.

    Args:
        f: A function from one pytree of floats to another, with a reverse-mode derivative.
        x: The point. `f` gets each leaf in its own type. Of a model, only the parameters
            vary, as in `hessian_operator`.
        holomorphic: Promise that `f` is holomorphic, as in `jax.jacrev`. Then all leaves
            of `x` and `f(x)` must be complex; otherwise all must be real.
        width: How many columns are differentiated at once, each with about the memory of
            a gradient. By default one. More are faster on an accelerator.

    Returns:
        An operator in the widest type of `x` and `f(x)`, and at least float32.

    Examples:
        >>> x = {"a": jnp.array([1.0, 2.0]), "b": 3.0}
        >>> print(jaxrsvd.jacobian_operator(lambda x: x["a"] * x["b"], x).to_dense())
        [[3. 0. 1.]
         [0. 3. 2.]]
    """
    holomorphic = check_flag(holomorphic, "holomorphic")
    f, x = _of_parameters(f, "f", x, "x", holomorphic)
    y = _check_leaves(trace(f, x)[1], "f(x)", holomorphic)
    shape, transpose = (_size(x), _size(y)), Partial(_pull_back, f, x)
    return _in_turn(
        _TransposedJacobian(shape, transpose, dtype=_dtype((x, y))).T, width
    )


def hessian_operator(
    loss: Callable[..., Array],
    params: Any,
    batches: Iterable[Any] | None = None,
    *,
    width: int | None = None,
) -> Operator:
    """Return the Hessian of `loss` at `params`, without forming it.

    Rows and columns follow the entries of `params` in the order of
    `jax.flatten_util.ravel_pytree`. Captured arrays and compilation are as for
    `jacobian_operator`.

    Args:
        loss: A function from a pytree of real floats to a real scalar.
        params: The point. `loss` gets each leaf in its own type. Of a model, only the
            parameters vary: the `Param`s of Flax NNX, the "params" of linen, or the
            floating arrays of Equinox outside its state.
        batches: A list of pytrees of arrays, with the samples along the first axis.
            `loss(params, batch)` must be a mean over those. The Hessian is then that of the
            mean over all samples. A product goes through the batches one at a time. The
            operator holds a copy of them all.
        width: How many columns are differentiated at once, each with about the memory of
            a gradient. By default one. More are faster on an accelerator.

    Returns:
        A symmetric operator in the widest type of `params`, and at least float32.

    Examples:
        >>> H = jaxrsvd.hessian_operator(lambda w: jnp.sum(w**3), jnp.array([1.0, -2.0]))
        >>> print(H @ jnp.ones(2))
        [  6. -12.]
    """
    loss, params = _of_parameters(loss, "loss", params, "params")
    if batches is None:
        _check_loss(trace(loss, params)[1])
        return _symmetric(Partial(_hessian_product, loss, params), params, width)
    stacks = _stacked(batches)
    _check_loss(trace(Partial(_on_first_batch, loss, stacks[0]), params)[1])
    product = Partial(_batch_hessian_product, loss, params)
    return _symmetric(Partial(_mean, product, stacks), params, width)


def gauss_newton_operator(
    f: Callable[[Any, Any], Any],
    loss: Callable[[Any, Any], Array],
    params: Any,
    batches: Iterable[Any],
    *,
    width: int | None = None,
) -> Operator:
    """Return the Gauss-Newton matrix of a model: the mean of JᴴHJ over the samples.

    J is the Jacobian of `f` in the parameters, and H the Hessian of `loss` in the outputs.
    It is the Hessian of the whole without the curvature of `f`. So it is positive
    semidefinite for a convex loss, and for cross-entropy it is the Fisher matrix.

    Args:
        f: The model, called as `f(params, batch)`. It returns a pytree of real floats.
        loss: Called as `loss(outputs, batch)`. It returns the mean over the samples.
        params: The point, as for `hessian_operator`.
        batches: A list of pytrees of arrays, as for `hessian_operator`.
        width: How many columns are differentiated at once. By default one.

    Returns:
        A symmetric operator in the widest type of `params`, and at least float32.

    Examples:
        >>> f, loss = lambda w, x: x @ w, lambda y, _: jnp.mean(y**2) / 2
        >>> batches = [jnp.array([[1.0, 0.0]]), jnp.array([[0.0, 2.0]])]
        >>> G = jaxrsvd.gauss_newton_operator(f, loss, jnp.ones(2), batches)
        >>> print(G @ jnp.ones(2))
        [0.5 2. ]
    """
    f, params = _of_parameters(f, "f", params, "params")
    loss, stacks = _as_partial(loss, "loss"), _stacked(batches)
    outputs = trace(Partial(_on_first_batch, f, stacks[0]), params)[1]
    _check_leaves(outputs, "f(params, batch)")
    _check_loss(trace(Partial(_on_first_batch, loss, stacks[0]), outputs)[1])
    product = Partial(_gauss_newton_product, f, loss, params)
    return _symmetric(Partial(_mean, product, stacks), params, width)


def _symmetric(matvec: Partial, params: Any, width: int | None) -> Operator:
    n = _size(params)
    A = LinearOperator((n, n), matvec, dtype=_dtype(params), hermitian=True)
    return _in_turn(A, width)


def _in_turn(A: Operator, width: int | None) -> Operator:
    return _InTurn(A, 1 if width is None else check_integer(width, "width", 1))


def _hessian_product(loss: Callable, params: Any, vector: Array) -> Array:
    return _pull_back(jax.grad(loss), params, vector)


def _batch_hessian_product(
    loss: Partial, params: Any, batch: Any, vector: Array
) -> Array:
    return _hessian_product(lambda params: loss(params, batch), params, vector)


def _gauss_newton_product(
    f: Partial, loss: Partial, params: Any, batch: Any, vector: Array
) -> Array:
    with _explaining_callbacks():
        outputs, pull = jax.vjp(lambda params: f(params, batch), params)
        _, push = jax.vjp(pull, outputs)  # Transposing v -> Jᵀv gives the product Jv.
        _, hessian = jax.vjp(jax.grad(lambda outputs: loss(outputs, batch)), outputs)
        return _flat(pull(*hessian(*push((_unflat(params, vector),)))), vector.dtype)


def _pull_back(f: Callable, x: Any, vector: Array) -> Array:
    """Multiply by the transposed Jacobian."""
    with _explaining_callbacks():
        y, transpose = jax.vjp(f, x)
        return _flat(transpose(_unflat(y, vector)), vector.dtype)


def _unflat(tree: Any, vector: Array) -> Any:
    """Unflatten `vector` like `tree`, without the implicit promotion of `ravel_pytree`."""
    leaves, structure = jax.tree.flatten(tree)
    ends = list(itertools.accumulate(leaf.size for leaf in leaves))
    pieces = [
        vary(piece.reshape(leaf.shape).astype(leaf.dtype), varying_axes(leaf))
        for piece, leaf in zip(jnp.split(vector, ends[:-1]), leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, pieces)


def _flat(tree: Any, dtype: np.dtype) -> Array:
    return jnp.concatenate(
        [leaf.ravel().astype(dtype) for leaf in jax.tree.leaves(tree)]
    )


def _stacked(batches: Iterable[Any]) -> list:
    """Stack the batches of each shape, so that a product compiles once per shape."""
    groups = collections.defaultdict(list)
    for batch in map(on_device, check_batches(batches)):
        leaves, structure = jax.tree.flatten(batch)
        if not leaves or not all(isinstance(leaf, Array) for leaf in leaves):
            raise TypeError(
                f"Each batch must be a pytree of arrays, but got {batch!r}."
            )
        groups[structure, *((X.shape, X.dtype) for X in leaves)].append(batch)
    if not groups:
        raise ValueError("`batches` is empty. A generator can be used only once.")
    return [
        jax.tree.map(lambda *arrays: jnp.stack(arrays), *group)
        for group in groups.values()
    ]


def _on_first_batch(f: Partial, stack: Any, x: Any) -> Any:
    return f(x, jax.tree.map(lambda X: X[0], stack))


def _mean(product: Partial, stacks: list, vector: Array) -> Array:
    """Average the products over all samples, weighting each batch by its size."""

    def add(total: Array, batch: Any) -> tuple[Array, None]:
        return total + product(batch, vector), None

    total, samples = jnp.zeros_like(vector), 0
    for stack, size in zip(stacks, _batch_sizes(stacks), strict=True):
        if size:  # The mean of an empty batch is NaN.
            total += size * scan(add, jnp.zeros_like(vector), stack)[0]
            samples += size * len(jax.tree.leaves(stack)[0])
    return total / samples


def _batch_sizes(stacks: list) -> tuple[int, ...]:
    """Return the batch size of each stack, up to a common factor.

    An array with the same length in all batches, such as a PRNG key, is ignored.
    """
    lengths: dict[str, list[int]] = collections.defaultdict(list)
    for stack in stacks:
        for path, X in jax.tree.leaves_with_path(stack):
            lengths[f"batch{keystr(path)}"] += X.shape[1:2]
    varying = {path: tuple(own) for path, own in lengths.items() if len({*own}) > 1}
    sizes, *others = {*varying.values()} or [(1,) * len(stacks)]
    if others or len(sizes) != len(stacks):
        raise ValueError(
            "A batch counts by its samples, but the arrays in `batches` disagree on their "
            f"number: the first axes have the lengths {varying}. Put the samples along "
            "the first axis of each array, or pad the batches to one shape."
        )
    return sizes


def _check_loss(value: Any) -> None:
    if getattr(value, "shape", None) != ():
        raise TypeError(
            f"`loss` must return one scalar, but returned {value}. Reduce it to one, and "
            "leave out any auxiliary output."
        )
    _check_leaves(value, "loss(params)")


@contextlib.contextmanager
def _explaining_callbacks() -> Iterator[None]:
    """Replace JAX's advice on differentiating a callback, which does not work here."""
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
    """Return `f` as a pytree. Only a user's own `Partial` reuses a compiled program."""
    if not callable(f):
        raise TypeError(
            f"`{name}` must be a function, but got a {type(f).__name__}. The function "
            "comes first, then the point."
        )
    if isinstance(f, Partial):
        return f
    return Partial(fresh(f))


def _of_parameters(
    f: Any, name: str, point: Any, point_name: str, holomorphic: bool = False
) -> tuple[Partial, Any]:
    """Return `f` as a function of the parameters in `point` alone, and those parameters."""
    f, leaves = _as_partial(f, name), list_leaves(point)
    # An NNX variable that several layers share is one parameter, at its first index.
    first: dict[tuple, int] = {}
    sources = {
        index: first.setdefault((id(leaf.variable), id(leaf.value)), index)
        if leaf.variable is not None
        else index
        for index, leaf in itertools.compress(enumerate(leaves), are_trained(leaves))
    }
    if len({*sources.values()}) == len(leaves):
        return f, _check_leaves(point, point_name, holomorphic)
    structure: Any = jax.tree.structure(point)
    values = [leaf.value for leaf in leaves]

    def of_parameters(parameters: dict[int, Array], *batch: Any) -> Any:
        filled = (parameters.get(sources.get(i, -1), X) for i, X in enumerate(values))
        return f(structure.unflatten(filled), *batch)

    parameters = {index: values[index] for index in sources.values()}
    return Partial(of_parameters), _check_leaves(parameters, point_name, holomorphic)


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
