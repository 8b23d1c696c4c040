"""The matrix whose rank pivoted QR fails to reveal."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact

from jaxrsvd._checks import check_integer
from jaxrsvd.gallery._arguments import check_dtype, check_positive

# The step, in eps, by which the diagonal is raised to break ties between pivots. It
# outweighs the error in a column norm, at little cost in accuracy.
TIE_BREAK = 25


def kahan(
    n: int = 100, c: float = 0.285, *, dtype: DTypeLike | None = None
) -> Inexact[Array, "n n"]:
    """Build Kahan's triangular matrix, which is nearly singular with no small pivot.

    With s² + c² = 1, row i has sⁱ on the diagonal and -c sⁱ to the right of it. At each
    step of pivoted QR all remaining columns then have the same norm. To break the ties in
    favour of no pivoting, diagonal entry i is raised by 25 (n - i) roundings of `dtype`.

    By default the last pivot is 0.015 and the last singular value 5e-13. A much larger
    `n` or `c` sinks the last pivots into rounding error, and QR does pivot there.

    Args:
        n: The number of rows and columns.
        c: A number between 0 and 1.
        dtype: A floating or complex type; by default, JAX's default float.

    Returns:
        A dense upper triangular `n` × `n` matrix.

    Examples:
        >>> from jaxrsvd import gallery
        >>> print(gallery.kahan(3, 0.6).round(2))
        [[ 1.   -0.6  -0.6 ]
         [ 0.    0.8  -0.48]
         [ 0.    0.    0.64]]
    """
    n, c, dtype = (
        check_integer(n, "n", 1),
        check_positive(c, "c", 1),
        check_dtype(dtype),
    )
    scales = np.sqrt(1 - c**2) ** np.arange(n)
    A = scales[:, None] * (np.eye(n) - c * np.triu(np.ones((n, n)), 1))
    tie_break = TIE_BREAK * float(jnp.finfo(dtype).eps) * np.arange(n, 0, -1)
    return jnp.asarray(A + np.diag(tie_break), dtype)
