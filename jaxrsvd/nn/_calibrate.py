"""Watch a model run, to learn which weights it multiplies and by what."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd._checks import check_batches, check_flag
from jaxrsvd._operators.entry import compiled
from jaxrsvd._weights.choice import (
    WeightInputs,
    check_concrete,
    is_operator,
    list_weights,
    replace,
)
from jaxrsvd.nn._factored import check_function, view_of
from jaxrsvd.nn._recorder import InputRecorder
from jaxrsvd.nn._tracing.interpreter import interpret


def calibrate(
    f: Callable[[Any, Any], Any],
    params: Any,
    batches: Iterable[Any],
    *,
    keep_inputs: bool = False,
) -> dict[str, WeightInputs]:
    """Find the weights that `f` multiplies, and a second moment for each.

    Give the result to `compress` or `init_adapters`. `f` is traced as by `factored`, and
    compiled once for each shape of batch. Memory is that of one batch, and for each weight
    a square matrix of its inputs or its outputs, whichever are fewer. Both give the same
    optimum for that weight.

    Args:
        f: Called as `f(params, batch)`. Its result is ignored.
        params: Any pytree, compressed or not.
        batches: Pytrees of arrays like those that the model will meet, such as a list or a
            generator. Aim for several times more rows in total than the largest moment has.
        keep_inputs: Keep the moment of the inputs for every weight. That costs more, but
            still holds after the weights change, as `extract_adapters` needs.

    Returns:
        A `WeightInputs` for the path of each weight that takes part in a matrix product,
        or in a convolution with no groups. A warning names any that is left out, because it
        cannot be followed to all its products, or no single moment describes them.

    Examples:
        >>> params = {"kernel": jnp.ones((2, 4, 3)), "bias": jnp.ones((4, 3))}
        >>> f = lambda p, x: jnp.einsum("bd,dhk->bhk", x, p["kernel"]) + p["bias"]
        >>> found = jaxrsvd.nn.calibrate(f, params, [jnp.array([[1.0, 0], [0, 2]])])
        >>> list(found), found["kernel"].axes
        (['kernel'], (0,))
        >>> print(found["kernel"].moment)
        [[0.5 0. ]
         [0.  2. ]]
    """
    check_function(f, "calibrate(f, params, batches)")
    batches, keep_inputs = (
        check_batches(batches),
        check_flag(keep_inputs, "keep_inputs"),
    )
    weights = list_weights(params)
    check_concrete("calibrate", weights)
    recorders = [InputRecorder(weight.shape, keep_inputs) for weight in weights]
    leaves = enumerate(jax.tree.leaves(params, is_operator))
    arrays = {i: leaf for i, leaf in leaves if isinstance(leaf, Array | np.ndarray)}
    arrays |= {weight.place: weight.value for weight in weights}

    @compiled
    def run(arrays: dict[int, Any], batch: Any) -> None:
        for weight, recorder in zip(weights, recorders, strict=True):
            view = view_of(arrays[weight.place], recorder)
            indices = jnp.indices(weight.shape, jnp.int32, sparse=True)
            arrays[weight.place] = dataclasses.replace(view, indices=indices)
        interpret(f, replace(params, arrays), batch)

    is_empty = True
    for batch in batches:
        run(arrays, batch)
        is_empty = False
    if is_empty:
        raise ValueError("`batches` is empty. A generator can be used only once.")
    found, missed = {}, []
    for weight, recorder in zip(weights, recorders, strict=True):
        if not (obstacle := recorder.obstacle()):
            if recorder.layouts:
                found[weight.path] = recorder.result(weight)
        elif recorder.layouts or weight.role != "other":
            missed.append(f"\n  {weight.path!r} {obstacle}")
    if missed:
        warnings.warn(
            "`calibrate` cannot tell how an error in these weights would change the "
            "outputs, so it leaves them out. To factor them all the same, choose them "
            f"with `where` in a call without `calibration`.{''.join(missed)}",
            stacklevel=2,
        )
    elif not found:
        raise ValueError(
            "`f` multiplied none of the weights in `params`. It must take them from its "
            "first argument, and not from a closure."
        )
    return found
