"""An upper bound on a spectral norm that fails with a known probability.

Let v be the leading right singular vector of B, and ω a Gaussian vector. Then
|vᴴω| ≥ 1/SAFETY except with probability 1/10 (Lemma 4.1 of Halko et al.). Lanczos
bidiagonalization from ω makes unit vectors whose parts along the leading singular vectors
are pⱼ(σ₁) vᴴω, where the polynomials pⱼ follow from the recurrence. So σ₁ < x for any x
beyond the roots of pⱼ with pⱼ(x) > SAFETY. The first step gives the paper's bound,
SAFETY ‖Bω‖, and later ones approach σ₁. The vectors need not stay orthogonal.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd._jax.control import while_loop
from jaxrsvd._linalg.scaling import column_norms, reciprocal, scale, squared

# SAFETY × the largest of r samples' norms bounds a norm, except with probability 10⁻ʳ.
SAFETY = 10 * math.sqrt(2 / math.pi)
# The polynomials are evaluated on a geometric grid that descends from the paper's bound.
SPACING, POINTS = 1.005, 2048
# Stop once the ratio of the upper to the lower bound is SHARP, or once it is FAIR and the
# upper bound meets the caller's goal.
SHARP, FAIR = 1.02, 1.25


class _Lanczos(NamedTuple):
    """For each probe: its last two vectors, their pⱼ on the grid, and the last norm."""

    vectors: tuple[Array, Array]
    values: tuple[Array, Array]
    norms: Array
    above: Array  # Grid points that exceed σ₁, unless |vᴴω| < 1/SAFETY.
    below: Array  # Points below a root of a polynomial, and hence below σ₁.


def lanczos_bound(
    forward: Callable[[Array], Array],
    backward: Callable[[Array], Array],
    probes: Array,
    iterations: int,
    goal: Array | float = 0,
) -> Array:
    """Bound ‖B‖ from above, except with probability 10⁻ʳ for r probes.

    Args:
        forward: The product with B.
        backward: The product with its adjoint.
        probes: Standard normal columns that are independent of B.
        iterations: The most pairs of products after the first one.
        goal: A bound that is low enough to stop at.
    """
    image = forward(probes)
    sizes, lengths = column_norms(image), jnp.sqrt(squared(probes).sum(axis=0))
    crude = SAFETY * sizes.max()
    if not iterations:  # Then the adjoint is not needed.
        return crude
    unit = reciprocal(crude)
    points = jnp.asarray(SPACING ** -np.arange(POINTS)[None], crude.dtype)

    def extend(state: _Lanczos, image: Array) -> _Lanczos:
        (older, newer), (before, last) = state.vectors, state.values
        image = scale(image, unit) - scale(older, state.norms)
        norms = jnp.sqrt(squared(image).sum(axis=0))
        values = points * last - state.norms[:, None] * before
        below = state.below | (~state.above & (values <= 0))
        above = state.above | (~below & (values > SAFETY * norms[:, None]))
        values = jnp.where(above | below, 0, values) * reciprocal(norms)[:, None]
        vectors = newer, scale(image, reciprocal(norms))
        return _Lanczos(vectors, (last, values), norms, above, below)

    def iterate(carry: tuple[_Lanczos, int]) -> tuple[_Lanczos, int]:
        state, count = carry
        state = extend(state, backward(state.vectors[1]))
        return extend(state, forward(state.vectors[1])), count + 1

    def upper(state: _Lanczos) -> Array:
        return crude * jnp.where(state.above.all(axis=0), points[0], 1).min()

    def is_loose(carry: tuple[_Lanczos, int]) -> Array:
        state, count = carry
        lower = crude * jnp.where(state.below, points, points[0, -1]).max()
        enough = jnp.clip(goal, SHARP * lower, FAIR * lower)
        return (upper(state) > enough) & (count < iterations)

    inverse = reciprocal(lengths)
    start = jnp.broadcast_to(inverse[:, None], (len(lengths), POINTS))
    unknown = jnp.zeros(start.shape, bool)
    vectors = jnp.zeros_like(image), scale(probes, inverse)
    state = _Lanczos(vectors, (0 * start, start), 0 * sizes, unknown, unknown)
    # Behind the barrier, this step compiles to the same kernels as those of the loop.
    state = extend(*lax.optimization_barrier((state, scale(image, inverse))))
    return upper(while_loop(is_loose, iterate, (state, 0))[0])
