"""The singular value decomposition."""

from typing import Literal, NamedTuple, Unpack, overload

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from jaxrsvd._derivatives.spans import leading_svd
from jaxrsvd._factorizations.arguments import (
    ITERATION,
    a_key,
    a_matrix,
    a_panel,
    a_rank,
    check_panel,
    optional,
)
from jaxrsvd._factorizations.basis import Options, find_basis
from jaxrsvd._factorizations.driver import driver
from jaxrsvd._finders.base import Finder
from jaxrsvd._finders.rayleigh_ritz import Basis
from jaxrsvd._finders.start import Start
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._linalg.eigh import times_identity
from jaxrsvd._linalg.products import adjoint, matmul
from jaxrsvd._linalg.scaling import scale
from jaxrsvd._linalg.svd import phases, thin_svd
from jaxrsvd._operators.convert import MatrixLike
from jaxrsvd._operators.low_rank import LowRank
from jaxrsvd._solver.info import Info
from jaxrsvd._target.choice import target


@serializable
class SVD(NamedTuple):
    """A truncated SVD, A ≈ U diag(S) Vh, laid out as `jnp.linalg.svd`.

    In each column of `U` the entry of largest magnitude is real and positive; of entries
    within 0.1% of the largest, the first one.

    Attributes:
        U: Orthonormal columns, of shape (..., m, rank).
        S: The singular values, descending, of shape (..., rank).
        Vh: Orthonormal rows, of shape (..., rank, n).
    """

    U: Inexact[Array, "... m k"]
    S: Float[Array, "... k"]
    Vh: Inexact[Array, "... k n"]

    def as_operator(self) -> LowRank:
        """Return U diag(S) Vh without forming it."""
        return LowRank(scale(self.U, self.S), self.Vh)


@overload
def svd(
    key: Array,
    A: MatrixLike,
    rank: int,
    *,
    full_output: Literal[False] = False,
    **options: Unpack[Options],
) -> SVD: ...
@overload
def svd(
    key: Array,
    A: MatrixLike,
    rank: int,
    *,
    full_output: Literal[True],
    **options: Unpack[Options],
) -> tuple[SVD, Info]: ...
@driver(key=a_key, A=a_matrix, rank=a_rank, **ITERATION)
def svd(
    key: Array,
    A: MatrixLike,
    rank: int,
    *,
    finder: Finder | None = None,
    rtol: ArrayLike | None = None,
    max_steps: ArrayLike = 500,
    start: SVD | None = None,
    full_output: bool = False,
) -> SVD | tuple[SVD, Info]:
    """Compute the `rank` leading singular values and vectors of `A`.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes, of shape (..., m, n).
        rank: The number of singular values, from 1 to min(m, n).
        finder: A method for fixed work. Without it or `rtol`, a sparse matrix in memory, a
            Hessian or a Jacobian is iterated to `rtol=1e-2`. Any other matrix gets
            `TunedKrylov`, or a dense array on a GPU or TPU or at a high rank
            `ChebyshevIteration`. The iterations grow with the logarithm of its shorter
            side, and restart once if a wanted vector is still far from settled.
        rtol: If given, iterate until each value is within this fraction of the true one, or
            within 16 eps of the largest. The vectors then have about half the digits, and
            are differentiated as if exact. `rtol` may be traced, and excludes `finder`.
        max_steps: How often an iteration to a tolerance may restart. If that is not enough
            the result is NaN, except with `full_output`, or if no `rtol` was given and the
            values are within 5%.
        start: An earlier result for a nearby matrix, whose vectors begin the iteration
            beside fresh random ones. It may have another rank, or hold zeros. Derivatives
            treat it as a constant.
        full_output: Return `(result, info)`: the best factors found, and an `Info` on their
            accuracy. After fixed work that costs one more product.

    Returns:
        `U`, `S` and `Vh`. No value in `S` exceeds the true one by more than rounding.

    Examples:
        >>> U, S, Vh = jaxrsvd.svd(key, jnp.diag(0.5 ** jnp.arange(100.0)), 3)
        >>> print(S)
        [1.   0.5  0.25]
    """
    earlier = Start.read(
        start, SVD, A, left=lambda guess: guess.U, right=lambda guess: adjoint(guess.Vh)
    )
    # Stage A finds Q and Z = AᴴQ, and Stage B factors A ≈ QZᴴ.
    basis = find_basis(key, A, rank, finder, rtol, max_steps, earlier, full_output)
    result = normalized_svd(*svd_in(basis))
    return result if basis.info is None else (result, basis.info)


def svd_in(basis: Basis) -> tuple[Array, Array, Array]:
    """Return U, S and V of QZᴴ (of ZQᴴ for a basis of the rows), from the SVD of Z."""
    Z_vectors, S, rotation = thin_svd(basis.Z, is_ritz=True)
    # The columns of Z are already orthogonal, so `rotation` is I. Only its tangent matters.
    U, V = basis.sides(times_identity(basis.Q, rotation), Z_vectors)
    return U, S, V


@driver(A=a_matrix, Q=a_panel, rank=optional(a_rank))
def svd_from_basis(
    A: MatrixLike, Q: Inexact[Array, "... m l"], rank: int | None = None
) -> SVD:
    """Compute the SVD of `A` projected onto the columns of `Q`.

    Costs one product with the adjoint of `A`. Algorithm 5.1 of Halko et al.

    Args:
        A: Anything that `as_operator` takes, of shape (..., m, n).
        Q: Orthonormal columns, as from `find_range`.
        rank: How many values to keep. By default, as many as `Q` allows.

    Returns:
        `U`, `S` and `Vh` of QQᴴA.

    Examples:
        >>> A = jnp.ones((9, 4))
        >>> print(jaxrsvd.svd_from_basis(A, jaxrsvd.find_range(key, A, 1), 1).S)
        [6.]
    """
    Q, rank = check_panel(A, Q, rank, "Q")
    return projected_svd(Q, A.rmatmat(Q), rank)


def projected_svd(Q: Array, Z: Array, rank: int) -> SVD:
    """Return the truncated SVD of QZᴴ, for orthonormal columns `Q`."""
    V, S, U = leading_svd(Z, rank)
    return normalized_svd(matmul(Q, U), S, V)


def normalized_svd(U: Array, S: Array, V: Array) -> SVD:
    """Return the `SVD` with these vectors, their phases normalized as `SVD` describes."""
    factors = phases(U)
    U, V = (target().times_diagonal(X, factors) for X in (U, V))
    return SVD(U, S, adjoint(V))
