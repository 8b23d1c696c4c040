"""A sketch of a matrix that arrives in pieces and is never stored."""

import functools
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, Inexact

from jaxrsvd._checks import check_key, check_rank, check_shape
from jaxrsvd._factorizations.single_pass import sample_widths, svd_from_samples
from jaxrsvd._factorizations.streaming_file import read_sketch, write_sketch
from jaxrsvd._factorizations.svd import SVD
from jaxrsvd._kernels.dtypes import is_numeric, working_dtype
from jaxrsvd._kernels.scaling import euclidean_norm, nan_unless
from jaxrsvd._keys import independent
from jaxrsvd._operators.base import Operator, pytree, static
from jaxrsvd._operators.convert import MatrixLike, as_operator
from jaxrsvd._operators.fused import both_products
from jaxrsvd._sharding import on_mesh

# Columns spent on the error estimate. It is then off by a factor of 2 once in 900 times.
PROBES = 16


class Panels(NamedTuple):
    """Three test matrices, and the samples Y = AΩ, Z = AᴴΨ and W = AΘ."""

    Omega: Inexact[Array, "n k"]
    Psi: Inexact[Array, "m l"]
    Theta: Inexact[Array, "n q"]
    Y: Inexact[Array, "m k"]
    Z: Inexact[Array, "n l"]
    W: Inexact[Array, "m q"]


