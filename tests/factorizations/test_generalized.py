"""A v = λ M v, against LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxrsvd
from jaxrsvd import generalized_eigh
from tests.spectra import ordered
from tests.support import KEY, assert_close, eps, gaussian, hermitian, power_law, wide

N = 260


def pencil(values, dtype, condition=1e2, n=N):
    """Return A, M and its inverse, with these generalized eigenvalues."""
    M = hermitian(n, np.geomspace(1, condition, n), wide(np.zeros(1, dtype)).dtype, 1)
    L = np.linalg.cholesky(M)
    A = L @ hermitian(n, values, M.dtype) @ L.conj().T
    return [matrix.astype(dtype) for matrix in (A, M, np.linalg.inv(M))]


@pytest.mark.parametrize(
    ("dtype", "condition"),
    [(np.float32, 1e3), (np.complex128, 1e8), (np.complex64, 10)],
)
@pytest.mark.parametrize("finder", [None, jaxrsvd.SubspaceIteration(4)], ids=str)
@pytest.mark.slow
def test_the_pairs_solve_the_problem_and_are_orthonormal_in_m(dtype, condition, finder):
    values = 0.6 ** np.arange(N) * (-1) ** np.arange(N)
    A, M, inverse = pencil(values, dtype, condition)
    found, V = map(wide, generalized_eigh(KEY, A, M, inverse, 4, finder=finder))
    tolerance = 10 * eps(dtype) * condition
    assert_close(found, values[:4], tolerance)
    assert_close(V.conj().T @ M @ V, np.eye(4), tolerance)
    assert_close(A @ V, M @ V * found, 100 * tolerance)


@pytest.mark.parametrize("which", ["magnitude", "largest", "smallest"])
@pytest.mark.slow
def test_a_tolerance_is_met_on_flat_repeated_and_deficient_spectra(which):
    flat, result = np.linspace(1, -0.99, N), None
    for values in (
        flat,
        np.r_[np.ones(9), 0.9 * flat[9:]],
        np.r_[2, -1, np.zeros(N - 2)],
    ):
        options = {"which": which, "rtol": 1e-8, "full_output": True, "start": result}
        result, info = generalized_eigh(KEY, *pencil(values, float), 4, **options)
        assert info.converged
        assert_close(
            ordered(wide(result.eigenvalues), which), ordered(values, which)[:4], 1e-8
        )


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, complex])
def test_two_derivatives_match_finite_differences_of_lapack(dtype):
    A, M, _ = pencil(power_law(30), dtype, n=30)
    E, F = (hermitian(30, np.linspace(-1, 1, 30), dtype, seed) for seed in (3, 4))
    G = gaussian((30, 30))

    def loss(values, V):
        return values.sum() + ((V @ V.conj().T).real * G).sum()

    def ours(t):
        t = t.astype(dtype)
        return loss(
            *generalized_eigh(KEY, A + t * E, M + t * F, jnp.linalg.inv(M + t * F), 3)
        )

    def exact(t):
        return loss(*scipy.linalg.eigh(A + t * E, M + t * F, subset_by_index=(27, 29)))

    (low, middle, high), zero = map(exact, (-1e-4, 0, 1e-4)), jnp.zeros(())
    slope, curvature = jax.jit(lambda t: jax.jvp(jax.grad(ours), (t,), (t + 1,)))(zero)
    assert_close(slope, (high - low) / 2e-4, 1e-5)
    assert_close(curvature, (high - 2 * middle + low) / 1e-8, 1e-4)


def test_bad_matrices_give_nan_or_a_clear_error():
    eye = np.eye(5)
    assert np.isnan(generalized_eigh(KEY, eye, -eye, -eye, 2).eigenvalues).all()
    assert np.isnan(generalized_eigh(KEY, np.tri(5), eye, eye, 2).eigenvalues).all()
    with pytest.raises(ValueError, match="must have one shape"):
        generalized_eigh(KEY, eye, eye, np.eye(4), 2)


@pytest.mark.parametrize(
    "options", [{}, {"rtol": 1e-4}, {"finder": jaxrsvd.BlockKrylov()}], ids=str
)
@pytest.mark.slow
def test_a_discriminant_analysis_does_not_depend_on_units(options):
    X, means = gaussian((3000, 400)), gaussian((8, 400), seed=1) / 4
    between, within = means.T @ means / 8, X.T @ X / 3000
    exact = scipy.linalg.eigvalsh(between, within)[:-4:-1]
    units = np.r_[1e4, 1e4, 1e4, 1e-4, np.ones(396)]
    A, M = (units[:, None] * B * units for B in (between, within))
    matrices = (B.astype(np.float32) for B in (A, M, np.linalg.inv(M)))
    assert_close(
        generalized_eigh(KEY, *matrices, 3, **options).eigenvalues, exact, 1e-4
    )


@pytest.mark.parametrize("options", [{}, {"finder": jaxrsvd.BlockKrylov(8)}], ids=str)
@pytest.mark.slow
def test_a_wrong_inverse_costs_products_or_is_reported(options):
    A, M, inverse = pencil(power_law(N), np.float32)
    rough, zeros = np.diag(np.diag(inverse)), np.zeros_like(M)
    values, _ = generalized_eigh(KEY, A, M, rough, 4, **options)
    assert_close(values, power_law(4), 1e-3)
    assert np.isnan(generalized_eigh(KEY, A, M, zeros, 4, **options).eigenvalues).all()
    assert not generalized_eigh(KEY, A, M, zeros, 4, full_output=True, **options)[
        1
    ].converged


def test_what_would_need_the_second_matrix_is_refused():
    result = generalized_eigh(KEY, np.eye(3), 2 * np.eye(3), np.eye(3) / 2, 2)
    for call in (
        result.as_operator,
        lambda: result.solve(np.ones(3), 1),
        lambda: result.logdet(1),
        lambda: jaxrsvd.nystrom_preconditioner(result, 1),
    ):
        with pytest.raises(TypeError, match=r"[gG]eneralized"):
            call()
