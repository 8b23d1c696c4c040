"""Operators whose products call the host, as a linear primitive of JAX.

A callback has no derivative, and under `vmap` runs once for each batch element. The
primitive has derivatives of every order, and multiplies a whole batch as one wide block.
"""

import abc
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxrsvd._jax.batching import define_vmap
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._operators.base import Operator, pytree, static
from jaxrsvd._operators.entry import compiled
from jaxrsvd._operators.lifetimes import Borrow


@pytree
class Hosted(Operator):
    """A constant matrix outside JAX. `host` is a `Host`, such as a file reader."""

    host: Any = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.host.shape

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.host.dtype)

    @abc.abstractmethod
    def multiply(self, X: Array, adjoint: bool) -> Array:
        """Return AX or AᴴX in the type of `X`. It need not be differentiable."""

    def borrowed(self, borrow: Borrow) -> "Hosted":
        return type(self)(self.host.borrowed(borrow))

    def matmat(self, X: Array) -> Array:
        return _product.bind(X, kind=type(self), host=self.host, adjoint=False)

    def rmatmat(self, Y: Array) -> Array:
        return _product.bind(Y, kind=type(self), host=self.host, adjoint=True)


@functools.partial(compiled, static=("adjoint",))
def _multiply(A: Hosted, X: Array, adjoint: bool) -> Array:
    return A.multiply(X, adjoint)


def _evaluate(X: Array, *, kind: type, host: Any, adjoint: bool) -> Array:
    with jax.disable_jit(False):
        return _multiply(kind(host), X, adjoint=adjoint)


def _trace(X: Array, *, kind: type, host: Any, adjoint: bool) -> Array:
    return kind(host).multiply(X, adjoint)


def _abstract(X: Any, *, kind: type, host: Any, adjoint: bool) -> Any:
    return X.update(shape=(host.shape[adjoint], X.shape[1]), weak_type=False)


def _transpose(Y: Any, _: Any, *, adjoint: bool, **rest: Any) -> list:
    if isinstance(Y, ad.Zero):
        return [None]
    return [_product.bind(jnp.conj(Y), adjoint=not adjoint, **rest).conj()]


def _batch(blocks: tuple, axes: tuple, **parameters: Any) -> tuple[Array, int]:
    X = jnp.moveaxis(blocks[0], axes[0], 1)
    Y = _product.bind(X.reshape(len(X), -1), **parameters)
    return Y.reshape(len(Y), *X.shape[1:]), 1


_product = Primitive("jaxrsvd_host_product")
_product.def_impl(_evaluate)
_product.def_abstract_eval(_abstract)
ad.deflinear2(_product, _transpose)
define_vmap(_product, _batch)
mlir.register_lowering(_product, mlir.lower_fun(_trace, multiple_results=False))
