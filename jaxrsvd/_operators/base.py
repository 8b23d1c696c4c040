"""The `Operator` base class."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar, dataclass_transform, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.transfer import as_array, on_device, snapshot
from jaxrsvd._linalg.products import adjoint
from jaxrsvd._operators.capabilities import Capabilities

T = TypeVar("T")


def static() -> Any:
    """Mark a field of a `pytree` class as static metadata, not a leaf."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass, and register it as a pytree."""
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    return jax.tree_util.register_dataclass(cls)


def _checked_product(multiply: Callable, axis: int) -> Callable:
    """Wrap a product method that contracts the given axis of its operator."""

    @functools.wraps(multiply)
    def product(operator: Any, block: ArrayLike) -> Array:
        X, operator = as_array(block, "X"), snapshot(operator)
        rows_in, rows_out = operator.shape[axis], operator.shape[1 - axis]
        max_ndim = 2 + len(operator.batch_shape)
        if not 2 <= X.ndim <= max_ndim or X.shape[-2] != rows_in:
            raise ValueError(
                f"`{multiply.__name__}` of {operator} needs a block of shape "
                f"({rows_in}, columns) but got shape {X.shape}."
            )
        X = X.astype(working_dtype(operator.dtype, X.dtype))
        # Split complex X into real and imaginary parts, so that a real A is never cast.
        split = jnp.iscomplexobj(X) and jnp.dtype(operator.dtype).kind != "c"
        if split:
            X = jnp.concatenate([X.real, X.imag], axis=-1)
        Y = jnp.asarray(multiply(operator, X))
        if Y.shape[-2:] != (rows_out, X.shape[-1]):
            raise ValueError(
                f"`{multiply.__name__}` of {operator} must return shape "
                f"{(rows_out, X.shape[-1])} but returned shape {Y.shape}."
            )
        if jnp.iscomplexobj(Y) and not jnp.iscomplexobj(X):
            raise TypeError(
                f"`{multiply.__name__}` of {operator} returned {Y.dtype} values. Give "
                "the operator a complex `dtype`."
            )
        Y = Y.astype(X.dtype)
        return lax.complex(*jnp.split(Y, 2, axis=-1)) if split else Y

    return product


