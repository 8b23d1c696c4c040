"""An integral operator whose singular values decay geometrically."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact

from jaxrsvd._checks import check_integer
from jaxrsvd.gallery._arguments import check_dtype


def laplace(n: int = 200, *, dtype: DTypeLike | None = None) -> Inexact[Array, "n n"]:
    """Discretize the single-layer operator of the Laplace equation in the plane.

    The operator takes a density σ on an inner contour to its potential,
    ∫ log|x - y| σ(y) ds(y), on an outer one. The inner contour is the five-pointed
    star r = 1 + 0.2 cos 5θ, and the outer is the circle r = 1.7. Each has `n` points
    at equal angles from θ = 0, and the integral is taken by the trapezoidal rule.

    The singular values decay geometrically, most of them in equal pairs, and reach
    1e-15 near index 130. This is the example of section 7.1 of Halko, Martinsson
    and Tropp (2011), with contours of our own.

    Args:
        n: The number of points on each contour. Scaling the matrix costs O(n³).
        dtype: A floating or complex type; by default, JAX's default float.

    Returns:
        A dense `n` × `n` matrix of unit spectral norm.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxrsvd import gallery
        >>> A = gallery.laplace()
        >>> A.shape, round(float(jnp.linalg.norm(A, 2)), 4)
        ((200, 200), 1.0)
    """
    n, dtype = check_integer(n, "n", 1), check_dtype(dtype)

    # Built by NumPy in float64, so that every dtype is accurate to its last digits.
    angle = 2 * np.pi * np.arange(n) / n
    radius = 1 + 0.2 * np.cos(5 * angle)
    arc_length = np.hypot(radius, np.sin(5 * angle))  # dr/dθ = -sin 5θ.
    sources, targets = radius * np.exp(1j * angle), 1.7 * np.exp(1j * angle)
    A = np.log(np.abs(np.subtract.outer(targets, sources))) * arc_length
    return jnp.asarray(A / np.linalg.norm(A, 2), dtype)
