"""Products of a sparse pattern and its values with a block, as a JAX primitive.

Under `vmap` and `grad`, JAX's own CSR product makes an array of entries × width, and
scatters. This primitive keeps the target's kernel, and transposes to the same kernel on
the transposed pattern.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxrsvd._jax.batching import define_vmap, map_in_turn
from jaxrsvd._jax.control import vary, varying_axes
from jaxrsvd._jax.rules import tuning
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._operators.rows import map_tiles
from jaxrsvd._target.base import Target
from jaxrsvd._target.choice import target


@serializable
class Pattern(NamedTuple):
    """Where the entries of a matrix lie, row by row."""

    pointers: Array  # Row i holds the entries pointers[i]:pointers[i + 1].
    columns: Array
    positions: Array  # The index of each entry in the array of values.

    @property
    def rows(self) -> Array:
        """The row of each entry."""
        starts = jnp.zeros(len(self.columns), self.pointers.dtype)
        return jnp.cumsum(starts.at[self.pointers[1:]].add(1, mode="drop"))


def csr_product(values: Array, X: Array, own: Pattern, transposed: Pattern) -> Array:
    """Multiply the matrix that has these values and this pattern by `X`."""
    arguments = values, X, *own, *transposed
    return _product_p.bind(*vary(arguments, varying_axes(arguments)), target=target())


def _patterns(indices: Any) -> tuple[Pattern, Pattern]:
    return Pattern(*indices[:3]), Pattern(*indices[3:])


def _abstract(values: Any, X: Any, pointers: Any, *_: Any, **__: Any) -> Any:
    return X.update(shape=(pointers.shape[0] - 1, X.shape[1]), weak_type=False)


def _product(values: Array, X: Array, *indices: Array, target: Target) -> Array:
    own, _ = _patterns(indices)
    return target.sparse_product(values[own.positions], own.columns, own.pointers, X)


def _sampled_outer_product(Y: Array, X: Array, pattern: Pattern, block: int) -> Array:
    """Return the entries of Y Xᵀ on the pattern, in the order of the values."""

    def sample(rows: Array, columns: Array) -> Array:
        return (Y[rows] * X[columns]).sum(axis=1)

    entries = map_tiles(sample, block // X.shape[1], pattern.rows, pattern.columns)
    return jnp.zeros_like(entries).at[pattern.positions].add(entries)


def _transpose(
    cotangent: Any, values: Any, X: Any, *indices: Array, target: Target
) -> list:
    own, transposed = _patterns(indices)
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(X):
        with tuning(target):
            return [None, csr_product(values, cotangent, transposed, own)] + [None] * 6
    return [_sampled_outer_product(cotangent, X, own, target.block)] + [None] * 7


def _batch(arguments: Any, axes: Any, *, target: Target) -> tuple[Array, int]:
    values, X, *indices = arguments
    product = functools.partial(_product_p.bind, target=target)
    if all(axis is None for axis in (axes[0], *axes[2:])):
        X = jnp.moveaxis(X, axes[1], 1)  # One matrix: the blocks go side by side.
        Y = product(values, X.reshape(len(X), -1), *indices)
        return Y.reshape(len(Y), *X.shape[1:]), 1
    return map_in_turn(product, arguments, axes), 0


_product_p = Primitive("jaxrsvd_csr_product")
_product_p.def_abstract_eval(_abstract)
_product_p.def_impl(jax.jit(_product, static_argnames="target"))
mlir.register_lowering(_product_p, mlir.lower_fun(_product, multiple_results=False))
ad.defjvp(
    _product_p,
    lambda dvalues, _, X, *indices, **kw: _product_p.bind(dvalues, X, *indices, **kw),
    lambda dX, values, _, *indices, **kw: _product_p.bind(values, dX, *indices, **kw),
    *[None] * 6,
)
ad.primitive_transposes[_product_p] = _transpose
define_vmap(_product_p, _batch)
