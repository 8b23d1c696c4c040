"""Evaluate a jaxpr on `View`s of factored weights, through loops and derivative rules."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, Literal

from jaxrsvd.nn._tracing.calls import PLAIN_CALLS, kind, opened, parameters_of, programs
from jaxrsvd.nn._tracing.complex_scaling import LENGTH, scaled_by_parts
from jaxrsvd.nn._tracing.rules import bind, follow
from jaxrsvd.nn._tracing.view import View, as_array, is_view


def interpret(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` on pytrees in which views replace some arrays.

    Only the views are traced. Other leaves pass unchanged, and the result may hold views.
    """
    return trace(function, *arguments)[1]


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """Return the jaxpr of `function`, and its result as `interpret` gives it."""
    leaves, structure = jax.tree.flatten(arguments, is_view)
    views = list(filter(is_view, leaves))
    flattened: list[Any] = []  # Receives the result's leaves and its structure.

    def traced(*arrays: Any) -> list:
        result = function(*_refilled(structure, leaves, is_view, arrays))
        flattened.extend(jax.tree.flatten(result))
        return list(filter(_is_traced, flattened[0]))

    jaxpr = jax.make_jaxpr(traced)(
        *(jax.eval_shape(View.array, view) for view in views)
    )
    results = _evaluate(jaxpr, *views)
    return jaxpr, _refilled(flattened[1], flattened[0], _is_traced, results)


