"""The generalized eigenproblem A v = λ M v, from products with A, M and M⁻¹.

M⁻¹A is Hermitian in the inner product of M, which is all that the solver needs. For fixed
work, a Krylov space does not depend on the inner product. So the usual finders build one,
and M enters only in the Rayleigh-Ritz step.
"""

import functools
from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrsvd._checks import check_choice
from jaxrsvd._derivatives.sylvester import conjugate_gradients
from jaxrsvd._factorizations.arguments import ITERATION, a_key, a_matrix, a_rank
from jaxrsvd._factorizations.basis import TIGHT, as_tolerance, check_options, is_usable
from jaxrsvd._factorizations.driver import driver
from jaxrsvd._factorizations.eigh import WHICH, Eigh, projected_eigh
from jaxrsvd._finders.base import Finder, Method, choose_finder, method_of
from jaxrsvd._finders.hermitian import search_hermitian
from jaxrsvd._finders.krylov import BlockKrylov
from jaxrsvd._finders.start import Start, warmed
from jaxrsvd._jax.control import fori_loop
from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon, real_dtype, working_dtype
from jaxrsvd._jax.randomness import independent
from jaxrsvd._jax.rules import self_adjoint_solve, with_derivative_of
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._linalg.eigh import is_hermitian, ordered_eigh, relative_unit, scores_of
from jaxrsvd._linalg.metric import whitening
from jaxrsvd._linalg.products import adjoint, column_dots, hermitian_part, inner, matmul
from jaxrsvd._linalg.scaling import column_norms, nan_unless, scale
from jaxrsvd._operators.algebra import Diagonal, Wrapper
from jaxrsvd._operators.base import Operator, pytree
from jaxrsvd._operators.convert import MatrixLike
from jaxrsvd._operators.hermitian import Hermitian, as_hermitian
from jaxrsvd._sketches.independent import Hashed
from jaxrsvd._solver.filtering import solve_eigenproblem
from jaxrsvd._solver.info import Info, Status, report
from jaxrsvd._solver.lanczos import Plan, Solution
from jaxrsvd._solver.problems import GeneralizedProblem
from jaxrsvd._solver.stopping import rough_errors

# The relative residual at which conjugate gradients stop solving with M. The eigensolver's
# restarts correct the remaining error.
CG_RTOL = 1e-3
# How many products, of how many columns, estimate diag(M) to within a small factor.
BALANCING_STEPS, BALANCING_PROBES = 4, 8


@serializable
class GeneralizedEigh(Eigh):
    """An `Eigh` with M-orthonormal vectors. Without M they do not approximate a matrix."""

    __slots__ = ()

    def as_operator(self, *_: Any, **__: Any) -> NoReturn:
        """Raise, as `solve` and `logdet` do."""
        raise TypeError(
            "The vectors V from `generalized_eigh` are orthonormal in M, which this result "
            "does not hold. With W = M @ V, `A` is approximated by W diag(λ) Wᴴ."
        )

    solve = logdet = as_operator  # type: ignore[assignment]


class _Pencil(NamedTuple):
    A: Operator
    M: Operator
    M_inverse: Operator