@pytree
class StreamingSketch:
    """A summary of a matrix that arrives as rows, columns or additive updates.

    Start from `create`. The sketch is an immutable pytree of arrays: each update returns
    a new one. It is linear in the matrix, so order and block sizes matter only to
    rounding, and what is added twice counts twice.

    Attributes:
        rank: The number of singular values that `svd` returns.

    Examples:
        >>> sketch = jaxrsvd.StreamingSketch.create(key, (90, 40), 1)
        >>> for start in (60, 0, 30):
        ...     sketch = sketch.add_rows(start, jnp.ones((30, 40)))
        >>> print(sketch.svd().S, sketch.frobenius_error() < 1e-3)
        [60.] True
    """

    _panels: Panels
    rank: int = static()

    @classmethod
    def create(
        cls, key: Array, shape: tuple[int, int], rank: int, *, dtype: DTypeLike = float
    ) -> "StreamingSketch":
        """Return the sketch of a matrix of zeros.

        Args:
            key: A PRNG key. Sketches that are to merge need the same one.
            shape: The numbers of rows and columns of the whole matrix.
            rank: The number of singular values, from 1 to min(m, n).
            dtype: The type to accumulate in, to which wider blocks are rounded. By
                default, JAX's default float. Complex blocks need a complex type.
        """
        key, shape = check_key(key, "create(key, shape, rank)"), check_shape(shape)
        rank, dtype = check_rank(rank, shape), jnp.dtype(dtype)
        if not is_numeric(dtype):
            raise TypeError(f"`dtype` must be a type of numbers, but got {dtype}.")
        return cls(_empty(key, shape, rank, working_dtype(dtype)), rank)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns of the matrix."""
        return self._panels.Y.shape[-2], self._panels.Z.shape[-2]

    @property
    def dtype(self) -> np.dtype:
        """The floating type that the sketch accumulates in."""
        return self._panels.Y.dtype

    def add_rows(self, start: ArrayLike, block: MatrixLike) -> "StreamingSketch":
        """Return the sketch after `A[start : start + b] += block`.

        Args:
            start: The first row. If the block then lies outside the matrix, that is an
                error or, for a traced `start`, makes every later result NaN.
            block: Anything that `as_operator` takes, of shape (b, n).
        """
        return self._add(start, block, "block", axis=0)

    def add_columns(self, start: ArrayLike, block: MatrixLike) -> "StreamingSketch":
        """Return the sketch after `A[:, start : start + b] += block`.

        Args:
            start: The first column, checked as in `add_rows`.
            block: Anything that `as_operator` takes, of shape (m, b).
        """
        return self._add(start, block, "block", axis=1)

    def add(self, update: MatrixLike) -> "StreamingSketch":
        """Return the sketch after `A += update`.

        Args:
            update: Anything that `as_operator` takes, of shape (m, n).
        """
        return self._add(0, update, "update", axis=None)

    def merge(self, other: "StreamingSketch") -> "StreamingSketch":
        """Return the sketch of the sum of two sketched matrices.

        Args:
            other: A sketch with the same key, shape, rank and dtype. A mismatch is an
                error, but under a trace a different key makes every later result NaN.
        """
        if not isinstance(other, StreamingSketch):
            raise TypeError(
                f"`other` must be a StreamingSketch, but got a {type(other).__name__}. "
                "To add a matrix, call `add`."
            )
        first, second = self._usable(), other._usable()
        if (self.shape, self.rank, self.dtype) != (
            other.shape,
            other.rank,
            other.dtype,
        ):
            raise ValueError(
                f"Cannot merge {self} and {other}. Create both with the same shape, "
                "rank and dtype."
            )
        if all(a.shape == b.shape for a, b in zip(first, second, strict=True)):
            samples, same = _merged(first, second)
            if isinstance(same, jax.core.Tracer) or same:
                return self._with(*samples)
        raise ValueError(
            "Cannot merge sketches with different test matrices. Create both from the "
            "same key, with the same versions and PRNG settings, or start both from "
            "copies of one empty sketch."
        )

    def svd(self) -> SVD:
        """Return `U`, `S` and `Vh` of the matrix so far, by `single_pass_svd`'s method."""
        return _svd(self._usable(), self.rank)

    def frobenius_error(self) -> Float[Array, ""]:
        """Estimate the Frobenius norm of A - U diag(S) Vh, for the factors from `svd`.

        It compares them with a sample of A on 16 Gaussian vectors that they were not
        fitted to (Tropp, Yurtsever, Udell and Cevher, 2019). Its square is unbiased. It
        is within a factor of 2 with probability over 99.8%, and far closer when the
        error is spread over many directions.
        """
        return _error(self._usable(), self.svd())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state to a `.npz` file that every later release can load.

        Args:
            path: The file, to which no suffix is added. It is replaced at once and
                whole, or not at all.
        """
        if any(isinstance(panel, jax.core.Tracer) for panel in self._panels):
            raise TypeError(
                "A traced sketch has no values to save. Return it from the transformed "
                "function, and call `save` on the result."
            )
        write_sketch(path, self.rank, jax.device_get(self._single())._asdict())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "StreamingSketch":
        """Return the sketch that `save` wrote, bit for bit.

        Args:
            path: The file.

        Raises:
            ValueError: If the file is damaged, foreign or from a later format, or is in
                double precision while `jax_enable_x64` is off.
        """
        rank, arrays = read_sketch(path)
        _check_precision(arrays["Y"].dtype, f"The sketch in {path}")
        return cls(Panels(**jax.tree.map(jnp.asarray, arrays)), rank)

    def __repr__(self) -> str:
        try:
            fields = f"shape={self.shape}, rank={self.rank}, dtype={self.dtype}"
        except (AttributeError, IndexError):  # JAX fills pytrees with placeholders.
            fields = "..."
        return f"StreamingSketch({fields})"

    def _add(
        self, start: Any, block: MatrixLike, name: str, axis: int | None
    ) -> "StreamingSketch":
        """Add a block that spans the matrix, except along `axis`."""
        panels = self._usable()
        block = block if hasattr(block, "shape") else as_operator(block)
        shape = (*getattr(block, "batch_shape", ()), *block.shape)
        _check_block(shape, self.shape, name, axis)
        if axis is not None:
            start = _check_start(start, shape[axis], self.shape[axis], axis)
        if 0 in shape:
            return self
        block = as_operator(block)
        if jnp.dtype(block.dtype).kind == "c" and self.dtype.kind != "c":
            raise TypeError(
                f"`{name}` is {block.dtype}, but the sketch is {self.dtype} and would "
                "lose the imaginary part. Create it with a complex `dtype`."
            )
        corner = (0, start) if axis else (start, 0)
        return self._with(*_updated(panels, block, corner))

    def _with(self, Y: Array, Z: Array, W: Array) -> "StreamingSketch":
        # Outside the compiled functions, which would copy the test matrices each time.
        return StreamingSketch(self._panels._replace(Y=Y, Z=Z, W=W), self.rank)

    def _single(self) -> Panels:
        if self._panels.Y.ndim != 2:
            raise ValueError(
                f"This is a stack of {self._panels.Y.shape[:-2]} sketches. Map over it "
                "with `jax.vmap`, or take one with `jax.tree.map(lambda x: x[i], stack)`."
            )
        return self._panels

    def _usable(self) -> Panels:
        _check_precision(self.dtype, "The sketch")
        return self._single()


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _empty(key: Array, shape: tuple[int, int], rank: int, dtype: np.dtype) -> Panels:
    def test_matrix(key: Array, rows: int, width: int) -> Array:
        # A square Gaussian matrix compresses nothing and is often ill-conditioned.
        if rows == width:
            return jnp.eye(rows, dtype=dtype)
        return _gaussian(key, (rows, width), dtype)

    (m, n), (basis, fit) = shape, sample_widths(shape, rank, None)
    right, left = jax.random.split(key)
    return Panels(
        Omega=test_matrix(right, n, basis),
        Psi=test_matrix(left, m, fit),
        Theta=_gaussian(independent(key), (n, PROBES), dtype),
        Y=jnp.zeros((m, basis), dtype),
        Z=jnp.zeros((n, fit), dtype),
        W=jnp.zeros((m, PROBES), dtype),
    )


def _gaussian(key: Array, shape: tuple[int, int], dtype: np.dtype) -> Array:
    """Look up standard normal entries in a table of quantiles.

    Merging needs equal bits, and the last ones from `jax.random.normal` depend on how the
    device and the compiler evaluate a polynomial.
    """
    parts = 2 if dtype.kind == "c" else 1
    quantiles = scipy.special.ndtri((np.arange(2**16) + 0.5) / 2**16) / np.sqrt(parts)
    table = jnp.asarray(quantiles.astype(np.float32))
    X = table[jax.random.bits(key, (parts, *shape), jnp.uint16).astype(jnp.int32)]
    return (lax.complex(*X) if parts == 2 else X[0]).astype(dtype)


@jax.jit
def _updated(panels: Panels, block: Operator, corner: tuple) -> tuple[Array, ...]:
    """Return the samples after adding a block with its first entry at `corner`."""

    def update(given: dict) -> tuple[Array, ...]:
        (Omega, Psi, Theta, Y, Z, W), block = given["panels"], given["block"]
        (row, column), (height, width) = given["corner"], block.shape
        inside = (row >= 0) & (row <= len(Y) - height)
        inside &= (column >= 0) & (column <= len(Z) - width)
        right = [lax.dynamic_slice_in_dim(X, column, width) for X in (Omega, Theta)]
        left = lax.dynamic_slice_in_dim(Psi, row, height)
        products = both_products(block, jnp.hstack(right), left)
        # Slices are clamped, so a block outside the matrix must spoil what it touches.
        dYW, dZ = (nan_unless(inside, X.astype(Y.dtype)) for X in products)
        dY, dW = jnp.split(dYW, [Y.shape[1]], axis=1)
        return _add_at(Y, row, dY), _add_at(Z, column, dZ), _add_at(W, row, dW)

    return on_mesh(update, {"panels": panels, "block": block, "corner": corner}, block)


def _add_at(X: Array, start: Array, rows: Array) -> Array:
    if len(rows) == len(X):
        return X + rows
    total = lax.dynamic_slice_in_dim(X, start, len(rows)) + rows
    return lax.dynamic_update_slice_in_dim(X, total, start, axis=0)


@jax.jit
def _merged(first: Panels, second: Panels) -> tuple[list[Array], Array]:
    """Return the sums of the samples, and whether the test matrices agree."""
    pairs = list(zip(first, second, strict=True))
    same = jnp.stack([jnp.array_equal(a, b) for a, b in pairs[:3]]).all()
    return [nan_unless(same, a + b) for a, b in pairs[3:]], same


@functools.partial(jax.jit, static_argnums=1)
def _svd(panels: Panels, rank: int) -> SVD:
    samples = {"Y": panels.Y, "Psi": panels.Psi, "Z": panels.Z}
    return on_mesh(lambda own: svd_from_samples(**own, rank=rank), samples, panels.Y)


@jax.jit
def _error(panels: Panels, factors: SVD) -> Array:
    residual = panels.W - factors.as_operator().matmat(panels.Theta)
    return euclidean_norm(residual) / residual.shape[1] ** 0.5


def _check_block(
    shape: tuple[int, ...], whole: tuple[int, int], name: str, axis: int | None
) -> None:
    if len(shape) != 2 or any(shape[i] != whole[i] for i in (0, 1) if i != axis):
        wanted = ", ".join("b" if i == axis else str(whole[i]) for i in (0, 1))
        hint = " Map over a stack with `jax.vmap`." if len(shape) > 2 else ""
        raise ValueError(
            f"`{name}` must have shape ({wanted}) in a sketch of shape {whole}, but has "
            f"shape {shape}.{hint}"
        )


def _check_start(start: Any, size: int, limit: int, axis: int) -> Array | int:
    """Return `start` as an integer, at which the block fits if that can be known."""
    dtype = getattr(start, "dtype", np.dtype(type(start)))
    if not jnp.issubdtype(dtype, jnp.integer) or np.ndim(start):
        raise TypeError(f"`start` must be one integer, but got {start!r}.")
    lines = ("rows", "columns")[axis]
    if size > limit:
        raise ValueError(f"`block` has {size} {lines}, but the matrix only {limit}.")
    if isinstance(start, jax.core.Tracer):
        return jnp.asarray(start).astype(int)  # A narrow type may not hold the limit.
    if not 0 <= int(start) <= limit - size:
        raise ValueError(
            f"`start` must be between 0 and {limit - size} for a block of {size} of the "
            f"{limit} {lines}, but got {start}."
        )
    return int(start)


def _check_precision(dtype: np.dtype, subject: str) -> None:
    if working_dtype(dtype) != dtype:
        raise ValueError(
            f"{subject} is {dtype}, which JAX would round to single precision. Call "
            '`jax.config.update("jax_enable_x64", True)` first.'
        )
