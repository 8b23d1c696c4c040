"""Stage A: find a basis by a finder (fixed work), or by the solver, to a tolerance."""

import dataclasses
import math
from functools import partial
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrsvd._derivatives.breakdown import converged_vectors
from jaxrsvd._derivatives.convergence import images
from jaxrsvd._derivatives.recorder import gathers_outer_products
from jaxrsvd._finders.base import Finder, choose_finder, method_of
from jaxrsvd._finders.default import default_finder, fills_a_side
from jaxrsvd._finders.krylov import BlockKrylov
from jaxrsvd._finders.rayleigh_ritz import Basis, rayleigh_ritz
from jaxrsvd._finders.search import search, search_by_default
from jaxrsvd._finders.start import COLD, Start, warmed
from jaxrsvd._jax.dtypes import real_dtype
from jaxrsvd._linalg.eigh import relative_unit, scores_of
from jaxrsvd._linalg.products import project_out
from jaxrsvd._linalg.scaling import column_norms, nan_unless
from jaxrsvd._operators.base import Operator
from jaxrsvd._solver.filtering import solve_eigenproblem
from jaxrsvd._solver.info import Info, Status, report
from jaxrsvd._solver.lanczos import Plan, Solution, solve
from jaxrsvd._solver.problems import Problem, SingularProblem
from jaxrsvd._solver.stopping import rough_errors

# TIGHT and LOOSE are the tolerances used when neither `rtol` nor `finder` is given. If the
# solver then fails to converge, a relative error up to TOLERATED is still accepted.
TIGHT, LOOSE, TOLERATED = 1e-4, 1e-2, 0.05


class Options(TypedDict, total=False):
    """For type checkers: the options shared with `svd`, except `full_output`."""

    finder: Finder | None
    rtol: ArrayLike | None
    max_steps: ArrayLike
    start: Any


def find_basis(
    key: Array,
    A: Operator,
    rank: int,
    finder: Finder | None = None,
    rtol: ArrayLike | None = None,
    max_steps: ArrayLike = 500,
    start: Start = COLD,
    full_output: bool = False,
    *,
    which: str = "singular",
    floor: Array | None = None,
    is_truncation: bool = False,
    may_converge: bool = True,
) -> Basis:
    """Return a basis for the `rank` wanted singular vectors or eigenvectors of `A`.

    The options are as for `svd`. `which` is "singular" or as for `eigh`, and for
    `is_truncation` see `default_rtol`. If `may_converge` is False, the default is always
    fixed work. Vectors whose values do not exceed `floor` are zero. A failure gives NaN,
    except with `full_output`.
    """
    check_options(finder, rtol)
    is_default = rtol is None and finder is None
    if is_default and may_converge:
        rtol = default_rtol(A, rank, which, is_truncation)
    finder = choose_finder(finder, default_finder(A, rank, which))

    either_side = which == "singular" and method_of(finder)._takes_either_side
    if of_rows := either_side and prefers_rows(A):
        A, start = A.H, start.swapped()
    # The solver and some finders start from left vectors: the right vectors of Aᴴ.
    if rtol is not None or getattr(finder, "_starts_on_the_left", False):
        warm, products = start.swapped().right_vectors(A.H)
    else:
        warm, products = start.right_vectors(A)

    tolerance, plan = as_tolerance(rtol, A), Plan.of(A, rank)
    if rtol is not None and plan.size < min(A.shape):
        solution = _by_solver(key, A, which, plan, tolerance, max_steps, warm)
        basis = _with_tangents(A, solution, rank, which, floor, is_default, full_output)
    else:
        if rtol is not None:  # The solver's basis is as wide as min(m, n), so be exact.
            finder, warm, is_default = BlockKrylov(iterations=min(A.shape)), None, False
        info_rtol = tolerance if full_output else None
        run = partial(_by_finder, finder=finder, rank=rank, which=which)
        basis = run(A, key, warm, floor, info_rtol, is_default=is_default)
    info = basis.info and basis.info._replace(products=basis.info.products + products)
    return dataclasses.replace(basis, info=info, of_rows=of_rows)


def default_rtol(
    A: Operator, rank: int, which: str, is_truncation: bool
) -> float | None:
    """Return the tolerance of a call with neither `rtol` nor `finder`. None is fixed work.

    `is_truncation` asks for the truncated SVD itself, not any matrix with a similar error.
    """
    if fills_a_side(A, rank, which):
        return None  # Fixed work is exact.
    if which in ("largest", "smallest"):
        return TIGHT  # Fixed work may miss a small extreme value by any factor.
    if is_truncation and not A._cost().dear_pass:
        return TIGHT  # On a flat spectrum, fixed work depends on the key.
    return LOOSE if A._cost().converges else None


