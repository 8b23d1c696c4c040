"""A CSR product from gathers and sums alone. A scatter would add in no fixed order.

The entries are cut into pieces of 8, whatever rows they lie in. Each piece sums the entries
of its last row. The sum of a row is then its entries in the piece where it ends, plus the
sums of its earlier pieces: the same problem at an eighth the size, solved recursively. All
shapes follow from the number of entries, so the pattern may be traced, and the cost is the
same however unevenly the rows are filled.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

# Pieces of 32 entries would take a third of the memory, but on an H100 triple the time.
PIECE = 8

# Maps an array of entry indices to their terms, with a new last axis for the columns of X.
Terms = Callable[[Array], Array]


def csr_product(
    values: Array,
    columns: Array,
    pointers: Array,
    X: Array,
    limit: int,
    order: Array | None = None,
) -> Array:
    """Multiply by `X`, in groups of columns whose piece sums take at most `limit` numbers.

    If there is an `order`, the entries are `values[order]`, and that is never formed.
    """
    ends = _piece_ends(len(values))
    rows = jnp.searchsorted(pointers, ends, method="scan_unrolled") - 1

    def multiply(X: Array) -> Array:
        def terms(entries: Array) -> Array:
            weights = _take(values, entries if order is None else _take(order, entries))
            return weights[..., None] * _take(X, _take(columns, entries))

        return _sums(terms, _take(pointers, rows), pointers[:-1], pointers[1:])

    width = X.shape[1]
    groups = min(-(-len(ends) * width // limit), width)
    if groups <= 1:
        return multiply(X)
    X = jnp.pad(X, ((0, 0), (0, -width % groups))).reshape(len(X), groups, -1)
    Y = lax.map(multiply, X.swapaxes(0, 1)).swapaxes(0, 1)
    return Y.reshape(len(Y), -1)[:, :width]


def _sums(terms: Terms, origins: Array, starts: Array, ends: Array) -> Array:
    """Sum the terms in each range [start, end). Every start is the beginning of a row.

    `origins` holds, for each piece, the beginning of the last row in that piece.
    """
    tails = _tail_sums(terms, jnp.maximum(starts, ends // PIECE * PIECE), ends)
    if not len(origins):
        return tails
    pieces = _tail_sums(terms, origins, _piece_ends(PIECE * len(origins)))
    origins, starts, ends = origins // PIECE, starts // PIECE, ends // PIECE

    def earlier(starts: Array, ends: Array) -> Array:
        coarser = origins[PIECE - 1 :: PIECE]
        return _sums(lambda indices: _take(pieces, indices), coarser, starts, ends)

    if len(ends) <= len(pieces):
        return tails + earlier(starts, ends)
    # With fewer pieces than ranges, find the running sum of the last row of each piece.
    # Each range then looks up the sum at its last earlier piece.
    running = earlier(origins, jnp.arange(1, len(pieces) + 1, dtype=ends.dtype))
    return tails + jnp.where((starts < ends)[:, None], _take(running, ends - 1), 0)


def _tail_sums(terms: Terms, starts: Array, ends: Array) -> Array:
    """Sum the last `PIECE` terms of each range, or all if the range is shorter."""
    indices = ends[:, None] + jnp.arange(-PIECE, 0, dtype=ends.dtype)[None]
    inside = indices >= starts[:, None]
    return jnp.where(inside[..., None], terms(indices), 0).sum(axis=1)


def _piece_ends(count: int) -> Array:
    return PIECE * jnp.arange(1, count // PIECE + 1, dtype=jnp.int32)


def _take(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="clip", wrap_negative_indices=False)
