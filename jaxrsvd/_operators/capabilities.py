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

from jaxrsvd._linalg.products import adjoint, diagonal
from jaxrsvd._linalg.scaling import column_norms, equilibrate
from jaxrsvd._operators.rows import map_tiles

# A linear map that treats each row of a block alone.
Transform = Callable[[Array], Array]


class Cost(NamedTuple):
    """What a product costs.

    Attributes:
        dear_pass: Getting at the entries costs more than multiplying a block by them.
        fused: `_round_trip` gets at them once for both of its products.
        column: The multiplications for each column, or infinity if a user's code runs.
        by_column: Each column is dear, and costs as much in a block as alone.
    """

    dear_pass: bool = False
    fused: bool = False
    column: float = math.inf
    by_column: bool = False

    def plus(self, other: "Cost") -> "Cost":
        """Add a second product. It is made outside any round trip of the first."""
        dear_pass = self.dear_pass or other.dear_pass
        by_column = (self.by_column or other.by_column) and not dear_pass
        return Cost(dear_pass, self.fused, self.column + other.column, by_column)


class Capabilities:
    """The optional methods of `Operator`. An `axis` of 1 asks for that of the adjoint."""

    def _cost(self) -> Cost:
        """Return what a product costs, by which methods choose their blocks and sides."""
        return Cost()

    def _take_columns(self: Any, indices: Array) -> Array:
        """Return `A[:, indices]`, for distinct indices. One of n gives any column."""
        return self.matmat(_picks(indices, self.shape[1], self.dtype))

    def _take_rows(self: Any, indices: Array) -> Array:
        """Return `A[indices]`, for distinct indices."""
        return adjoint(self.rmatmat(_picks(indices, self.shape[0], self.dtype)))

    def _submatrix(self: Any, indices: Array) -> Array:
        """Return `A[indices][:, indices]`, for indices that may repeat."""
        return Capabilities._take_columns(self, indices)[indices]

    def _diagonal(self: Any) -> Array:
        """Return the diagonal of a square matrix. By default that takes every column."""
        indices = jnp.arange(self.shape[0], dtype=jnp.int32)
        return map_tiles(lambda it: diagonal(self._submatrix(it)), 256, indices)

    def _frobenius_norm(self) -> Array | None:
        """Return the Frobenius norm, or None if it would take a product for each column."""
        return None

    def _centred_norm(self, mean: Array) -> Array | None:
        """Return the Frobenius norm without the mean row, if that need not cancel."""
        return None

    def _column_norms(self, roots: Array, mean: Array, axis: int = 0) -> Array | None:
        """Return those of `roots * (A - mean)`, a column and a row, from the entries."""
        return None

    def _mean_and_norm(self, axis: int = 0) -> tuple[Array, Array] | None:
        """Return the mean row and the Frobenius norm, if one pass for both is a gain."""
        return None

    def _shifted(self, row: Array, axis: int = 0) -> tuple[Any, Array] | None:
        """Subtract from the entries what can be of a constant `row`, and return that too.

        A product with A minus one with its mean cancels when the mean is large beside the
        spread. Subtracting first does not.
        """
        return None

    def _transform_rows(self, transform: Transform, axis: int = 0) -> Array | None:
        """Apply `transform` to the rows, if they are at hand. It needs no derivative."""
        return None

    def _both_products(self: Any, X: Array, Y: Array) -> tuple[Array, Array]:
        """Return AX and AᴴY."""
        return self.matmat(X), self.rmatmat(Y)

    def _round_trip(
        self: Any, X: Array, offset: Array, back: Array, first: int
    ) -> tuple[Array, Array]:
        """Return Y = AX + offset, and Aᴴ `equilibrate(Y[:, first:])` if `back`.

        Call it only if `_cost().fused`. The offset is what lets a sum pass it on.
        """
        Y = self.matmat(X) + offset
        return Y, self.rmatmat(equilibrate(Y[:, first:]))

    def _steered(self, cheap: Array) -> Any:
        """Return a dense array as an operator whose products may be coarse if `cheap`.

        Their errors are relative to its entries. So this is None for any other operator,
        in which terms may cancel.
        """
        return None

    def _layout(self: Any) -> tuple:
        """Return the mesh axes that each axis is split over, batch axes first."""
        shape = (*self.batch_shape, *self.shape)
        for leaf in jax.tree.leaves(self):
            if leaf.shape == shape:  # An array of this shape is taken for the entries.
                return tuple(jax.typeof(leaf).sharding.spec)
        return (None,) * len(shape)


def measured_columns(A: Any, roots: Array, mean: Array) -> Array:
    """Do `_column_norms` for any operator, at the cost of a product for each column."""

    def measure(indices: Array) -> Array:
        columns = A.matmat(_picks(indices, A.shape[1], mean.dtype)) - mean[:, indices]
        return column_norms(roots.astype(mean.dtype) * columns)

    return map_tiles(measure, 64, jnp.arange(A.shape[1], dtype=jnp.int32))


def _picks(indices: Array, size: int, dtype: np.dtype) -> Array:
    """Return columns of the identity. `one_hot` counts in the type of the indices."""
    return jax.nn.one_hot(indices.astype(np.int32), size, dtype=dtype, axis=0)
