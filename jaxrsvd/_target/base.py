"""The tuning for one kind of device (a target), with defaults for an accelerator."""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._jax.rules import opaque
from jaxrsvd._target import gathers, solvers


@dataclasses.dataclass(frozen=True, kw_only=True)
class Target:
    """The methods tuned for one kind of device. They are correct on any other device too.

    On an accelerator, arithmetic is nearly free. The costs are passes over the matrix, loop
    iterations, and dense solvers, whose results also need checking.
    """

    name: str
    # Options for XLA, where the library's own `jit` is the outermost.
    compiler_options: tuple[tuple[str, bool], ...] = ()

    # Whether the default range finder for a dense array is a Chebyshev filter, which
    # takes more products than block Krylov and a far smaller eigendecomposition.
    filters: bool = True
    # Whether the block Lanczos solver for `rtol` takes blocks wider than the rank.
    wide_blocks: bool = True
    # The width of that solver's narrow blocks, and the multiple that wide ones round up to.
    narrow_block: int = 8
    lanes: int = 16
    # A full decomposition is faster once rank × exact_from reaches the shorter side.
    exact_from: int = 5
    # The adaptive finder compiles an SVD for each halving of its size, down to this.
    least_svd_size: int = 128
    # The most pivots in a block of pivoted Cholesky, and the most candidates per pivot.
    # Wider blocks multiply faster, but read more columns in vain.
    pivot_block: tuple[int, int] = (32, 8)

    # The precision of steering products, which only choose a basis and may be inexact.
    steering: lax.Precision = lax.Precision.HIGH
    # The bits that the precisions "default" and "high" keep of a float32 mantissa.
    mantissas: tuple[int, int]
    # Whether products take bfloat16 as it is, and add in float32.
    multiplies_bfloat16: bool = True
    # From this many entries on, reading a matrix is most of a call, so steering products
    # use a bfloat16 copy, if the device's `memory` in bytes has room for one.
    copied_from: float = math.inf
    memory: int = 0

    # Whether the host synchronizes at each branch, so that the common case should run
    # straight through, with one test at its end.
    waits_at_branches: bool = True
    # Whether a sum over a function of the entries makes no copy of the matrix.
    fuses_reductions: bool = True

    # The entries in a block of rows converted at once, and in a tile of a kernel matrix.
    block: int = 2**26
    tile: int = 2**26
    # The fewest row blocks that a large array is cut into (to save memory), and the most.
    steps: tuple[int, int] = (8, 128)
    # The fewest rows in a block: fewer would waste most of each vector and cache line.
    least_rows: int = 8
    # A copy of up to this many entries costs less than a loop.
    small_array: int = 2**22
    # Up to this size, an identity or a mask goes into the program as a constant.
    largest_constant: int = 256

    # A fast routine, if any, for the left singular vectors of a finite panel (thin matrix).
    left_vectors: Callable[[Array], Array] | None = None
    # A panel goes to `qr` if rows × columns² is at most this, and else to Cholesky QR.
    direct_qr: int = 0
    # Whether a scatter adds its terms in the same order each time.
    scatters_in_order: bool = False

    def __repr__(self) -> str:
        return self.name

    def eigh(self, H: Array) -> tuple[Array, Array]:
        """Return orthonormal vectors and ascending values, or NaN if `H` is not finite."""
        return solvers.checked_eigh(solvers.eigh, H)

    def qr(self, Y: Array) -> tuple[Array, Array]:
        """Return thin Householder factors, with a diagonal of any sign in R."""
        return solvers.scaled_qr(Y)

    def invert(self, R: Array) -> Array:
        """Invert an upper triangular matrix. Overrides may fail at extreme scales."""
        eye = jnp.eye(len(R), dtype=R.dtype)
        return lax.linalg.triangular_solve(R, eye, left_side=True)

    def sparse_product(
        self,
        values: Array,
        columns: Array,
        pointers: Array,
        X: Array,
        order: Array | None,
    ) -> Array:
        """Multiply the CSR matrix with `values[order]` by a block, in a fixed order."""
        return gathers.csr_product(values, columns, pointers, X, 2 * self.block, order)

    def transpose(self, X: Array) -> Array:
        """Transpose a panel that is the operand or the result of a matrix product."""
        return X.mT

    def as_rows(self, X: Array, A: Array) -> Array:
        """Return Xᵀ in the layout that is fastest for the product XᵀA."""
        return X.mT

    def times_diagonal(self, X: Array, entries: Array) -> Array:
        """Return X diag(entries)."""
        return X * entries[None]

    def batched_like(self, X: Array, A: Array) -> Array:
        """Under `vmap`, give each matrix its own block X for the product XᵀA.

        If the batch shared one block, XLA would transpose the whole stack of matrices.
        """
        return opaque(lambda X, _: X)(X, lax.stop_gradient(A))

    def slice(self, A: Array, start: Array, count: int, axis: int) -> Array:
        """Return `lax.dynamic_slice_in_dim`, in a form that is cheap inside a loop."""
        return lax.dynamic_slice_in_dim(A, start, count, axis)

    def chunk(self, panel: Array, columns: int) -> int | None:
        """Return how many columns of a zero-padded basis to multiply at once. None: all."""
        return None

    def is_deep(self, panel: Array, columns: int) -> bool:
        """Tell whether `panel` times a block `columns` wide is bound by memory traffic."""
        return False

    def rounded(self, X: Array, precision: lax.Precision) -> Array:
        """On a CPU, round an operand as this device's products would. Else return it."""
        if precision == lax.Precision.HIGHEST or jnp.finfo(X.dtype).bits != 32:
            return X
        bits = self.mantissas[precision == lax.Precision.HIGH]

        def round_off(X: Array) -> Array:
            if jnp.iscomplexobj(X):
                return lax.complex(round_off(X.real), round_off(X.imag))
            return lax.reduce_precision(X, exponent_bits=8, mantissa_bits=bits)

        return X if bits == 23 else opaque(lambda X: X, cpu=round_off)(X)
