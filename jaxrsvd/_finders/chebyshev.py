"""Subspace iteration with a Chebyshev filter: many products, but a narrow basis."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd._checks import check_share
from jaxrsvd._derivatives.recorder import gathers_outer_products
from jaxrsvd._finders.base import IterativeFinder, Subspace
from jaxrsvd._finders.runner import iterate
from jaxrsvd._jax.control import any_in_batch, scan, when
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._linalg.orthonormalize import loose_round, orthonormalize
from jaxrsvd._linalg.products import column_dots, diagonal, matmul
from jaxrsvd._linalg.scaling import magnitude, scale, squared, unscale
from jaxrsvd._linalg.triangular import live_inverse
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.steering import at_lower_precision, in_bfloat16
from jaxrsvd._sketches.base import Sketch
from jaxrsvd._sketches.independent import Hashed

# Tensor cores take columns in groups of this many, and two groups cost no more than one.
LANES = 16
# The filter damps the squared values below this share of the least Rayleigh quotient.
# A share nearer 1 would converge faster on a flat spectrum, but stall on a wide plateau.
DAMPED = 0.7
# Products may use TF32 while the mean Rayleigh quotient is at most TF32_RATIO times the one
# at the rank, and likewise bfloat16. Rounding then moves no value by 1e-5 of itself.
TF32_RATIO, BFLOAT16_RATIO = 300, 5


class _Block(NamedTuple):
    """The iterate Y, and the basis Q that it came from.

    `quotients` are the Rayleigh quotients of AAᴴ at the columns of Q, in units of `size`
    squared. `size` is a rough ‖A‖. The first block has Q = Y, and only estimates of them.
    """

    Y: Array
    Q: Array
    quotients: Array
    size: Array


def _first_step(A: Operator, Omega: Array) -> _Block:
    """Return the block AAᴴΩ, orthonormalizing between the two products."""
    Y = A.matmat(orthonormalize(A.rmatmat(Omega), loose=True)[0])
    size = magnitude(Y)
    Y = unscale(Y, size)
    return _Block(Y, Y, squared(lax.stop_gradient(Y)).sum(axis=0), size)


def _plain_step(A: Operator, Q: Array, block: _Block, root: Array) -> _Block:
    """Multiply the basis Q of a block by AAᴴ - αI, for α = `root` × the least quotient."""
    Y = unscale(A.matmat(unscale(A.rmatmat(Q), block.size)), block.size)
    quotients = column_dots(Q, Y)
    return _Block(Y - scale(Q, root * quotients.min()), Q, quotients, block.size)


def _careful_step(A: Operator, Q: Array, block: _Block, root: Array) -> _Block:
    """Reach the same span as `_plain_step`, without ever squaring a singular value.

    With AᴴQ = WR, the product (AAᴴ - αI)Q is (AW - αQR⁻¹)R, and R changes no span.
    """
    W, R = orthonormalize(A.rmatmat(Q), loose=True)
    shift, quotients = _shift_term(unscale(R, block.size), root)
    Y = unscale(A.matmat(W), block.size) - matmul(Q, shift)
    return _Block(Y, Q, quotients, block.size)


# Recompute this in the backward pass: storing its small results would take more kernels.
@functools.partial(jax.checkpoint, prevent_cse=False)
def _shift_term(R: Array, root: Array) -> tuple[Array, Array]:
    """Return αR⁻¹ and the Rayleigh quotients."""
    # On a steep spectrum, a small column of R is mostly rounding error from the large ones.
    # So use only its diagonal entry.
    quotients = squared(R).sum(axis=0)
    quotients = jnp.where(_is_steep(quotients), squared(diagonal(R)), quotients)
    return scale(live_inverse(R), root * quotients.min()), quotients


def _is_steep(quotients: Array) -> Array:
    """Tell whether rounding in the largest Rayleigh quotient is as large as the least."""
    return quotients.min() < epsilon(quotients.dtype) * quotients.max()


def _filter(A: Operator, Omega: Array, roots: Array, *, rank: int) -> _Block:
    """Apply the polynomial to AAᴴΩ, each step at the lowest precision that is safe."""
    lower = at_lower_precision(A)
    candidates = [(lower and in_bfloat16(lower), BFLOAT16_RATIO), (lower, TF32_RATIO)]
    cheap = {limit: operator for operator, limit in candidates if operator}

    def step(block: _Block, root: Array) -> tuple[_Block, None]:
        Q, _, is_sound = loose_round(block.Y)

        def careful(block: _Block, root: Array) -> _Block:
            basis = when(~is_sound, lambda _: orthonormalize(block.Y, loose=True)[0], Q)
            return _careful_step(A, basis, block, root)

        quotients = block.quotients
        limits = np.array([*cheap], quotients.dtype) * quotients[: rank + 1].min()
        needs_care = ~is_sound | _is_steep(quotients)
        ruled_out = jnp.append(quotients.mean() > limits, False) | needs_care
        steps = [functools.partial(_plain_step, B, Q) for B in (*cheap.values(), A)]
        # Take the first step, from cheapest to most careful, that is not ruled out.
        index = any_in_batch(ruled_out).sum(dtype=jnp.int32)
        return lax.switch(index, [*steps, careful], block, root), None

    return scan(step, _first_step(next(iter(cheap.values()), A), Omega), roots)[0]


def _differentiable_filter(
    A: Operator, Omega: Array, roots: Array, *, rank: int
) -> _Block:
    """Filter by `_careful_step` alone, since the derivative of a branch would copy `A`."""

    def step(A: Operator, state: tuple[_Block, Array]) -> tuple[_Block, Array]:
        block, roots = state
        Q, _ = orthonormalize(block.Y, loose=True)
        return _careful_step(A, Q, block, roots[0]), jnp.roll(roots, -1)

    return iterate(step, A, (_first_step(A, Omega), roots), len(roots))[0]


# Under a derivative, the second function runs in place of the first.
_filtered = gathers_outer_products(_filter, _differentiable_filter)


@dataclasses.dataclass(frozen=True)
class ChebyshevIteration(IterativeFinder):
    """A basis for p(AAᴴ)AAᴴΩ, where p damps the spectrum below the block's values.

    It is the default for a dense array on a GPU or TPU. It takes more products than
    `TunedKrylov`, 2q + 3 for an SVD, but its basis is a single block. So the
    eigendecomposition that follows, which is most of the time there, is far smaller.

    The polynomial is Chebyshev's of the second kind, on an interval from zero to just below
    the block's least Rayleigh quotient. Each step applies one root, the small ones first,
    while that quotient is still rising. On an accelerator, products with a dense array run
    at a reduced precision unless the quotients span too wide a range. The last product,
    which gives the values, is always at full precision.

    Args:
        iterations: The degree q. Five are as accurate as scikit-learn's default.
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

    iterations: int = 5
    sketch: Sketch = Hashed()
    margin: float = 0.25

    _takes_either_side = True  # An SVD may run it on Aᴴ, if that is cheaper.
    _starts_on_the_left = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "margin", check_share(self.margin, "margin"))

    def width(self, A: Operator, rank: int) -> int:
        """Return the number of columns of the block, as far as `A` has room for them."""
        groups = math.ceil((rank + int(self.margin * rank) + self.oversample) / LANES)
        return min(max(groups, 2) * LANES, *A.shape)

    def _subspace(
        self, key: Array, A: Operator, rank: int, hermitian: bool
    ) -> Subspace:
        q, width = self.iterations, self.width(A, rank)
        Omega = self.sketch.draw(key, (A.shape[0], width), A.dtype)
        roots = DAMPED * np.sin(np.pi / 2 * np.arange(1, q + 1) / (q + 1)) ** 2
        Y, Q, *_ = _filtered(A, Omega, jnp.asarray(roots, Omega.real.dtype), rank=rank)
        products = (2 * q + 2) * width
        found = Subspace(orthonormalize(Y)[0], None, products, width, earlier=Q)
        # The filter cannot tell λ from -λ, so Q may mix their vectors. AQ separates them.
        return found.widened(A) if hermitian else found
