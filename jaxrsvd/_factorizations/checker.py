"""Test a hand-written operator for the properties that every factorization trusts."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrsvd._checks import check_flag, check_key, check_tolerance
from jaxrsvd._factorizations.arguments import a_key, a_matrix
from jaxrsvd._factorizations.driver import driver
from jaxrsvd._jax.dtypes import epsilon
from jaxrsvd._linalg.products import adjoint, inner, matmul
from jaxrsvd._linalg.scaling import magnitude, reciprocal
from jaxrsvd._operators.convert import MatrixLike, as_operator
from jaxrsvd._operators.hermitian import as_hermitian
from jaxrsvd._sketches.independent import Gaussian

PROBES = 4
FAULTS = {
    "matvec": "its product is not linear. Look for an added constant, a nonlinear "
    "function, a conjugated argument, or a `matmat` that mixes columns",
    "rmatvec": "its adjoint product does not match its forward one. `rmatvec` must be the "
    "conjugate transpose, and `hermitian=True` must be true",
    "hermitian": "it is not Hermitian",
}


def check_operator(
    key: Array, A: MatrixLike, *, hermitian: bool = False, rtol: float | None = None
) -> None:
    """Raise unless `A` is linear and its adjoint is right, judged on random vectors.

    Factorizations cannot tell, and give wrong results for such an operator. Call this once
    on each that you write, outside `jit`. It costs three thin products.

    Args:
        key: A PRNG key.
        A: Anything that `as_operator` takes.
        hermitian: Check that `A` is Hermitian, as `eigh` and `nystrom` need, in place of
            its adjoint, which they do not use.
        rtol: The relative discrepancy to allow. By default √eps; raise it for an operator
            that iterates or computes in a narrow type.

    Raises:
        ValueError: If a property fails. It says by how much, and the usual causes.

    Examples:
        >>> jaxrsvd.check_operator(key, jaxrsvd.LinearOperator((5, 5), jnp.cumsum))
        >>> wrong = jaxrsvd.LinearOperator((5, 5), jnp.cumsum, jnp.cumsum)
        >>> jaxrsvd.check_operator(key, wrong)
        Traceback (most recent call last):
        ValueError: LinearOperator(...) is wrong: its adjoint product does not match ...
    """
    A, hermitian = as_operator(A), check_flag(hermitian, "hermitian")
    rtol = epsilon(A.dtype) ** 0.5 if rtol is None else rtol
    check_tolerance(rtol, "rtol")
    errors = _discrepancies(check_key(key, "check_operator(key, A)"), A, hermitian)
    if isinstance(errors[0], jax.core.Tracer):
        raise TypeError("`check_operator` raises on values, so call it outside `jit`.")
    for error, fault in zip(
        errors, ("matvec", "hermitian" if hermitian else "rmatvec"), strict=True
    ):
        if not jnp.isfinite(error).all():
            raise ValueError(f"{A} is wrong: its products are not finite.")
        if error.max() > rtol:
            raise ValueError(
                f"{A} is wrong: {FAULTS[fault]}. The relative discrepancy is "
                f"{float(error.max()):.1e}, and `rtol` is {rtol:.1e}."
            )


@driver(key=a_key, A=a_matrix)
def _discrepancies(key: Array, A: MatrixLike, hermitian: bool) -> tuple[Array, Array]:
    X, Y, mix = (
        Gaussian().draw(jax.random.fold_in(key, index), (rows, PROBES), A.dtype)
        for index, rows in enumerate((*A.shape[::-1], PROBES))
    )
    AX, AhY = A.matmat(X), (as_hermitian(A) if hermitian else A).rmatmat(Y)
    return (
        _discrepancy(A.matmat(matmul(X, mix)), matmul(AX, mix)),
        _discrepancy(inner(Y, AX), adjoint(inner(X, AhY))),
    )


def _discrepancy(first: Array, second: Array) -> Array:
    size = jnp.maximum(magnitude(first), magnitude(second))
    return jnp.abs(first - second).max() * reciprocal(size)
