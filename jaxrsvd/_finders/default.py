"""The default finders, and block Krylov iteration tuned for speed."""

import dataclasses
import functools
import math

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._derivatives.gauge import smooth_factors
from jaxrsvd._finders.base import Finder, IterativeFinder, Subspace
from jaxrsvd._finders.chebyshev import ChebyshevIteration
from jaxrsvd._finders.krylov import Krylov, block_krylov, block_lanczos
from jaxrsvd._finders.rayleigh_ritz import rayleigh_ritz
from jaxrsvd._finders.subspace import SubspaceIteration
from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._linalg.products import small_max
from jaxrsvd._operators.base import Operator
from jaxrsvd._sketches.base import Sketch
from jaxrsvd._sketches.independent import Hashed
from jaxrsvd._target.choice import target

# Products run fastest when the width fills whole vector registers.
LANES = 8
# Up to this min(m, n), a wider block costs little, and often makes the result exact.
SHORT_SIDE = 256
MIN_OVERSAMPLE = 6
# A basis of at most SMALL_SHARE × min(m, n) columns needs EXTRA more in each block.
SMALL_SHARE, EXTRA = 1 / 4, 4
# From this rank on, and from a tenth of the shorter side, a CPU uses the Chebyshev filter:
# decomposing four Krylov blocks would cost more than the products that they save.
HIGH_RANK = 96
# If the shorter side exceeds MOST_BLOCKS block widths, iterate RATE × log(side / width)
# times. Then values above a flat bulk are found to within 5%, whatever their gap.
MOST_BLOCKS, KRYLOV_RATE, CHEBYSHEV_RATE = 64, 0.9, 1.45


