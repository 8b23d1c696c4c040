"""Products that only steer a basis, and so may run at a reduced precision."""

import functools

from jax import Array, lax

from jaxrsvd._jax.control import any_in_batch
from jaxrsvd._jax.opaque import push_forward
from jaxrsvd._jax.rules import with_jvp
from jaxrsvd._operators.algebra import Wrapper
from jaxrsvd._operators.base import Operator, pytree


@pytree
class Steered(Wrapper):
    """Multiplies as `coarse` does while `cheap` holds, and differentiates as `operator`.

    Only the product branches, so the rest of a step is compiled once. A batch is cheap if
    all its members are.
    """

    coarse: Operator
    cheap: Array

    def matmat(self, X: Array) -> Array:
        return _product(self, X, adjoint=False)

    def rmatmat(self, Y: Array) -> Array:
        return _product(self, Y, adjoint=True)


def _times(A: Operator, X: Array, *, adjoint: bool) -> Array:
    return A.rmatmat(X) if adjoint else A.matmat(X)


def _product_jvp(primals: tuple, tangents: tuple, *, adjoint: bool) -> tuple:
    (A, X), (dA, dX) = primals, tangents
    exact = functools.partial(_times, adjoint=adjoint)
    _, change = push_forward(exact, (A.operator, X), (dA.operator, dX))
    return _product(A, X, adjoint=adjoint), change


@with_jvp(_product_jvp, symbolic_zeros=True)
def _product(A: Steered, X: Array, *, adjoint: bool) -> Array:
    return lax.cond(
        any_in_batch(~A.cheap),
        lambda: _times(A.operator, X, adjoint=adjoint),
        lambda: _times(A.coarse, X, adjoint=adjoint),
    )
