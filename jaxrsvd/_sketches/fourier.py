"""Subsampled Fourier transforms after random rotations (section 4.6 of Halko et al.)."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxrsvd._jax.control import scan
from jaxrsvd._jax.dtypes import real_dtype
from jaxrsvd._operators.capabilities import Transform
from jaxrsvd._sketches.base import StructuredSketch


@dataclasses.dataclass(frozen=True)
class SRFT(StructuredSketch):
    """The subsampled random Fourier transform, Ω = √(n/l) D Π F R.

    D holds random phases, F is the unitary DFT and R picks l of its n columns. Sampling a
    dense m × n matrix costs O(mn log n) at any width. For a real matrix, F is the Hartley
    transform and D rotates pairs of coordinates.

    The random permutation Π is not in Halko et al. Without it, singular vectors on adjacent
    or evenly spaced coordinates need a width of about k log k to find k of them.

    Examples:
        >>> Omega = jaxrsvd.SRFT().draw(key, (15, 5), jnp.float32)
        >>> print(jnp.linalg.svdvals(Omega) ** 2)
        [3. 3. 3. 3. 3.]
    """

    def _transform(self, key: Array, n: int, width: int, dtype: DTypeLike) -> Transform:
        keys = jax.random.split(key, 3)
        return _composed(
            random_phases(keys[0], n, dtype),
            random_permutation(keys[1], n),
            _subsampled_fourier(keys[2], n, width),
        )


@dataclasses.dataclass(frozen=True)
class GivensSRFT(StructuredSketch):
    """An SRFT behind two chains of Givens rotations, Ω = √(n/l) D″ Θ′ D′ Θ D F R.

    Each Θ is a random permutation, then random rotations of coordinates 1 and 2, 2 and 3,
    and so on. It mixes more thoroughly than `SRFT`, at the same order of cost but with a
    larger constant. D, F and R are as there.

    Examples:
        >>> Omega = jaxrsvd.GivensSRFT().draw(key, (15, 5), jnp.complex64)
        >>> print(jnp.linalg.svdvals(Omega) ** 2)
        [3. 3. 3. 3. 3.]
    """

    def _transform(self, key: Array, n: int, width: int, dtype: DTypeLike) -> Transform:
        keys = jax.random.split(key, 8)
        return _composed(
            random_phases(keys[0], n, dtype),
            random_permutation(keys[1], n),
            givens_chain(keys[2], n, dtype),
            random_phases(keys[3], n, dtype),
            random_permutation(keys[4], n),
            givens_chain(keys[5], n, dtype),
            random_phases(keys[6], n, dtype),
            _subsampled_fourier(keys[7], n, width),
        )


def _composed(*transforms: Transform) -> Transform:
    return lambda X: functools.reduce(lambda X, apply: apply(X), transforms, X)


def _subsampled_fourier(key: Array, n: int, width: int) -> Transform:
    """Return the map X ↦ √(n/l) X F R."""
    chosen = jax.random.permutation(key, jnp.arange(n, dtype=jnp.int32))[:width]

    def transform(X: Array) -> Array:
        if jnp.iscomplexobj(X):
            return jnp.fft.fft(X)[:, chosen] / math.sqrt(width)
        # The Hartley transform is Re - Im of the DFT, which is conjugate symmetric.
        Z = jnp.fft.rfft(X)[:, jnp.minimum(chosen, n - chosen)]
        mirrored = (chosen > n // 2)[None]
        return (Z.real + jnp.where(mirrored, Z.imag, -Z.imag)) / math.sqrt(width)

    return transform


def random_permutation(key: Array, n: int) -> Transform:
    """Return the map X ↦ X Π."""
    order = jax.random.permutation(key, jnp.arange(n, dtype=jnp.int32))
    return lambda X: X.at[:, order].get(mode="promise_in_bounds", unique_indices=True)


def random_phases(key: Array, n: int, dtype: DTypeLike) -> Transform:
    """Return the map X ↦ X D, for a diagonal of uniform phases.

    For a real type, pairs of coordinates rotate as complex numbers would. Random signs take
    so few values that, for small n, they can cancel a vector exactly.
    """
    cos, sin = _random_angles(key, (1, n), dtype)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return lambda X: X * lax.complex(cos, sin)
    half = n // 2
    c, s, sign = cos[:, :half], sin[:, :half], jnp.copysign(1, cos[:, 2 * half :])

    def rotate(X: Array) -> Array:
        x, y, odd = jnp.split(X, [half, 2 * half], axis=1)
        return jnp.hstack([c * x - s * y, s * x + c * y, sign * odd])

    return rotate


def givens_chain(key: Array, n: int, dtype: DTypeLike) -> Transform:
    """Return the map X ↦ X G(1, 2) G(2, 3) ⋯ G(n - 1, n), with uniform angles."""
    cos, sin = (part.astype(dtype) for part in _random_angles(key, (n - 1, 1), dtype))

    def rotate(X: Array) -> Array:
        # Each rotation finishes one coordinate and passes the other to the next rotation.
        first, rest = X.T[:1], X.T[1:]
        carried = _recurrence(
            jnp.pad(-sin, ((1, 0), (0, 0))), jnp.vstack([first, cos * rest])
        )
        return jnp.vstack([cos * carried[:-1] + sin * rest, carried[-1:]]).T

    return rotate


def _random_angles(key: Array, shape: tuple, dtype: DTypeLike) -> tuple[Array, Array]:
    """Return cosines and sines of random angles, the same angles in any precision."""
    turns = jax.random.uniform(key, shape, jnp.float32).astype(real_dtype(dtype))
    return jnp.cos(math.tau * turns), jnp.sin(math.tau * turns)


def _recurrence(a: Array, b: Array) -> Array:
    """Solve x[i] = a[i] x[i - 1] + b[i] with x[-1] = 0, as √n runs of √n steps.

    That is two short loops to compile, where `lax.associative_scan` unrolls log n levels.
    """
    n, steps = len(b), math.isqrt(len(b))

    def runs(x: Array) -> Array:
        x = jnp.pad(x, ((0, -n % steps), (0, 0)))
        return x.reshape(-1, steps, x.shape[1]).swapaxes(0, 1)

    def solve(a: Array, b: Array) -> Array:
        def step(x: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
            x = terms[0] * x + terms[1]
            return x, x

        return scan(step, jnp.zeros_like(b[0]), (a, b))[1]

    a, b = runs(a), runs(b)
    # Solve each run from zero, then add the decayed value that enters from the run before.
    within, decay = solve(a, b), lax.cumprod(a)
    entering = jnp.pad(solve(decay[-1], within[-1])[:-1], ((1, 0), (0, 0)))
    return (within + decay * entering[None]).swapaxes(0, 1).reshape(-1, b.shape[2])[:n]
