"""The options that `svd`, `eigh`, `pca` and `low_rank` share, and the method they pick."""

import dataclasses
from typing import Any, TypedDict, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrsvd._api.checks import check_flag
from jaxrsvd._derivatives.breakdown import with_exact_tangents
from jaxrsvd._derivatives.convergence import convergence, images
from jaxrsvd._derivatives.outer_products import Recorder, gathers_outer_products
from jaxrsvd._derivatives.spans import Spectrum, no_errors
from jaxrsvd._finders.base import Finder, choose_finder
from jaxrsvd._finders.default import default_finder
from jaxrsvd._finders.hermitian import wanted_range
from jaxrsvd._finders.krylov import BlockKrylov
from jaxrsvd._finders.rayleigh_ritz import Ritz, leading_range, works_on_rows
from jaxrsvd._jax.dtypes import real_dtype
from jaxrsvd._linalg.eigh import scores_of
from jaxrsvd._linalg.products import project_out
from jaxrsvd._linalg.scaling import column_norms, nan_unless
from jaxrsvd._linalg.squares import identity
from jaxrsvd._linalg.ties import relative_unit
from jaxrsvd._operators.base import Operator
from jaxrsvd._solver.errors import rough_errors
from jaxrsvd._solver.info import Info, report
from jaxrsvd._solver.plan import cold_plan, warm_plan
from jaxrsvd._solver.solve import solve

T = TypeVar("T")


class Options(TypedDict, total=False):
    """The keywords beside `full_output`, for type checkers."""

    finder: Finder | None
    rtol: ArrayLike | None
    max_steps: ArrayLike
    start: Any


@dataclasses.dataclass(frozen=True)
class Request:
    """What a user asks for."""

    key: Array
    rank: int
    finder: Finder | None
    rtol: ArrayLike | None
    max_steps: ArrayLike
    full_output: bool

    def __post_init__(self) -> None:
        check_flag(self.full_output, "full_output")
        if self.rtol is not None and self.finder is not None:
            raise ValueError(
                "`rtol` runs a finder of its own. Pass it or `finder`, not both."
            )

    def factors(
        self, A: Operator, U: Array | None, V: Array | None
    ) -> tuple[tuple[Ritz, bool], Any]:
        """Do `leading_factors`, from earlier singular vectors if given. Add the `Info`."""
        finder = choose_finder(self.finder, default_finder(A, self.rank))
        flipped = works_on_rows(finder, A)
        B, (left, right) = (A.H, (V, U)) if flipped else (A, (U, V))
        spent = 0
        if right is None and left is not None:
            right, spent = lax.stop_gradient(B).rmatmat(left), left.shape[1]
        ritz, info = self.pairs(B, "singular", right)
        return (ritz, flipped), info and info._after(spent)

    def pairs(self, A: Operator, which: str, start: Array | None) -> tuple[Ritz, Any]:
        """Return the wanted Ritz vectors, and any `Info`.

        `start` holds earlier right vectors. A failure is NaN, unless it is reported.
        """
        if self.rtol is None:
            return self._by_finder(A, which, start, self.finder)
        plans = (cold_plan,) if start is None else (cold_plan, warm_plan)
        if any(plan(A, self.rank).size >= min(A.shape) for plan in plans):
            return self._by_finder(A, which, None, BlockKrylov(min(A.shape)))  # Exact.
        return self._by_solver(A, which, start)

    def answer(self, result: T, info: Info) -> T | tuple[T, Info]:
        """Return the result in the form that was asked for."""
        return (result, info) if self.full_output else result

    def _by_finder(
        self, A: Operator, which: str, start: Array | None, finder: Finder | None
    ) -> tuple[Ritz, Any]:
        rank = self.rank
        finder = choose_finder(finder, default_finder(A, rank, which))
        if which == "singular":
            found = leading_range(A, self.key, start, finder=finder, rank=rank)
        else:
            found = wanted_range(
                A, self.key, start, finder=finder, rank=rank, which=which
            )
        X, W, values, _ = found.ritz
        if not self.full_output:
            if which != "singular":
                W, values = (nan_unless(found.hermitian, it) for it in (W, values))
            return found.ritz._replace(W=W, values=values), None

        unit, products = relative_unit(values), found.products
        if finder._block_width(A, rank) and len(values) >= min(A.shape):
            errors = 0 * values[:rank]  # The basis holds the whole range.
        else:
            _, Y = images(*lax.stop_gradient((A, W)), values[:rank] * unit, unit, which)
            residuals = column_norms(project_out(lax.stop_gradient(X), Y))
            errors = rough_errors(scores_of(values * unit, which), residuals)
            products += rank if which == "singular" else 0
        sizes = jnp.abs(values[:rank]) * unit
        info = report(sizes, errors, self._tolerance(A), products, found.hermitian)
        return found.ritz, info

    def _by_solver(
        self, A: Operator, which: str, start: Array | None
    ) -> tuple[Ritz, Info]:
        rank, steps = self.rank, jnp.asarray(self.max_steps).astype(jnp.int32)
        constant, rtol = lax.stop_gradient(A), self._tolerance(A)
        *found, info = solve(self.key, constant, rank, which, rtol, steps, start)
        if not self.full_output:
            found = [nan_unless(info.converged, it) for it in found]
        return _as_exact(A, *found, rank=rank, which=which), info

    def _tolerance(self, A: Operator) -> Array:
        rtol = jnp.asarray(0 if self.rtol is None else self.rtol, real_dtype(A.dtype))
        # A traced one is unchecked.
        return lax.stop_gradient(jnp.where(rtol > 0, rtol, 0))


def check_start(start: Any, kind: type, A: Operator, **vectors: Any) -> list:
    """Return the vectors of an earlier result as constants, or None for each.

    Args:
        start: What the user passed.
        kind: The type of result that it must be.
        A: The matrix.
        **vectors: For "left" or "right", the function that reads them from a result.
    """
    if start is None:
        return [None] * len(vectors)
    if not isinstance(start, kind):
        raise TypeError(
            f"`start` must be an earlier result of this function, of type "
            f"`{kind.__name__}`, but got a `{type(start).__name__}`."
        )
    panels = []
    for side, read in vectors.items():
        X, length = read(start), A.shape[side == "right"]
        if len(X) != length or (jnp.iscomplexobj(X) and A.dtype.kind != "c"):
            raise ValueError(
                f"`start` must come from a matrix like this one, of shape {A.shape} and "
                f"type {A.dtype}, but its {side} vectors have length {len(X)} and type "
                f"{X.dtype}."
            )
        panels.append(lax.stop_gradient(X).astype(A.dtype))
    return panels


@gathers_outer_products
def _as_exact(
    A: Operator, X: Array, W: Array, values: Array, *, rank: int, which: str
) -> Ritz:
    """Give the wanted part of a `Solution` the derivatives of the exact vectors."""
    pair = X[:, :rank], W[:, :rank]
    if not isinstance(A, Recorder):
        return Ritz(*pair, values, no_errors(W))
    spectrum, always = Spectrum(values, identity(len(values), X.dtype)), jnp.bool_(True)
    measured = convergence(
        A.constant, X, W, spectrum, rank, always, count=len(values), which=which
    )
    pair = with_exact_tangents(A, X, pair, spectrum, measured, rank, which, None)
    return Ritz(*pair, values, measured.errors)
