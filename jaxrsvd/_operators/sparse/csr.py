"""Products of a sparse pattern and its values with a block, as a JAX primitive.

Under `vmap` and `grad`, JAX's own CSR product makes an nnz × width array, and
scatters. This primitive always uses the kernel tuned for the device, and its transpose rule
runs the same kernel on the transposed pattern.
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
    """The CSR structure of a matrix, without its values."""

    pointers: Array  # Row i holds the entries pointers[i]:pointers[i + 1].
    columns: Array
    # The index of each entry in the array of values. It is empty if they are in order.
    positions: Array

    @property
    def rows(self) -> Array:
        """The row index of each entry."""
        starts = jnp.zeros(len(self.columns), self.pointers.dtype)
        return jnp.cumsum(starts.at[self.pointers[1:]].add(1, mode="drop"))

    def in_order(self) -> "Pattern":
        """Return the pattern for values that are already sorted by rows."""
        return self._replace(positions=self.positions[..., :0])


def csr_product(
    values: Array, mirrored: Array, X: Array, own: Pattern, transposed: Pattern
) -> Array:
    """Multiply a matrix by `X`.

    Args:
        values: The entries, as `own` indexes them.
        mirrored: The same entries as `transposed` indexes them, for a reverse derivative.
        X: A block.
        own: The pattern of the matrix.
        transposed: The pattern of its transpose.
    """
    arguments = values, mirrored, X, *own, *transposed
    return _product_p.bind(*vary(arguments, varying_axes(arguments)), target=target())


def _abstract(*arguments: Any, target: Target) -> Any:
    X, pointers = arguments[2:4]
    return X.update(shape=(pointers.shape[0] - 1, X.shape[1]), weak_type=False)


def _product(
    values: Array, _: Array, X: Array, *indices: Array, target: Target
) -> Array:
    pointers, columns, positions = indices[:3]
    order = positions if len(positions) else None
    return target.sparse_product(values, columns, pointers, X, order)


def _jvp(primals: tuple, tangents: tuple, *, target: Target) -> tuple[Array, Array]:
    (values, mirrored, X, *indices), (*d_values, dX) = primals, tangents[:3]
    product, terms = functools.partial(_product_p.bind, target=target), []
    if not isinstance(d_values[0], ad.Zero):
        terms.append(product(*map(ad.instantiate_zeros, d_values), X, *indices))
    if not isinstance(dX, ad.Zero):
        terms.append(product(values, mirrored, dX, *indices))
    return product(*primals), functools.reduce(jnp.add, terms)


def _transpose(
    cotangent: Any, values: Any, mirrored: Any, X: Any, *indices: Array, target: Target
) -> list:
    Y, own = ad.instantiate_zeros(cotangent), Pattern(*indices[:3])
    if ad.is_undefined_primal(X):
        with tuning(target):
            gradient = csr_product(mirrored, values, Y, Pattern(*indices[3:]), own)
        return [None, None, gradient] + [None] * 6

    def sample(rows: Array, columns: Array) -> Array:
        return (Y[rows] * X[columns]).sum(axis=1)  # Entries of Y Xᵀ.

    gradient = map_tiles(sample, target.block // X.shape[1], own.rows, own.columns)
    if len(own.positions):
        gradient = jnp.zeros_like(gradient).at[own.positions].add(gradient)
    return [gradient] + [None] * 8


def _batch(arguments: Any, axes: Any, *, target: Target) -> tuple[Array, int]:
    values, mirrored, X, *indices = arguments
    product = functools.partial(_product_p.bind, target=target)
    if all(axis is None for axis in (*axes[:2], *axes[3:])):
        X = jnp.moveaxis(X, axes[2], 1)  # One matrix: the blocks go side by side.
        Y = product(values, mirrored, X.reshape(len(X), -1), *indices)
        return Y.reshape(len(Y), *X.shape[1:]), 1
    return map_in_turn(product, arguments, axes), 0


_product_p = Primitive("jaxrsvd_csr_product")
_product_p.def_abstract_eval(_abstract)
_product_p.def_impl(jax.jit(_product, static_argnames="target"))
mlir.register_lowering(_product_p, mlir.lower_fun(_product, multiple_results=False))
ad.primitive_jvps[_product_p] = _jvp
ad.primitive_transposes[_product_p] = _transpose
define_vmap(_product_p, _batch)
