"""The arrays of a `StreamingSketch`, and the compiled operations on them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax
from jaxtyping import Inexact

from jaxrsvd._factorizations.single_pass import sample_widths, svd_from_samples
from jaxrsvd._factorizations.svd import SVD
from jaxrsvd._jax.randomness import independent
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._linalg.scaling import nan_unless, probed_norm
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.entry import compiled
from jaxrsvd._operators.mesh import on_mesh
from jaxrsvd._operators.rows import add_rows

# Columns for the error estimate, which is then off by a factor of 2 once in 900 times.
PROBES = 16


@serializable
class Panels(NamedTuple):
    """Three test matrices, and the samples Y = AΩ, Z = AᴴΨ and W = AΘ."""

    Omega: Inexact[Array, "n k"]
    Psi: Inexact[Array, "m l"]
    Theta: Inexact[Array, "n q"]
    Y: Inexact[Array, "m k"]
    Z: Inexact[Array, "n l"]
    W: Inexact[Array, "m q"]


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def empty(key: Array, shape: tuple[int, int], rank: int, dtype: np.dtype) -> Panels:
    """Draw the test matrices, and return them with samples of zeros."""

    def test_matrix(key: Array, rows: int, width: int) -> Array:
        # A square Gaussian matrix compresses nothing and is often ill-conditioned.
        if rows == width:
            return jnp.eye(rows, dtype=dtype)
        return _gaussian(key, (rows, width), dtype)

    (m, n), (Y_width, Z_width) = shape, sample_widths(shape, rank, None)
    Omega_key, Psi_key = jax.random.split(key)
    return Panels(
        Omega=test_matrix(Omega_key, n, Y_width),
        Psi=test_matrix(Psi_key, m, Z_width),
        Theta=_gaussian(independent(key), (n, PROBES), dtype),
        Y=jnp.zeros((m, Y_width), dtype),
        Z=jnp.zeros((n, Z_width), dtype),
        W=jnp.zeros((m, PROBES), dtype),
    )


def _gaussian(key: Array, shape: tuple[int, int], dtype: np.dtype) -> Array:
    """Look up standard normal entries in a table of quantiles.

    Sketches merge only if their test matrices agree bit for bit. The last bits from
    `jax.random.normal` depend on how the device and the compiler evaluate a polynomial.
    """
    parts = 2 if dtype.kind == "c" else 1
    quantiles = scipy.special.ndtri((np.arange(2**16) + 0.5) / 2**16) / np.sqrt(parts)
    table = jnp.asarray(quantiles.astype(np.float32))
    X = table[jax.random.bits(key, (parts, *shape), jnp.uint16).astype(jnp.int32)]
    return (lax.complex(*X) if parts == 2 else X[0]).astype(dtype)


@compiled
def updated(panels: Panels, block: Operator, corner: tuple) -> tuple[Array, ...]:
    """Return the samples after adding a block with its first entry at `corner`."""

    def update(given: dict) -> tuple[Array, ...]:
        (Omega, Psi, Theta, Y, Z, W), block = given["panels"], given["block"]
        (row, column), (height, width) = given["corner"], block.shape
        inside = (row >= 0) & (row <= len(Y) - height)
        inside &= (column >= 0) & (column <= len(Z) - width)
        right = [lax.dynamic_slice_in_dim(X, column, width) for X in (Omega, Theta)]
        left = lax.dynamic_slice_in_dim(Psi, row, height)
        products = block._both_products(jnp.hstack(right), left)
        # Dynamic slices clamp their start, so a block outside the matrix must give NaN.
        dYW, dZ = (nan_unless(inside, X.astype(Y.dtype)) for X in products)
        dY, dW = jnp.split(dYW, [Y.shape[1]], axis=1)
        return add_rows(Y, row, dY), add_rows(Z, column, dZ), add_rows(W, row, dW)

    return on_mesh(update, {"panels": panels, "block": block, "corner": corner}, block)


@compiled
def merged(first: Panels, second: Panels) -> tuple[list[Array], Array]:
    """Return the sums of the samples, and whether the test matrices agree."""
    pairs = list(zip(first, second, strict=True))
    same = jnp.stack([jnp.array_equal(a, b) for a, b in pairs[:3]]).all()
    return [nan_unless(same, a + b) for a, b in pairs[3:]], same


@functools.partial(compiled, static=("rank",))
def factored(panels: Panels, rank: int) -> SVD:
    """Return the SVD that fits the samples Y and Z."""
    samples = {"Y": panels.Y, "Psi": panels.Psi, "Z": panels.Z}
    return on_mesh(lambda own: svd_from_samples(**own, rank=rank), samples, panels.Y)


@compiled
def estimated_error(panels: Panels, factors: SVD) -> Array:
    """Estimate the Frobenius error of `factors` from the sample W."""
    return probed_norm(panels.W - factors.as_operator().matmat(panels.Theta))
