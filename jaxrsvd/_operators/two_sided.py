"""The pair of products AX and AᵀY as one JAX primitive, for a cheaper reverse derivative.

With two separate products, the cotangent of A is the sum of two m × n outer products. With
one primitive, it is a single outer product of panels twice as wide.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxrsvd._jax.batching import define_vmap
from jaxrsvd._jax.control import vary, varying_axes
from jaxrsvd._jax.rules import push_forward, tuning
from jaxrsvd._operators.dense_products import multiply
from jaxrsvd._target.base import Target
from jaxrsvd._target.choice import target


def two_sided_product(
    A: Array, X: Array, Y: Array, precision: lax.Precision
) -> list[Array]:
    """Return AX and AᵀY, for blocks in the type of `A`."""
    arguments = vary((A, X, Y), varying_axes((A, X, Y)))
    return _pair_p.bind(*arguments, precision=precision, target=target())


def _pair(
    A: Array, X: Array, Y: Array, *, precision: lax.Precision, target: Target
) -> list[Array]:
    with tuning(target):
        return [multiply(A, X, False, precision), multiply(A, Y, True, precision)]


def _abstract(A: Any, X: Any, Y: Any, **_: Any) -> list:
    shapes = (A.shape[0], X.shape[1]), (A.shape[1], Y.shape[1])
    return [A.update(shape=shape, weak_type=False) for shape in shapes]


def _jvp(primals: tuple, tangents: tuple, **options: Any) -> tuple:
    (A, *blocks), (dA, *d_blocks) = primals, tangents
    terms = [] if isinstance(dA, ad.Zero) else [_pair_p.bind(dA, *blocks, **options)]
    if not all(isinstance(d_block, ad.Zero) for d_block in d_blocks):
        products: Callable = functools.partial(_pair, A, **options)
        terms.append(push_forward(products, tuple(blocks), tuple(d_blocks))[1])
    sums = [functools.reduce(jnp.add, side) for side in zip(*terms, strict=True)]
    return _pair_p.bind(*primals, **options), sums


def _transpose(
    cotangents: list, A: Any, X: Array, Y: Array, *, precision: Any, **_: Any
) -> list:
    AX_bar, AtY_bar = map(ad.instantiate_zeros, cotangents)
    columns, rows = jnp.hstack([AX_bar, Y]), jnp.hstack([X, AtY_bar])
    return [jnp.matmul(columns, rows.T, precision=precision), None, None]


def _batch(arguments: Any, axes: Any, **options: Any) -> tuple[list, list]:
    products = jax.vmap(functools.partial(_pair, **options), tuple(axes))
    return products(*arguments), [0, 0]


_pair_p = Primitive("jaxrsvd_two_sided_product")
_pair_p.multiple_results = True
_pair_p.def_abstract_eval(_abstract)
_pair_p.def_impl(_pair)
mlir.register_lowering(_pair_p, mlir.lower_fun(_pair))
ad.primitive_jvps[_pair_p] = _jvp
ad.primitive_transposes[_pair_p] = _transpose
define_vmap(_pair_p, _batch)
