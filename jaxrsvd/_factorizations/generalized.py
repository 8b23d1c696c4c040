"""The generalized eigenproblem A v = λ M v, from products with A, M and M⁻¹.

A Krylov space of M⁻¹A does not depend on the inner product. So the usual finders build it,
and M enters only in the Rayleigh-Ritz step. For `rtol` they restart from the best vectors.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrsvd._api.checks import check_choice
from jaxrsvd._api.driver import driver
from jaxrsvd._derivatives.spans import Spectrum
from jaxrsvd._derivatives.sylvester import conjugate_gradients
from jaxrsvd._factorizations.eigh import WHICH, Eigh, projected_eigh
from jaxrsvd._finders.base import Finder, choose_finder, method_of
from jaxrsvd._finders.basis import check_options
from jaxrsvd._finders.default import TunedKrylov
from jaxrsvd._finders.hermitian import search_hermitian
from jaxrsvd._finders.info import Info, Status, report, rough_errors
from jaxrsvd._finders.restarted import with_both_ends
from jaxrsvd._finders.stopping import GUARDS, History, Residuals, judge
from jaxrsvd._finders.warm import Start, warmed
from jaxrsvd._jax.control import while_loop
from jaxrsvd._jax.dtypes import NOISE_LEVEL, epsilon, real_dtype, working_dtype
from jaxrsvd._jax.rules import self_adjoint_solve, with_derivative_of
from jaxrsvd._linalg.eigh import is_hermitian, ordered_eigh, relative_unit, scores_of
from jaxrsvd._linalg.products import (
    adjoint,
    column_dots,
    diagonal,
    hermitian_part,
    identity,
    inner,
    matmul,
)
from jaxrsvd._linalg.scaling import nan_unless, scale
from jaxrsvd._linalg.triangular import cholesky
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.convert import MatrixLike
from jaxrsvd._operators.hermitian import Hermitian, as_hermitian


class _Pencil(NamedTuple):
    A: Operator
    M: Operator
    M_inverse: Operator


class _Round(NamedTuple):
    """The best vectors so far, and what is known of them."""

    V: Array
    info: Info
    history: History
    steps: Array
    more: Array


@driver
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
    # It is Hermitian in the inner product of M, which is all that a finder needs.
    C = Hermitian((constant.M_inverse @ constant.A) * one)
    earlier = Start.read(start, Eigh, C, right=lambda it: it.eigenvectors).right
    finder = choose_finder(finder, TunedKrylov())
    V, info = _search(key, constant, C, rank, which, finder, rtol, max_steps, earlier)

    V = with_derivative_of(functools.partial(_following, which), V, pencil, V)
    V = matmul(V, _whitening(inner(V, pencil.M.matmat(V))))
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


def _search(
    key: Array,
    pencil: _Pencil,
    C: Operator,
    rank: int,
    which: str,
    finder: Finder,
    rtol: ArrayLike | None,
    max_steps: ArrayLike,
    start: Array | None,
) -> tuple[Array, Info]:
    """Return the wanted vectors, as constants."""
    (A, M, M_inverse), n, real = pencil, C.shape[0], real_dtype(C.dtype)
    kept = rank if rtol is None else min(rank + GUARDS, n)
    tolerance = lax.stop_gradient(jnp.asarray(0 if rtol is None else rtol, real))

    def improve(
        V: Array | None, history: History, steps: Array, spent: Array
    ) -> _Round:
        own_key = jax.random.fold_in(key, steps)
        found = search_hermitian(
            method_of(warmed(finder, V, kept)), own_key, C, kept, which
        )
        Q = found.Q
        AQ, MQ = A.matmat(Q), M.matmat(Q)
        T, H = _whitening(inner(Q, MQ)), inner(Q, AQ)
        small = hermitian_part(matmul(adjoint(T), H, T))
        spectrum = Spectrum(*ordered_eigh(small, which))
        is_judged = rtol is not None and not found.is_whole
        if is_judged and which == "magnitude":
            spectrum = with_both_ends(spectrum, rank, kept)
        values, W = spectrum.values, matmul(T, spectrum.vectors[:, :kept])

        unit, hermitian = relative_unit(values), is_hermitian(H)
        R = scale(matmul(AQ, W), unit) - scale(matmul(MQ, W), values[:kept] * unit)
        norms = jnp.sqrt(jnp.abs(column_dots(R, M_inverse.matmat(R))))
        if is_judged:
            noise = jnp.full_like(norms, NOISE_LEVEL * epsilon(real))
            measured = Residuals(R, norms, noise)
            verdict, history = judge(
                values, measured, history, tolerance, kept, n, which
            )
            errors, finished = verdict.errors, verdict.finished
        else:
            errors = rough_errors(scores_of(values * unit, which), norms[:rank])
            errors, finished = (
                errors * float(not found.is_whole),
                jnp.bool_(found.is_whole),
            )
        products = spent + found.products + Q.shape[1]
        sizes = jnp.abs(values[:rank]) * unit
        info = report(sizes, errors, tolerance, products, hermitian, finished)
        more = ~finished & hermitian & ~jnp.isnan(info.error) & (steps + 1 < max_steps)
        return _Round(matmul(Q, W), info, history, steps + 1, more)

    zero, history = jnp.int32(0), History.begin(jnp.zeros(rank, real), probing=False)
    if rtol is None:
        state = improve(start, history, zero, zero)
    else:
        V = jnp.zeros((n, 0), C.dtype) if start is None else start[:, :kept]
        V, nothing = jnp.pad(V, ((0, 0), (0, kept - V.shape[1]))), history.before
        info = report(nothing, nothing, tolerance, 0, jnp.bool_(True))
        state = while_loop(
            lambda it: it.more,
            lambda it: improve(it.V, it.history, it.steps, it.info.products),
            _Round(V, info, history, zero, jnp.bool_(True)),
        )
    return state.V[:, :rank], state.info


def _whitening(G: Array) -> Array:
    """Return T with TᴴGT = I to rounding, or NaN if G is plainly indefinite."""
    eye = identity(len(G), G.dtype)
    units = scale(eye, lax.rsqrt(diagonal(G).real))
    cosines = hermitian_part(matmul(units, G, units))
    return matmul(units, cholesky(cosines + scale(eye, 2 * epsilon(G.dtype)))[1])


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

    def solve(B: Array) -> Array:
        return conjugate_gradients(
            apply, lambda R: outside(M_inverse.matmat(dual(R))), dual(B), 0 * values
        )

    for _ in range(2):
        AV, moved = pencil.A.matmat(V), pencil.M.matmat(V)
        T = _whitening(inner(V, moved))
        R = AV - matmul(moved, matmul(T, adjoint(T), inner(V, AV)))
        change = scale(dual(R - lax.stop_gradient(R)), jnp.where(is_live, signs, 0))
        V += outside(self_adjoint_solve(apply, change, solve))
    return V
