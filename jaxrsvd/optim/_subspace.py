"""Project a weight onto its gradient's leading subspace, lift it back, refresh the basis.

The basis acts on a weight's shorter side, so here `Layout.inputs` are that side's axes.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxrsvd import SVD, ChebyshevIteration, Finder, as_operator, svd
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._jax.randomness import hashed_uniform
from jaxrsvd._linalg.products import adjoint, matmul
from jaxrsvd._linalg.scaling import magnitude, reciprocal, squared, unscale
from jaxrsvd._operators.entry import compiled
from jaxrsvd._target.choice import target
from jaxrsvd._weights.layout import Layout, Shape
from jaxrsvd.optim._groups import map_stacked

# For the default refresh. The gradient changes at every step, so more work gains little.
ITERATIONS, OVERSAMPLE = 2, 10
# A floor on ‖Qᴴg‖ for a column g, as a share of its typical value for a random Q.
# A column that is nearly orthogonal to Q would otherwise take a huge residual step.
LEAST_SHARE = 0.1


def short_side_first(layout: Layout) -> Layout:
    """Return the layout with the shorter side as its inputs."""
    m, n = layout.stored.matrix_shape[-2:]
    shape, rows, columns = layout.stored
    return Layout(shape, columns, rows) if m > n else layout.stored


def empty_basis(W: Array, layout: Layout, rank: int) -> Array:
    """Return zeros for a basis, sharded like `W` along the axes of its stack."""
    sharding = _sharding(W, (*layout.stack, None, None))
    shape = (*layout.matrix_shape[:-1], rank)
    return jnp.zeros(shape, jnp.result_type(W), out_sharding=sharding)


def project(W: Array, Q: Array, layout: Layout) -> Array:
    """Return QᴴW in the layout of W, with the input axes of lengths (rank, 1, ..., 1)."""
    return apply(adjoint(Q), W, layout, (Q.shape[-1], *(1 for _ in layout.inputs[1:])))


def lift(step: Array, Q: Array, layout: Layout, like: Array) -> Array:
    """Return Q times coordinates, in the shape and sharding of the weight."""
    return apply(Q, step, layout, layout.sizes(layout.inputs), like)


@functools.partial(jax.jit, static_argnames="layout")
def residual_step(
    G: Array, Q: Array, small: Array, step: Array, opposite: Array, layout: Layout
) -> Array:
    """Return G - QQᴴG, with each column scaled as the inner optimizer scaled that of QᴴG.

    `small` is QᴴG and `step` is the optimizer's step for it. `opposite` is the step for
    -QᴴG, which shows whether the optimizer flips signs.
    """
    dtype = working_dtype(G.dtype)
    G, small, step, opposite = (X.astype(dtype) for X in (G, small, step, opposite))
    inverse = reciprocal(magnitude(G)).astype(dtype)

    def norms(X: Array) -> Array:
        return jnp.sqrt(squared(X).sum(layout.inputs, keepdims=True))

    outside = (G - lift(small, Q, layout, G)) * inverse
    sign = jnp.sign(((step - opposite).conj() * (small * inverse)).real.sum())
    floor = LEAST_SHARE * (Q.shape[-1] / Q.shape[-2]) ** 0.5 * norms(G * inverse)
    factors = (
        sign * norms(step) * reciprocal(jnp.maximum(norms(small * inverse), floor))
    )
    return outside * factors.astype(dtype)


@functools.partial(jax.jit, static_argnums=(2, 3))
def apply(
    T: Array, X: Array, layout: Layout, sizes: Shape, like: Array | None = None
) -> Array:
    """Return T times X along the input axes, whose new lengths are `sizes`.

    X may have extra leading axes. The result has X's dtype, and any `like`'s sharding.
    """
    leading = X.ndim - len(layout.shape)
    stack, old = (
        [axis + leading for axis in group] for group in (layout.stack, layout.inputs)
    )
    axes, new = list(range(X.ndim)), [axis + X.ndim for axis in old]
    T = T.astype(X.dtype).reshape(*T.shape[:-2], *sizes, *(X.shape[a] for a in old))
    if like is None:
        sharding = _sharding(X, tuple(None if axis in old else axis for axis in axes))
    else:
        sharding = _sharding(like, tuple(axes))
    return jnp.einsum(
        T,
        stack + new + old,
        X,
        axes,
        [axis + X.ndim if axis in old else axis for axis in axes],
        precision=lax.Precision.HIGHEST,
        out_sharding=sharding,
    )


@functools.partial(jax.jit, static_argnames="layout")
def usable_sizes(G: Array, due: Array, layout: Layout) -> Array:
    """Return max |G| for each matrix, or 0 if that is not finite or no refresh is due."""
    # A maximum does not carry NaN through on every device.
    entries = jnp.where(jnp.isnan(G), jnp.inf, jnp.abs(G))
    sizes = entries.max(layout.inputs + layout.outputs)
    return jnp.where(due & (sizes < jnp.inf), sizes, 0)


@functools.partial(compiled, static=("layout", "finder"))
def refreshed(
    key: Array,
    gradients: list[Array],
    bases: list[Array],
    sizes: list[Array],
    *,
    layout: Layout,
    finder: Finder | None,
) -> list[Array]:
    """Return the leading left singular vectors, or the old basis if `usable_sizes` is 0."""

    def refresh(G: Array, Q: Array, size: Array) -> Array:
        G = layout.matrices(G)
        if finder is None:
            iterate = functools.partial(
                _iterate if target().left_vectors else _filter, key
            )
            for _ in layout.stack:
                iterate = jax.vmap(iterate)  # type: ignore[assignment]
            U = iterate(G, Q, size)
        else:
            U = svd(key, G, Q.shape[-1], finder=finder).U
        return jnp.where(size[..., None, None] > 0, U.astype(Q.dtype), Q)

    return map_stacked(refresh, gradients, bases, sizes)


def _iterate(key: Array, G: Array, Q: Array, size: Array) -> Array:
    """Refine the old basis by subspace iteration, with noise that reaches new directions.

    This is compiled for every shape of weight, so it leaves all that it can to LAPACK, and
    compiles faster than `_filter`. Vectors are stored as rows, the layout LAPACK needs.
    """
    (m, rank), G = Q.shape, G.astype(working_dtype(G.dtype))
    size, width = size.astype(G.real.dtype), min(rank + OVERSAMPLE, m)
    noise = hashed_uniform(jax.random.key_data(key), (width, m)) / m**0.5
    start = jnp.pad(adjoint(Q), ((0, width - rank), (0, 0))).astype(G.dtype)

    def step(_: Any, rows: Array) -> Array:
        Y = unscale(matmul(unscale(rows, size), G, adjoint(G)), size)
        Y = jnp.where(jnp.isfinite(Y), Y, 0)  # LAPACK might hang.
        return target().left_vectors(Y.T).T  # type: ignore[misc]

    rows = lax.fori_loop(0, ITERATIONS, step, start + noise.astype(G.dtype))
    return adjoint(rows[:rank])


def _filter(key: Array, G: Array, Q: Array, size: Array) -> Array:
    """Refine the old basis by Chebyshev iteration, for devices on which an SVD is slow."""
    A = as_operator(G)
    finder = ChebyshevIteration(ITERATIONS - 1, OVERSAMPLE, margin=0)
    # The finder starts from the left vectors alone.
    Vh = jnp.zeros((Q.shape[1], A.shape[1]), A.dtype)
    start = SVD(Q.astype(A.dtype), jnp.ones(Q.shape[1]), Vh)
    return svd(key, A, Q.shape[1], finder=finder, start=start).U


def _sharding(X: Array, axes: tuple[int | None, ...]) -> NamedSharding | None:
    """On a mesh with Explicit axes, return the sharding of these axes of X."""
    sharding = jax.typeof(X).sharding
    if not sharding.mesh.explicit_axes:
        return None
    spec = (None if axis is None else sharding.spec[axis] for axis in axes)
    return NamedSharding(sharding.mesh, PartitionSpec(*spec))
