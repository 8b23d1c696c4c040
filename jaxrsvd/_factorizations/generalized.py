"""The generalized eigenproblem A v = λ M v, from products with A, M and M⁻¹.

M⁻¹A is Hermitian in the inner product of M, which is all that the solver needs. For fixed
work, a Krylov space does not depend on the inner product. So the usual finders build one,
and M enters only in the Rayleigh-Ritz step.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrsvd._checks import check_choice
from jaxrsvd._derivatives.sylvester import conjugate_gradients
from jaxrsvd._factorizations.arguments import (
    ITERATION,
    a_key,
    a_matrix,
    a_rank,
)
from jaxrsvd._factorizations.basis import as_tolerance, check_options
from jaxrsvd._factorizations.driver import driver
from jaxrsvd._factorizations.eigh import WHICH, Eigh, projected_eigh
from jaxrsvd._finders.base import Finder, Method, choose_finder, method_of
from jaxrsvd._finders.default import TunedKrylov
from jaxrsvd._finders.hermitian import search_hermitian
from jaxrsvd._finders.krylov import BlockKrylov
from jaxrsvd._finders.start import Start, warmed
from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon, working_dtype
from jaxrsvd._jax.rules import self_adjoint_solve, with_derivative_of
from jaxrsvd._linalg.eigh import is_hermitian, ordered_eigh, relative_unit, scores_of
from jaxrsvd._linalg.metric import whitening
from jaxrsvd._linalg.products import (
    adjoint,
    column_dots,
    hermitian_part,
    inner,
    matmul,
)
from jaxrsvd._linalg.scaling import nan_unless, scale
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.convert import MatrixLike
from jaxrsvd._operators.hermitian import Hermitian, as_hermitian
from jaxrsvd._solver.info import Info, Status, report
from jaxrsvd._solver.lanczos import Plan, solve
from jaxrsvd._solver.problems import GeneralizedProblem
from jaxrsvd._solver.stopping import rough_errors


class _Pencil(NamedTuple):
    A: Operator
    M: Operator
    M_inverse: Operator


@driver(key=a_key, A=a_matrix, M=a_matrix, M_inverse=a_matrix, rank=a_rank, **ITERATION)
def generalized_eigh(
    key: Array,
    A: MatrixLike,
    M: MatrixLike,
    M_inverse: MatrixLike,
    rank: int,
    *,
    which: str = "magnitude",
    finder: Finder | None = None,
    rtol: ArrayLike | None = None,
    max_steps: ArrayLike = 500,
    start: Eigh | None = None,
    full_output: bool = False,
) -> Eigh | tuple[Eigh, Info]:
    """Compute `rank` extreme solutions of A v = λ M v, with no square root of M.

    Only the forward product of each matrix is used. Derivatives are those of the exact
    eigenpairs, so give `rtol` if the values decay slowly. They do not reach `M_inverse`,
    which only steers the search.

    Args:
        key: A PRNG key.
        A: A Hermitian matrix: anything that `as_operator` takes, of shape (..., n, n).
        M: A positive definite one of that shape. Another gives NaN, if that shows.
        M_inverse: The inverse of `M`, such as a solver as a `LinearOperator`.
        rank: The number of eigenpairs, from 1 to n.
        which: "magnitude", or "largest" or "smallest" by signed value.
        finder: The method of Stage A, as for `eigh`. By default `TunedKrylov()`.
        rtol: The relative accuracy of each eigenvalue, as for `svd`.
        max_steps: With `rtol`, the most restarts, as for `svd`.
        start: An earlier result for nearby matrices, as for `svd`.
        full_output: Return `(result, info)`, as for `svd`. It counts the products with `A`.

    Returns:
        `eigenvalues`, most wanted first, and `eigenvectors` V with VᴴMV = I. The methods of
        this `Eigh` refer to V diag(λ) Vᴴ, but `solve` and `logdet` hold only if M = I.

    Examples:
        >>> A, M = jnp.diag(jnp.array([1.0, 8.0, 3.0])), jnp.array([1.0, 4.0, 1.0])
        >>> values, V = jaxrsvd.generalized_eigh(key, A, jnp.diag(M), jnp.diag(1 / M), 2)
        >>> print(values.round(3), abs(V[:, 1]).round(3))
        [3. 2.] [0.  0.5 0. ]
    """
    check_choice(which, "which", WHICH)
    check_options(finder, rtol, full_output)
    if not A.shape == M.shape == M_inverse.shape:
        raise ValueError(
            f"`A`, `M` and `M_inverse` must have one shape, but have {A.shape}, {M.shape} "
            f"and {M_inverse.shape}."
        )
    pencil = _Pencil(as_hermitian(A), Hermitian(M), Hermitian(M_inverse))
    constant = lax.stop_gradient(pencil)
    one = jnp.ones((), working_dtype(A.dtype, M.dtype, M_inverse.dtype))
    constant = constant._replace(A=Hermitian(constant.A * one))
    earlier = Start.read(
        start, Eigh, constant.A, right=lambda result: result.eigenvectors
    ).right
    tolerance, plan = as_tolerance(rtol, constant.A), Plan.of(A, rank)
    if rtol is not None and plan.size < A.shape[0]:
        problem = GeneralizedProblem(
            constant.A, which, M=constant.M, M_inverse=constant.M_inverse
        )
        steps = jnp.asarray(max_steps).astype(jnp.int32)
        V, _, _, info = solve(key, problem, plan, tolerance, steps, earlier)
        V = V[:, :rank]
    else:
        # If the solver's basis would fill the space, that of Krylov is exact.
        finder = choose_finder(
            finder, TunedKrylov() if rtol is None else BlockKrylov(A.shape[0])
        )
        method = method_of(warmed(finder, earlier, rank))
        V, info = _by_finder(key, constant, method, rank, which, tolerance)

    V = with_derivative_of(functools.partial(_following, which), V, pencil, V)
    V = matmul(V, whitening(inner(V, pencil.M.matmat(V))))
    H = inner(V, pencil.A.matmat(V))
    if not full_output:
        has_failed = (
            ~info.converged
            if rtol is not None
            else info.status >= int(Status.NOT_FINITE)
        )
        return projected_eigh(V, nan_unless(~has_failed, H), rank, which)
    return projected_eigh(V, H, rank, which), info._replace(
        products=info.products + rank
    )


def _by_finder(
    key: Array, pencil: _Pencil, method: Method, rank: int, which: str, rtol: Array
) -> tuple[Array, Info]:
    """Return the wanted Ritz vectors in a subspace of M⁻¹A, as constants."""
    A, M, M_inverse = pencil
    found = search_hermitian(method, key, Hermitian(M_inverse @ A), rank, which)
    Q, AQ, MQ = found.Q, A.matmat(found.Q), M.matmat(found.Q)
    T, H = whitening(inner(Q, MQ)), inner(Q, AQ)
    values, W = ordered_eigh(hermitian_part(matmul(adjoint(T), H, T)), which)
    W, unit = matmul(T, W[:, :rank]), relative_unit(values)

    R = scale(matmul(AQ, W), unit) - scale(matmul(MQ, W), values[:rank] * unit)
    norms = jnp.sqrt(jnp.abs(column_dots(R, M_inverse.matmat(R))))
    scores = scores_of(values * unit, which)
    errors = 0 * scores[:rank] if found.is_whole else rough_errors(scores, norms)
    outcome = found.products + Q.shape[1], is_hermitian(H), found.is_whole
    return matmul(Q, W), report(scores[:rank], errors, rtol, *outcome)


def _following(which: str, pencil: _Pencil, V: Array) -> Array:
    """Return constant eigenvectors V, with the derivatives of their invariant subspace.

    These are Newton steps on the change in the residual. Each mends one order.
    """
    (A, M, M_inverse), start = lax.stop_gradient(pencil), V
    MV, values = M.matmat(V), column_dots(V, A.matmat(V))
    unit = relative_unit(values)
    # The signs make the system definite. By magnitude, a zero has no vector to follow.
    signs = (
        jnp.sign(values) if which == "magnitude" else scores_of(1 + 0 * values, which)
    )
    signs *= unit
    is_live = (which != "magnitude") | (
        jnp.abs(values) * unit > NOISE_LEVEL * epsilon(V.dtype)
    )

    def outside(X: Array) -> Array:
        return X - matmul(start, inner(MV, X))

    def dual(Y: Array) -> Array:
        return Y - matmul(MV, inner(start, Y))

    def apply(X: Array) -> Array:
        X = outside(X)
        return scale(dual(scale(M.matmat(X), values) - A.matmat(X)), signs)

    def invert(B: Array) -> Array:
        return conjugate_gradients(
            apply, lambda R: outside(M_inverse.matmat(dual(R))), dual(B), 0 * values
        )

    for _ in range(2):
        AV, moved = pencil.A.matmat(V), pencil.M.matmat(V)
        T = whitening(inner(V, moved))
        R = AV - matmul(moved, matmul(T, adjoint(T), inner(V, AV)))
        change = scale(dual(R - lax.stop_gradient(R)), jnp.where(is_live, signs, 0))
        V += outside(self_adjoint_solve(apply, change, invert))
    return V
