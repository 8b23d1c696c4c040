"""The entrance to Stage A, whether a finder runs or the solver for `rtol`."""

import dataclasses
from functools import partial
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrsvd._checks import check_flag
from jaxrsvd._derivatives.breakdown import converged_vectors
from jaxrsvd._derivatives.convergence import images
from jaxrsvd._derivatives.recorder import gathers_outer_products
from jaxrsvd._finders.base import Finder, choose_finder, method_of
from jaxrsvd._finders.default import default_finder
from jaxrsvd._finders.hermitian import search_hermitian
from jaxrsvd._finders.krylov import BlockKrylov
from jaxrsvd._finders.rayleigh_ritz import Basis, rayleigh_ritz
from jaxrsvd._finders.start import COLD, Start, warmed
from jaxrsvd._jax.dtypes import real_dtype
from jaxrsvd._linalg.eigh import is_hermitian, relative_unit, scores_of
from jaxrsvd._linalg.products import inner, project_out
from jaxrsvd._linalg.scaling import column_norms, nan_unless
from jaxrsvd._operators.base import Operator
from jaxrsvd._solver.filtering import filter_pays, solve_filtered
from jaxrsvd._solver.info import report
from jaxrsvd._solver.lanczos import Plan, solve
from jaxrsvd._solver.problems import Problem, SingularProblem
from jaxrsvd._solver.stopping import rough_errors


class Options(TypedDict, total=False):
    """The keywords that `svd` and its like take beside `full_output`, for type checkers."""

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
    max_steps: ArrayLike = 1,
    start: Start = COLD,
    full_output: bool = False,
    *,
    which: str = "singular",
    floor: Array | None = None,
) -> Basis:
    """Return a basis for the `rank` wanted singular vectors or eigenvectors of `A`.

    The options are those of `svd`, and `which` and `floor` those of `rayleigh_ritz`. A
    failure is NaN, unless `full_output` reports it.
    """
    check_options(finder, rtol, full_output)
    finder = choose_finder(finder, default_finder(A, rank, which))

    either_side = which == "singular" and method_of(finder)._takes_either_side
    if of_rows := either_side and prefers_rows(A):
        A, start = A.H, start.swapped()
    if rtol is not None or getattr(finder, "_starts_on_the_left", False):
        V, products = start.swapped().right_vectors(A.H)
    else:
        V, products = start.right_vectors(A)

    tolerance, plan = as_tolerance(rtol, A), Plan.of(A, rank)
    if rtol is not None and plan.size < min(A.shape):
        options = plan, tolerance, jnp.asarray(max_steps).astype(jnp.int32), V
        basis = _by_solver(A, key, which, full_output, *options)
    else:
        if rtol is not None:  # The solver's basis would fill a side, which is exact.
            finder, V = BlockKrylov(min(A.shape)), None
        goal = tolerance if full_output else None
        basis = _by_finder(
            A, key, V, floor, goal, finder=finder, rank=rank, which=which
        )
    info = basis.info and basis.info._replace(products=basis.info.products + products)
    return dataclasses.replace(basis, info=info, of_rows=of_rows)


def as_tolerance(rtol: ArrayLike | None, A: Operator) -> Array:
    """Return `rtol` as a constant of at least 0. A traced one has not been checked."""
    tolerance = jnp.asarray(0 if rtol is None else rtol, real_dtype(A.dtype))
    return lax.stop_gradient(jnp.where(tolerance > 0, tolerance, 0))


def check_options(
    finder: Finder | None, rtol: ArrayLike | None, full_output: bool
) -> None:
    """Raise unless these options of `svd` and its like go together."""
    check_flag(full_output, "full_output")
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
    rank: int,
    which: str,
) -> Basis:
    """Keep the best vectors of a finder. Given a tolerance to judge by, add an `Info`."""
    method, hermitian = method_of(warmed(finder, start, rank)), jnp.bool_(True)
    if which == "singular":
        found = method._subspace(key, A, rank, hermitian=False)
    else:
        found = search_hermitian(method, key, A, rank, which)
    (Q, Z, products), block, is_whole = found.image(A), found.block, found.is_whole
    if which != "singular":
        hermitian = is_hermitian(inner(Q, Z))
    basis = rayleigh_ritz(A, Q, Z, None, floor, rank=rank, which=which, block=block)
    if rtol is None and which == "singular":
        return basis
    if rtol is None:
        Z, values = (nan_unless(hermitian, it) for it in (basis.Z, basis.values))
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
        products += rank if which == "singular" else 0
    info = report(scores[:rank], errors, rtol, products, hermitian)
    return dataclasses.replace(basis, info=info)


def _by_solver(
    A: Operator, key: Array, which: str, full_output: bool, plan: Plan, *options: Any
) -> Basis:
    """Run the solver on constants, and give its vectors the derivatives of exact ones."""
    constant, rank = lax.stop_gradient(A), plan.rank
    if which == "singular":
        X, _, values, info = solve(key, SingularProblem(constant), plan, *options)
        W, products = None, 2 * (plan.width + info.products) + rank
        info = info._replace(products=products)
    else:
        problem = Problem(constant, which)
        method = solve_filtered if filter_pays(problem, plan) else solve
        X, W, values, info = method(key, problem, plan, *options)
    if not full_output:
        X, W, values = jax.tree.map(partial(nan_unless, info.converged), (X, W, values))
    Q, Z, errors = converged_vectors(A, X, W, values, rank=rank, which=which)
    return Basis(Q, Z, values, errors, info if full_output else None)
