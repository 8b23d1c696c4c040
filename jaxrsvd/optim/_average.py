"""Average gradients across devices by exchanging thin factors."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrsvd import as_operator
from jaxrsvd._api.checks import check_integer, check_keyword_key
from jaxrsvd._finders.subspace import subspace_step
from jaxrsvd._finders.warm import completed
from jaxrsvd._jax.control import vary, varying_axes
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._linalg.products import adjoint, matmul
from jaxrsvd._operators.algebra import Wrapper
from jaxrsvd._operators.base import pytree, static
from jaxrsvd._weights import is_floating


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
    (m + n) × rank numbers. Every device gets the same estimate, and adds what that leaves
    out of its own gradient to its next one.

    A leaf's last axis forms the columns, and all the others the rows. One that the factors
    would not shrink is averaged whole.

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
        # Inside `shard_map`, a loop has to know from the start that the errors differ.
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

        def average(G: Any, X: Any, error: Any) -> tuple:
            if G is None or X is None:
                return lax.pmean(G, axis_name), X, error
            own = (G.astype(error.dtype) + error).reshape(-1, len(X))
            mean = _Mean(as_operator(own), axis_name)
            Q, Z, after = subspace_step(mean, completed(X, step_key, rank))
            estimate = matmul(Q, adjoint(Z)).astype(G.dtype)
            # A step that is not finite shows in its result, and spoils no later one.
            rest = own - estimate.astype(own.dtype)
            rest = jnp.where(jnp.isfinite(rest), rest, error.reshape(own.shape))
            after = vary(after, varying_axes(X))
            return estimate.reshape(G.shape), after, rest.reshape(G.shape)

        structure: Any
        leaves, structure = jax.tree.flatten(updates, lambda it: it is None)
        others = map(structure.flatten_up_to, (state.factors, state.errors))
        results = list(map(average, leaves, *others))
        means, *rest = (structure.unflatten(it[i] for it in results) for i in range(3))
        count = jnp.asarray(optax.safe_increment(state.count))
        return means, AverageLowRankState(count, *rest)

    return optax.GradientTransformation(init, update)


@pytree
class _Mean(Wrapper):
    """The mean of each device's matrix, of which only products are exchanged."""

    axis_name: Hashable = static()

    def matmat(self, X: Array) -> Array:
        return lax.pmean(self.operator.matmat(X), self.axis_name)

    def rmatmat(self, Y: Array) -> Array:
        return lax.pmean(self.operator.rmatmat(Y), self.axis_name)
