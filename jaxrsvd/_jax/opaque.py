"""A call that JAX does not look into: it has a derivative and a lowering of its own.

JAX's own tools fall short. The reverse derivative of a `scan` drops a `custom_jvp` in its
body, which spoils second derivatives without a word. Under `vmap`, such a rule and its
function may disagree on the batch axes of their results. And `lax.platform_dependent`
traces every variant, and leaves a branch in the program.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxrsvd._jax.context import with_this_target

T = TypeVar("T")


def opaque(
    function: Callable[..., T],
    *,
    rule: Callable[[tuple, tuple], tuple] | None = None,
    cpu: Callable[..., T] | None = None,
    exportable: bool = True,
) -> Callable[..., T]:
    """Wrap a function of pytrees.

    Args:
        function: What runs.
        rule: Maps primals and tangents, of which some may be `ad.Zero`, to the result and
            its tangent. By default `function` is differentiated.
        cpu: A function with the same results, to run in its place on a CPU.
        exportable: Whether `jax.export` accepts what `cpu` calls.
    """
    rule = rule or functools.partial(push_forward, function)

    def call(*arguments: Any) -> T:
        structure: Any
        leaves, structure = jax.tree.flatten(arguments)
        program, shapes = jax.make_jaxpr(
            lambda *leaves: (cpu or function)(*structure.unflatten(leaves)),
            return_shape=True,
        )(*leaves)
        results: Any = jax.tree.structure(shapes)

        def portable(*leaves: Any) -> list:
            return jax.tree.leaves(function(*structure.unflatten(leaves)))

        def flat_rule(*pair: Any) -> tuple:
            return tuple(
                map(results.flatten_up_to, rule(*map(structure.unflatten, pair)))
            )

        if any(isinstance(it, jax.core.Tracer) for it in program.consts):
            return results.unflatten(_with_captured(program, flat_rule, leaves))
        return results.unflatten(
            _call_p.bind(
                *leaves,
                program=program,
                # A `jit`, since JAX may differentiate one call several times.
                rule=jax.jit(with_this_target(flat_rule), inline=True),
                portable=with_this_target(portable) if cpu else None,
                exportable=exportable,
            )
        )

    return call


def push_forward(function: Callable, primals: tuple, tangents: tuple) -> tuple:
    """Do `jax.jvp` without filling in symbolic zeros, which may be as large as A."""
    merge, moving, changes = moving_part(primals, tangents)
    return jax.jvp(lambda moving: function(*merge(moving)), (moving,), (changes,))


def moving_part(primals: tuple, tangents: tuple) -> tuple[Callable, dict, dict]:
    """Pick the leaves that have a tangent. Return how to put them back, them, and it."""
    structure: Any
    leaves, structure = jax.tree.flatten(primals)
    changes = {
        i: tangent
        for i, tangent in enumerate(structure.flatten_up_to(tangents))
        if not isinstance(tangent, ad.Zero)
    }

    def merge(moving: dict) -> tuple:
        return structure.unflatten(moving.get(i, leaf) for i, leaf in enumerate(leaves))

    return merge, {i: leaves[i] for i in changes}, changes


def _with_captured(program: ClosedJaxpr, rule: Callable, leaves: list) -> list:
    """Pass the traced values that a user's finder or operator holds as arguments."""

    def own_rule(primals: tuple, tangents: tuple) -> tuple:
        if jax.tree.leaves(tangents[0]):
            raise TypeError(
                "A finder, a sketch or a static field of an operator holds a value that is "
                "being differentiated. Make it a leaf of the operator's pytree."
            )
        return rule(primals[1:], tangents[1:])

    run = functools.partial(jax.core.eval_jaxpr, program.jaxpr)
    return opaque(run, rule=own_rule)(program.consts, *leaves)


def _variant(native: bool, program: ClosedJaxpr, portable: Any, **_: Any) -> Callable:
    return portable if portable and not native else jaxpr_as_fun(program)


def _evaluate(*leaves: Any, **parameters: Any) -> list:
    return _variant(jax.default_backend() == "cpu", **parameters)(*leaves)


def _lower(on_cpu: bool, context: Any, *leaves: Any, **parameters: Any) -> Any:
    exported = context.module_context.lowering_parameters.for_export
    native = on_cpu and (parameters["exportable"] or not exported)
    return mlir.lower_fun(_variant(native, **parameters))(context, *leaves)


def _batch(axis: Any, leaves: Any, axes: Any, **parameters: Any) -> tuple[list, list]:
    bind = functools.partial(_call_p.bind, **parameters)
    if all(mapped is None for mapped in axes):
        results = bind(*leaves)
        return results, [None] * len(results)
    mapped = functools.partial(jax.vmap, in_axes=tuple(axes), axis_name=axis.name)

    def rule(primals: tuple, tangents: tuple) -> tuple:
        # An `ad.Zero` is a pytree with no leaves, so `vmap` hands it through.
        member = functools.partial(push_forward, bind)
        return mapped(member, in_axes=2 * (tuple(axes),))(primals, tangents)

    results = opaque(
        mapped(_variant(False, **parameters)),
        rule=rule,
        cpu=parameters["portable"] and mapped(_variant(True, **parameters)),
        exportable=parameters["exportable"],
    )(*leaves)
    return results, [0] * len(results)


_call_p = Primitive("jaxrsvd_opaque")
_call_p.multiple_results = True
_call_p.def_impl(_evaluate)
_call_p.def_effectful_abstract_eval(
    lambda *_, program, **__: (program.out_avals, program.effects)
)
# JAX expands its high-level primitives before lowering. Those in here wait for `_lower`.
_call_p.is_high = lambda *_, **__: False  # type: ignore[method-assign]
ad.primitive_jvps[_call_p] = lambda *pair, rule, **_: rule(*pair)
batching.fancy_primitive_batchers[_call_p] = _batch
mlir.register_lowering(_call_p, functools.partial(_lower, False))
mlir.register_lowering(_call_p, functools.partial(_lower, True), "cpu")
