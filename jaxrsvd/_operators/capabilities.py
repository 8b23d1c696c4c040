"""What an operator may do better than by plain products, each with a default.

Algorithms call these methods and never ask what kind of operator they hold. They are
private so that they may change. A new kind of operator overrides those it can improve.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd._linalg.moments import Moments, column_moments
from jaxrsvd._linalg.products import adjoint, diagonal
from jaxrsvd._linalg.scaling import euclidean_norm
from jaxrsvd._operators.rows import map_tiles

# A linear map that acts on each row of a block separately.
Transform = Callable[[Array], Array]


class Cost(NamedTuple):
    """What a product costs. Costs sort as tuples, so `dear_pass` counts most.

    Attributes:
        dear_pass: A pass over the entries, to read or compute them, outweighs the product.
        fused: `gram_product` makes one pass over the entries for both of its products.
        column: Multiplications per column of the block, or infinity for a user's code.
        by_column: Each column is expensive, and costs as much in a block as alone.
        dense: The product is with one array in memory, and no terms cancel afterwards. So
            a product at a lower precision has errors relative to the matrix itself.
        converges: Iterate to a loose tolerance by default, as for sparse matrices,
            Jacobians and Hessians. This costs more than a fixed number of iterations only
            where that number gives an inaccurate result.
    """

    dear_pass: bool = False
    fused: bool = False
    column: float = math.inf
    by_column: bool = False
    dense: bool = False
    converges: bool = False

    def plus(self, other: "Cost") -> "Cost":
        """Add the cost of a second operator, which takes no part in a fused pass."""
        dear_pass = self.dear_pass or other.dear_pass
        by_column = (self.by_column or other.by_column) and not dear_pass
        converges = (self.converges or other.converges) and not dear_pass
        column = self.column + other.column
        return Cost(dear_pass, self.fused, column, by_column, converges=converges)


class Capabilities:
    """The optional methods of `Operator`. With `axis=1` a method acts on the adjoint."""

    def _cost(self) -> Cost:
        """Return the cost of a product, from which algorithms choose a width and side."""
        return Cost()

    def _entries(
        self: Any, rows: Array | None = None, columns: Array | None = None
    ) -> Array:
        """Return `A[rows][:, columns]`, where None stands for all.

        Indices may repeat only if both `rows` and `columns` are given. An index past the
        end is padding, and its entries are unspecified.
        """
        if columns is None:
            return adjoint(self.rmatmat(_one_hot(rows, self.shape[0], self.dtype)))
        panel = self.matmat(_one_hot(columns, self.shape[1], self.dtype))
        return panel if rows is None else panel[rows]

    def _diagonal(self: Any) -> Array:
        """Return the diagonal of a square matrix, by default from a product per column."""
        indices = jnp.arange(self.shape[0], dtype=jnp.int32)
        return map_tiles(lambda tile: diagonal(self._entries(tile, tile)), 256, indices)

    def _moments(self, weights: Array, axis: int = 0) -> Moments | None:
        """Return the columns' means and centred norms, or None if only products give them.

        `weights` is a column with the weight of each row.
        """
        return None

    def _shifted(
        self, row: Array, kept: Array | None, axis: int = 0
    ) -> tuple[Any, Array] | None:
        """Subtract a constant `row` from the entries, in the columns whose storage allows.

        Return the new operator and the row that was subtracted. This avoids the
        cancellation of subtracting a large mean after each product. Rows where the boolean
        column `kept` is false become zero, even if they hold NaN.
        """
        return None

    def _transform_rows(self, transform: Transform, axis: int = 0) -> Array | None:
        """Return `transform(A)` if A is in memory. It need not be differentiable."""
        return None

    def _both_products(self: Any, X: Array, Y: Array) -> tuple[Array, Array]:
        """Return AX and AᴴY, from one pass over the entries if the storage allows."""
        return self.matmat(X), self.rmatmat(Y)

    def _layout(self: Any) -> tuple:
        """Return the mesh axes that each axis is split over, batch axes first."""
        shape = (*self.batch_shape, *self.shape)
        for leaf in jax.tree.leaves(self):
            if leaf.shape == shape:  # Assume that this leaf holds the entries.
                return tuple(jax.typeof(leaf).sharding.spec)
        return (None,) * len(shape)


def measured_moments(A: Any, weights: Array) -> Moments:
    """Return the moments of the columns of any operator, by a product for each column."""

    def measure(indices: Array) -> Moments:
        return column_moments(A.matmat(_one_hot(indices, A.shape[1], A.dtype)), weights)

    return map_tiles(measure, 64, jnp.arange(A.shape[1], dtype=jnp.int32))


def frobenius_norm(A: Any) -> Array | None:
    """Return the Frobenius norm, or None if it would take a product for each column."""
    moments = A._moments(jnp.ones((A.shape[0], 1), jnp.finfo(A.dtype).dtype))
    if moments is None:
        return None
    mean_norms = jnp.abs(moments.means) * A.shape[0] ** 0.5
    return euclidean_norm(jnp.stack([mean_norms, moments.norms]))


def _one_hot(indices: Any, size: int, dtype: np.dtype) -> Array:
    """Return the columns of the identity at `indices`. `one_hot` needs them in 32 bits."""
    return jax.nn.one_hot(indices.astype(np.int32), size, dtype=dtype, axis=0)
