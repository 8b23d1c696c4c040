"""A network of resistors, solved afresh in each product.

Cosines diagonalize the Laplacian of a whole square grid. Holding the inner ring at given
potentials is the same as feeding the right currents into it, and a small dense system
gives those currents. This is the capacitance matrix method, and it is exact.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array, lax
from jax.typing import DTypeLike

import jaxrsvd
from jaxrsvd._checks import check_integer
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd.gallery._arguments import check_dtype


class Ring(NamedTuple):
    """Cosine modes on a square ring, in two halves: top and right, bottom and left."""

    along: Any  # At the nodes of a side: (half, node, mode).
    across: Any  # At the coordinate that a side keeps fixed: (half, side, mode).


def resistor_lattice(
    side: int = 133, *, dtype: DTypeLike | None = None
) -> "jaxrsvd.Operator":
    """Map potentials on the inner ring of a grid of resistors to those on its outer ring.

    The grid is a square with 3 × `side` unit resistors along each edge, less its middle
    ninth. The nodes around that hole are held at the given potentials, and every other
    node settles at the mean of its neighbours. Both rings are numbered clockwise from the
    top left corner.

    The default is the 1596 × 532 example of section 7.1 of Halko, Martinsson and Tropp
    (2011). The matrix is never formed: each product solves the five-point equations, in
    142,044 unknowns, by cosine transforms that cost O(side²) a column.

    Args:
        side: The number of resistors along each edge of the hole. Setting up costs
            O(side³).
        dtype: A floating or complex type; by default, JAX's default float.

    Returns:
        An operator of shape (12 × `side`, 4 × `side`). Its rows sum to 1, and its singular
        values decay geometrically.

    Examples:
        >>> from jaxrsvd import gallery
        >>> B = gallery.resistor_lattice()
        >>> B.shape, bool(jnp.allclose(B @ jnp.ones(532), 1, atol=1e-4))
        ((1596, 532), True)
    """
    side, dtype = check_integer(side, "side", 1), working_dtype(check_dtype(dtype))
    nodes = 3 * side + 1
    modes = scipy.fft.dct(np.eye(nodes), norm="ortho")
    inner, outer = _ring(modes, side, 2 * side), _ring(modes, 0, 3 * side)
    eigenvalues = 4 * np.sin(np.pi * np.arange(nodes) / (2 * nodes)) ** 2
    spectrum = np.add.outer(eigenvalues, eigenvalues)
    spectrum[0, 0] = np.inf  # Currents fix the potentials only up to a constant.
    reciprocals = 1 / spectrum  # The Laplacian's pseudoinverse, in the cosine basis.

    # The unknowns are the currents, which sum to zero, and that constant.
    einsum = functools.partial(np.einsum, optimize=True)
    green = _potentials(einsum, reciprocals, inner, inner, np.eye(4 * side))
    system = np.pad(green, (0, 1), constant_values=1)
    system[-1, -1] = 0
    capacitance = np.linalg.inv(system)[:, :-1]

    arrays = jax.tree.map(
        lambda x: jnp.asarray(x, dtype), (capacitance, reciprocals, inner, outer)
    )
    solve = jax.tree_util.Partial(_solve, *arrays)
    return jaxrsvd.LinearOperator((12 * side, 4 * side), solve, dtype=dtype)


def _ring(modes: np.ndarray, low: int, high: int) -> Ring:
    along = np.array([np.arange(low, high), np.arange(high, low, -1)])
    across = np.array([[low, high], [high, low]])
    return Ring(modes[along], modes[across])


def _solve(
    capacitance: Array, reciprocals: Array, inner: Ring, outer: Ring, x: Array
) -> Array:
    einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)
    unknowns = einsum("ij,j->i", capacitance, x)
    currents, constant = unknowns[None, :-1], unknowns[-1]
    return _potentials(einsum, reciprocals, inner, outer, currents)[0] + constant


def _potentials(
    einsum: Callable, reciprocals: Any, source: Ring, target: Ring, currents: Any
) -> Any:
    """Return the potentials on ring `target` for each row of currents into ring `source`.

    The cosine transform of currents along one side has rank one, so no array of the grid's
    size is needed per row. The indices are the row k, halves s and t, side d of a half,
    node j, and modes a and b.
    """
    count = len(currents)
    spectra = einsum("sja,ksdj->ksda", source.along, currents.reshape(count, 2, 2, -1))
    coupling = einsum("tda,sda,ab->tsdb", target.across, source.across, reciprocals)
    parallel = einsum("tsdb,ksdb->ktdb", coupling, spectra)
    crossed = einsum("tda,ksda->ktsda", target.across, spectra[:, :, ::-1])
    crossed = einsum("ktsda,ab->ktsdb", crossed, reciprocals)
    crossed = einsum("ktsdb,sdb->ktdb", crossed, source.across[:, ::-1])
    return einsum("tjb,ktdb->ktdj", target.along, parallel + crossed).reshape(count, -1)
