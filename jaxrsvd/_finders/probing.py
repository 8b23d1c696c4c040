"""Algorithm 4.2 of Halko et al. with its own stopping rule, which needs no adjoint.

A queue of samples tests the basis. While the residual of any is too large, the oldest
joins the basis and a fresh sample joins the queue.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._jax.control import while_loop
from jaxrsvd._jax.rules import with_derivative_of
from jaxrsvd._linalg.lanczos_bound import SAFETY
from jaxrsvd._linalg.orthonormalize import orthonormalize
from jaxrsvd._linalg.prefix import Prefix, first
from jaxrsvd._linalg.products import project_out
from jaxrsvd._linalg.scaling import column_norms, scale
from jaxrsvd._operators.base import Operator
from jaxrsvd._sketches.independent import Gaussian


class _State(NamedTuple):
    Q: Prefix
    Y: Array  # The residuals of the queued samples, oldest first.
    norm: Array  # A lower bound on ‖A‖.


def probe_range(
    key: Array, A: Operator, max_rank: int, probes: int, rtol: Array, atol: Array
) -> tuple[Array, Array, Array, Array]:
    """Return Q padded with zeros, its rank, a bound on its error, and the error allowed."""
    constant = lax.stop_gradient(A)

    def sample(indices: Array) -> tuple[Array, Array]:
        Omega = _gaussian_columns(key, A, indices)
        Y = constant.matmat(Omega)
        return Y, (column_norms(Y) / column_norms(Omega)).max()

    def bound_and_goal(state: _State) -> tuple[Array, Array]:
        return SAFETY * column_norms(state.Y).max(), jnp.maximum(
            atol, rtol * state.norm
        )

    def step(state: _State) -> _State:
        q, _ = orthonormalize(state.Y[:, :1], state.Q)
        y, norm = sample(state.Q.width[None] + probes)
        Q = state.Q.append(q)
        Y = jnp.hstack([project_out(q, state.Y[:, 1:]), Q.project_out(y)])
        return _State(Q, Y, jnp.maximum(state.norm, norm))

    def more(state: _State) -> Array:
        return jnp.greater(*bound_and_goal(state)) & (state.Q.width < max_rank)

    empty = Prefix(jnp.zeros((A.shape[0], max_rank), A.dtype), jnp.int32(0))
    start = _State(empty, *sample(jnp.arange(probes, dtype=jnp.int32)))
    state = while_loop(more, step, start)

    def by_one_qr(key: Array, A: Operator, rank: Array) -> Array:
        Y = A.matmat(_gaussian_columns(key, A, jnp.arange(max_rank, dtype=jnp.int32)))
        kept = first(rank, max_rank)
        return scale(orthonormalize(scale(Y, kept))[0], kept)

    Q, rank = state.Q
    return with_derivative_of(by_one_qr, Q, key, A, rank), rank, *bound_and_goal(state)


def _gaussian_columns(key: Array, A: Operator, indices: Array) -> Array:
    def draw(index: Array) -> Array:
        own = jax.random.fold_in(key, index)
        return Gaussian().draw(own, (A.shape[1], 1), A.dtype)[:, 0]

    return jax.vmap(draw, out_axes=1)(indices)
