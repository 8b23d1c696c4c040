"""Products of a sparse pattern and its values with a block, as a JAX primitive.

JAX's own CSR product has a native CPU kernel, but under `vmap` and `grad`, and on other
devices, it makes an array of entries × width. This primitive keeps the kernel, transposes
to the same kernel on the transposed pattern, and otherwise works a chunk at a time.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxrsvd._jax.batching import define_vmap, map_in_turn
from jaxrsvd._jax.control import scan
from jaxrsvd._jax.manual import vary, varying_axes
from jaxrsvd._jax.opaque import opaque
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._operators.row_blocks import CACHE_BLOCK, MEMORY_BLOCK
from jaxrsvd._operators.sparse.experimental import native_csr_product, uses_cusparse

REGISTER_BYTES = 32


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
    return _product_p.bind(*vary(arguments, varying_axes(arguments)))


def _patterns(indices: Any) -> tuple[Pattern, Pattern]:
    return Pattern(*indices[:3]), Pattern(*indices[3:])


def _abstract(values: Any, X: Any, pointers: Any, *_: Any) -> Any:
    return X.update(shape=(pointers.shape[0] - 1, X.shape[1]), weak_type=False)


def _native(values: Array, X: Array, *indices: Array) -> Array:
    own, _ = _patterns(indices)
    # The kernel is several times slower on columns that do not fill a vector register.
    width, lanes = X.shape[1], max(REGISTER_BYTES // X.dtype.itemsize, 1)
    X = jnp.pad(X, ((0, 0), (0, -width % lanes)))
    Y = native_csr_product(values[own.positions], own.columns, own.pointers, X)
    return Y[:, :width]


def _by_chunks(run: Callable[[tuple], Array], width: int, *arrays: Array) -> Array:
    """Call `run` on arrays of entries, cut into equal rows and padded with zeros."""

    def cut(block: int) -> Array:
        size = min(max(block // width, 1), len(arrays[0]))
        return run(
            tuple(jnp.pad(a, (0, -len(a) % size)).reshape(-1, size) for a in arrays)
        )

    return opaque(lambda: cut(MEMORY_BLOCK), cpu=lambda: cut(CACHE_BLOCK))()


def _portable(values: Array, X: Array, *indices: Array) -> Array:
    own, _ = _patterns(indices)

    def add(Y: Array, chunk: tuple) -> tuple[Array, None]:
        entries, rows, columns = chunk
        return Y.at[rows].add(entries[:, None] * X[columns]), None

    def run(chunks: tuple) -> Array:
        Y = jnp.zeros((len(own.pointers) - 1, X.shape[1]), X.dtype)
        return scan(add, Y, chunks)[0]

    return _by_chunks(run, X.shape[1], values[own.positions], own.rows, own.columns)


def _sampled_outer_product(Y: Array, X: Array, pattern: Pattern) -> Array:
    """Return the entries of Y Xᵀ on the pattern, in the order of the values."""
    sample = jax.checkpoint(lambda chunk: (Y[chunk[0]] * X[chunk[1]]).sum(axis=1))

    def run(chunks: tuple) -> Array:
        return lax.map(sample, chunks).ravel()[: len(pattern.columns)]

    entries = _by_chunks(run, X.shape[1], pattern.rows, pattern.columns)
    return jnp.zeros_like(entries).at[pattern.positions].add(entries)


def _transpose(cotangent: Any, values: Any, X: Any, *indices: Array) -> list:
    own, transposed = _patterns(indices)
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(X):
        return [None, csr_product(values, cotangent, transposed, own)] + [None] * 6
    return [_sampled_outer_product(cotangent, X, own)] + [None] * 7


def _batch(arguments: Any, axes: Any) -> tuple[Array, int]:
    values, X, *indices = arguments
    if all(axis is None for axis in (axes[0], *axes[2:])):
        X = jnp.moveaxis(X, axes[1], 1)  # One matrix: the blocks go side by side.
        Y = _product_p.bind(values, X.reshape(len(X), -1), *indices)
        return Y.reshape(len(Y), *X.shape[1:]), 1
    return map_in_turn(_product_p.bind, arguments, axes), 0


def _lowering(function: Callable) -> Callable:
    return mlir.lower_fun(function, multiple_results=False)


def _lower(context: Any, *arguments: Any, native: Callable[[], bool]) -> Any:
    # The native kernels have no stable interface, so `jax.export` refuses them.
    exporting = context.module_context.lowering_parameters.for_export
    return _lowering(_native if native() and not exporting else _portable)(
        context, *arguments
    )


_product_p = Primitive("jaxrsvd_csr_product")
_product_p.def_abstract_eval(_abstract)
_product_p.def_impl(jax.jit(opaque(_portable, cpu=_native)))
mlir.register_lowering(_product_p, _lowering(_portable))
mlir.register_lowering(
    _product_p, functools.partial(_lower, native=lambda: True), "cpu"
)
mlir.register_lowering(
    _product_p, functools.partial(_lower, native=uses_cusparse), "gpu"
)
ad.defjvp(
    _product_p,
    lambda dvalues, _, X, *indices: _product_p.bind(dvalues, X, *indices),
    lambda dX, values, _, *indices: _product_p.bind(values, dX, *indices),
    *[None] * 6,
)
ad.primitive_transposes[_product_p] = _transpose
define_vmap(_product_p, _batch)
