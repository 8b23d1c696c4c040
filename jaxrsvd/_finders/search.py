"""Run a finder and decompose the projected matrix. Restart once if a wanted vector lags.

When many wanted values stand just above a wide bulk, a random block is nearly orthogonal to
one of their vectors, which then needs about twice the usual iterations. Paying for that on
every matrix would double the time. Normally the wanted Ritz vectors converge before the
block's others, but that vector is still *emerging*: the last step changes it more than the
others. A default finder tests for that, and if so restarts from its Ritz vectors.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxrsvd._derivatives.spans import Spectrum, no_errors, wanted_span
from jaxrsvd._finders.base import Finder, Subspace, method_of
from jaxrsvd._finders.default import fills_a_side
from jaxrsvd._finders.hermitian import search_hermitian
from jaxrsvd._finders.rayleigh_ritz import projection
from jaxrsvd._finders.runner import iterate
from jaxrsvd._jax.control import when
from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._linalg.eigh import is_hermitian, relative_unit
from jaxrsvd._linalg.products import inner, matmul, small_max, small_sum
from jaxrsvd._linalg.scaling import scale, squared
from jaxrsvd._operators.base import Operator
from jaxrsvd._sketches.base import Sketch

# The least squared cosine between a random block and the span of `rank` vectors is about
# (√width - √rank)² / min(m, n). If that is at least 1 / SAFE_RATIO, one run is enough.
SAFE_RATIO = 50
# A Ritz vector's *share* is its squared norm outside the basis before the last step. A
# wanted vector is emerging if its share exceeds SHARE_RATIO times the mean share of the
# block's other vectors, plus SHARE_SLACK. Lower limits would restart on neural network
# weights whose values are already within 1%. Twice the slack would miss errors of 5%.
SHARE_RATIO, SHARE_SLACK = 1.3, 0.01


class Search(NamedTuple):
    """A subspace with its image, and what the Rayleigh-Ritz step needs to know of it.

    Attributes:
        found: The subspace of the last run.
        spectrum: The Ritz values, and the Ritz vectors in the coordinates of its basis.
        is_hermitian: False if eigenvectors are sought of a matrix that is not Hermitian.
        spent: The number of columns multiplied before the last run.
    """

    found: Subspace
    spectrum: Spectrum
    is_hermitian: Array
    spent: Array | int = 0


class _Run(NamedTuple):
    """The arrays of a `Search`, whether to run `again`, and from which block Ω."""

    Q: Array
    Z: Array
    products: Array
    spent: Array
    spectrum: Spectrum
    is_hermitian: Array
    Omega: Array
    again: Array


def search(finder: Finder, key: Array, A: Operator, rank: int, which: str) -> Search:
    """Run a finder once. `which` is "singular", or the `which` of `eigh`."""
    method = method_of(finder)
    if which == "singular":
        found = method._subspace(key, A, rank, hermitian=False)
    else:
        found = search_hermitian(method, key, A, rank, which)
    return _decomposed(found, A, rank, which)


def search_by_default(
    finder: Any, key: Array, A: Operator, rank: int, which: str
) -> Search:
    """Run a finder from `default_finder`, and restart it once if a vector is emerging."""
    gap = finder.width(A, rank) ** 0.5 - rank**0.5
    if SAFE_RATIO * gap**2 >= min(A.shape) or fills_a_side(A, rank, which):
        return search(finder, key, A, rank, which)
    if which == "singular" or finder._finds_both_ends:
        return _restarted(finder, key, A, rank, which)
    # `ChebyshevIteration` cannot tell λ from -λ. So restart it as for an SVD, and then add
    # AQ to the basis, which separates them.
    found, _, _, spent = _restarted(finder, key, A, rank, "singular")
    return _decomposed(found.widened(A), A, rank, which)._replace(spent=spent)


def _decomposed(found: Subspace, A: Operator, rank: int, which: str) -> Search:
    Q, Z, products = found.image(A)
    return Search(
        found._replace(Q=Q, Z=Z, products=products),
        Spectrum.of(projection(Q, Z, which), rank, which),
        jnp.bool_(True) if which == "singular" else is_hermitian(inner(Q, Z)),
    )


def _restarted(finder: Any, key: Array, A: Operator, rank: int, which: str) -> Search:
    width, singular = finder.width(A, rank), which == "singular"
    on_the_right = singular and not finder._starts_on_the_left
    # `TunedKrylov` finds both ends and keeps every block. `ChebyshevIteration` keeps one.
    blocks = finder.iterations + 1 if finder._finds_both_ends else 1

    # The second run also happens under a derivative, or if another matrix of the batch
    # needs it. A matrix that needs no restart then repeats its first run, with the same Ω.
    def run(A: Operator, last: _Run) -> _Run:
        given = dataclasses.replace(finder, sketch=_FixedSketch(last.Omega))
        found, spectrum, hermitian, _ = search(given, key, A, rank, which)
        Q, Z, products = found.image(A)

        def ritz_vectors(_: Array) -> Array:
            M, unit = projection(Q, Z, which), relative_unit(spectrum.values)
            V = wanted_span(
                M, spectrum, no_errors(M), None, rank=width, singular=singular
            )
            return matmul(Z, scale(V, unit)) if on_the_right else matmul(Q, V)

        again = _is_emerging(found, spectrum, rank, width)
        spent = jnp.where(last.again, last.products, 0)
        if blocks == 1:
            # Keep Q itself: the Chebyshev shifts come from its columns' Rayleigh quotients.
            Omega = jnp.where(again, Q, last.Omega)
        else:
            Omega = when(again, ritz_vectors, last.Omega)
        return _Run(Q, Z, jnp.int32(products), spent, spectrum, hermitian, Omega, again)

    size = blocks * width * (1 if singular else 2)  # Lanczos has twice the blocks.
    zero, yes = jnp.int32(0), jnp.bool_(True)
    Q, Z, V = (jnp.zeros((rows, size), A.dtype) for rows in (*A.shape, size))
    Omega = finder.sketch.draw(key, (A.shape[on_the_right], width), A.dtype)
    start = _Run(Q, Z, zero, zero, Spectrum(no_errors(V), V), yes, Omega, yes)
    last = iterate(run, A, start, 2, until=lambda last: ~last.again)
    found = Subspace(last.Q, last.Z, last.products, width)
    return Search(found, last.spectrum, last.is_hermitian, last.spent)


def _is_emerging(found: Subspace, spectrum: Spectrum, rank: int, width: int) -> Array:
    """Tell whether the last step changed a wanted Ritz vector more than the others."""
    values, V = jnp.abs(spectrum.values), spectrum.vectors[:, :width]
    # P is the basis before the last step, or its number of columns at the front of Q.
    P, Q = found.earlier, found.Q
    overlaps = V[:P] if isinstance(P, int) else matmul(inner(P, Q), V)
    shares = 1 - small_sum(squared(overlaps), axis=0)
    limit = SHARE_RATIO * small_sum(shares[rank:]) / (width - rank) + SHARE_SLACK
    is_live = values[:rank] > NOISE_LEVEL * epsilon(V.dtype) * values[0]
    return small_max(jnp.where(is_live, shares[:rank] - limit, 0)) > 0


@dataclasses.dataclass(frozen=True, eq=False)
class _FixedSketch(Sketch):
    Omega: Array

    def draw(self, key: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
        return self.Omega
