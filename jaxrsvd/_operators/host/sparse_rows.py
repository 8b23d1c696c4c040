"""A stored matrix whose rows come sparse.

No block's number of entries is known ahead, so no device could take it in a fixed shape.
SciPy multiplies each where it is read, and one callback makes a whole pass.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd._jax.dtypes import real_dtype, working_dtype
from jaxrsvd._jax.rules import differentiate_as
from jaxrsvd._linalg.scaling import euclidean_norm
from jaxrsvd._operators.base import Operator, pytree
from jaxrsvd._operators.capabilities import Cost, measured_columns
from jaxrsvd._operators.host import packing
from jaxrsvd._operators.host.callbacks import call_host
from jaxrsvd._operators.host.hosted import Hosted
from jaxrsvd._operators.host.reader import SparseReader


@pytree
class SparseStored(Hosted):
    """A matrix whose rows a `SparseReader` delivers."""

    def multiply(self, X: Array, adjoint: bool) -> Array:
        none = jnp.zeros((self.shape[adjoint], 0), X.dtype)
        return (self._both(none, X) if adjoint else self._both(X, none))[adjoint]

    def _cost(self) -> Cost:
        return Cost(dear_pass=True, fused=True, column=self.shape[0] * self.shape[1])

    def _both_products(self, X: Array, Y: Array) -> tuple[Array, Array]:
        X, Y = (it.astype(working_dtype(self.dtype, X.dtype, Y.dtype)) for it in (X, Y))
        return differentiate_as(Operator._both_products, SparseStored._both, self, X, Y)

    def _round_trip(
        self, X: Array, offset: Array, back: Array, first: int
    ) -> tuple[Array, Array]:
        def fast(A: SparseStored, X: Array, offset: Array, back: Array) -> Any:
            trip = functools.partial(_round_trip, first=first)
            flag = back.astype(X.dtype)[None]
            return A._on_host(trip, [offset, X[:, first:]], X, offset, flag)

        smooth = functools.partial(Operator._round_trip, first=first)
        return differentiate_as(smooth, fast, self, X, offset, back)

    def _column_norms(self, roots: Array, mean: Array, axis: int = 0) -> Array:
        def smooth(A: Operator, roots: Array, mean: Array) -> Array:
            return measured_columns(A.H if axis else A, roots, mean)

        def fast(A: SparseStored, roots: Array, mean: Array) -> Array:
            measure = functools.partial(_column_norms, axis=axis)
            return A._on_host(measure, [mean[0].real], mean[0], roots[:, 0])[0]

        return differentiate_as(smooth, fast, self, roots, mean)

    def _centred_norm(self, mean: Array) -> Array:
        ones = jnp.ones((self.shape[0], 1), real_dtype(self.dtype))
        return euclidean_norm(self._column_norms(ones, mean))

    def _frobenius_norm(self) -> Array:
        return self._centred_norm(jnp.zeros((1, self.shape[1]), self.dtype))

    def _both(self, X: Array, Y: Array) -> Any:
        shapes = (len(Y), X.shape[1]), (len(X), Y.shape[1])
        results = [jax.ShapeDtypeStruct(shape, X.dtype) for shape in shapes]
        return self._on_host(_both_products, results, X, Y)

    def _on_host(self, function: Callable, results: list, *arrays: Array) -> tuple:
        """Return `function(reader, *arrays)`, a tuple of arrays like `results`."""
        reader, kinds = self.host, [it.dtype for it in results]
        given = [it.dtype for it in arrays]

        def call(*packed: np.ndarray) -> list:
            with np.errstate(all="ignore"):  # Infinity in gives NaN out.
                found = function(reader, *map(packing.unpack_on_host, packed, given))
            return list(map(packing.pack_on_host, map(np.asarray, found, kinds)))

        shapes = [packing.packed_like(it.shape, it.dtype) for it in results]
        packed = call_host(reader, call, shapes, *map(packing.pack, arrays))
        return tuple(map(packing.unpack, packed, kinds))


def _both_products(reader: SparseReader, X: np.ndarray, Y: np.ndarray) -> tuple:
    image, Z = (
        np.empty((len(Y), X.shape[1]), X.dtype),
        np.zeros((len(X), Y.shape[1]), X.dtype),
    )
    for own, block in reader.each(X.dtype):
        image[own] = block @ X
        Z += block.T @ Y[own].conj()
    return image, Z.conj()


def _round_trip(
    reader: SparseReader,
    X: np.ndarray,
    offset: np.ndarray,
    back: np.ndarray,
    first: int,
) -> tuple:
    """Form both products block by block, rescaling the second sum as the first grows."""
    limits, Y, Z = np.finfo(X.dtype), offset.copy(), np.zeros_like(X[:, first:])
    sizes = np.full(Z.shape[1], limits.tiny)
    for own, block in reader.each(X.dtype):
        Y[own] += block @ X
        if back:
            earlier, sizes = (
                sizes,
                np.maximum(sizes, np.abs(Y[own, first:]).max(axis=0)),
            )
            sizes = np.maximum(sizes, limits.eps * sizes.max())
            Z = Z * (earlier / sizes) + block.T @ (Y[own, first:] / sizes).conj()
    return Y, Z.conj()


def _column_norms(
    reader: SparseReader, mean: np.ndarray, roots: np.ndarray, axis: int
) -> tuple:
    norms, everywhere = np.zeros(len(mean)), slice(None)
    for own, block in reader.each(mean.dtype):
        rows, columns = (everywhere, own) if axis else (own, everywhere)
        block = block.conj().T.tocsr() if axis else block.copy()
        block.sum_duplicates()
        weights, centre = roots[rows].astype(float) ** 2, mean[columns]
        each = np.repeat(weights, np.diff(block.indptr))
        unit = max(np.abs(block.data).max(initial=0), np.abs(centre).max()) or 1
        squares = each * np.abs((block.data - centre[block.indices]) / unit) ** 2
        add = functools.partial(np.bincount, block.indices, minlength=len(centre))
        zeros = np.where(add() < len(weights), weights.sum() - add(each), 0).clip(0)
        part = np.sqrt(add(squares) + zeros * np.abs(centre / unit) ** 2)
        norms[columns] = np.hypot(norms[columns], unit * part)
    return (norms,)
