"""Solves and determinants with a low-rank matrix plus a multiple of the identity."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.rules import self_adjoint_solve
from jaxrsvd._jax.transfer import as_array
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.products import adjoint, identity, inner, matmul, project_out
from jaxrsvd._linalg.scaling import scale


def check_shift(shift: ArrayLike, like: Array) -> Array:
    """Return a real scalar in the precision of `like`."""
    if jnp.ndim(shift) != 0 or jnp.iscomplexobj(shift):
        raise TypeError(f"`shift` must be a real scalar, but got {shift!r}.")
    return jnp.asarray(shift, like.real.dtype)


def solve_shifted(
    factors: tuple[Array, Array], V: Array, values: Array, b: ArrayLike, shift: Array
) -> Array:
    """Solve (FGᴴ + shift I) x = b, where FGᴴ = V diag(values) Vᴴ with orthonormal V.

    The parts of b inside and outside the span of V are solved separately, since Woodbury's
    formula cancels at a small shift. Derivatives come from the equation, through the
    `factors` F and G, so the eigenvectors of zero values need no derivative.
    """
    B, (n, rank) = as_array(b, "b"), V.shape[-2:]
    if B.ndim == 1:
        return solve_shifted(factors, V, values, B[:, None], shift)[..., 0]
    if B.shape[-2:-1] != (n,):
        raise ValueError(f"`b` must have {n} rows, but has shape {B.shape}.")
    dtype = working_dtype(V.dtype, B.dtype)
    F, G, V, B = (X.astype(dtype) for X in (*factors, lax.stop_gradient(V), B))
    values, fixed_shift = lax.stop_gradient((values, shift))

    def solve(B: Array) -> Array:
        inside = matmul(adjoint(V), B)
        X = matmul(scale(V, 1 / (values + fixed_shift)), inside)
        if rank == n:
            return X
        # Project twice, since any remainder in the span would be divided by the shift.
        outside = project_out(V, B - matmul(V, inside))
        return X + scale(outside, 1 / fixed_shift)

    B = jnp.broadcast_to(
        B, jnp.broadcast_shapes(V.shape[:-2], B.shape[:-2]) + B.shape[-2:]
    )
    return self_adjoint_solve(
        lambda X: matmul(F, inner(G, X)) + scale(X, shift), B, solve
    )


def logdet_shifted(diagonal: Array, n: int, shift: Array) -> Array:
    """Return the log determinant of `diagonal`, padded to length n with `shift`."""
    rest = n - diagonal.shape[-1]
    return jnp.log(diagonal).sum(axis=-1) + (rest * jnp.log(shift) if rest else 0)


def shifted_pivots(F: Array, shift: Array) -> Array:
    """Return the squared diagonal of R, where RᴴR = FᴴF + shift I."""

    def factor(F: Array) -> Array:
        ridge = scale(identity(F.shape[1], F.dtype), jnp.sqrt(shift))
        return jnp.diagonal(orthonormalize(jnp.vstack([F, ridge]))[1]).real ** 2

    return jnp.vectorize(factor, signature="(n,k)->(k)")(F)
