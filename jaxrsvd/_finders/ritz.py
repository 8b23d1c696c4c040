"""Cut a basis down to the wanted vectors, with a derivative that survives breakdown.

Once a basis holds an invariant subspace, as for a matrix of exactly low rank, its further
columns are rounding errors and their tangents mean nothing. The wanted vectors are still
smooth: they have converged, so they move as the exact ones do. When a basis is near such
a breakdown, each converged vector therefore takes its derivative from the eigenvalue
equation, and only the others take it from the iteration.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._finders.base import Finder
from jaxrsvd._finders.default import choose_finder, default_krylov
from jaxrsvd._finders.krylov import BlockKrylov
from jaxrsvd._kernels.control import when
from jaxrsvd._kernels.derivatives import differentiate_as, push_forward
from jaxrsvd._kernels.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._kernels.orthonormalize import orthonormalize
from jaxrsvd._kernels.prefix import first
from jaxrsvd._kernels.products import (
    adjoint,
    column_dots,
    hermitian_part,
    inner,
    matmul,
    project_out,
)
from jaxrsvd._kernels.scaling import column_norms, magnitude, reciprocal, scale
from jaxrsvd._kernels.subspace import Spectrum, eigenspace, singular_subspace
from jaxrsvd._kernels.sylvester import solve_across
from jaxrsvd._keys import independent
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.fused import iterates_on_the_right
from jaxrsvd._sketches.independent import Gaussian

# A residual of this many roundings in the largest value counts as converged.
CONVERGED = 2 * NOISE_LEVEL


def leading_range(
    finder: Finder, key: Array, A: Operator, rank: int, keep: int | None = None
) -> tuple[Array, Array]:
    """Return a basis X for `rank`, or `keep`, leading left singular vectors, and AᴴX.

    As with `leading_subspace`, only results that depend on the span have a derivative.
    """
    Q, Z = finder.project(key, A, rank)
    return trim(A, Q, Z, keep or rank, "singular", width=krylov_width(finder, A, rank))


def leading_factors(
    finder: Finder | None, key: Array, A: Operator, rank: int
) -> tuple[Array, Array]:
    """Return an orthonormal X, and W, with A ≈ XWᴴ, by default from the cheap side."""
    chosen = choose_finder(finder, default_krylov(rank, lazy=True))
    if finder is not None or not iterates_on_the_right(A):
        return leading_range(chosen, key, A, rank)
    V, image = leading_range(chosen, key, A.H, rank)
    X, R = orthonormalize(image)
    return X, matmul(V, adjoint(R))


def krylov_width(finder: Finder, A: Operator, rank: int) -> int | None:
    """Return the width of the blocks of a Krylov basis, or None for any other."""
    return finder.width(A, rank) if isinstance(finder, BlockKrylov) else None


def trim(
    A: Operator,
    Q: Array,
    Z: Array,
    rank: int,
    which: str,
    *,
    width: int | None = None,
    count: Array | None = None,
    converged: bool = False,
) -> tuple[Array, Array]:
    """Return a basis X for the wanted Ritz vectors in the span of `Q`, and AᴴX.

    Args:
        A: The matrix.
        Q: Orthonormal columns.
        Z: The product AᴴQ.
        rank: The number of columns of X.
        which: "singular", or for a Hermitian `A` the eigenvalues that `eigh` takes.
        width: The width of a block, if `Q` is a Krylov basis.
        count: For singular vectors, a traced rank from which on X is zero. Then `Q` may
            end in zeros too.
        converged: Whether to give every vector the derivative of the exact one.
    """

    def plain(Q: Array, Z: Array, count: Array | None) -> tuple[Array, Array, Spectrum]:
        if which == "singular":
            kept, spectrum = singular_subspace(Z, rank, count)
        else:
            kept, spectrum = eigenspace(hermitian_part(inner(Q, Z)), rank, which)
        return matmul(Q, kept), matmul(Z, kept), spectrum

    def careful(A: Operator, Q: Array, Z: Array, count: Array | None) -> tuple:
        X, W, spectrum = plain(Q, Z, count)
        Q, Z = lax.stop_gradient((Q, Z))
        kept = first(rank if count is None else count, rank)
        settle = functools.partial(_settle, A, Q, spectrum, kept, which, converged)
        if converged:
            return settle((X, W))
        # Without the checkpoint, the branch would store a matrix like A even when skipped.
        fragile = _is_fragile(Q, Z, spectrum.values, which, width)
        return when(fragile, jax.checkpoint(settle, prevent_cse=False), (X, W))

    def fast(_: Operator, Q: Array, Z: Array, count: Array | None) -> tuple:
        return plain(Q, Z, count)[:2]

    if Q.shape[1] == len(Q) and count is None:  # Every vector is exact.
        return fast(A, Q, Z, count)
    return differentiate_as(careful, fast, A, Q, Z, count)


def smooth_rotation(key: Array, X: Array) -> Array:
    """Return the rotation that makes a basis depend on its span and on nothing else."""
    reference = Gaussian().draw(independent(key), (len(X), X.shape[1]), X.dtype)
    return orthonormalize(inner(X, reference))[0]


def _is_fragile(
    Q: Array, Z: Array, values: Array, which: str, width: int | None
) -> Array:
    """Tell whether the finder divided by something small enough to spoil a tangent."""
    unit = reciprocal(magnitude(values))
    weakest = jnp.abs(values).min() * unit
    if width is not None and width < Z.shape[1]:
        # The projected matrix is banded, and its outermost diagonal holds the divisors.
        Z = scale(Z, unit)
        earlier, later = Z[:, :-width], (Z if which == "singular" else Q)[:, width:]
        if which == "singular":
            earlier = scale(earlier, reciprocal(column_norms(earlier)))
        weakest = jnp.minimum(weakest, jnp.abs(column_dots(later, earlier)).min())
    return weakest < epsilon(Z.dtype) ** (1 / 3)


def _settle(
    A: Operator,
    Q: Array,
    spectrum: Spectrum,
    kept: Array,
    which: str,
    trusted: bool,
    pair: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Return X and W again, with exact tangents in the leading converged columns."""
    X, W = pair
    unit = reciprocal(magnitude(spectrum.values))
    values, noise = spectrum.values[: len(kept)] * unit, CONVERGED * epsilon(Q.dtype)
    B, image = A * unit, scale(lax.stop_gradient(W), unit)
    if which == "singular":
        M, outside = B @ B.H, reciprocal(values**2, values > noise)
        image = lax.stop_gradient(B).matmat(
            scale(image, reciprocal(values, values > noise))
        )
    elif which == "magnitude":
        M, outside = B, reciprocal(values, jnp.abs(values) > noise)
    else:
        M, outside = B, jnp.full_like(values, 1 if which == "largest" else -1)
    small = trusted or column_norms(project_out(Q, image)) <= noise
    converged = jnp.cumsum(~(kept & (outside != 0) & small)) == 0

    weights = spectrum.inverse_gaps(converged, which == "singular")
    inverse = jax.tree_util.Partial(
        _precondition, Q, spectrum, weights, jnp.where(converged, outside, 0)
    )
    exact = _invariant(M, scale(lax.stop_gradient(X), converged), inverse)
    X = jnp.where(outside[None, :] == 0, lax.stop_gradient(X), X)  # Rounding errors.
    X = scale(orthonormalize(jnp.where(converged[None, :], exact, X))[0], kept)
    return X, A.rmatmat(X)


def _precondition(
    Q: Array, spectrum: Spectrum, weights: Array, outside: Array, B: Array
) -> Array:
    """Invert λⱼ - M exactly within the span of `Q`, and by a constant outside it."""
    inside = inner(Q, B)
    return scale(B, outside) + matmul(
        Q, spectrum.apply(weights, inside) - scale(inside, outside)
    )


@jax.custom_jvp
def _invariant(M: Operator, X: Array, inverse: Callable[[Array], Array]) -> Array:
    """Return `X`, whose span follows the invariant subspace of `M` that it lies in."""
    return X


@functools.partial(_invariant.defjvp, symbolic_zeros=True)
def _invariant_jvp(primals: tuple, tangents: tuple) -> tuple:
    (M, _, inverse), X = primals, _invariant(*primals)
    _, change = push_forward(lambda M: M.matmat(X), (M,), tangents[:1])
    force = project_out(X, change)
    return X, solve_across(M.matmat, X, force, inverse, exact=False)