class Operator(Capabilities, abc.ABC):
    """A matrix known by its products with blocks of vectors.

    A subclass is a pytree that defines `shape`, `dtype`, `matmat` and `rmatmat`. Its
    products receive blocks of the right shape, complex only if the operator is complex. It
    inherits `op @ x`, `x @ op`, `.H` and `.T`, and lazy sums, scalings and products.

    Examples:
        >>> import dataclasses
        >>> @jax.tree_util.register_dataclass
        ... @dataclasses.dataclass(frozen=True)
        ... class Diagonal(jaxrsvd.Operator):
        ...     entries: jax.Array
        ...     shape = property(lambda self: 2 * self.entries.shape)
        ...     dtype = property(lambda self: self.entries.dtype)
        ...
        ...     def matmat(self, X):
        ...         return self.entries[:, None] * X
        ...
        ...     def rmatmat(self, Y):
        ...         return self.entries.conj()[:, None] * Y
        >>> D = Diagonal(jnp.array([1.0, 2.0]))
        >>> print((D @ D + 2 * D) @ jnp.ones(2))
        [3. 8.]
    """

    __array_ufunc__ = None  # Makes NumPy hand `x @ op` and `c * op` to the operator.

    if TYPE_CHECKING:  # At run time a property would clash with a dataclass field.

        @property
        def shape(self) -> tuple[int, int]:
            """The numbers of rows and columns."""

        @property
        def dtype(self) -> np.dtype:
            """The floating type of its products."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name, axis in (("matmat", 1), ("rmatmat", 0)):
            if name in vars(cls):
                setattr(cls, name, _checked_product(vars(cls)[name], axis))

    @abc.abstractmethod
    def matmat(self, X: Array) -> Array:
        """Return A X for a block of columns."""

    @abc.abstractmethod
    def rmatmat(self, Y: Array) -> Array:
        """Return AᴴY for a block of columns: the conjugate transpose."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a stack of matrices, which factorizations map over."""
        return ()

    def matvec(self, x: ArrayLike) -> Array:
        """Return A x for one vector."""
        return self.matmat(as_array(x, "x")[..., None])[..., 0]

    def rmatvec(self, y: ArrayLike) -> Array:
        """Return Aᴴy for one vector."""
        return self.rmatmat(as_array(y, "y")[..., None])[..., 0]

    def to_dense(self) -> Array:
        """Return the entries as an array."""
        return self.matmat(jnp.eye(self.shape[1], dtype=self.dtype))

    def plus_identity(self, factor: ArrayLike) -> "Operator":
        """Return A + `factor` I, for a square A and a scalar, without forming it."""
        if self.shape[0] != self.shape[1]:
            raise ValueError(
                f"Only a square operator has an identity to add, not {self}."
            )
        return self + ScaledIdentity(
            self._scalar(factor, "plus_identity"), self.shape[0]
        )

    @property
    def H(self) -> "Operator":
        """The conjugate transpose."""
        return Adjoint(snapshot(self))

    @property
    def T(self) -> "Operator":
        """The transpose."""
        is_complex = jnp.issubdtype(self.dtype, jnp.complexfloating)
        return Conjugate(self.H) if is_complex else self.H

    @overload
    def __matmul__(self, other: "Operator") -> "Operator": ...
    @overload
    def __matmul__(self, other: ArrayLike) -> Array: ...
    def __matmul__(self, other: "Operator | ArrayLike") -> "Operator | Array":
        if isinstance(other, Operator):
            _check_pair("multiply", self, other, self.shape[1] == other.shape[0])
            return snapshot(Product(self, other))
        X = as_array(other, "x")
        if X.ndim > 2 and not self.batch_shape:
            return jax.vmap(self.__matmul__)(X)
        return self.matvec(X) if X.ndim == 1 else self.matmat(X)

    def __rmatmul__(self, other: ArrayLike) -> Array:
        X, (m, n) = as_array(other, "x"), self.shape
        if X.shape[-1:] != (m,):
            raise ValueError(
                f"`x @ op` needs a last axis of length {m} in x for an operator of "
                f"shape {self.shape}, but x has shape {X.shape}."
            )
        if X.ndim == 1:
            return self.rmatvec(X.conj()).conj()
        if self.batch_shape:
            return adjoint(self.rmatmat(adjoint(X)))
        rows = adjoint(self.rmatmat(adjoint(X.reshape(-1, m))))
        return rows.reshape(*X.shape[:-1], n)

    def __add__(self, other: "Operator") -> "Operator":
        if not isinstance(other, Operator):
            raise TypeError(
                f"Cannot add or subtract an operator and a {type(other).__name__}. Wrap "
                "a matrix in `as_operator`, or call `to_dense()` on the operator. For a "
                "multiple of the identity, use `plus_identity`."
            )
        _check_pair("add or subtract", self, other, self.shape == other.shape)
        return snapshot(Sum(self, other))

    __radd__ = __add__

    def __sub__(self, other: "Operator") -> "Operator":
        return self + (-other if isinstance(other, Operator) else other)

    def __rsub__(self, other: "Operator") -> "Operator":
        return -self + other

    def __neg__(self) -> "Operator":
        return self * -1

    def __mul__(self, factor: ArrayLike) -> "Operator":
        return snapshot(Scaled(self, self._scalar(factor, "*")))

    def _scalar(self, factor: ArrayLike, use: str) -> Array:
        """Cast `factor` to the type of its product with A, and give it A's batch axes."""
        if isinstance(factor, Operator) or jnp.ndim(factor) != 0:
            raise TypeError(
                f"`{use}` takes a scalar. Use `@` for a matrix product, and `+` with an "
                "operator for a sum."
            )
        factor = jnp.asarray(on_device(factor))
        kind = np.complex64 if jnp.iscomplexobj(factor) else np.float32
        strong = jnp.issubdtype(factor.dtype, jnp.inexact) and not factor.weak_type
        dtype = working_dtype(self.dtype, factor.dtype if strong else kind)
        return jnp.broadcast_to(factor.astype(dtype), self.batch_shape)

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> "Operator":
        return self * (1 / divisor)

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(
            f"{self} does not turn into an array by itself, since that may be huge. Call "
            "`to_dense()` on it, or `jaxrsvd.nn.decompress` on a tree of weights. To "
            "multiply a sparse matrix by it, wrap that in `as_operator`."
        )

    def __repr__(self) -> str:
        try:
            shape = (*self.batch_shape, *self.shape)
            return f"{type(self).__name__}(shape={shape}, dtype={self.dtype})"
        except AttributeError:  # JAX fills pytrees with placeholders in its messages.
            return f"{type(self).__name__}(...)"


def _check_pair(verb: str, first: Operator, second: Operator, fit: bool) -> None:
    if not fit or first.batch_shape != second.batch_shape:
        raise ValueError(f"Cannot {verb} {first} and {second}: the shapes do not fit.")


# These subclass `Operator`, so they can be imported only after it is defined.
from jaxrsvd._operators.algebra import (  # noqa: E402
    Adjoint,
    Conjugate,
    Product,
    Scaled,
    ScaledIdentity,
    Sum,
)
