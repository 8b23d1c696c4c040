"""Derivative rules, and `opaque`: a call with its own derivative rule and lowering.

JAX's own tools fall short. The reverse derivative of a `scan` drops a `custom_jvp` in its
body, which silently spoils second derivatives. Under `vmap`, such a rule and its function
may disagree on the batch axes of their results. And `lax.platform_dependent` traces every
variant, and leaves a branch in the program.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")
P = ParamSpec("P")
R = TypeVar("R")

# The current `Target`: the tuning for one kind of device. It is part of JAX's cache key.
tuning = jax.make_user_context(None)


def with_this_target(rule: Callable[P, R]) -> Callable[P, R]:
    """Bind the current target to a rule, which JAX may call after the context has ended."""
    target = tuning.value

    @functools.wraps(rule)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with tuning(target):
            return rule(*args, **kwargs)

    return call


def with_jvp(
    rule: Callable[..., tuple], *, symbolic_zeros: bool = False
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Like `jax.custom_jvp`, but the rule holds to any order and under any transform.

    Keyword arguments are static, and `rule(primals, tangents)` gets them as well. With
    `symbolic_zeros`, the tangent of a constant is an `ad.Zero`.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @functools.wraps(function)
        def call(*arguments: Any, **static: Any) -> T:
            def derive(primals: tuple, tangents: tuple) -> tuple:
                filled = tangents if symbolic_zeros else with_zeros(tangents)
                return rule(primals, filled, **static)

            return opaque(functools.partial(function, **static), rule=derive)(
                *arguments
            )

        return call

    return decorate


def with_zeros(tangents: T) -> T:
    """Replace symbolic zero tangents by arrays."""
    return jax.tree.map(
        ad.instantiate_zeros, tangents, is_leaf=lambda leaf: isinstance(leaf, ad.Zero)
    )


def differentiate_as(
    smooth: Callable[..., T], fast: Callable[..., T], *arguments: Any
) -> T:
    """Return `fast(*arguments)`, but under differentiation run `smooth` instead.

    The two must agree to rounding, and capture no traced value. This keeps a fast path
    that has no derivative, or a poor one, out of every gradient.
    """
    return opaque(fast, rule=functools.partial(push_forward, smooth))(*arguments)


def with_derivative_of(smooth: Callable[..., T], value: T, *arguments: Any) -> T:
    """Return `value`, with the derivatives of `smooth(*arguments)`, which it must equal."""
    return differentiate_as(
        lambda _, *rest: smooth(*rest),
        lambda value, *_: value,
        lax.stop_gradient(value),
        *arguments,
    )


def self_adjoint_solve(
    apply: Callable[[Array], Array], B: Array, solve: Callable[[Array], Array]
) -> Array:
    """Return `solve(B)`, with the derivatives of the solution of `apply(X) = B`.

    A Hermitian map is symmetric on (real, imaginary) pairs, so JAX need not transpose it.
    """

    def split(X: Array) -> tuple[Array, ...]:
        return (X.real, X.imag) if jnp.iscomplexobj(X) else (X,)

    def join(parts: tuple[Array, ...]) -> Array:
        return lax.complex(*parts) if len(parts) == 2 else parts[0]

    return join(
        lax.custom_linear_solve(
            lambda parts: split(apply(join(parts))),
            split(B),
            lambda _, parts: split(solve(join(parts))),
            symmetric=True,
        )
    )


def opaque(
    function: Callable[..., T],
    *,
    rule: Callable[[tuple, tuple], tuple] | None = None,
    cpu: Callable[..., T] | None = None,
    exportable: bool = True,
) -> Callable[..., T]:
    """Wrap a function of pytrees in one primitive, which keeps its rule under transforms.

    Args:
        function: The portable implementation.
        rule: Maps primals and tangents, of which some may be `ad.Zero`, to the result and
            its tangent. By default `function` is differentiated.
        cpu: A function with the same results, to run in its place on a CPU.
        exportable: Whether `jax.export` accepts what `cpu` calls.
    """
    rule = rule or functools.partial(push_forward, function)

    def call(*arguments: Any) -> T:
        in_tree: Any
        leaves, in_tree = jax.tree.flatten(arguments)
        program, shapes = jax.make_jaxpr(
            lambda *leaves: (cpu or function)(*in_tree.unflatten(leaves)),
            return_shape=True,
        )(*leaves)
        out_tree: Any = jax.tree.structure(shapes)

        def portable(*leaves: Any) -> list:
            return jax.tree.leaves(function(*in_tree.unflatten(leaves)))

        def flat_rule(*pair: Any) -> tuple:
            return tuple(
                map(out_tree.flatten_up_to, rule(*map(in_tree.unflatten, pair)))
            )

        if any(isinstance(const, jax.core.Tracer) for const in program.consts):
            return out_tree.unflatten(_with_captured(program, flat_rule, leaves))
        return out_tree.unflatten(
            _call_p.bind(
                *leaves,
                program=program,
                # `jit` caches the trace, as JAX may differentiate a call several times.
                rule=jax.jit(with_this_target(flat_rule), inline=True),
                portable=with_this_target(portable) if cpu else None,
                exportable=exportable,
            )
        )

    return call


def push_forward(function: Callable, primals: tuple, tangents: tuple) -> tuple:
    """Like `jax.jvp`, but never fill in symbolic zeros, which may be as large as A."""
    merge, moving, changes = moving_part(primals, tangents)
    return jax.jvp(lambda moving: function(*merge(moving)), (moving,), (changes,))


def moving_part(primals: tuple, tangents: tuple) -> tuple[Callable, dict, dict]:
    """Return `merge`, the leaves that have a tangent, and their tangents, by leaf index.

    `merge(leaves)` rebuilds `primals` with new values for those leaves.
    """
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
    """Bind `program`, with the tracers captured from a user's object as arguments."""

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
    """Choose the code to run. If `portable` is set, `program` is the CPU-only version."""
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
# JAX expands high-level primitives before lowering. Leave those in `program` to `_lower`.
_call_p.is_high = lambda *_, **__: False  # type: ignore[method-assign]
ad.primitive_jvps[_call_p] = lambda *pair, rule, **_: rule(*pair)
batching.fancy_primitive_batchers[_call_p] = _batch
mlir.register_lowering(_call_p, functools.partial(_lower, False))
mlir.register_lowering(_call_p, functools.partial(_lower, True), "cpu")
