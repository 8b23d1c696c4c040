"""Conditionally skip a linear term of a derivative rule, and its transpose too.

A `lax.cond` would do, but its reverse derivative copies whatever the branch reads, and
that includes `A`. Always doing the work instead makes a gradient about a tenth slower.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive
from jax.interpreters import ad, mlir

from jaxrsvd._jax.batching import define_vmap
from jaxrsvd._jax.control import vary, varying_axes
from jaxrsvd._jax.rules import push_forward

T = TypeVar("T")


def if_needed(needed: Array, compute: Callable[[], T]) -> T:
    """Return `compute()`, which must be linear in the tangents that it captures.

    Unless `needed`, the result may be zeros instead.
    """
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()
    # From JAX 0.12 on a jaxpr holds its constants, which would keep their tracers alive.
    bare = ClosedJaxpr(program.jaxpr, [0.0] * len(program.consts)).jaxpr
    results = _skip_p.bind(needed, *program.consts, program=bare)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _unconditional(program: Jaxpr) -> Callable[..., list]:
    return lambda _, *operands: jax.core.eval_jaxpr(program, operands)


def _types(*_: Any, program: Jaxpr) -> list:
    return [result.aval for result in program.outvars]


def _run(needed: Array, *operands: Any, program: Jaxpr) -> list:
    def zeros(*_: Any) -> list:
        types = _types(program=program)
        return [vary(jnp.zeros(t.shape, t.dtype), varying_axes([t])) for t in types]

    return lax.cond(needed, _unconditional(program), zeros, needed, *operands)


def _transpose(cotangents: list, needed: Array, *operands: Any, program: Jaxpr) -> list:
    linear = {i: x.aval for i, x in enumerate(operands) if ad.is_undefined_primal(x)}

    def function(tangents: dict) -> list:
        merged = [tangents.get(i, operand) for i, operand in enumerate(operands)]
        return jax.core.eval_jaxpr(program, merged)

    cotangents = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]
    (results,) = if_needed(
        needed, lambda: jax.linear_transpose(function, linear)(cotangents)
    )
    return [None, *map(results.get, range(len(operands)))]


def _batch(operands: Any, axes: Any, *, program: Jaxpr) -> tuple[list, list]:
    mapped = jax.vmap(_unconditional(program), tuple(axes))
    return if_needed(operands[0].any(), lambda: mapped(*operands)), [0] * len(
        program.outvars
    )


_skip_p = Primitive("jaxrsvd_if_needed")
_skip_p.multiple_results = True
_skip_p.def_impl(_run)
_skip_p.def_effectful_abstract_eval(
    lambda *_, program: (_types(program=program), program.effects)
)
# As in `opaque`, inner high-level primitives are expanded only at lowering.
_skip_p.is_high = lambda *_, **__: False  # type: ignore[method-assign]
mlir.register_lowering(_skip_p, mlir.lower_fun(_run))
ad.primitive_jvps[_skip_p] = lambda primals, tangents, program: push_forward(
    _unconditional(program), tuple(primals), tuple(tangents)
)
ad.primitive_transposes[_skip_p] = _transpose
define_vmap(_skip_p, _batch)