def is_usable(info: Info, is_default: bool) -> Array:
    """Tell whether the solver converged or, at a default `rtol`, is within `TOLERATED`."""
    is_near = (info.error <= TOLERATED) & (info.status < int(Status.NOT_FINITE))
    return info.converged | (is_default & is_near)


def as_tolerance(rtol: ArrayLike | None, A: Operator) -> Array:
    """Return `rtol` as a constant of at least 0, since a traced `rtol` may be negative."""
    tolerance = jnp.asarray(0 if rtol is None else rtol, real_dtype(A.dtype))
    return lax.stop_gradient(jnp.where(tolerance > 0, tolerance, 0))


def check_options(finder: Finder | None, rtol: ArrayLike | None) -> None:
    if rtol is not None and finder is not None:
        raise ValueError(
            "`rtol` runs a finder of its own. Pass it or `finder`, not both."
        )


def prefers_rows(A: Operator) -> bool:
    """Tell whether a basis for the rows is cheaper than one for the columns."""
    if A._cost().fused or A.H._cost().fused:
        return A._cost().fused
    return A.shape[0] > A.shape[1]  # Orthogonalizing is cheapest on the short side.


@gathers_outer_products
def _by_finder(
    A: Operator,
    key: Array,
    start: Array | None,
    floor: Array | None,
    rtol: Array | None,
    *,
    finder: Finder,
    is_default: bool,
    rank: int,
    which: str,
) -> Basis:
    """Run a finder and Rayleigh-Ritz. If `rtol` is given, add an `Info` judged by it."""
    run = search_by_default if is_default else search
    finder = warmed(finder, start, rank)
    found, spectrum, hermitian, earlier_products = run(finder, key, A, rank, which)
    (Q, Z, products), block, is_whole = found.image(A), found.block, found.is_whole
    count = _count_above(floor, spectrum.values[:rank])
    basis = rayleigh_ritz(A, Q, Z, count, spectrum, rank=rank, which=which, block=block)
    if rtol is None and which == "singular":
        return basis
    if rtol is None:
        Z, values = (nan_unless(hermitian, part) for part in (basis.Z, basis.values))
        return dataclasses.replace(basis, Z=Z, values=values)

    A, X, W, values = lax.stop_gradient((A, basis.Q, basis.Z, basis.values))
    unit = relative_unit(values)
    scores = scores_of(values * unit, which)
    if is_whole:
        errors = 0 * values[:rank]
    else:
        residuals = column_norms(
            project_out(X, images(A, W, values[:rank] * unit, unit, which)[1])
        )
        errors = rough_errors(scores, residuals)
        if start is not None:
            degree = products // (block or rank)
            errors = jnp.maximum(errors, _miss_errors(scores, rank, len(X), degree))
        products += rank if which == "singular" else 0
    info = report(scores[:rank], errors, rtol, earlier_products + products, hermitian)
    return dataclasses.replace(basis, info=info)


def _miss_errors(scores: Array, rank: int, rows: int, degree: Array | int) -> Array:
    """Estimate how far above the wanted values a value missed by a warm start may lie.

    Only the random columns beside the warm start can find such a value. With a Krylov
    polynomial of this `degree`, their best Ritz value falls short by about
    (log(rows) / (2 degree))² of the spectrum's width.
    """
    shortfall = (math.log(rows) / (2 * jnp.asarray(degree, scores.dtype))) ** 2
    best = scores[min(rank, len(scores) - 1)]
    return best + shortfall * (best - jnp.minimum(scores[-1], 0)) - scores[:rank]


def _by_solver(
    key: Array, A: Operator, which: str, plan: Plan, *options: Any
) -> Solution:
    """Run the solver, with no derivative. For singular vectors the result's `W` is None."""
    A = lax.stop_gradient(A)
    if which != "singular":
        return solve_eigenproblem(key, Problem(A, which), plan, *options)
    X, _, values, info = solve(key, SingularProblem(A), plan, *options)
    # Each product with AAᴴ counts twice, and the final AᴴQ adds `rank` columns.
    products = 2 * (plan.width + info.products) + plan.rank
    return Solution(X, None, values, info._replace(products=products))  # type: ignore[arg-type]


def _with_tangents(
    A: Operator,
    solution: Solution,
    rank: int,
    which: str,
    floor: Array | None,
    is_default: bool,
    full_output: bool,
) -> Basis:
    """Give the solver's vectors the derivatives of exact ones."""
    X, W, values, info = solution
    if not full_output:
        checked = partial(nan_unless, is_usable(info, is_default))
        X, W, values = jax.tree.map(checked, (X, W, values))
    count = _count_above(floor, values[:rank])
    Q, Z, errors = converged_vectors(A, X, W, values, count, rank=rank, which=which)
    return Basis(Q, Z, values, errors, info if full_output else None)


def _count_above(floor: Array | None, values: Array) -> Array | None:
    return None if floor is None else (values > floor).sum(dtype=jnp.int32)
