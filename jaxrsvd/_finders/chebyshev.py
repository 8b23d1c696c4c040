"""Subspace iteration with a Chebyshev filter: many products, and little else."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd._api.checks import check_share
from jaxrsvd._finders.base import IterativeFinder, Subspace
from jaxrsvd._finders.runner import iterate
from jaxrsvd._jax.control import when
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.products import diagonal
from jaxrsvd._linalg.scaling import column_norms, reciprocal, scale, unscale
from jaxrsvd._operators.base import Operator
from jaxrsvd._sketches.base import Sketch
from jaxrsvd._sketches.independent import Hashed

# Tensor cores take columns in groups of this many, and two groups cost no more than one.
LANES = 16
# The filter damps the squared values below this share of the least Rayleigh quotient.
# Nearer 1 it would gain on a flat spectrum, but stall on a wide plateau.
DAMPED = 0.7
# Products may be cheap while the mean quotient is at most this many times the least. With
# the 11 bits of TF32, their rounding then moves no value by 1e-5 of itself.
MILD = 300


class _Filter(NamedTuple):
    """The block, the roots still to apply, and whether the next product may be cheap."""

    Y: Array
    roots: Array
    cheap: Array


def chebyshev_step(A: Operator, state: _Filter) -> _Filter:
    """Multiply by AAᴴ - αI, where α is the next root of the polynomial."""
    Q, _ = orthonormalize(state.Y, loose=True)
    Z, norms = _without_leaks(_steered(A, state.cheap).rmatmat(Q))
    # The norms are the roots of the Rayleigh quotients. Dividing by them changes no span,
    # and so no value is ever squared.
    least, norms = norms.min(), lax.stop_gradient(norms)
    shifts, cheap = (
        state.roots[0] * least * (least * reciprocal(norms)),
        _is_mild(norms),
    )
    Y = _steered(A, cheap).matmat(unscale(Z, norms)) - scale(Q, shifts)
    return _Filter(Y, jnp.roll(state.roots, -1), cheap)


@dataclasses.dataclass(frozen=True)
class ChebyshevIteration(IterativeFinder):
    """A basis for p(AAᴴ)AΩ, where p damps all that lies below the block.

    It is the default for a dense array on a GPU or TPU. It takes more products than
    `TunedKrylov`, 2q + 2 for an SVD, but its basis is a single block. So the
    eigendecomposition that follows, which is most of the time there, is far smaller.

    The polynomial is Chebyshev's of the second kind, on an interval from zero to just below
    the block's least Rayleigh quotient. Each step applies one root, the small ones first,
    while that quotient is still rising. On an accelerator, products with a dense array run
    at a reduced precision until the quotients span too much. The last one, which gives
    the values, never does.

    Args:
        iterations: The degree q. Six are as accurate as scikit-learn's default.
        oversample: The fewest columns beyond the rank.
        sketch: The distribution of Ω.
        margin: More columns, as a share of the rank. The block is then rounded up to a
            multiple of 16, and to at least 32.

    Examples:
        >>> A, finder = jnp.diag(0.9 ** jnp.arange(200.0)), jaxrsvd.ChebyshevIteration()
        >>> print(jaxrsvd.svd(key, A, 3, finder=finder).S)
        [1.   0.9  0.81]
        >>> jaxrsvd.find_range(key, A, 40, finder=finder).shape
        (200, 64)
    """

    iterations: int = 6
    sketch: Sketch = Hashed()
    margin: float = 0.25

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "margin", check_share(self.margin, "margin"))

    def width(self, A: Operator, rank: int) -> int:
        """Return the number of columns of the block, as far as `A` has room for them."""
        groups = math.ceil((rank + int(self.margin * rank) + self.oversample) / LANES)
        return min(max(groups, 2) * LANES, *A.shape)

    def basis(self, key: Array, A: Operator, rank: int) -> Array:
        """Return Q, with one block of orthonormal columns."""
        q, cheap = self.iterations, jnp.bool_(True)
        Y = self.sketch.sample(key, _steered(A, cheap) if q else A, self.width(A, rank))
        roots = DAMPED * np.sin(np.pi / 2 * np.arange(1, q + 1) / (q + 1)) ** 2
        state = _Filter(Y, jnp.asarray(roots, Y.real.dtype), cheap)
        return orthonormalize(iterate(chebyshev_step, A, state, q).Y)[0]

    def _takes_either_side(self) -> bool:
        return self._is_current("_takes_either_side")

    def _with_both_signs(self, A: Operator, found: Subspace) -> Subspace:
        # The filter cannot tell λ from -λ, and the block may mix them. With AQ it can.
        n, width = found.Q.shape
        return found.whole(A) if 2 * width >= n else found.widened(A, found.Z)


def _steered(A: Operator, cheap: Array) -> Operator:
    return A._steered(cheap) or A


def _without_leaks(Z: Array) -> tuple[Array, Array]:
    """Return the columns, orthogonal if they are steeply graded, and their norms.

    Beside a huge value, a small column is mostly what rounding left of the large ones. The
    next product would make that all of it, so it is taken out first.
    """

    def orthogonal(_: object) -> tuple[Array, Array]:
        X, R = orthonormalize(Z, loose=True)
        return scale(X, diagonal(R)), diagonal(R).real

    norms = column_norms(Z)
    is_steep = norms.min() < epsilon(Z.dtype) ** 0.5 * norms.max()
    return when(is_steep, orthogonal, (Z, norms))


def _is_mild(norms: Array) -> Array:
    """Tell whether rounding in the large values leaves the least. NaN holds up no batch."""
    quotients = unscale(norms, norms.max()) ** 2
    return ~(quotients.mean() > MILD * quotients.min())
