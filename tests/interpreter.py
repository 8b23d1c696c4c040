"""Run a program as a GPU would: keep subnormal numbers, and count the waits for the host.

XLA flushes subnormal numbers to zero on a CPU, so the arithmetic here is NumPy's.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal


def dot(X, Y, dimension_numbers, **_):
    return np.tensordot(X.astype(Y.dtype), Y, dimension_numbers[0])


ARITHMETIC = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}
CALLS = {
    "jit": "jaxpr",
    "jaxrsvd_opaque": "program",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "remat2": "jaxpr",
}
REDUCTIONS = {"reduce_sum": np.sum, "reduce_max": np.max, "reduce_min": np.min}


class Interpreter:
    def __init__(self):
        self.waits = 0

    def __call__(self, function, *arguments):
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        with np.errstate(all="ignore"):
            results = self.run(program, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def run(self, program, *arguments):
        jaxpr = getattr(program, "jaxpr", program)
        values = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
        values.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atom):
            if isinstance(atom, Literal):
                return np.asarray(atom.val, atom.aval.dtype)
            return values[atom]

        for equation in jaxpr.eqns:
            results = self.apply(equation, [*map(read, equation.invars)])
            values.update(zip(equation.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def apply(self, equation, operands):
        name, parameters = equation.primitive.name, equation.params
        if name == "cond":
            self.waits += 1
            return self.run(parameters["branches"][int(operands[0])], *operands[1:])
        if name in ("while", "scan"):
            return getattr(self, f"_{name}")(operands, **parameters)
        # LAPACK, with its retries, runs as it is and stands in for cuSOLVER.
        if name in CALLS and not parameters.get("portable"):
            return self.run(parameters[CALLS[name]], *operands)
        if operands and jnp.issubdtype(operands[0].dtype, jnp.floating):
            arrays = [*map(np.asarray, operands)]
            if name in ARITHMETIC:
                return [ARITHMETIC[name](*arrays)]
            if name in REDUCTIONS:
                return [REDUCTIONS[name](*arrays, axis=parameters["axes"])]
            if name == "dot_general" and not parameters["dimension_numbers"][1][0]:
                return [dot(*arrays, **parameters)]
        results = equation.primitive.bind(*operands, **parameters)
        return results if equation.primitive.multiple_results else [results]

    def _while(self, operands, cond_jaxpr, body_jaxpr, cond_nconsts, body_nconsts):
        ends = cond_nconsts, cond_nconsts + body_nconsts
        for_test, for_body = operands[: ends[0]], operands[ends[0] : ends[1]]
        state, self.waits = operands[ends[1] :], self.waits + 1
        while self.run(cond_jaxpr, *for_test, *state)[0]:
            state, self.waits = self.run(body_jaxpr, *for_body, *state), self.waits + 1
        return state

    def _scan(self, operands, jaxpr, num_consts, num_carry, length, **_):
        end = num_consts + num_carry
        constants, state = operands[:num_consts], operands[num_consts:end]
        for index in range(length):
            items = [stack[index] for stack in operands[end:]]
            state = self.run(jaxpr, *constants, *state, *items)
        return state
