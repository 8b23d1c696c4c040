"""The CPU: its cache, LAPACK, and what XLA and OpenBLAS do badly there.

Each CPU-only kernel is wrapped in `opaque`, with a portable version for other devices.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrsvd._jax.control import any_in_batch
from jaxrsvd._jax.rules import opaque
from jaxrsvd._jax.sparse import native_csr_product
from jaxrsvd._target import solvers
from jaxrsvd._target.base import Target
from jaxrsvd._target.solvers import matmul, one_at_a_time

# Up to this width an LU factorization runs on one thread.
SERIAL_LU_WIDTH = 96
# Storing the transpose of a panel selects a kernel that first repacks A. In float32 that
# does not pay if A has TALL rows per column or more, nor for a panel up to NARROW wide.
TALL, NARROW = 4, 96
# A zero-padded basis is multiplied CHUNK columns at a time, which trades work on zeros for
# loop steps. From a block width of WIDE_BLOCK on, a chunk is one block and has no padding.
CHUNK, WIDE_BLOCK = 64, 32
# Up to this many multiplications, skipping the zeros does not pay for compiling a loop.
SMALL_PRODUCT = 2**23
# From this many entries on, reading a panel costs more than the arithmetic on a block.
DEEP_PANEL = 2**18
REGISTER_BYTES = 32
# The sparse kernel adds a row in order, and n equal terms then drift by up to n eps / 4.
# So in single precision a row longer than LONG_ROW is added in pieces of length PIECE.
LONG_ROW, PIECE = 4096, 512


class Cpu(Target):
    """Arithmetic dominates, loops are free, and each distinct kernel is slow to compile."""

    def eigh(self, H: Array) -> tuple[Array, Array]:
        portable = functools.partial(solvers.checked_eigh, solvers.plain_eigh)
        lapack = functools.partial(solvers.with_retries, solvers.plain_eigh)
        return one_at_a_time(opaque(portable, cpu=lapack))(H)

    def qr(self, Y: Array) -> tuple[Array, Array]:
        lapack = functools.partial(lax.linalg.qr, full_matrices=False)
        return opaque(super().qr, cpu=lapack)(Y)

    def invert(self, R: Array) -> Array:
        return opaque(super().invert, cpu=_by_elimination)(R)

    def sparse_product(
        self,
        values: Array,
        columns: Array,
        pointers: Array,
        X: Array,
        order: Array | None,
    ) -> Array:
        # The native kernel has no stable interface, so `jax.export` refuses it.
        product = opaque(super().sparse_product, cpu=_native_product, exportable=False)
        return product(values, columns, pointers, X, order)

    def transpose(self, X: Array) -> Array:
        """Transpose in memory, where XLA would fold the transpose into the product.

        Folding turns `(Y.T @ A).T` into `A.T @ Y`, which copies `A` and takes three times
        as long. The barriers hold in the backward pass too.
        """
        return lax.optimization_barrier(lax.optimization_barrier(X).mT)

    def as_rows(self, X: Array, A: Array) -> Array:
        is_slender = X.shape[-1] <= NARROW or A.shape[-2] >= TALL * A.shape[-1]
        return X.mT if is_slender and X.dtype == jnp.float32 else self.transpose(X)

    def times_diagonal(self, X: Array, entries: Array) -> Array:
        # A matrix product calls a library, where scaling would compile one more kernel.
        return matmul(X, np.eye(len(entries), dtype=X.dtype) * entries[None])

    def batched_like(self, X: Array, A: Array) -> Array:
        return X

    def slice(self, A: Array, start: Array, count: int, axis: int) -> Array:
        if A.dtype != jnp.bfloat16:
            return super().slice(A, start, count, axis)
        # To slice bfloat16, XLA casts the whole array, so slice it as uint16. The barrier
        # keeps XLA from hoisting that view out of the loop as a copy.
        A, start = lax.optimization_barrier((A, start))
        return self.slice(A.view(jnp.uint16), start, count, axis).view(jnp.bfloat16)

    def chunk(self, panel: Array, columns: int) -> int | None:
        size = columns if columns >= WIDE_BLOCK else CHUNK
        pays = panel.shape[1] > size and panel.size * columns > SMALL_PRODUCT
        return size if pays else None

    def is_deep(self, panel: Array, columns: int) -> bool:
        is_large = panel.size >= DEEP_PANEL and panel.shape[1] >= 8 * columns
        return columns <= self.narrow_block and is_large


@one_at_a_time
def _left_vectors(M: Array) -> Array:
    return opaque(_portable_left_vectors, cpu=lambda M: _svd(M)[0])(M)


def _portable_left_vectors(M: Array) -> Array:
    """Reorthonormalize U: outside LAPACK, small singular values may spoil its columns."""
    return lax.linalg.qr(solvers.scaled(_svd, M)[0], full_matrices=False)[0]


def _svd(M: Array) -> tuple:
    U, S, _ = lax.linalg.svd(M, full_matrices=False)
    return U, S


def _by_elimination(R: Array) -> Array:
    """Invert R by the LU of [R; εI], whose L is [I; εR⁻¹]. ε is too small to be a pivot.

    OpenBLAS's triangular solve wakes its threads from a width of 32 on, and they then spin
    for long enough to halve the speed of the next product. Its LU stays on one thread up to
    `SERIAL_LU_WIDTH`, and a wider triangle is inverted recursively by halves.
    """
    if len(R) > SERIAL_LU_WIDTH:
        half = len(R) // 2
        upper = _by_elimination(R[:half, :half])
        lower = _by_elimination(R[half:, half:])
        corner = -matmul(matmul(upper, R[:half, half:]), lower)
        return jnp.block([[upper, corner], [jnp.zeros_like(corner.T), lower]])
    small = float(jnp.finfo(R.dtype).tiny) ** 0.5
    stack = jnp.vstack([R, small * np.eye(len(R), dtype=R.dtype)])
    return lax.linalg.lu(stack)[0][len(R) :] * (1 / small)


def _native_product(
    values: Array, columns: Array, pointers: Array, X: Array, order: Array | None
) -> Array:
    values = values if order is None else values[order]
    # The kernel is several times slower on columns that do not fill a vector register.
    width, lanes = X.shape[1], max(REGISTER_BYTES // X.dtype.itemsize, 1)
    arguments = values, columns, pointers, jnp.pad(X, ((0, 0), (0, -width % lanes)))
    # Barring duplicates, a row has at most len(X) entries. A 1 × 1 X is a plain row sum.
    may_be_long = len(values) > LONG_ROW and not 1 < len(X) <= LONG_ROW
    if not may_be_long or jnp.finfo(X.dtype).bits > 32:
        return native_csr_product(*arguments)[:, :width]
    is_long = any_in_batch(jnp.diff(pointers).max() > LONG_ROW)
    return lax.cond(is_long, _in_pieces, native_csr_product, *arguments)[:, :width]


def _in_pieces(values: Array, columns: Array, pointers: Array, X: Array) -> Array:
    """Cut the rows at every `PIECE`-th entry, multiply, and add up each row's pieces."""
    cuts = jnp.arange(0, len(values), PIECE, dtype=pointers.dtype)
    index = jnp.arange(len(pointers) + len(cuts), dtype=pointers.dtype)
    # Merge the sorted row pointers and cuts into the pointers of the pieces.
    starts = index[: len(pointers)] + lax.div(pointers + (PIECE - 1), np.int32(PIECE))
    cut_slots = index[: len(cuts)] + jnp.searchsorted(pointers, cuts, side="right")
    merged = index.at[starts].set(pointers).at[cut_slots].set(cuts)
    pieces = native_csr_product(values, columns, merged, X)
    return native_csr_product(
        jnp.ones(len(pieces), X.dtype), index[:-1], starts, pieces
    )


CPU = Cpu(
    name="cpu",
    filters=False,
    wide_blocks=False,
    steering=lax.Precision.HIGHEST,
    mantissas=(23, 23),
    multiplies_bfloat16=False,
    waits_at_branches=False,
    fuses_reductions=False,
    # A block stays in the cache, however many steps that takes.
    block=2**20,
    tile=2**22,
    steps=(1, 2**31),
    small_array=2**21,
    left_vectors=_left_vectors,
    # Up to this size LAPACK's QR takes about a millisecond, and compiles faster.
    direct_qr=2**20,
    scatters_in_order=True,
)
