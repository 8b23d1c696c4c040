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

from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.rules import differentiate_as
from jaxrsvd._linalg.moments import Moments
from jaxrsvd._operators.base import Operator, pytree
from jaxrsvd._operators.capabilities import Cost, measured_moments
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

    def _moments(self, weights: Array, axis: int = 0) -> Moments:
        def smooth(A: Operator, weights: Array) -> Moments:
            return measured_moments(A.H if axis else A, weights)

        def fast(A: SparseStored, weights: Array) -> Moments:
            shape, kinds = (A.shape[1 - axis],), (A.dtype, weights.dtype)
            results = [jax.ShapeDtypeStruct(shape, kind) for kind in kinds]
            measure = functools.partial(_moments, dtype=A.dtype, axis=axis)
            return Moments(*A._on_host(measure, results, weights[:, 0]))

        return differentiate_as(smooth, fast, self, weights)

    def gram_pass(self, X: Array, others: Array) -> tuple[Array, Array]:
        """Return Y = AX + `others` and AᴴY, from one pass. It has no derivative."""
        return self._on_host(_gram_pass, [others, X], X, others)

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


def _gram_pass(reader: SparseReader, X: np.ndarray, others: np.ndarray) -> tuple:
    Y, Z = others.copy(), np.zeros_like(X)
    for own, block in reader.each(X.dtype):
        Y[own] += block @ X
        Z += block.T @ Y[own].conj()
    return Y, Z.conj()


def _moments(
    reader: SparseReader, weights: np.ndarray, dtype: np.dtype, axis: int
) -> tuple:
    """Pool the moments of the blocks, in double precision."""
    double, length = np.promote_types(dtype, float), reader.shape[1 - axis]
    means, norms, total = np.zeros(length, double), np.zeros(length), 0.0
    for own, block in reader.each(dtype):
        if axis:
            means[own], norms[own] = _block_moments(block.conj().T, weights, double)
        elif added := weights[own].sum(dtype=float):
            mean, norm = _block_moments(block, weights[own], double)
            step, share = mean - means, added / (total + added)
            norms = np.hypot(
                np.hypot(norms, norm), np.abs(step) * (total * share) ** 0.5
            )
            means, total = means + share * step, total + added
    return means, norms


def _block_moments(block: Any, weights: np.ndarray, dtype: np.dtype) -> tuple:
    block, weights = block.tocsr().astype(dtype), weights.astype(float)
    block.sum_duplicates()
    add = functools.partial(np.bincount, block.indices, minlength=block.shape[1])
    own, total = np.repeat(weights, np.diff(block.indptr)), weights.sum()
    means, sizes = block.T @ weights / total, add(own * np.abs(block.data)) / total
    sizes = np.where(sizes == 0, 1, sizes)  # In these units no square overflows.
    deviations = (block.data - means[block.indices]) / sizes[block.indices]
    zeros = np.where(add(own > 0) < np.count_nonzero(weights), total - add(own), 0)
    squares = (
        add(own * np.abs(deviations) ** 2) + zeros.clip(0) * np.abs(means / sizes) ** 2
    )
    return means, sizes * np.sqrt(squares)
