"""Turn a function of one array into a pytree whose leaves are the arrays it captures."""

import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxrsvd._jax.control import vary, varying_axes
from jaxrsvd._jax.transfer import on_device
from jaxrsvd._operators.base import pytree, static
from jaxrsvd._operators.lifetimes import (
    Borrow,
    PerOwner,
    Reference,
    borrow_all,
    borrowed,
)
from jaxrsvd._target.choice import target

# The hoisted jaxpr of each trace. Reusing it spares a `Partial` a recompilation.
_programs: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()
# A `lambda` for each set of user objects, so that its cached traces die with them.
_callers: PerOwner[Callable] = PerOwner(lambda: lambda function, x: function(x))


@pytree
class Hoisted:
    """A jaxpr, with its captured arrays as leaves, so that they are not compiled in."""

    arrays: tuple[Array, ...]
    program: Reference = static()

    def borrowed(self, borrow: Borrow) -> "Hoisted":
        """Refer to the jaxpr weakly, so that `jit`'s cache does not keep it alive."""
        return Hoisted(self.arrays, borrow(self.program))

    @property
    def input(self) -> Any:
        return self.program.get().invars[-1].aval

    @property
    def output(self) -> Any:
        return self.program.get().outvars[0].aval

    def __call__(self, x: Array) -> Array:
        return self.apply(x.astype(self.input.dtype))

    def apply(self, *arguments: Array) -> Array:
        """Evaluate the jaxpr on flat arguments of the types that it was traced for."""
        arguments = vary(arguments, varying_axes([self.input]))
        return jax.core.eval_jaxpr(self.program.get(), (), *self.arrays, *arguments)[0]


@pytree
class VectorFunction:
    """A function of one vector, mapped over the columns of a block."""

    traced: Hoisted
    transposed: bool = static()  # Whether it multiplies by the operator's adjoint.

    def __call__(self, X: Array) -> Array:
        # In these layouts, a captured matrix multiplies as fast as a `Dense` one.
        rows = target().transpose(X)
        if self.transposed:
            return target().transpose(jax.vmap(self.traced)(rows))
        return jax.vmap(self.traced, out_axes=1)(rows)


@pytree
class BlockFunction:
    """A function of a block, traced for one column and again for each block width."""

    traced: Hoisted
    structure: Any = static()  # The function's treedef. None if it captures a tracer.

    @classmethod
    def create(cls, function: Callable, traced: Hoisted) -> "BlockFunction":
        """Pair `function` with its trace for a single column."""
        if not isinstance(function, Partial):
            function = Partial(fresh(function))
        structure: Any = jax.tree.structure(function)
        captured = traced.arrays[: len(traced.arrays) - structure.num_leaves]
        if any(isinstance(array, jax.core.Tracer) for array in captured):
            return cls(traced, None)
        return cls(traced, structure)

    def borrowed(self, borrow: Borrow) -> "BlockFunction":
        structure = self.structure
        if structure is not None:
            function = structure.unflatten([0] * structure.num_leaves)
            structure = jax.tree.structure(borrow_all(function, borrow))
        return BlockFunction(self.traced.borrowed(borrow), structure)

    def __call__(self, X: Array) -> Array:
        arrays = self.traced.arrays
        if self.structure is not None:
            bound = arrays[len(arrays) - self.structure.num_leaves :]
            block = jax.ShapeDtypeStruct(X.shape, self.traced.input.dtype)
            wide = hoist(self.structure.unflatten(bound), block, "matmat")
            if [a.shape for a in wide.arrays] == [a.shape for a in arrays]:
                return Hoisted(arrays, wide.program)(X)
        return jax.vmap(self.traced, in_axes=1, out_axes=1)(X[:, :, None])[:, :, 0]


def hoist(function: Callable, argument: Any, name: str) -> Hoisted:
    """Trace `function`, with full precision for the products that state none."""
    if not callable(function):
        raise TypeError(
            f"`{name}` must be a function, but got a {type(function).__name__}. For a "
            "matrix, use `as_operator`."
        )
    bound = jax.tree.leaves(function) if isinstance(function, Partial) else []
    with jax.default_matmul_precision("highest"):
        traced, output = trace(function, argument)
        # Inside `shard_map`, the input must vary along the same mesh axes as the output.
        if axes := varying_axes(traced.out_avals):
            example = vary(jax.tree.map(jnp.zeros_like, argument), axes)
            traced, output = trace(function, example)
    if not hasattr(output, "shape"):
        raise TypeError(f"`{name}` must return one array, but returned {output}.")
    if traced not in _programs:
        jaxpr = traced.jaxpr
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        _programs[traced] = jaxpr.replace(constvars=[], invars=inputs)
    arrays = on_device((*traced.consts, *bound))
    return Hoisted(arrays, Reference(_programs[traced]))


def trace(function: Callable, argument: Any) -> tuple[Any, Any]:
    """Return the jaxpr of a call and its result's shape, cached only for a `Partial`."""
    if not isinstance(function, Partial):
        return jax.make_jaxpr(fresh(function), return_shape=True)(argument)
    weak, owners = borrowed(function)
    return jax.make_jaxpr(_callers[owners], return_shape=True)(weak, argument)


def fresh(function: Callable) -> Callable:
    """Wrap `function` anew, since a cached trace would miss a rebound captured variable."""
    if isinstance(function, jax.stages.Wrapped):  # A jit would hide what it captures.
        function = getattr(function, "__wrapped__", function)
    return lambda *arguments: function(*arguments)