@pytree
class _Inverse(Wrapper):
    """Applies M⁻¹ by preconditioned conjugate gradients, or gives NaN if they fail."""

    preconditioner: Operator

    def matmat(self, X: Array) -> Array:
        M, zeros = self.operator.matmat, jnp.zeros(X.shape[1], real_dtype(X.dtype))
        Y = conjugate_gradients(M, self.preconditioner.matmat, X, zeros, CG_RTOL)
        rounding = 2 * NOISE_LEVEL * epsilon(X.dtype) * column_norms(Y)
        is_solved = column_norms(M(Y) - X) <= column_norms(X) / 2 + rounding
        return nan_unless(is_solved.all(), Y)

    def rmatmat(self, Y: Array) -> Array:
        return self.matmat(Y)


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

    Only the forward product of each matrix is used. By default it iterates to `rtol=1e-4`.
    Derivatives are those of the exact eigenpairs, and do not reach `M_inverse`.

    Args:
        key: A PRNG key.
        A: A Hermitian matrix: anything that `as_operator` takes, of shape (..., n, n).
        M: A positive definite one of that shape. Another gives NaN, if that shows.
        M_inverse: The inverse of `M`, such as a solver as a `LinearOperator`. An inexact
            one costs more products, and one that is not definite may give NaN.
        rank: The number of eigenpairs, from 1 to n.
        which: "magnitude", or "largest" or "smallest" by signed value.
        finder: A method for fixed work, as for `eigh`.
        rtol: The relative accuracy of each eigenvalue, as for `svd`.
        max_steps: The most restarts, as for `svd`.
        start: An earlier result for nearby matrices, as for `svd`.
        full_output: Return `(result, info)`, as for `svd`. It counts the products with `A`.

    Returns:
        `eigenvalues`, most wanted first, and `eigenvectors` V with VᴴMV = I. The methods of
        an `Eigh` would need M, and raise `TypeError`.

    Examples:
        >>> A, M = jnp.diag(jnp.array([1.0, 8.0, 3.0])), jnp.array([1.0, 4.0, 1.0])
        >>> values, V = jaxrsvd.generalized_eigh(key, A, jnp.diag(M), jnp.diag(1 / M), 2)
        >>> print(values.round(3), abs(V[:, 1]).round(3))
        [3. 2.] [0.  0.5 0. ]
    """
    check_choice(which, "which", WHICH)
    check_options(finder, rtol)
    if not A.shape == M.shape == M_inverse.shape:
        raise ValueError(
            f"`A`, `M` and `M_inverse` must have one shape, but have {A.shape}, {M.shape} "
            f"and {M_inverse.shape}."
        )
    if is_default := rtol is None and finder is None:
        rtol = TIGHT
    one = jnp.ones((), working_dtype(A.dtype, M.dtype, M_inverse.dtype))
    scales = _balancing_scales(key, lax.stop_gradient(M * one))
    pencil = _balanced(
        _Pencil(as_hermitian(A) * one, Hermitian(M), Hermitian(M_inverse)), scales
    )
    A, M, M_inverse = lax.stop_gradient(pencil)
    constant, scales = _Pencil(A, M, _Inverse(M, M_inverse)), scales.astype(one.dtype)
    earlier = Start.read(start, Eigh, A, right=lambda result: result.eigenvectors).right
    earlier = None if earlier is None else earlier / scales

    tolerance, plan = as_tolerance(rtol, A), Plan.of(A, rank)
    if rtol is not None and plan.size < A.shape[0]:
        problem = GeneralizedProblem(A, which, M=M, M_inverse=constant.M_inverse)
        solution = solve_eigenproblem(key, problem, plan, tolerance, max_steps, earlier)
    else:
        # With no `finder`, the solver's basis would span the space, so solve exactly.
        finder = choose_finder(finder, BlockKrylov(A.shape[0]))
        method = method_of(warmed(finder, earlier, rank))
        solution = _by_finder(key, constant, method, rank, which, tolerance)

    V, values, info = solution.X[:, :rank], solution.values, solution.info
    V = with_derivative_of(functools.partial(_with_tangents, which), V, pencil, V)
    V = matmul(V, whitening(inner(V, pencil.M.matmat(V))))
    H = inner(V, pencil.A.matmat(V))
    if not full_output:
        is_sound = info.status < int(Status.NOT_FINITE)
        H = nan_unless(is_sound if rtol is None else is_usable(info, is_default), H)
    result = GeneralizedEigh(*projected_eigh(scales * V, H, rank, which, values[-1]))
    info = info._replace(products=info.products + rank)
    return (result, info) if full_output else result


def _balancing_scales(key: Array, M: Operator) -> Array:
    """Return a column of powers of two near 1/√diag(M), from a few products."""
    probes = Hashed().draw(independent(key), (M.shape[0], BALANCING_PROBES), M.dtype)

    def step(_: Array, scales: Array) -> Array:
        sizes = column_norms(M.matmat(scales.astype(M.dtype) * probes).T)[:, None]
        return jnp.sqrt(scales) * lax.rsqrt(sizes / (BALANCING_PROBES / 3) ** 0.5)

    ones = jnp.ones((M.shape[0], 1), real_dtype(M.dtype))
    scales = fori_loop(BALANCING_STEPS, step, ones)
    return lax.reduce_precision(scales, jnp.finfo(scales.dtype).nexp, mantissa_bits=0)


def _balanced(pencil: _Pencil, scales: Array) -> _Pencil:
    """Scale the pencil to (DAD, DMD) with D = diag(scales). Its vectors are D⁻¹V."""
    D, inverse = Diagonal(scales), Diagonal(1 / scales)
    A, M, M_inverse = pencil
    return _Pencil(
        *map(Hermitian, (D @ A @ D, D @ M @ D, inverse @ M_inverse @ inverse))
    )


def _by_finder(
    key: Array, pencil: _Pencil, method: Method, rank: int, which: str, rtol: Array
) -> Solution:
    """Find a subspace for M⁻¹A with a finder. Return its Ritz pairs, with no tangents."""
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
    info = report(scores[:rank], errors, rtol, *outcome)
    return Solution(matmul(Q, W), matmul(AQ, W), values, info)


def _with_tangents(which: str, pencil: _Pencil, V: Array) -> Array:
    """Return the constant eigenvectors V, with the tangents of their invariant subspace.

    Two Newton steps correct V for R - stop_gradient(R), where R is the residual. The
    difference is zero, so V keeps its value, but step k makes the k-th derivative exact.
    """
    (A, M, M_inverse), V0 = lax.stop_gradient(pencil), V
    MV0, values = M.matmat(V), column_dots(V, A.matmat(V))
    unit = relative_unit(values)
    # The signs make each column's system (λM - A) x = b definite outside the span of V.
    # For "magnitude", the vectors of zero eigenvalues get no tangent.
    signs = (
        jnp.sign(values) if which == "magnitude" else scores_of(1 + 0 * values, which)
    )
    signs *= unit
    is_live = (which != "magnitude") | (
        jnp.abs(values) * unit > NOISE_LEVEL * epsilon(V.dtype)
    )

    def deflate(X: Array) -> Array:
        return X - matmul(V0, inner(MV0, X))

    def dual(Y: Array) -> Array:  # The adjoint of `deflate`.
        return Y - matmul(MV0, inner(V0, Y))

    def apply(X: Array) -> Array:
        X = deflate(X)
        return scale(dual(scale(M.matmat(X), values) - A.matmat(X)), signs)

    def invert(B: Array) -> Array:
        return conjugate_gradients(
            apply,
            lambda R: deflate(M_inverse.matmat(dual(R))),
            dual(B),
            0 * values,
        )

    for _ in range(2):
        AV, MV = pencil.A.matmat(V), pencil.M.matmat(V)
        T = whitening(inner(V, MV))
        R = AV - matmul(MV, matmul(T, adjoint(T), inner(V, AV)))
        change = scale(dual(R - lax.stop_gradient(R)), jnp.where(is_live, signs, 0))
        V += deflate(self_adjoint_solve(apply, change, invert))
    return V
