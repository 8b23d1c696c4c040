"""Grow a basis until a truncation of it provably meets a tolerance.

The stopping rule of Halko et al. bounds the spectral error by about 8 times the Frobenius
one, which a slowly decaying spectrum never satisfies. Here a cheap estimate only suggests
when to stop. The basis is then truncated, the error of the result is bounded sharply, and
growth goes on if that bound is too large.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrsvd._finders.adaptive import Blocks, Growth
from jaxrsvd._jax.control import while_loop
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._linalg.lanczos_bound import lanczos_bound
from jaxrsvd._linalg.prefix import Prefix, first
from jaxrsvd._linalg.scaling import column_norms, probed_norm, scale
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.capabilities import frobenius_norm
from jaxrsvd._sketches.independent import Gaussian

# Each bound fails with probability 10^-CONFIDENCE.
CONFIDENCE = 10
# Gaussian vectors for a Frobenius norm estimate, and Lanczos steps for a spectral bound.
PROBES, ITERATIONS = 32, 24
# The rounding level, in eps × ‖A‖. No smaller value is kept, and no smaller error claimed.
ROUNDING = 4
# The spectral bound is not exact, so singular values up to this fraction below the
# tolerance are kept too. Each failed attempt raises the fraction.
SLACK = 0.03


class Attempt(NamedTuple):
    """The padded SVD of a basis, a rank to cut it at, and a bound on the error there."""

    factors: tuple[Array, ...]  # U, S and V.
    rank: Array
    error: Array
    converged: Array
    at_limit: Array  # Whether no larger rank is left to try with this basis.


class Search(NamedTuple):
    """The search for the least rank at which A meets a tolerance."""

    key: Array
    A: Operator
    growth: Growth
    max_rank: int
    rtol: Array
    atol: Array
    frobenius: bool

    def run(self) -> tuple[Attempt, Array]:
        """Return the last attempt, and the number of blocks in its basis."""
        A, growth = self.A, self.growth
        probes = exact_norm = None
        if self.frobenius:
            Omega = Gaussian().draw(self._key(-1), (A.shape[1], PROBES), A.dtype)
            probes, exact_norm = (Omega, A.matmat(Omega)), frobenius_norm(A)

        def attempt(state: tuple) -> tuple:
            basis, norm, min_blocks, slack, *_ = state
            basis, norm, stuck = self._grow(basis, norm, min_blocks, probes)
            factors = growth.factor(basis)
            if probes is None:
                result = self._cut_spectral(factors, slack)
            else:
                result = self._cut_frobenius(factors, basis.blocks, probes, exact_norm)
            done = (
                result.converged
                | (stuck & result.at_limit)
                | ~jnp.isfinite(result.error)
            )
            min_blocks = jnp.where(stuck, 0, basis.blocks + -(-basis.blocks // 4))
            slack = jnp.where(stuck, 3 * slack, slack + SLACK / 2)
            return basis, norm, min_blocks, slack, result, done

        zero = jnp.zeros_like(self.rtol)
        basis, false = growth.empty(A), jnp.bool_(False)
        factors = basis.Q, jnp.zeros(growth.size, zero.dtype), basis.W
        placeholder = Attempt(factors, jnp.int32(0), zero, false, false)
        start = basis, zero, jnp.int32(1), zero + SLACK, placeholder, false
        basis, *_, result, _ = while_loop(lambda state: ~state[-1], attempt, start)
        return result, basis.blocks

    def _grow(
        self, basis: Blocks, norm: Array, min_blocks: Array, probes: tuple | None
    ) -> tuple[Blocks, Array, Array]:
        """Add blocks until there are `min_blocks` and the estimated residual is small.

        Return the basis, the updated estimate `norm` of ‖A‖, and whether the basis is full
        or its residual is at rounding level. `probes` is (Ω, AΩ), for the Frobenius norm.
        """
        growth, rounding = self.growth, ROUNDING * epsilon(self.A.dtype)

        def extend(state: tuple) -> tuple:
            basis, image = growth.extend(self.key, self.A, state[0])
            if probes is None:  # A block's last columns estimate the residual norm.
                norms = column_norms(image)
                residual = norms[-max(growth.width // 4, 1) :].max()
                return basis, jnp.maximum(state[1], norms.max()), residual
            Q, Y = Prefix(basis.Q, growth.filled(basis.blocks)), probes[1]
            return basis, probed_norm(Y), probed_norm(Q.project_out(Y))

        def should_grow(state: tuple) -> Array:
            basis, norm, residual = state
            goal = jnp.maximum(self._tolerance(norm), rounding * norm)
            more = (basis.blocks < min_blocks) | (residual > goal)
            return more & (basis.blocks < growth.max_blocks)

        basis, norm, residual = while_loop(should_grow, extend, (basis, norm, 0 * norm))
        stuck = (basis.blocks == growth.max_blocks) | (residual <= rounding * norm)
        return basis, norm, stuck

    def _cut_spectral(self, factors: tuple, slack: Array) -> Attempt:
        S = factors[1]
        tolerance, rounding = self._tolerance(S[0]), ROUNDING * epsilon(S.dtype) * S[0]
        rank_limit = self._capped_count(rounding < S)
        rank = jnp.minimum(self._capped_count(S * (1 + slack) > tolerance), rank_limit)
        error = rounding + self._bound(factors, rank, tolerance - rounding)
        at_limit = (rank == rank_limit) | ~jnp.isfinite(slack)
        return Attempt(factors, rank, error, error <= tolerance, at_limit)

    def _cut_frobenius(
        self, factors: tuple, blocks: Array, probes: tuple, exact_norm: Array | None
    ) -> Attempt:
        (U, S, V), filled = factors, self.growth.filled(blocks)
        largest = jnp.where(S[0] == 0, 1, S[0])
        squares, eps = (S / largest) ** 2, epsilon(S.dtype)

        # Bound the squared norm of the basis's residual from both sides, by the tail bounds
        # of Laurent and Massart (2000) for a sum of squared Gaussians.
        Omega, Y = probes
        residual = Y - _times(U, S, V, filled, Omega)
        mean = (probed_norm(residual) / largest) ** 2
        margin = self._bound(factors, filled, float(jnp.finfo(S.dtype).max)) / largest
        margin *= math.sqrt(CONFIDENCE * math.log(10) / PROBES)
        upper = (margin + jnp.sqrt(margin**2 + mean)) ** 2
        lower = jnp.maximum(jnp.sqrt(jnp.maximum(mean - margin**2, 0)) - margin, 0) ** 2
        total = squares.sum() + lower
        if exact_norm is not None:  # Then the bound is sharper, down to √eps.
            total = (exact_norm / largest) ** 2
            rounding = (32 + math.sqrt(max(self.A.shape)) / 2) * eps * total
            upper = jnp.minimum(upper, jnp.maximum(total - squares.sum(), 0) + rounding)

        norm = jnp.sqrt(total) * largest
        tails = jnp.append(jnp.cumsum(squares[::-1])[::-1], 0 * largest)
        errors = jnp.sqrt(upper + tails) * largest + ROUNDING * eps * norm
        rank_limit = self._capped_count(squares > (ROUNDING * eps) ** 2)
        tolerance = self._tolerance(norm)
        rank = jnp.minimum(self._capped_count(~(errors <= tolerance)), rank_limit)
        return Attempt(
            factors, rank, errors[rank], errors[rank] <= tolerance, rank == rank_limit
        )

    def _bound(self, factors: tuple, rank: Array, goal: Array | float) -> Array:
        """Bound the spectral norm of A minus the leading `rank` terms."""
        (U, S, V), A = factors, self.A
        return lanczos_bound(
            lambda X: A.matmat(X) - _times(U, S, V, rank, X),
            lambda Y: A.rmatmat(Y) - _times(V, S, U, rank, Y),
            Gaussian().draw(self._key(-2), (A.shape[1], CONFIDENCE), A.dtype),
            ITERATIONS,
            goal,
        )

    def _tolerance(self, norm: Array) -> Array:
        return jnp.maximum(self.atol, self.rtol * norm)

    def _capped_count(self, flags: Array) -> Array:
        return jnp.minimum(flags.sum(), self.max_rank).astype(jnp.int32)

    def _key(self, index: int) -> Array:
        """Return a key that no block uses."""
        return jax.random.fold_in(self.key, jnp.int32(index))


def _times(U: Array, S: Array, V: Array, rank: Array, X: Array) -> Array:
    """Multiply by the leading `rank` terms of U S Vᴴ."""
    weights = jnp.where(first(rank, len(S)), S, 0)
    return Prefix(U, rank).matmul(scale(Prefix(V, rank).inner(X).T, weights).T)
