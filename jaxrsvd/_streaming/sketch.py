"""A sketch of a matrix that arrives in pieces and is never stored."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float

from jaxrsvd._checks import check_key, check_rank, check_shape
from jaxrsvd._factorizations.svd import SVD
from jaxrsvd._jax.dtypes import is_numeric, working_dtype
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._jax.transfer import snapshot, to_device
from jaxrsvd._operators.base import pytree, static
from jaxrsvd._operators.convert import MatrixLike, as_named_operator
from jaxrsvd._streaming.file import read_sketch, write_sketch
from jaxrsvd._streaming.panels import (
    Panels,
    empty,
    estimated_error,
    factored,
    merged,
    updated,
)


@serializable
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
        return cls(empty(key, shape, rank, working_dtype(dtype)), rank)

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
        first, second = self._checked_panels(), other._checked_panels()
        if len({(s.shape, s.rank, s.dtype) for s in (self, other)}) > 1:
            raise ValueError(
                f"Cannot merge {self} and {other}. Create both with the same shape, "
                "rank and dtype."
            )
        if all(a.shape == b.shape for a, b in zip(first, second, strict=True)):
            samples, same = merged(first, second)
            if isinstance(same, jax.core.Tracer) or jax.device_get(same):
                return self._with_samples(*samples)
        raise ValueError(
            "Cannot merge sketches with different test matrices. Create both from the "
            "same key, with the same versions and PRNG settings, or start both from "
            "copies of one empty sketch."
        )

    def svd(self) -> SVD:
        """Return `U`, `S` and `Vh` of the matrix so far, by `single_pass_svd`'s method."""
        return factored(self._checked_panels(), rank=self.rank)

    def frobenius_error(self) -> Float[Array, ""]:
        """Estimate the Frobenius norm of A - U diag(S) Vh, for the factors from `svd`.

        The factors are tested on 16 Gaussian vectors that they were not fitted to (Tropp,
        Yurtsever, Udell and Cevher, 2019). The squared estimate is unbiased. The estimate
        is within a factor of 2 with probability over 99.8%, and far closer when the
        error is spread over many directions.
        """
        return estimated_error(self._checked_panels(), self.svd())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state to a `.npz` file that every later release can load.

        Args:
            path: The file, to which no suffix is added. It is replaced atomically.
        """
        if any(isinstance(panel, jax.core.Tracer) for panel in self._panels):
            raise TypeError(
                "A traced sketch has no values to save. Return it from the transformed "
                "function, and call `save` on the result."
            )
        write_sketch(path, self.rank, jax.device_get(self._unbatched())._asdict())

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
        return cls(Panels(**{name: to_device(X) for name, X in arrays.items()}), rank)

    def __repr__(self) -> str:
        try:
            fields = f"shape={self.shape}, rank={self.rank}, dtype={self.dtype}"
        except (AttributeError, IndexError):  # JAX fills pytrees with placeholders.
            fields = "..."
        return f"StreamingSketch({fields})"

    def _add(
        self, start: Any, block: MatrixLike, name: str, axis: int | None
    ) -> "StreamingSketch":
        """Add a block of the matrix's full size, except along `axis`."""
        panels = self._checked_panels()
        block = block if hasattr(block, "shape") else as_named_operator(block, name)
        shape = (*getattr(block, "batch_shape", ()), *block.shape)
        _check_block(shape, self.shape, name, axis)
        if axis is not None:
            start = _check_start(start, shape[axis], self.shape[axis], axis)
        if 0 in shape:
            return self
        block = as_named_operator(block, name)
        if jnp.dtype(block.dtype).kind == "c" and self.dtype.kind != "c":
            raise TypeError(
                f"`{name}` is {block.dtype}, but the sketch is {self.dtype} and would "
                "lose the imaginary part. Create it with a complex `dtype`."
            )
        corner = (0, start) if axis else (start, 0)
        return self._with_samples(*updated(panels, block, corner))

    def _with_samples(self, Y: Array, Z: Array, W: Array) -> "StreamingSketch":
        # Assembled outside `jit`, since returning the test matrices would copy them.
        panels = snapshot(self._panels._replace(Y=Y, Z=Z, W=W))
        return StreamingSketch(panels, self.rank)

    def _unbatched(self) -> Panels:
        if self._panels.Y.ndim != 2:
            raise ValueError(
                f"This is a stack of {self._panels.Y.shape[:-2]} sketches. Map over it "
                "with `jax.vmap`, or take one with `jax.tree.map(lambda x: x[i], stack)`."
            )
        return self._panels

    def _checked_panels(self) -> Panels:
        _check_precision(self.dtype, "The sketch")
        return self._unbatched()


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
    """Return `start` as an integer. Unless it is traced, check that the block fits."""
    dtype = getattr(start, "dtype", np.dtype(type(start)))
    if not jnp.issubdtype(dtype, jnp.integer) or np.ndim(start):
        raise TypeError(f"`start` must be one integer, but got {start!r}.")
    lines = ("rows", "columns")[axis]
    if size > limit:
        raise ValueError(f"`block` has {size} {lines}, but the matrix only {limit}.")
    if isinstance(start, jax.core.Tracer):
        return jnp.asarray(start).astype(int)  # A narrow type may not hold the limit.
    start = int(jax.device_get(start))
    if not 0 <= start <= limit - size:
        raise ValueError(
            f"`start` must be between 0 and {limit - size} for a block of {size} of the "
            f"{limit} {lines}, but got {start}."
        )
    return start


def _check_precision(dtype: np.dtype, subject: str) -> None:
    if working_dtype(dtype) != dtype:
        raise ValueError(
            f"{subject} is {dtype}, which JAX would round to single precision. Call "
            '`jax.config.update("jax_enable_x64", True)` first.'
        )
