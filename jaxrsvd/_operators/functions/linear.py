"""A matrix given by functions."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxrsvd._checks import check_shape
from jaxrsvd._jax.control import vary, varying_axes
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.functions.hoisting import BlockFunction, VectorFunction, hoist

Map = Callable[[Array], Array]


@jax.tree_util.register_pytree_node_class
class LinearOperator(Operator):
    """A matrix given by its products with vectors, as JAX functions.

    The functions are traced here, once. The arrays that they capture become the leaves
    of the operator, so they stay out of compiled programs and gradients reach them.
    Every new operator compiles anew, unless its functions are
    `jax.tree_util.Partial`s of the same top-level functions.

    Args:
        shape: The numbers of rows and columns, (m, n).
        matvec: Maps a vector of length n to one of length m. Blocks go through `vmap`.
        rmatvec: The conjugate transpose. By default JAX derives it from `matvec`.
        matmat: Takes the place of `matvec` for a function that wants blocks of columns.
        rmatmat: Takes the place of `rmatvec` likewise.
        dtype: The type of the matrix. By default, the type that `matvec` returns.
        hermitian: Whether the matrix is its own conjugate transpose.

    Examples:
        >>> running_sum = jaxrsvd.LinearOperator((3, 3), jnp.cumsum)
        >>> print(running_sum.H @ jnp.ones(3))
        [3. 2. 1.]
    """

    _NO_ADJOINT = (
        "JAX cannot derive the adjoint of this `matvec`. Pass `rmatvec`, or "
        "`hermitian=True` if that holds."
    )

    def __init__(
        self,
        shape: tuple[int, int],
        matvec: Map | None,
        rmatvec: Map | None = None,
        *,
        matmat: Map | None = None,
        rmatmat: Map | None = None,
        dtype: DTypeLike | None = None,
        hermitian: bool = False,
    ) -> None:
        m, n = self._shape = check_shape(shape)
        if hermitian and m != n:
            raise ValueError(f"`hermitian=True` needs a square shape, but got {shape}.")
        if dtype is None:
            dtype = _infer_dtype(matvec, matmat, n)
        self._dtype, self._hermitian = working_dtype(dtype), bool(hermitian)
        self._forward = _trace(matvec, matmat, (m, n), self._dtype, "")
        self._adjoint = None
        if not hermitian and (rmatvec is not None or rmatmat is not None):
            self._adjoint = _trace(rmatvec, rmatmat, (n, m), self._dtype, "r")

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self._shape

    @property
    def dtype(self) -> np.dtype:
        """The floating type of its products."""
        return self._dtype

    def matmat(self, X: Array) -> Array:
        """Return A X for a block of columns."""
        return self._forward(X)

    def rmatmat(self, Y: Array) -> Array:
        """Return AᴴY for a block of columns."""
        if self._hermitian:
            return self._forward(Y)
        if self._adjoint is not None:
            return self._adjoint(Y)
        # `vjp` handles more than `linear_transpose`, such as `scan`. Neither conjugates.
        try:
            origin = jnp.zeros((self.shape[1], Y.shape[1]), Y.dtype)
            origin, Y = vary((origin, Y), varying_axes((self, Y)))
            _, transpose = jax.vjp(self.matmat, origin)
            return transpose(Y.conj())[0].conj()
        except (NotImplementedError, ValueError) as error:
            raise TypeError(f"{self._NO_ADJOINT} The cause: {error}") from error

    def tree_flatten(self) -> tuple[tuple, tuple]:
        """Split into captured arrays and structure, for JAX."""
        structure = (self._shape, self._dtype, self._hermitian)
        return (self._forward, self._adjoint), structure

    @classmethod
    def tree_unflatten(cls, structure: tuple, children: Any) -> Self:
        """Undo `tree_flatten`."""
        operator = object.__new__(cls)
        operator._shape, operator._dtype, operator._hermitian = structure
        operator._forward, operator._adjoint = children
        return operator


def _trace(
    vector: Any, block: Any, shape: tuple[int, int], dtype: np.dtype, prefix: str
) -> Map:
    """Trace the block function if there is one, else the vector function."""
    function, name, tail = _choose(vector, block, prefix)
    argument, expected = (shape[1], *tail), (shape[0], *tail)
    traced = hoist(function, jax.ShapeDtypeStruct(argument, dtype), name)
    if traced.output.shape != expected:
        raise ValueError(
            f"`{name}` must map shape {argument} to shape {expected}, but it returned "
            f"shape {traced.output.shape}. Check it against the operator's `shape`."
        )
    if block is None:
        return VectorFunction(traced, transposed=prefix == "r")
    return BlockFunction.create(function, traced)


def _choose(vector: Any, block: Any, prefix: str) -> tuple[Any, str, tuple[int, ...]]:
    if block is None:
        return vector, f"{prefix}matvec", ()
    return block, f"{prefix}matmat", (1,)


def _infer_dtype(matvec: Any, matmat: Any, length: int) -> np.dtype:
    """Return the type of the function's result on a weakly typed vector."""
    function, name, tail = _choose(matvec, matmat, "")
    failures = []
    # `lax` functions do not promote, so they may refuse all but one type.
    for dtype in (float, np.float32, np.complex64, complex):
        argument = jax.ShapeDtypeStruct(
            (length, *tail), working_dtype(dtype), weak_type=dtype is float
        )
        try:
            return hoist(function, argument, name).output.dtype
        except (TypeError, ValueError) as error:
            failures.append(error)
    failures[0].add_note(
        f"Raised by `{name}` on an array of shape {(length, *tail)}. It must be a JAX "
        "function that fits the operator's `shape`."
    )
    raise failures[0]
