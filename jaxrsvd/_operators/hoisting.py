"""Turn a function of one array into a pytree whose leaves are the arrays it captures."""

import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxrsvd._kernels.products import stored_transpose
from jaxrsvd._operators.base import pytree, static

# JAX traces a `Partial` once. Giving it the same program again spares a compilation.
_programs: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


@pytree
class Hoisted:
    """A traced function. Left in a closure, its arrays would be compiled in."""

    arrays: tuple[Array, ...]
    program: Any = static()

    @property
    def input(self) -> Any:
        """The shape and type of the argument."""
        return self.program.invars[-1].aval

    @property
    def output(self) -> Any:
        """The shape and type of the result."""
        return self.program.outvars[0].aval

    def __call__(self, x: Array) -> Array:
        x = x.astype(self.input.dtype)
        return jax.core.eval_jaxpr(self.program, (), *self.arrays, x)[0]


@pytree
class VectorFunction:
    """A function of one vector, mapped over the columns of a block."""

    traced: Hoisted
    transposed: bool = static()

    def __call__(self, X: Array) -> Array:
        # The layouts in which a captured matrix multiplies as fast as a `Dense` one.
        rows = stored_transpose(X)
        if self.transposed:
            return stored_transpose(jax.vmap(self.traced)(rows))
        return jax.vmap(self.traced, out_axes=1)(rows)


@pytree
class BlockFunction:
    """A function of a block, traced for one column and again for each width it meets."""

    traced: Hoisted
    structure: Any = static()  # None if keeping the function would keep a tracer.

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

    def __call__(self, X: Array) -> Array:
        arrays = self.traced.arrays
        if self.structure is not None:
            bound = arrays[len(arrays) - self.structure.num_leaves :]
            block = jax.ShapeDtypeStruct(X.shape, self.traced.input.dtype)
            wide = hoist(self.structure.unflatten(bound), block, "matmat")
            if [a.shape for a in wide.arrays] == [a.shape for a in arrays]:
                return Hoisted(arrays, wide.program)(X)
        return jax.vmap(self.traced, in_axes=1, out_axes=1)(X[:, :, None])[:, :, 0]


def hoist(function: Callable, argument: jax.ShapeDtypeStruct, name: str) -> Hoisted:
    """Trace `function`, with full precision for the products that state none."""
    if not callable(function):
        raise TypeError(
            f"`{name}` must be a function, but got a {type(function).__name__}. For a "
            "matrix, use `as_operator`."
        )
    call: Callable
    if isinstance(function, Partial):
        call, bound = _apply, [function]
    else:
        call, bound = fresh(function), []
    with jax.default_matmul_precision("highest"):
        traced, output = jax.make_jaxpr(call, return_shape=True)(*bound, argument)
    if not hasattr(output, "shape"):
        raise TypeError(f"`{name}` must return one array, but returned {output}.")
    if traced not in _programs:
        jaxpr = traced.jaxpr
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        _programs[traced] = jaxpr.replace(constvars=[], invars=inputs)
    arrays = (*traced.consts, *jax.tree.leaves(bound))
    return Hoisted(tuple(map(jnp.asarray, arrays)), _programs[traced])


def _apply(function: Partial, x: Array) -> Array:
    return function(x)


def fresh(function: Callable) -> Callable:
    """Hide `function` from JAX's caches, which would miss a variable bound anew."""
    if isinstance(function, jax.stages.Wrapped):  # A jit would hide what it captures.
        function = getattr(function, "__wrapped__", function)
    return lambda x: function(x)
