import jax.numpy as jnp
import numpy as np
import pytest

from jaxrsvd import LinearOperator, check_operator
from tests.support import KEY, gaussian

A = gaussian((6, 6), np.complex64)


@pytest.mark.parametrize(
    ("functions", "options", "fault"),
    [
        ((lambda x: A @ x, lambda y: A.T @ y), {}, "adjoint product does not match"),
        ((lambda x: A @ x + 1,), {}, "not linear"),
        ((lambda x: A @ x.conj(),), {}, "not linear"),
        ((lambda x: jnp.maximum(x, 0),), {}, "not linear"),
        ((lambda x: x / 0,), {}, "not finite"),
        ((lambda x: (A + A.T) @ x,), {"hermitian": True}, "not Hermitian"),
    ],
)
@pytest.mark.slow
def test_a_faulty_operator_is_told_its_fault(functions, options, fault):
    with pytest.raises(ValueError, match=fault):
        check_operator(KEY, LinearOperator((6, 6), *functions), **options)


@pytest.mark.parametrize("size", [0, 1e-30, 1e30])
def test_a_sound_operator_passes_at_any_scale(size):
    assert check_operator(KEY, size * A[:4]) is None
    assert check_operator(KEY, size * (A + A.conj().T), hermitian=True) is None
