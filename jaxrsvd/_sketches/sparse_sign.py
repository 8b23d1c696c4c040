"""A test matrix with a few non-zero entries in each row."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxrsvd._checks import check_integer
from jaxrsvd._operators.capabilities import Transform
from jaxrsvd._operators.sparse.matrix import cyclic_diagonals
from jaxrsvd._sketches.base import StructuredSketch

# Non-zeros' magnitudes lie within this fraction of their mean. Any spread rules out exact
# cancellation. A wide spread makes near cancellation rare, but weights the rows unevenly.
SPREAD = 0.5


@dataclasses.dataclass(frozen=True)
class SparseSign(StructuredSketch):
    """A few entries of random sign in each row, and zeros elsewhere.

    Sampling a dense m × n matrix costs O(mn · nonzeros) at any width. Rows have unit
    norm in the mean square.

    Independent positions and entries of ±1 would often make a nearly square Ω singular.
    So each square tile of Ω holds its entries on random diagonals that wrap around, which
    leaves no column empty, and their magnitudes are random too.

    Args:
        nonzeros: The entries in each row, or the width if that is less. Keep it above
            ln(width), or singular vectors that sit on few coordinates can be missed.

    Examples:
        >>> Omega = jaxrsvd.SparseSign(nonzeros=4).draw(key, (100, 20), jnp.float32)
        >>> print(jnp.unique(jnp.count_nonzero(Omega, axis=1)))
        [4]
    """

    nonzeros: int = 8

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "nonzeros", check_integer(self.nonzeros, "nonzeros", 1)
        )

    def _transform(self, key: Array, n: int, width: int, dtype: DTypeLike) -> Transform:
        values, shifts = self._diagonals(key, n, width)
        Omega = cyclic_diagonals(values.astype(dtype), shifts)
        # Ω is real, so its adjoint is its transpose. The last tile may overhang X.
        return lambda X: Omega.rmatmat(jnp.pad(X.T, ((0, -n % width), (0, 0)))).T

    def _dense(self, key: Array, n: int, width: int, dtype: DTypeLike) -> Array:
        Omega = cyclic_diagonals(*self._diagonals(key, n, width))
        return Omega._entries(columns=jnp.arange(width))[:n].astype(dtype)

    def _diagonals(self, key: Array, n: int, width: int) -> tuple[Array, Array]:
        """Return the values and the shifts of the diagonals of each tile."""
        tiles, count = -(-n // width), min(self.nonzeros, width)
        value_key, shift_key = jax.random.split(key)
        u = jax.random.uniform(value_key, (tiles, width, count), jnp.float32, -1, 1)
        values = jnp.copysign(1 - SPREAD + 2 * SPREAD * jnp.abs(u), u)
        # One shift from each of `count` ranges keeps the diagonals distinct.
        edges = (np.arange(count + 1)[None] * width // count).astype(np.int32)
        shifts = jax.random.randint(
            shift_key, (tiles, count), edges[:, :-1], edges[:, 1:], jnp.int32
        )
        return values / math.sqrt(count * (1 + SPREAD**2 / 3)), shifts
