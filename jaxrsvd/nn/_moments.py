"""Running second moments of a stack of matrices' inputs or outputs, at any scale."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec, reshard

from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._linalg.products import wide_inner
from jaxrsvd._linalg.scaling import magnitude, unscale
from jaxrsvd._operators.entry import compiled
from jaxrsvd._weights.choice import Weight
from jaxrsvd._weights.layout import Layout

# Moments are kept this factor below overflow, so a sum of this many entries is finite.
HEADROOM = 2.0**16
# The relative change in a weight's fingerprint that still counts as rounding.
SAME_WEIGHT = 5e-3


def new_total(shape: tuple[int, ...], dtype: np.dtype) -> jax.Ref:
    """Return a mutable accumulator of zeros, allocated outside any current trace."""
    with jax.ensure_compile_time_eval():
        return jax.new_ref(jnp.zeros(shape, dtype))


def replicated(X: Array) -> Array:
    """Gather an array that is sharded along Explicit mesh axes."""
    mesh = jax.typeof(X).sharding.mesh
    return reshard(X, NamedSharding(mesh, PartitionSpec())) if mesh.explicit_axes else X


class Moments:
    """Sums XᴴX for each of `count` matrices. X is divided by `units`, max |X| so far."""

    def __init__(self, count: int, side: int, dtype: np.dtype) -> None:
        self.dtype, real = dtype, jnp.finfo(dtype).dtype
        self.sums = new_total((count, side, side), dtype)
        self.units, self.rows = new_total((count,), real), new_total((count,), real)

    def add(
        self, X: Array, matrices: Array, rows: Array, share: float, order: Any
    ) -> None:
        """Add X[i], which holds `rows[i]` samples, to sum `matrices[i]`, times `share`.

        `share` is the fraction of the weight's output columns that the product used.
        Column j of a sum comes from column `order[j]` of X, or with None from column j.
        """
        old = self.units[...]
        new = old.at[matrices].max(magnitude(X.reshape(len(X), -1), axis=1))
        rescaling = (unscale(old, new) ** 2).astype(self.dtype)[:, None, None]
        X = unscale(X, new[matrices][:, None, None])
        products = share * wide_inner(X, X)
        if order is not None:
            products = products[:, order][:, :, order]
        if len(X) == 1:  # Much faster than a scatter.
            i = matrices[0]
            self.sums[i] = rescaling[i] * self.sums[i] + products[0]
        else:
            self.sums[...] = (rescaling * self.sums[...]).at[matrices].add(products)
        self.units[...] = new
        self.rows[...] = self.rows[...].at[matrices].add(share * rows.astype(new.dtype))

    def means(self) -> tuple[Array, Array]:
        """Return the moments, scaled into range if need be, and whether they are finite."""
        return _means(*map(jax.freeze, (self.sums, self.units, self.rows)))


@functools.partial(compiled, static=("layout",))
def fingerprint(W: Any, *, layout: Layout) -> Array:
    """Return a fixed random combination of the rows of each matrix of a weight."""
    W = W.astype(working_dtype(W.dtype))
    shape = layout.sizes(layout.stack + layout.inputs)
    mix = np.random.default_rng(0).standard_normal(layout.sizes(layout.inputs))
    mixes = np.broadcast_to((mix / mix.size).astype(W.dtype), shape)
    axes = range(len(layout.stack), len(shape)), range(len(layout.stack))
    numbers = (tuple(axes[0]), layout.inputs), (tuple(axes[1]), layout.stack)
    return lax.dot_general(mixes, replicated(W), numbers, lax.Precision.HIGHEST)


def check_fingerprint(weight: Weight, current: np.ndarray) -> None:
    """Raise if a weight has changed since the moment of its outputs was recorded."""
    if weight.fingerprint is not None:
        recorded = np.asarray(weight.fingerprint, complex)
        if np.linalg.norm(current - recorded) > SAME_WEIGHT * np.linalg.norm(recorded):
            raise ValueError(
                f"`calibration` holds the outputs of {weight.path!r}, but that weight has "
                "changed since. Calibrate this very model, or with `keep_inputs=True`."
            )


@jax.jit
def _means(sums: Array, units: Array, rows: Array) -> tuple[Array, Array]:
    """Return each mean of XᴴX, rescaled if its largest diagonal entry is out of range."""
    info = jnp.finfo(units.dtype)
    largest = jnp.diagonal(sums, axis1=1, axis2=2).real.max(axis=1)
    deviation = units * jnp.sqrt(unscale(largest, rows))
    limits = float(info.tiny / info.eps) ** 0.5, (float(info.max) / HEADROOM) ** 0.5
    variance = (jnp.clip(deviation, *limits) ** 2).astype(sums.dtype)
    means = unscale(sums, largest[:, None, None]) * variance[:, None, None]
    return means, jnp.isfinite(means).all()
