"""The SVD of a panel, with a derivative that stays finite at ties."""

from jax import Array

from jaxrsvd._jax.batching import direct_if_small
from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon
from jaxrsvd._jax.rules import with_jvp
from jaxrsvd._linalg.cholesky_qr import cholesky_qr
from jaxrsvd._linalg.lapack import small_svd
from jaxrsvd._linalg.products import adjoint, inner, matmul
from jaxrsvd._linalg.scaling import reciprocal, scale
from jaxrsvd._linalg.squares import diagonal
from jaxrsvd._linalg.ties import are_distinct, relative_unit

# Up to this many rows × columns², LAPACK alone loses a few milliseconds to a Cholesky QR
# first, and saves half a second of compiling. But its threads slow a backward pass.
SMALL_PANEL, SMALL_PANEL_IN_DERIVATIVE = 2**24, 2**20


def _thin_svd_jvp(primals: tuple, tangents: tuple) -> tuple:
    (U, S, V), (dZ,) = _thin_svd_in_derivative(*primals), tangents
    unit, noise = relative_unit(S), NOISE_LEVEL * epsilon(S.dtype)
    moved, values = matmul(dZ, V), S * unit
    change = inner(U, moved)
    relative = scale(change, unit)

    def divide(M: Array, by: Array, resolved: Array) -> Array:
        return M * reciprocal(2 * by, resolved).astype(M.dtype)

    # The Hermitian part rotates U and V together, and is undefined at a tie. The rest
    # rotates them apart, and needs only non-zero values.
    gaps, sums = values[None, :] - values[:, None], values[None, :] + values[:, None]
    together = divide(relative + adjoint(relative), gaps, are_distinct(values))
    apart = divide(relative - adjoint(relative), sums, sums > noise)
    outside = scale(moved - matmul(U, change), unit)
    dU = matmul(U, together + apart) + scale(
        outside, reciprocal(values, values > noise)
    )
    return (U, S, V), (dU, diagonal(change).real, matmul(V, together - apart))


@with_jvp(_thin_svd_jvp)
def thin_svd(Z: Array) -> tuple[Array, Array, Array]:
    """Return U, S and V with `Z` = U S Vᴴ, for a panel with no more columns than rows."""
    return direct_if_small(small_svd, _through_qr, Z, SMALL_PANEL)


@with_jvp(_thin_svd_jvp)
def _thin_svd_in_derivative(Z: Array) -> tuple[Array, Array, Array]:
    return direct_if_small(small_svd, _through_qr, Z, SMALL_PANEL_IN_DERIVATIVE)


def _through_qr(Z: Array) -> tuple[Array, Array, Array]:
    Q, R = cholesky_qr(Z, None, loose=False)
    U, S, V = small_svd(R)
    return matmul(Q, U), S, V
