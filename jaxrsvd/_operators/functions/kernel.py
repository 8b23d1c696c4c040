"""A kernel matrix, computed a tile at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrsvd._jax.control import scan
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.transfer import as_array, check_spread, from_host, snapshot
from jaxrsvd._linalg.products import matmul
from jaxrsvd._operators.base import Operator, pytree
from jaxrsvd._operators.capabilities import Cost
from jaxrsvd._operators.entry import compiled
from jaxrsvd._operators.functions.hoisting import Hoisted, fresh, hoist
from jaxrsvd._operators.rows import map_tiles, tiles
from jaxrsvd._target.choice import target


@pytree
class KernelMatrix(Operator):
    """The entries `kernel(X[i], Y[j])`. Without `Y` it is Hermitian."""

    kernel: Hoisted
    X: Array
    Y: Array | None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of points on each side."""
        return len(self.X), len(self._right)

    @property
    def dtype(self) -> np.dtype:
        """The floating type of its products."""
        return working_dtype(self.kernel.output.dtype)

    def matmat(self, X: Array) -> Array:
        """Return A X for a block of columns."""
        return self._by_tiles(X, adjoint=False)

    def rmatmat(self, Y: Array) -> Array:
        """Return AᴴY for a block of columns."""
        return self._by_tiles(Y, adjoint=self.Y is not None)

    def to_dense(self) -> Array:
        """Return the entries as an array."""
        return self._rectangle(self.X, self._right)

    def diagonal(self) -> Array:
        """Return the diagonal, from one call of the kernel for each entry."""
        count = min(self.shape)
        entries = jax.vmap(self.kernel.apply)(self.X[:count], self._right[:count])
        return entries.astype(self.dtype)

    def columns(self, indices: ArrayLike) -> Array:
        """Return `A[:, indices]`, from one call of the kernel for each entry."""
        n = self.shape[1]
        indices = _as_indices(indices, n)
        inside = (indices >= -n) & (indices < n)  # JAX itself would clamp an index.
        return jnp.where(inside[None], self._entries(columns=indices), jnp.nan)

    def _diagonal(self) -> Array:
        return self.diagonal()

    def _entries(
        self, rows: Array | None = None, columns: Array | None = None
    ) -> Array:
        X = self.X if rows is None else self.X[rows]
        return self._rectangle(
            X, self._right if columns is None else self._right[columns]
        )

    def _layout(self) -> tuple:
        return tuple(jax.typeof(P).sharding.spec[0] for P in (self.X, self._right))

    def _cost(self) -> Cost:
        return Cost(dear_pass=True)

    @property
    def _right(self) -> Array:
        return self.X if self.Y is None else self.Y

    @property
    def _tile_size(self) -> int:
        """The number of entries in a tile. Each may take a point's memory to compute."""
        point = max(*(P.size // len(P) for P in (self.X, self._right)), 4)
        return max(target().tile // point, 64)

    def _evaluate(self, X: Array, Y: Array) -> Array:
        row = jax.vmap(self.kernel.apply, (None, 0))
        return jax.vmap(row, (0, None))(X, Y).astype(self.dtype)

    @compiled
    def _rectangle(self, X: Array, Y: Array) -> Array:
        most = self._tile_size // max(len(Y), 1)
        return map_tiles(lambda tile: self._evaluate(tile, Y), most, X)

    @functools.partial(compiled, static=("adjoint",))
    def _by_tiles(self, V: Array, *, adjoint: bool) -> Array:
        """Multiply by `V`. A derivative computes the tiles again, and stores none."""

        def entries(x: Array, y: Array) -> Array:
            return self._evaluate(y, x).T.conj() if adjoint else self._evaluate(x, y)

        X, Y = (self._right, self.X) if adjoint else (self.X, self._right)
        side = math.isqrt(self._tile_size)
        columns = tiles(Y, side), tiles(V, side, "constant")

        def rows(x: Array) -> Array:
            @jax.checkpoint
            def add(total: Array, tile: tuple) -> tuple[Array, None]:
                return total + matmul(
                    entries(x, tile[0]).astype(V.dtype), tile[1]
                ), None

            return scan(add, jnp.zeros((len(x), V.shape[1]), V.dtype), columns)[0]

        return map_tiles(rows, side, X)


def kernel_operator(
    kernel: Callable[[Array, Array], Array], X: ArrayLike, Y: ArrayLike | None = None
) -> KernelMatrix:
    """Return the matrix with entries `kernel(X[i], Y[j])`, without forming it.

    A product computes every entry, a tile at a time. `diagonal()` and `columns(indices)`
    compute only their own. Gradients reach the points and the arrays that `kernel`
    captures. Every new operator compiles anew, unless `kernel` is a
    `jax.tree_util.Partial` of the same top-level function.

    Args:
        kernel: A JAX function from two points to a scalar.
        X: One point for each row, along the first axis.
        Y: One for each column. Without it `X` serves, and the kernel is trusted to be
            Hermitian.

    Returns:
        An operator in the type of the kernel's values, and at least float32.

    Examples:
        >>> K = jaxrsvd.kernel_operator(lambda x, y: 0.5 ** abs(x - y), jnp.arange(3.0))
        >>> print(K @ jnp.ones(3), K.diagonal(), K.columns([2])[:, 0])
        [1.75 2.   1.75] [1. 1. 1.] [0.25 0.5  1.  ]
    """
    if not callable(kernel):
        raise TypeError(
            f"`kernel` must be a function of two points, but got a "
            f"{type(kernel).__name__}. The call is `kernel_operator(kernel, X)`."
        )
    X, Y = _points(X, "X"), None if Y is None else _points(Y, "Y")
    pair = tuple(
        jax.ShapeDtypeStruct(P.shape[1:], P.dtype) for P in (X, X if Y is None else Y)
    )
    if isinstance(kernel, Partial):
        function: Any = Partial(_of_pair, kernel)
    else:
        function = functools.partial(_of_pair, fresh(kernel))
    traced = hoist(function, pair, "kernel")
    if traced.output.shape != ():
        raise ValueError(
            f"`kernel` must return a scalar for points of shapes {pair[0].shape} and "
            f"{pair[1].shape}, but returned shape {traced.output.shape}. Write it for one "
            "pair of points: it is mapped over the rest."
        )
    return KernelMatrix(traced, X, Y)


def _of_pair(kernel: Callable, pair: tuple[Array, Array]) -> Array:
    return kernel(*pair)


def _as_indices(indices: Any, n: int) -> Array:
    """Return integer indices as int32. An index out of range stays out of range."""
    # Clip NumPy indices on the host, since JAX would wrap 64-bit integers around.
    is_jax = any(isinstance(leaf, Array) for leaf in jax.tree.leaves(indices))
    indices = jnp.asarray(snapshot(indices)) if is_jax else np.asarray(indices)
    if indices.ndim != 1 or indices.dtype.kind not in "iu":
        raise TypeError(
            f"`indices` must be a vector of integers, but has shape {indices.shape} "
            f"and type {indices.dtype}."
        )
    limits = np.iinfo(indices.dtype)
    clipped = indices.clip(max(-n - 1, limits.min), min(n, limits.max))
    return snapshot(clipped.astype(np.int32))


def _points(points: Any, name: str) -> Array:
    is_integer = isinstance(points, np.ndarray) and points.dtype.kind in "iu"
    array = jnp.asarray(snapshot(points)) if is_integer else as_array(points, name)
    if not array.ndim or not len(array):
        raise ValueError(
            f"`{name}` must hold at least one point along its first axis, but has shape "
            f"{array.shape}."
        )
    is_host = not any(isinstance(leaf, Array) for leaf in jax.tree.leaves(points))
    if is_host and not is_integer:
        check_spread(from_host(points, name), name)  # Kernels depend on differences.
    return array
