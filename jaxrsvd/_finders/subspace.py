"""Subspace iteration, and the power iteration that it stabilizes."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxrsvd._checks import check_flag
from jaxrsvd._finders.base import IterativeFinder, Subspace
from jaxrsvd._finders.runner import Step, iterate
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.prefix import Prefix
from jaxrsvd._linalg.products import inner, matmul
from jaxrsvd._linalg.scaling import equilibrate, magnitude, reciprocal, rescale, scale
from jaxrsvd._linalg.triangular import live_columns, live_inverse
from jaxrsvd._operators.base import Operator
from jaxrsvd._target.choice import target

# The shift is within a factor width ** (1 / 2**SQUARINGS) of half the least Ritz value.
SQUARINGS = 5


def subspace_step(
    A: Operator, X: Array, basis: Prefix | None = None
) -> tuple[Array, Array, Array]:
    """Return AX orthonormalized against `basis`, its image under Aᴴ, and the next X."""
    block, _ = orthonormalize(A.matmat(X), basis)
    # The image may be a lazy transpose. Multiplying by I stores it once, where XLA on a CPU
    # would transpose again, slowly, for each operation that reads it.
    ones = jnp.ones(block.shape[1], block.dtype)
    image = target().times_diagonal(A.rmatmat(block), ones)
    # The columns are graded, so scaling them preserves small values as well as a QR would.
    return block, image, equilibrate(image)


@dataclasses.dataclass(frozen=True)
class SubspaceIteration(IterativeFinder):
    """A basis for (AAᴴ)^q AΩ, orthonormalized after every product.

    Algorithm 4.4 of Halko et al., and with `iterations=0` Algorithm 4.1, or 4.5 if the
    sketch is `SRFT`. Costs 2q + 1 products with `A`, and an SVD one more. Without a shift,
    the first j columns of the basis depend on the first j samples alone.

    Args:
        iterations: The exponent q. More help when the singular values decay slowly.
        oversample: Columns beyond the rank, as far as the matrix has room for them.
        sketch: The distribution of Ω.
        shift: Iterate with AAᴴ - αI, which converges faster on a flat spectrum for the
            same products. This is the dynamic shift of dashSVD (Feng et al., 2024), but α
            is nearly half the least Ritz value of the current panel, not an average over
            earlier ones, so it already helps the first iteration.

    Examples:
        >>> finder = jaxrsvd.SubspaceIteration(iterations=1, oversample=3)
        >>> jaxrsvd.find_range(key, jnp.eye(40), 5, finder=finder).shape
        (40, 8)
    """

    shift: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "shift", check_flag(self.shift, "shift"))

    def _subspace(
        self, key: Array, A: Operator, rank: int, hermitian: bool
    ) -> Subspace:
        return _last_iterate(self, self._step, key, A, rank)

    def _step(self, A: Operator, Y: Array) -> Array:
        """Multiply by AAᴴ, orthonormalizing before each product."""
        Q, _ = orthonormalize(Y, loose=True)
        W, R = orthonormalize(A.rmatmat(Q), loose=True)
        if not self.shift:
            return A.matmat(W)
        # (AAᴴ - αI)Q = (AW - αQR⁻¹)R, and this form never squares the values.
        return A.matmat(W) - matmul(Q, _shift_term(R))


@dataclasses.dataclass(frozen=True)
class PowerIteration(IterativeFinder):
    """A basis for (AAᴴ)^q AΩ, orthonormalized only at the end.

    Algorithm 4.3 of Halko et al., with the panel rescaled so that it cannot overflow.
    Rounding erases singular values below eps^(1/(2q+1)) σ₁, which is σ₁/24 in float32 at
    q = 2: prefer `SubspaceIteration` unless the spectrum is flat.

    Args:
        iterations: The exponent q.
        oversample: Columns beyond the rank, as far as the matrix has room for them.
        sketch: The distribution of Ω.

    Examples:
        >>> jaxrsvd.find_range(key, jnp.eye(40), 5, finder=jaxrsvd.PowerIteration()).shape
        (40, 15)
    """

    def _subspace(
        self, key: Array, A: Operator, rank: int, hermitian: bool
    ) -> Subspace:
        return _last_iterate(self, self._step, key, A, rank)

    def _step(self, A: Operator, Y: Array) -> Array:
        return A.matmat(rescale(A.rmatmat(rescale(Y))))


def _last_iterate(
    finder: IterativeFinder, step: Step, key: Array, A: Operator, rank: int
) -> Subspace:
    width, q = finder.width(A, rank), finder.iterations
    Y = iterate(step, A, finder.sketch.sample(key, A, width), q)
    return Subspace(orthonormalize(Y)[0], None, (2 * q + 1) * width, width)


def _shift_term(R: Array) -> Array:
    """Return αR⁻¹, for α just below half the least squared singular value of R.

    A Schatten norm of R⁻¹ stands in for the spectral one, which is not smooth at a tie.
    """
    size = magnitude(R)
    live = live_columns(R, size)
    inverse = live_inverse(scale(R, reciprocal(size)), live)
    power, log_norm = inner(inverse, inverse), 0.0
    for step in range(SQUARINGS + 1):
        trace = jnp.maximum(jnp.trace(power).real, epsilon(R.dtype))
        log_norm += jnp.log(trace) / 2**step
        power = matmul(*[scale(power, 1 / trace)] * 2)
    alpha = jnp.where(live.all(), jnp.exp(-log_norm) / 2, 0)
    return scale(scale(inverse, alpha), size)
