"""The pair of products AX and AᵀY as a JAX primitive, for the sake of its transpose.

As two products, its transpose is two m × n outer products and their sum. As one primitive,
it is a single outer product of panels twice as wide.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxrsvd._operators.dense import Dense, multiply


def two_sided_product(A: Dense, X: Array, Y: Array) -> tuple[Array, Array]:
    """Return AX and AᴴY, for blocks in the stored type of `A`."""
    right, left = _pair_p.bind(A.array, X, Y.conj(), precision=A.precision)
    return right, left.conj()


def _pair(A: Array, X: Array, Y: Array, *, precision: lax.Precision) -> list[Array]:
    return [multiply(A, X, False, precision), multiply(A, Y, True, precision)]


def _abstract(A: Any, X: Any, Y: Any, **_: Any) -> list:
    (m, n), dtype = A.shape, A.dtype
    shapes = (m, X.shape[1]), (n, Y.shape[1])
    return [A.update(shape=shape, dtype=dtype, weak_type=False) for shape in shapes]


def _jvp(primals: tuple, tangents: tuple, **options: Any) -> tuple:
    changes = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_pair, **options), tuple(primals), changes)


def _transpose(cotangents: list, A: Any, X: Array, Y: Array, *, precision: Any) -> list:
    right, left = map(ad.instantiate_zeros, cotangents)
    columns, rows = jnp.hstack([right, Y]), jnp.hstack([X, left])
    return [jnp.matmul(columns, rows.T, precision=precision), None, None]


def _batch(arguments: Any, axes: Any, **options: Any) -> tuple[list, list]:
    return jax.vmap(functools.partial(_pair, **options), tuple(axes))(*arguments), [
        0,
        0,
    ]


_pair_p = Primitive("jaxrsvd_two_sided_product")
_pair_p.multiple_results = True
_pair_p.def_abstract_eval(_abstract)
_pair_p.def_impl(_pair)
mlir.register_lowering(_pair_p, mlir.lower_fun(_pair))
ad.primitive_jvps[_pair_p] = _jvp
ad.primitive_transposes[_pair_p] = _transpose
batching.primitive_batchers[_pair_p] = _batch
