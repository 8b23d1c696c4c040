"""A polynomial filter between the solver's orthogonalizations, where products are cheap.

On a graph, orthogonalizing a block costs many times as much as multiplying it. So the
solver goes on from p(A) times each block, where p is a Chebyshev polynomial that stays
small on the unwanted eigenvalues. Only the choice of the basis changes: its Ritz values and
residuals are still those of A, and so is the promise of `rtol`.

A restart would stall, since the Ritz vectors of A span no Krylov space of p(A). So a basis
that falls short is dropped, and the next one gets a sharper filter.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxrsvd._finders.krylov import Krylov, lanczos_step
from jaxrsvd._jax.control import fori_loop
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._linalg.scaling import reciprocal, scale
from jaxrsvd._operators.base import Operator

# The degree grows by a factor. Less than half of that does not pay for a new basis.
FIRST_DEGREE, GROWTH, LAST_DEGREE = 8, 3, 216
# The first basis falls short of the far end of the spectrum by less than this share.
MARGIN = 0.2


class Filter(NamedTuple):
    """The polynomial of this degree that is at most 1 between `cut` and `far`."""

    degree: Array
    cut: Array
    far: Array

    @classmethod
    def none(cls, zero: Array) -> Self:
        """Return the filter that is A itself."""
        return cls(jnp.int32(1), zero + 1, zero - 1)

    def step(self, A: Operator, state: Krylov) -> Krylov:
        """Do `lanczos_step`, and go on from p(A) times the new block."""
        state = lanczos_step(A, state)
        block, image = state.Q.last(state.X.shape[1]), state.X

        def mapped(X: Array, AX: Array) -> Array:
            return scale(AX - scale(X, self.centre), reciprocal(self.radius))

        def recur(_: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
            before, last = terms
            return last, 2 * mapped(last, A.matmat(last)) - before

        is_full = state.Q.width == state.Q.panel.shape[1]
        more = jnp.where(is_full, 0, self.degree - 1)
        X = fori_loop(more, recur, (block, mapped(block, image)))[1]
        # An eigenvalue beyond `far` may overflow.
        return state._replace(X=jnp.where((more > 0) & jnp.isfinite(X).all(), X, image))

    def sharpened(
        self, values: Array, rank: int, guards: int, which: str, is_first: Array
    ) -> tuple["Filter", Array]:
        """Return the next filter after these Ritz values, and whether it is worth using.

        A Ritz value is never more wanted than the true one in its place. So the cut lies
        beyond all the wanted eigenvalues, whatever the basis has missed.
        """
        cut, end = values[rank + guards], values[-1]
        far = jnp.where(is_first, end + MARGIN * (end - values[0]), self.far)
        new = self._replace(cut=cut, far=-cut if which == "magnitude" else far)
        x = (values[jnp.array([0, rank - 1])] - new.centre) * reciprocal(new.radius)
        top, least = jnp.arccosh(jnp.maximum(jnp.abs(x), 1))
        # The first value must not drown the last wanted one in rounding, nor overflow.
        digits = -math.log(epsilon(values.dtype))
        most = digits / jnp.maximum(jnp.maximum(3 * (top - least), top / 2), 1e-6)
        wish = jnp.maximum(GROWTH * self.degree, FIRST_DEGREE)
        degree = jnp.minimum(jnp.minimum(most, LAST_DEGREE).astype(jnp.int32), wish)
        return new._replace(degree=degree), (2 * degree >= wish) & (least > 0)

    @property
    def centre(self) -> Array:
        return self.cut / 2 + self.far / 2

    @property
    def radius(self) -> Array:
        return self.cut / 2 - self.far / 2
