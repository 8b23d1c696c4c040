"""The graph that joins the pixels of an image whose surroundings look alike."""

import jax
import numpy as np
import scipy.sparse
import scipy.spatial
from jax.typing import ArrayLike, DTypeLike
from numpy.lib.stride_tricks import sliding_window_view

from jaxrsvd._checks import check_integer
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd.gallery._arguments import check_dtype, check_positive


def patch_graph(
    image: ArrayLike,
    *,
    patch_size: int = 5,
    neighbors: int = 7,
    bandwidth: float | None = None,
    dtype: DTypeLike | None = None,
) -> scipy.sparse.csr_array:
    """Build the normalized weights D^-½ W D^-½ of the graph of an image's patches.

    Each pixel is a node, in row-major order, and its patch x is the square around it,
    mirrored at the border. It is joined to the pixels with the nearest patches by weights
    exp(-‖x - y‖² / bandwidth²), and D holds the row sums of W. The eigenvalues lie in
    [-1, 1] and decay slowly from 1.

    This is the example of section 7.2 of Halko, Martinsson and Tropp (2011), whose image
    has 95 × 95 pixels. We keep an edge if either end chose it, to make W symmetric.

    Args:
        image: A 2-D array of grey levels. It is read by SciPy, so it cannot be traced.
        patch_size: The odd number of pixels along each side of a patch.
        neighbors: How many patches each pixel chooses, its own included.
        bandwidth: In the units of `image`; the paper has 50 for levels up to 4095. By
            default, the root mean square distance to the other patches chosen.
        dtype: A floating or complex type; by default, JAX's default float.

    Returns:
        A symmetric SciPy sparse array with a row for each pixel. Every factorization takes
        it, and `as_operator` makes it an argument for `jax.jit`.

    Examples:
        >>> from jaxrsvd import gallery
        >>> A = gallery.patch_graph(jax.random.uniform(key, (8, 10)))
        >>> A.shape, round(float(jnp.linalg.norm(A.toarray(), 2)), 4)
        ((80, 80), 1.0)
    """
    pixels, dtype = _check_image(image), working_dtype(check_dtype(dtype))
    if check_integer(patch_size, "patch_size", 1) % 2 == 0:
        raise ValueError(f"patch_size must be odd, to have a centre, got {patch_size}.")
    if check_integer(neighbors, "neighbors", 2) > pixels.size:
        raise ValueError(
            f"neighbors must be at most the {pixels.size} pixels, got {neighbors}."
        )
    # Scaling by a power of two keeps squared distances in range, and preserves ties.
    unit = np.ldexp(0.5, np.frexp(np.abs(pixels).max())[1])
    width = None if bandwidth is None else check_positive(bandwidth, "bandwidth") / unit

    distances, chosen = _nearest_patches(pixels / unit, patch_size, neighbors)
    width = width or np.sqrt(np.mean(distances[:, 1:] ** 2)) or 1.0
    with np.errstate(over="ignore"):
        weights = np.exp(-((distances / width) ** 2))
    n = pixels.size
    rows = np.repeat(np.arange(n), neighbors)
    W = scipy.sparse.csr_array((weights.ravel(), (rows, chosen.ravel())), (n, n))
    W = W.maximum(W.T).tocoo()
    scales = W.sum(axis=1) ** -0.5
    W.data *= scales[W.row] * scales[W.col]
    return W.tocsr().astype(dtype)


def _nearest_patches(
    pixels: np.ndarray, size: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's distances to its nearest patches, ascending, and their pixels."""
    padded = np.pad(pixels, size // 2, mode="symmetric")
    patches = sliding_window_view(padded, (size, size)).reshape(pixels.size, -1)
    distances, chosen = scipy.spatial.KDTree(patches).query(patches, count)
    # Identical patches tie at distance 0, so a pixel may be missing from its own list.
    missing = np.flatnonzero((chosen != np.arange(pixels.size)[:, None]).all(axis=1))
    chosen[missing, 0] = missing
    return distances, chosen


def _check_image(image: ArrayLike) -> np.ndarray:
    if isinstance(image, jax.core.Tracer):
        raise TypeError("image must not be traced. Build the graph outside jax.jit.")
    pixels = np.asarray(image)
    if not np.can_cast(pixels.dtype, np.float64, "same_kind"):
        raise TypeError(f"image must hold real numbers, got dtype {pixels.dtype}.")
    if pixels.ndim != 2 or pixels.size == 0:
        raise ValueError(
            f"image must be a 2-D array of grey levels, got shape {pixels.shape}. Average "
            "the channels of a colour image."
        )
    if not np.isfinite(pixels).all():
        raise ValueError("image must be finite, got NaN or infinity.")
    return pixels.astype(np.float64)
