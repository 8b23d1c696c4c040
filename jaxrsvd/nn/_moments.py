"""Running second moments of a stack of matrices' inputs or outputs, at any scale."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._linalg.products import wide_inner
from jaxrsvd._linalg.scaling import magnitude, unscale
from jaxrsvd._weights.choice import Weight
from jaxrsvd._weights.layout import Layout

# A moment stays so far below overflow that sums over this many inputs are finite.
HEADROOM = 2.0**16
# A weight within this relative distance of the calibrated one is that one, but rounded.
SAME_WEIGHT = 5e-3


def new_total(shape: tuple[int, ...], dtype: np.dtype) -> jax.Ref:
    """Return zeros that any loop may add to, and that outlive the trace."""
    with jax.ensure_compile_time_eval():
        return jax.new_ref(jnp.zeros(shape, dtype))


class Moments:
    """Adds up XᴴX for each of `count` matrices, in units of the largest entry so far."""

    def __init__(self, count: int, side: int, dtype: np.dtype) -> None:
        self.dtype, real = dtype, jnp.finfo(dtype).dtype
        self.sums = new_total((count, side, side), dtype)
        self.units, self.rows = new_total((count,), real), new_total((count,), real)

    def add(self, X: Array, matrices: Array, rows: Array, share: float) -> None:
        """Add X[i], which holds `rows[i]` samples, to sum `matrices[i]`, times `share`."""
        old = self.units[...]
        new = old.at[matrices].max(magnitude(X.reshape(len(X), -1), axis=1))
        decay = (unscale(old, new) ** 2).astype(self.dtype)[:, None, None]
        X = unscale(X, new[matrices][:, None, None])
        products = share * wide_inner(X, X)
        if len(X) == 1:  # Much faster than a scatter.
            i = matrices[0]
            self.sums[i] = decay[i] * self.sums[i] + products[0]
        else:
            self.sums[...] = (decay * self.sums[...]).at[matrices].add(products)
        self.units[...] = new
        self.rows[...] = self.rows[...].at[matrices].add(share * rows.astype(new.dtype))

    def means(self) -> Array:
        """Return the moments, each scaled into the range of the type if it must be."""
        return _means(*map(jax.freeze, (self.sums, self.units, self.rows)))


@functools.partial(jax.jit, static_argnames="layout")
def fingerprint(W: Array, layout: Layout) -> Array:
    """Return a fixed random combination of the rows of each matrix of a weight."""
    W, rows = layout.matrices(W).astype(working_dtype(W.dtype)), layout.matrix_shape[-2]
    combination = np.random.default_rng(0).standard_normal((rows, 1)) / rows
    return (jnp.broadcast_to(combination.astype(W.dtype), W.shape) * W).sum(-2)


def check_fingerprint(weight: Weight) -> None:
    """Raise if a weight's moment is that of the outputs of another weight."""
    if weight.fingerprint is not None:
        then = np.asarray(weight.fingerprint, complex)
        now = np.asarray(fingerprint(weight.value, weight.layout))
        if np.linalg.norm(now - then) > SAME_WEIGHT * np.linalg.norm(then):
            raise ValueError(
                f"`calibration` holds the outputs of {weight.path!r}, but that weight has "
                "changed since. Calibrate this very model, or with `keep_inputs=True`."
            )


@jax.jit
def _means(sums: Array, units: Array, rows: Array) -> Array:
    info = jnp.finfo(units.dtype)
    largest = jnp.diagonal(sums, axis1=1, axis2=2).real.max(axis=1)
    deviation = units * jnp.sqrt(unscale(largest, rows))
    limits = float(info.tiny / info.eps) ** 0.5, (float(info.max) / HEADROOM) ** 0.5
    variance = (jnp.clip(deviation, *limits) ** 2).astype(sums.dtype)
    return unscale(sums, largest[:, None, None]) * variance[:, None, None]