@dataclasses.dataclass(frozen=True)
class TunedKrylov(IterativeFinder):
    """`BlockKrylov`, tuned for speed: the default for operators, and mostly on a CPU.

    It widens its blocks by 4 columns if `A` is large beside them, and then to a multiple
    of 8, or of 16 if `A` is small. For an SVD it works on the shorter side of `A`, and
    stops early if the singular values decay so quickly that they are right to rounding. Its
    `basis` holds the best directions of all the blocks, as many as one block has columns.

    Args:
        iterations: As for `BlockKrylov`. Three match seven subspace iterations, with half
            the products. Two do on power laws, but not on flat spectra.
        oversample: The fewest columns of a block beyond the rank.
        sketch: The distribution of Ω.

    Examples:
        >>> A, finder = jnp.diag(0.9 ** jnp.arange(100.0)), jaxrsvd.TunedKrylov()
        >>> print(finder, jaxrsvd.svd(key, A, 3, finder=finder).S)
        TunedKrylov(iterations=3, oversample=6, sketch=Hashed()) [1.   0.9  0.81]
    """

    iterations: int = 3
    oversample: int = MIN_OVERSAMPLE
    sketch: Sketch = Hashed()

    _takes_either_side = True
    _finds_both_ends = True

    def width(self, A: Operator, rank: int) -> int:
        """Return the number of columns of a block, as far as `A` has room for them."""
        side, wider = min(A.shape), self.oversample + EXTRA
        is_large = (self.iterations + 1) * (rank + wider) <= SMALL_SHARE * side
        lanes = 2 * LANES if side <= SHORT_SIDE else LANES
        return min(
            rank + _aligned(rank, wider if is_large else self.oversample, lanes), side
        )

    def basis(self, key: Array, A: Operator, rank: int) -> Array:
        """Return Q, with as many orthonormal columns as a block."""
        width = self.width(A, rank)
        Q, Z, _ = block_krylov(key, A, self.sketch, width, self.iterations + 1).image(A)
        best = rayleigh_ritz(A, Q, Z, rank=width, block=width)
        return smooth_factors(key, best.Q, best.Z)[0]

    def _subspace(
        self, key: Array, A: Operator, rank: int, hermitian: bool
    ) -> Subspace:
        width, blocks = self.width(A, rank), self.iterations + 1
        if hermitian:
            found = block_lanczos(key, A, self.sketch, width, 2 * blocks)
        else:
            until = functools.partial(_has_decayed, rank=rank)
            found = block_krylov(key, A, self.sketch, width, blocks, until)
        return found._replace(earlier=found.Q.shape[1] // blocks * self.iterations)


def default_finder(A: Operator, rank: int, which: str = "singular") -> Finder:
    """Return the default finder, with its iterations set, given which values are wanted.

    Block Krylov gets the most from each product, finds either end of a spectrum, and is
    exact if its basis has min(m, n) columns. Otherwise a dense array may get a Chebyshev
    filter, depending on the device and the rank.
    """
    if A._cost().dense and not fills_a_side(A, rank, which):
        if target().filters:
            return _with_iterations(ChebyshevIteration(), A, rank, CHEBYSHEV_RATE)
        if which == "singular" and rank >= max(HIGH_RANK, min(A.shape) / 10):
            return ChebyshevIteration(iterations=4)
    return default_krylov(A, rank)


def default_krylov(A: Operator, rank: int) -> Finder:
    """Return `TunedKrylov` with enough iterations for the size of `A`."""
    return _with_iterations(TunedKrylov(), A, rank, KRYLOV_RATE)


def fills_a_side(A: Operator, rank: int, which: str) -> bool:
    """Tell whether the default Krylov basis is the whole range, and so exact."""
    blocks = 4 if which == "singular" else 8
    return blocks * TunedKrylov().width(A, rank) >= min(A.shape)


def _with_iterations(
    finder: IterativeFinder, A: Operator, rank: int, rate: float
) -> Finder:
    """Let the iterations grow with log(side / width), where side = min(m, n).

    A random block's squared overlap with a singular vector is about width / side. If its
    value stands just above the others, each iteration raises that by a fixed factor.
    """
    ratio = min(A.shape) / finder.width(A, rank)
    if ratio <= MOST_BLOCKS:
        return finder
    return dataclasses.replace(finder, iterations=math.ceil(rate * math.log(ratio)))


def default_sampler(rank: int) -> Finder:
    """Return the default for a basis that only guides the choice of columns of A."""
    return SubspaceIteration(1, _aligned(rank, MIN_OVERSAMPLE, 2 * LANES), Hashed())


def _aligned(rank: int, oversample: int, lanes: int) -> int:
    """Raise `oversample` until `rank + oversample` is a multiple of `lanes`."""
    return oversample + -(rank + oversample) % lanes


def _has_decayed(state: Krylov, rank: int) -> Array:
    """Tell whether further blocks cannot help, from the second block on.

    A block's columns are graded, so the norms of their images estimate the spectrum. The
    first block gives the least wanted value σ, and the last columns of the newest block the
    largest value τ not yet captured. Each later block cuts the error in a vector by about
    (τ/σ)², and in a value by (τ/σ)⁴. The test assumes (τ/σ)³.
    """
    (norms, filled), width, eps = state.norms, state.X.shape[1], epsilon(state.X.dtype)
    tail = lax.dynamic_slice_in_dim(norms, filled - width // 4, width // 4, axis=1)
    # σ must exceed rounding level, or the zeros of skipped blocks could be returned.
    wanted = norms[:, :rank] - NOISE_LEVEL * eps * small_max(norms[:, :width])
    iterations = jnp.maximum(filled // width - 1, 1).astype(norms.dtype)
    # Both estimates are rough, so aim at eps. Aiming at 1e-5 would stop too soon beside a
    # few huge values, where the first block overstates σ.
    ratio = eps ** (1 / (3 * iterations))
    # A NaN counts as decayed, so that it does not keep the rest of its batch iterating.
    return ~((small_max(tail - wanted.T * ratio) >= 0) | (filled <= width))
