"""Average gradients across devices by exchanging thin factors."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrsvd import as_operator
from jaxrsvd._checks import check_integer, check_keyword_key
from jaxrsvd._finders.start import completed
from jaxrsvd._jax.control import vary, varying_axes
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.modules import is_floating
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.products import adjoint, matmul
from jaxrsvd._linalg.scaling import equilibrate
from jaxrsvd.optim._groups import groups, map_stacked


@serializable
class AverageLowRankState(NamedTuple):
    """The state of `average_low_rank`. A leaf that is averaged whole has None.

    Attributes:
        count: The number of steps taken.
        factors: The right factor of each estimate, from which the next one starts.
        errors: What this device has yet to send. It differs between devices.
    """

    count: Array  # type: ignore[assignment]  # Optax's name, though tuples have it too.
    factors: Any
    errors: Any


def average_low_rank(
    axis_name: Hashable, *, key: Array, rank: int
) -> optax.GradientTransformation:
    """Estimate the mean gradient over devices at a low rank, as PowerSGD does.

    Chain it ahead of an optimizer, in place of `jax.lax.pmean`, under `shard_map` or
    `pmap`. Each step does one subspace iteration on the mean, so an m × n gradient sends
    (m + n) × rank numbers. Every device gets the same estimate, and adds the difference
    between its own gradient and the estimate to its next gradient (error feedback).

    A leaf's last axis forms the columns, and all the others the rows. A leaf that the
    factors would not shrink is averaged whole.

    Args:
        axis_name: The name of the axis of devices, or a tuple of names.
        key: A PRNG key, the same on every device.
        rank: The rank of each estimate.

    Returns:
        A transformation whose state is an `AverageLowRankState`.

    Examples:
        >>> average = jaxrsvd.optim.average_low_rank("devices", key=key, rank=1)
        >>> step = lambda G: average.update(G, average.init(G))[0]
        >>> gradients = jnp.stack([jnp.ones((3, 4)), 3 * jnp.ones((3, 4))])
        >>> print(jax.vmap(step, axis_name="devices")(gradients)[:, 0, 0].round(3))
        [2. 2.]
    """
    key, rank = check_keyword_key(key), check_integer(rank, "rank", 1)
    names = {*axis_name} if isinstance(axis_name, tuple) else {axis_name}

    def init(params: optax.Params) -> AverageLowRankState:
        # Under `shard_map`, errors must start as device-varying to be a loop's carry.
        axes = frozenset(
            names.intersection(jax.sharding.get_abstract_mesh().manual_axes)
        )

        def zeros(W: Any, is_error: bool) -> Array | None:
            if not is_floating(W) or W.ndim < 2:
                return None
            m, n, dtype = math.prod(W.shape[:-1]), W.shape[-1], working_dtype(W.dtype)
            if rank * (m + n) >= m * n:
                return None
            if is_error:
                return vary(jnp.zeros(W.shape, dtype), axes)
            return jnp.zeros((n, rank), dtype)

        factors = jax.tree.map(lambda W: zeros(W, False), params)
        errors = jax.tree.map(lambda W: zeros(W, True), params)
        return AverageLowRankState(jnp.zeros((), jnp.int32), factors, errors)

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, AverageLowRankState]:
        step_key = jax.random.fold_in(key, state.count)

        structure: Any
        means, structure = jax.tree.flatten(updates, lambda G: G is None)
        factors, errors = map(structure.flatten_up_to, (state.factors, state.errors))
        factored = {}
        for i, (G, X, error) in enumerate(zip(means, factors, errors, strict=True)):
            if G is None or X is None:
                means[i] = lax.pmean(G, axis_name)
            else:
                factored[i] = G, X, error
        for group in groups(factored):
            parts = zip(*(factored[i] for i in group), strict=True)
            for i, result in zip(
                group, _average(step_key, axis_name, *parts), strict=True
            ):
                means[i], factors[i], errors[i] = result
        means, *rest = map(structure.unflatten, (means, factors, errors))
        count = jnp.asarray(optax.safe_increment(state.count))
        return means, AverageLowRankState(count, *rest)

    return optax.GradientTransformation(init, update)


def _average(
    key: Array,
    axis_name: Hashable,
    gradients: Sequence[Array],
    factors: Sequence[Array],
    errors: Sequence[Array],
) -> list[tuple[Array, Array, Array]]:
    """Return the estimate, the next factor and the next error of each weight of a group.

    Only the thin panels are stacked, for one collective after each product. Copying the
    gradients into a stack would triple the time of a step on a CPU.
    """

    def start(X: Array) -> Array:
        return completed(X, key, X.shape[1])

    def mean_basis(Y: Array) -> Array:
        return orthonormalize(lax.pmean(Y, axis_name))[0]

    def mean_image(Z: Array) -> tuple[Array, Array]:
        Z = lax.pmean(Z, axis_name)
        return Z, vary(equilibrate(Z), varying_axes(factors))

    matrices = list(map(_with_feedback, gradients, errors))
    starts = map_stacked(start, factors)
    samples = [as_operator(A).matmat(X) for A, X in zip(matrices, starts, strict=True)]
    bases = map_stacked(mean_basis, samples)
    own_images = [
        as_operator(A).rmatmat(Q) for A, Q in zip(matrices, bases, strict=True)
    ]
    images, next_factors = zip(*map_stacked(mean_image, own_images), strict=True)
    estimates, next_errors = zip(
        *map(_reconstruct, gradients, errors, bases, images), strict=True
    )
    return list(zip(estimates, next_factors, next_errors, strict=True))


def _with_feedback(G: Array, error: Array) -> Array:
    """Return the gradient plus the error left from earlier steps, as a matrix."""
    return (G.astype(error.dtype) + error).reshape(-1, G.shape[-1])


@jax.jit
def _reconstruct(G: Array, error: Array, Q: Array, Z: Array) -> tuple[Array, Array]:
    """Return the estimate QZᴴ, and the error to feed back at the next step."""
    estimate = matmul(Q, adjoint(Z)).astype(G.dtype).reshape(G.shape)
    rest = G.astype(error.dtype) + error - estimate.astype(error.dtype)
    # Keep the old error where the new one is not finite, so that later steps recover.
    return estimate, jnp.where(jnp.isfinite(rest), rest, error)