def _evaluate(closed: Any, *arguments: Any) -> list:
    jaxpr, constants = opened(closed), getattr(closed, "consts", ())
    variables = (*jaxpr.constvars, *jaxpr.invars)
    values = dict(zip(variables, (*constants, *arguments), strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    resume = 0
    for place, equation in enumerate(jaxpr.eqns):
        if place < resume:
            continue
        if view := scaled_by_parts(jaxpr, place, read):
            resume = place + LENGTH
            values[jaxpr.eqns[resume - 1].outvars[0]] = view
            continue
        source = equation.source_info
        names = source_info_util.current_name_stack() + source.name_stack
        with (
            source_info_util.user_context(source.traceback, name_stack=names),
            equation.ctx.manager,
        ):
            result = _apply(equation, *map(read, equation.invars))
        results = result if equation.primitive.multiple_results else [result]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: JaxprEqn, *operands: Any) -> Any:
    name = kind(equation)
    if not any(map(is_view, operands)):
        return bind(equation, *operands)
    is_watched = next(filter(is_view, operands)).observer.only_watches
    rule = _inline if is_watched and name in _WRAPPERS else _CALLS.get(name, follow)
    if (result := rule(equation, *operands)) is not None:
        return result
    result = bind(equation, *_arrays(operands, name))
    if equation.primitive.multiple_results:
        return _derived(equation, operands, result)
    return _derived(equation, operands, [result])[0]


def _derived(equation: JaxprEqn, sources: Sequence, results: list) -> list:
    """Let the observer of the first view in `sources` wrap the dense results."""
    view = next(filter(is_view, sources), None)
    return view.observer.derived(equation, sources, results) if view else results


def _inline(equation: JaxprEqn, *operands: Any) -> list:
    if bodies := programs(equation):
        return _evaluate(bodies[0], *operands)
    call = equation.params["_prim"]

    def expanded(*arrays: Any) -> list:
        return jax.tree.leaves(call.expand(*call.in_tree.unflatten(arrays)))

    return interpret(expanded, *operands)


def _checkpoint(equation: JaxprEqn, *operands: Any) -> list:
    parameters = parameters_of(equation)
    return jax.checkpoint(
        functools.partial(_inline, equation),
        prevent_cse=parameters["prevent_cse"] is not False,
        policy=parameters["policy"],
    )(*operands)


def _custom_derivative(equation: JaxprEqn, *operands: Any) -> list:
    """Run a function with a custom derivative on views, and its derivative rule too."""
    name = kind(equation)

    def differentiate(primals: tuple, tangents: tuple) -> Any:
        return jax.jvp(lambda *inputs: list(bind(equation, *inputs)), primals, tangents)

    def rule(primals: tuple, tangents: tuple) -> tuple:
        tangents = tuple(map(_tangent, primals, tangents))
        return tuple(
            _arrays(values, name)
            for values in interpret(differentiate, primals, tangents)
        )

    call = jax.custom_jvp(lambda *inputs: _arrays(_inline(equation, *inputs), name))
    call.defjvp(rule)
    return call(*operands)


def _tangent(primal: Any, tangent: Any) -> Any:
    """Apply the product rule: the tangent of LR is dL R + L dR."""
    if not is_view(primal):
        return tangent
    lefts, rights = tangent.lefts + primal.lefts, primal.rights + tangent.rights
    return dataclasses.replace(
        tangent, lefts=lefts, rights=rights, indices=primal.indices
    )


def _scan(equation: JaxprEqn, *operands: Any) -> list:
    parameters, length = equation.params, equation.params["length"]
    if "ft_in" in parameters:  # As in JAX 0.12.
        consts, carries, _ = map(len, parameters["ft_in"].unpack())
    else:
        consts, carries = parameters["num_consts"], parameters["num_carry"]

    def step(carry: list, slices: list) -> tuple[list, list]:
        results = _evaluate(parameters["jaxpr"], *operands[:consts], *carry, *slices)
        return _arrays(results[:carries], "scan"), results[carries:]

    def scannable(view: View) -> View:
        """Give every part, even one that all steps share, a leading axis of `length`."""
        filled = view.rearranged(lambda X: jnp.broadcast_to(X, (length, *X.shape[1:])))
        return filled.with_rank_swapped()

    carry, stacks = lax.scan(
        step,
        _arrays(operands[consts : consts + carries], "scan"),
        [scannable(X) if is_view(X) else X for X in operands[consts + carries :]],
        length,
        parameters["reverse"],
        parameters["unroll"],
    )
    return [*carry, *(X.with_rank_swapped() if is_view(X) else X for X in stacks)]


def _while(equation: JaxprEqn, *operands: Any) -> list:
    parameters = equation.params
    first = parameters["cond_nconsts"]
    last = first + parameters["body_nconsts"]
    test = functools.partial(_evaluate, parameters["cond_jaxpr"], *operands[:first])
    body = functools.partial(_evaluate, parameters["body_jaxpr"], *operands[first:last])

    def step(carry: list) -> list:
        results = _arrays(body(*carry), "while")
        if not parameters["cond_jaxpr"].out_avals[0].ndim:
            return results
        (active,) = test(*carry)  # Under `vmap`, finished elements keep their carry.
        return [
            jnp.where(lax.expand_dims(active, range(active.ndim, new.ndim)), new, old)
            for new, old in zip(results, carry, strict=True)
        ]

    start = _arrays(operands[last:], "while")
    return lax.while_loop(lambda carry: jnp.any(test(*carry)[0]), step, start)


def _cond(equation: JaxprEqn, index: Any, *operands: Any) -> list | None:
    if equation.params.get("branches_platforms"):  # Some branches may not compile here.
        return None

    returned = []

    def run(branch: Any) -> list:
        returned.append(_evaluate(branch, *operands))
        return _arrays(returned[-1], "cond")

    branches = [
        functools.partial(run, branch) for branch in equation.params["branches"]
    ]
    return [
        _derived(equation, sources, [result])[0]
        for result, *sources in zip(lax.switch(index, branches), *returned, strict=True)
    ]


def _arrays(values: Sequence[Any], reason: str) -> list:
    return [as_array(value, reason) for value in values]


def _refilled(structure: Any, leaves: list, is_replaced: Callable, new: Any) -> Any:
    """Unflatten `leaves`, with the items of `new` for those that `is_replaced` picks."""
    supply = iter(new)
    return structure.unflatten(
        next(supply) if is_replaced(leaf) else leaf for leaf in leaves
    )


def _is_traced(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


# Calls that only say how their function is differentiated, mapped or compiled.
_WRAPPERS = {
    *("custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "remat2"),
    *("composite", "compute_on", "xla_metadata_call"),
}
_CALLS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(PLAIN_CALLS, _inline),
    "remat2": _checkpoint,
    "custom_jvp_call": _custom_derivative,
    "custom_vjp_call": _custom_derivative,
    "scan": _scan,
    "while": _while,
    "cond": _cond,
}
