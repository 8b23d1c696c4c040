"""Read the equations that call other functions, as each version of JAX writes them."""

from typing import Any

from jax.extend.core import JaxprEqn, Literal

PLAIN_CALLS = ("jit", "call", "closed_call", "eval_jaxpr")
# Under flags like `jax_remat3`, these calls share a primitive and differ in `_prim`'s type.
_KIND_OF_PRIM = {
    "RematTraced": "remat2",
    "CustomJVPTraced": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
}


def kind(equation: JaxprEqn) -> str:
    """Return the primitive's name, or the name for the type of its `_prim` parameter."""
    if "_prim" not in equation.params:
        return equation.primitive.name
    name = type(equation.params["_prim"]).__name__
    return _KIND_OF_PRIM.get(name, name)


def parameters_of(equation: JaxprEqn) -> dict[str, Any]:
    parameters = equation.params
    return parameters["_prim"].params if "_prim" in parameters else parameters


def opened(program: Any) -> Any:
    """Return a jaxpr without its constants."""
    return getattr(program, "jaxpr", program)


def programs(equation: JaxprEqn) -> list:
    """Return the jaxprs whose results are those of a call, a loop or a branch."""
    parameters = parameters_of(equation)
    names = ("jaxpr", "call_jaxpr", "call", "body_jaxpr")
    found = [parameters[name] for name in names if parameters.get(name) is not None]
    return [*found, *parameters.get("branches", ())]


def computes_more(program: Any, count: int) -> bool:
    """Tell whether any of the first `count` results may hold a new value.

    A result is not new if a call only copied it from an input, constant or later result.
    """
    jaxpr = opened(program)
    sources = _sources(jaxpr)
    known = {*jaxpr.invars, *jaxpr.constvars}
    known |= {source for source in sources[count:] if not isinstance(source, Literal)}
    return any(
        source is result or not (isinstance(source, Literal) or source in known)
        for source, result in zip(sources[:count], jaxpr.outvars, strict=False)
    )


def _sources(jaxpr: Any) -> list:
    """Return the variable behind each result, skipping calls that only pass it on."""
    copies: dict[int, Any] = {}
    for equation in jaxpr.eqns:
        if kind(equation) not in (*PLAIN_CALLS, "remat2", "scan", "while", "cond"):
            continue
        bodies = [_forwarded(equation, opened(body)) for body in programs(equation)]
        for result, first, *others in zip(equation.outvars, *bodies, strict=True):
            is_copy = first is not None and all(other is first for other in others)
            if is_copy and first.aval.shape == result.aval.shape:
                copies[id(result)] = copies.get(id(first), first)
    return [copies.get(id(result), result) for result in jaxpr.outvars]


def _forwarded(equation: JaxprEqn, body: Any) -> list:
    """For each result of a body, return the operand that it passes through, or None."""
    # Match from the end: a `cond`'s index and a loop test's constants reach no body.
    operands = dict(
        zip(map(id, body.invars[::-1]), equation.invars[::-1], strict=False)
    )
    return [operands.get(id(source)) for source in _sources(body)]
