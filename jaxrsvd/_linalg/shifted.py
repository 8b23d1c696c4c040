"""Solves and determinants with a low-rank matrix plus a multiple of the identity."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.transfer import as_array
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.products import adjoint, identity, matmul
from jaxrsvd._linalg.scaling import scale


def check_shift(shift: ArrayLike, like: Array) -> Array:
    """Return a real scalar in the precision of `like`."""
    if jnp.ndim(shift) != 0 or jnp.iscomplexobj(shift):
        raise TypeError(f"`shift` must be a real scalar, but got {shift!r}.")
    return jnp.asarray(shift, like.real.dtype)


def solve_shifted(U: Array, shares: Array, b: ArrayLike, shift: Array) -> Array:
    """Return (I - U diag(shares) Uᴴ) b / shift, which is Woodbury's form of the inverse.

    A column with a share of zero has no effect, so its derivative need not mean anything.
    """
    B, n = as_array(b, "b"), U.shape[-2]
    if B.ndim == 1:
        return solve_shifted(U, shares, B[:, None], shift)[..., 0]
    if B.shape[-2:-1] != (n,):
        raise ValueError(f"`b` must have {n} rows, but has shape {B.shape}.")
    U, B = (it.astype(working_dtype(U.dtype, B.dtype)) for it in (U, B))
    inside = matmul(scale(U, shares), matmul(adjoint(U), B))
    return scale(jnp.broadcast_to(B, inside.shape) - inside, 1 / shift)


def logdet_shifted(diagonal: Array, n: int, shift: Array) -> Array:
    """Add the logarithms of these entries, and that of `shift` for the rest of n."""
    rest = n - diagonal.shape[-1]
    return jnp.log(diagonal).sum(axis=-1) + (rest * jnp.log(shift) if rest else 0)


def regularized_qr(F: Array, shift: Array) -> tuple[Array, Array]:
    """Return FR⁻¹ and the squared diagonal of R, where RᴴR = FᴴF + shift I."""

    def factor(F: Array) -> tuple[Array, Array]:
        ridge = scale(identity(F.shape[1], F.dtype), jnp.sqrt(shift))
        Q, R = orthonormalize(jnp.vstack([F, ridge]))
        return Q[: len(F)], jnp.diagonal(R).real ** 2

    return jnp.vectorize(factor, signature="(n,k)->(n,k),(k)")(F)
