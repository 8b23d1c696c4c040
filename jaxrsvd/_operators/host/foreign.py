"""The operators of SciPy and lineax."""

import copy
import sys
import threading
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxrsvd._checks import check_shape
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._operators.base import Operator, pytree, static
from jaxrsvd._operators.capabilities import Cost
from jaxrsvd._operators.functions.linear import LinearOperator
from jaxrsvd._operators.host import packing
from jaxrsvd._operators.host.callbacks import Host, call_host
from jaxrsvd._operators.host.hosted import Hosted
from jaxrsvd._operators.lifetimes import Borrow, Reference


def from_foreign(A: Any) -> Operator | None:
    """Convert an operator of SciPy or lineax, and return None for anything else."""
    if _is_instance(A, "scipy.sparse.linalg", "LinearOperator"):
        return SciPyOperator(_SciPyHost(A))
    if _is_instance(A, "lineax", "AbstractLinearOperator"):
        return _from_lineax(A)
    return None


def _is_instance(A: Any, module: str, name: str) -> bool:
    """Test `isinstance` without an import: an unloaded module has no instances."""
    return isinstance(A, getattr(sys.modules.get(module), name, ()))


class _SciPyHost(Host):
    def __init__(self, operator: Any) -> None:
        self._operator, self.shape = Reference(operator), check_shape(operator.shape)
        dtype = operator.dtype  # A subclass may leave it out.
        if dtype is None:
            dtype = operator.matvec(np.zeros(self.shape[1])).dtype
        # SciPy infers a missing dtype from an int8 vector, so treat integers as doubles.
        self.dtype = np.dtype(dtype if np.dtype(dtype).kind in "fc" else float)
        self._lock = threading.RLock()  # The user's functions may share a workspace.

    @property
    def operator(self) -> Any:
        return self._operator.get()

    def identity(self) -> Hashable:
        return self._operator, self.shape, self.dtype

    def borrowed(self, borrow: Borrow) -> Host:
        host = copy.copy(self)
        host._operator = borrow(self._operator)
        return host

    def multiply(self, X: np.ndarray, adjoint: bool) -> np.ndarray:
        """Return AX or AᴴX in the type of `X`."""
        # A copy, since the user's function may write to it.
        block = X.astype(np.promote_types(X.dtype, self.dtype))
        with self._lock:
            Y = np.asarray((self._rmatmat if adjoint else self.operator.matmat)(block))
            subject = f"`{'rmatmat' if adjoint else 'matmat'}` of the SciPy operator"
            if Y.shape != (shape := (self.shape[adjoint], X.shape[1])):
                raise ValueError(
                    f"{subject} must return shape {shape} but returned shape {Y.shape}."
                )
            if np.iscomplexobj(Y) and not np.iscomplexobj(X):
                raise TypeError(
                    f"{subject} returned {Y.dtype} values. Give it a complex `dtype`."
                )
            return Y.astype(X.dtype, order="C")

    def _rmatmat(self, Y: np.ndarray) -> np.ndarray:
        try:
            return self.operator.rmatmat(Y)
        except (NotImplementedError, TypeError):
            try:  # Only `rmatvec` tells a missing adjoint from other errors.
                self.operator.rmatvec(Y[:, 0])
            except NotImplementedError as error:
                raise TypeError(
                    "This needs the adjoint of the SciPy operator, which has none. Give "
                    "it `rmatvec`, or use `eigh` or `nystrom` if it is Hermitian."
                ) from error
            raise


@pytree
class SciPyOperator(Hosted):
    """A SciPy `LinearOperator`, which gets a whole block in each call."""

    def _cost(self) -> Cost:
        # Without a `matmat` of the user's, SciPy calls `matvec` for each column.
        operator = self.host.operator
        impl = getattr(operator, "_CustomLinearOperator__matmat_impl", operator._matmat)
        is_loop = getattr(impl, "__qualname__", None) == "LinearOperator._matmat"
        return Cost(by_column=impl is None or is_loop)

    def multiply(self, X: Array, adjoint: bool) -> Array:
        host, dtype = self.host, X.dtype

        def product(packed: np.ndarray) -> np.ndarray:
            block = packing.unpack_on_host(packed, dtype)
            return packing.pack_on_host(host.multiply(block, adjoint))

        result = packing.packed_like((self.shape[adjoint], X.shape[1]), dtype)
        return packing.unpack(call_host(host, product, result, packing.pack(X)), dtype)


@pytree
class _Lineax:
    """A lineax operator with all but its arrays made static."""

    arrays: list
    rest: tuple = static()
    structure: Any = static()


def _from_lineax(A: Any) -> LinearOperator:
    structure: Any
    leaves, structure = jax.tree.flatten(A)
    arrays = [x if isinstance(x, Array | np.ndarray) else None for x in leaves]
    rest = tuple(x if a is None else None for x, a in zip(leaves, arrays, strict=True))
    spaces = jax.tree.leaves((A.in_structure(), A.out_structure()))
    return LinearOperator(
        (A.out_size(), A.in_size()),
        Partial(_lineax_matvec, _Lineax(arrays, rest, structure)),
        dtype=working_dtype(*(space.dtype for space in spaces)),
    )


def _lineax_matvec(parts: _Lineax, x: Array) -> Array:
    pairs = zip(parts.arrays, parts.rest, strict=True)
    A = parts.structure.unflatten([other if a is None else a for a, other in pairs])
    spaces, layout = jax.tree.flatten(A.in_structure())
    pieces = jnp.split(x, np.cumsum([space.size for space in spaces])[:-1])
    vector = [
        piece.reshape(space.shape).astype(space.dtype)
        for piece, space in zip(pieces, spaces, strict=True)
    ]
    if any(np.iscomplexobj(x) and not np.iscomplexobj(piece) for piece in vector):
        raise TypeError(
            "A lineax operator with complex values must take complex vectors alone, but "
            f"this one takes {A.in_structure()}."
        )
    image = A.mv(jax.tree.unflatten(layout, vector))
    return ravel_pytree(jax.tree.map(lambda y: y.astype(x.dtype), image))[0]
