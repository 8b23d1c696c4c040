"""Leading singular subspaces and eigenspaces of small matrices, as smooth functions.

The derivative moves a span and does not rotate the basis within it. So it is right, to any
order, only for results that depend on the span alone. In return, ties among the kept values
or among the discarded ones do it no harm.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._derivatives.sylvester import solve_sylvester
from jaxrsvd._jax.control import vary, varying_axes
from jaxrsvd._jax.dtypes import real_dtype
from jaxrsvd._jax.rules import with_jvp
from jaxrsvd._linalg.eigh import are_distinct, ordered_eigh, relative_unit
from jaxrsvd._linalg.gram_svd import gram_svd
from jaxrsvd._linalg.prefix import first
from jaxrsvd._linalg.products import inner, matmul, project_out
from jaxrsvd._linalg.scaling import reciprocal, scale
from jaxrsvd._linalg.svd import thin_svd


class Spectrum(NamedTuple):
    """The values and vectors of a small matrix, most wanted first, with no derivative."""

    values: Array
    vectors: Array

    @classmethod
    def of(cls, M: Array, wanted: Array | int, which: str) -> Self:
        """Take right singular vectors of M if `which` is "singular", else eigenvectors.

        Only the first `wanted` singular values are fully accurate.
        """
        M = lax.stop_gradient(M)
        return cls(
            *gram_svd(M, wanted) if which == "singular" else ordered_eigh(M, which)
        )

    def inverse_gaps(self, kept: Array, errors: Array, squared: bool) -> Array:
        """Return 1/(λⱼ - λᵢ) at (i, j) for each kept j and discarded i, else zero.

        The λ are the values relative to the largest, or their squares. Values that tie, to
        rounding or within their `errors`, get zero too, and so carry no tangent.
        """
        unit = relative_unit(self.values)
        values = self.values * unit
        own, others = values[None, : len(kept)], values[:, None]
        discarded = ~jnp.pad(kept, (0, len(values) - len(kept)))
        resolved = are_distinct(values, errors * unit)[:, : len(kept)]
        gaps = (own - others) * (own + others) if squared else own - others
        return reciprocal(gaps, discarded[:, None] & kept[None, :] & resolved)

    def apply(self, weights: Array, B: Array) -> Array:
        """Return V (weights ∘ VᴴB), where V holds the vectors and ∘ is entrywise."""
        return matmul(self.vectors, inner(self.vectors, B) * weights.astype(B.dtype))


def no_errors(M: Array) -> Array:
    """Return a zero error for each value of `M`, as for an exact decomposition."""
    return vary(jnp.zeros(M.shape[1], real_dtype(M.dtype)), varying_axes(M))


def leading_svd(
    Z: Array, rank: int, errors: Array | None = None
) -> tuple[Array, Array, Array]:
    """Return U, S and V with `Z` ≈ U S Vᴴ, for its `rank` largest singular values.

    Truncating first keeps the discarded values out of every later derivative.
    """
    errors = no_errors(Z) if errors is None else errors
    if rank == Z.shape[1]:
        return thin_svd(Z)
    kept = leading_subspace(Z, rank, errors)
    U, S, V = thin_svd(matmul(Z, kept), is_ritz=True)
    return U, S, matmul(kept, V)


def leading_subspace(
    Z: Array, rank: int, errors: Array, count: Array | None = None
) -> Array:
    """Return the leading right singular vectors of `Z`, differentiated as a span."""
    spectrum = Spectrum.of(Z, rank if count is None else count, "singular")
    return wanted_span(Z, spectrum, errors, count, rank=rank, singular=True)


def _span_jvp(primals: tuple, tangents: tuple, *, rank: int, singular: bool) -> tuple:
    M, spectrum, errors, count = primals
    V = wanted_span(*primals, rank=rank, singular=singular)
    unit = relative_unit(spectrum.values)

    def multiply(X: Array, M: Array = M) -> Array:
        Y = scale(matmul(M, X), unit)
        return scale(inner(M, Y), unit) if singular else Y

    # Differentiate HV = V VᴴHV, for H = MᴴM or M, and keep the part outside the span of V.
    image, rhs = jax.jvp(lambda M: multiply(V, M), (M,), tangents[:1])
    kept = first(rank if count is None else count, rank)
    weights = spectrum.inverse_gaps(kept, errors, singular)
    return V, solve_sylvester(
        multiply,
        V,
        inner(V, image),
        project_out(V, rhs),
        lambda _, B: spectrum.apply(weights, B),
    )


@with_jvp(_span_jvp)
def wanted_span(
    M: Array,
    spectrum: Spectrum,
    errors: Array,
    count: Array | None,
    *,
    rank: int,
    singular: bool,
) -> Array:
    """Return the first `rank` vectors in the spectrum of `M`, differentiated as a span.

    Values tie within their `errors`. Columns from `count` on, which may be traced, are 0.
    """
    V = spectrum.vectors[:, :rank]
    return V if count is None else scale(V, first(count, rank))
