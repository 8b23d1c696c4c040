"""Watch a model run, to learn which weights it multiplies and by what."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd._checks import check_batches
from jaxrsvd._operators.entry import compiled
from jaxrsvd._weights.choice import (
    WeightInputs,
    check_concrete,
    is_entrywise,
    is_operator,
    list_weights,
    replace,
)
from jaxrsvd.nn._factored import view_of
from jaxrsvd.nn._recorder import InputRecorder
from jaxrsvd.nn._tracing.interpreter import interpret


def calibrate(
    f: Callable[[Any, Any], Any], params: Any, batches: Iterable[Any]
) -> dict[str, WeightInputs]:
    """Find the weights that `f` multiplies, and the second moments of their inputs.

    Give the result to `compress` or `init_adapters`. `f` is traced as by `factored`, and
    compiled once for each shape of batch. Memory is that of one batch, and a square matrix
    of the inputs for each weight.

    Args:
        f: Called as `f(params, batch)`. Its result is ignored.
        params: Any pytree, compressed or not.
        batches: Pytrees of arrays like those that the model will meet, such as a list or a
            generator. Aim for several times as many rows in all as a layer has inputs.

    Returns:
        A `WeightInputs` for the path of each weight that takes part in a matrix product,
        or in a convolution with no groups. A warning names any that is left out, because it
        cannot be followed to all its products, or no one moment describes them.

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
    _check_arguments(f, batches)
    weights = list_weights(params)
    check_concrete("calibrate", weights)
    recorders = [InputRecorder(weight.shape) for weight in weights]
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
                found[weight.path] = recorder.result(weight.path)
        elif recorder.layouts or not is_entrywise(weight.path):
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


def _check_arguments(f: Any, batches: Any) -> None:
    if not callable(f):
        raise TypeError(
            f"`f` must be a function, but got a {type(f).__name__}. The call is "
            "`calibrate(f, params, batches)`."
        )
    check_batches(batches)
