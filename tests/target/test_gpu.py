"""What a GPU's program does when it runs, and where its cards and solvers differ."""

import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxrsvd
from jaxrsvd._jax.rules import tuning
from jaxrsvd._target import solvers
from jaxrsvd._target.gpu import GPU, gpu_target
from tests.interpreter import Interpreter
from tests.support import (
    KEY,
    assert_close,
    assert_orthonormal,
    equations,
    gaussian,
    hermitian,
    power_law,
    wide,
    with_spectrum,
)


@pytest.fixture(autouse=True)
def on_a_gpu():
    with tuning(GPU):
        yield


def lowered(function, *shape, dtype=np.float32):
    traced = jax.jit(function).trace(jax.ShapeDtypeStruct(shape, dtype))
    return traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
def test_a_mild_spectrum_takes_the_shortest_path():
    for values in (power_law(400), power_law(400, 1), np.linspace(1, 0, 400)):
        run, A = Interpreter(), with_spectrum((400, 400), values, np.float32)
        S = run(lambda A: jaxrsvd.svd(KEY, A, 10).S, A)
        assert_close(S, values[:10], 0.02)
        assert run.waits == 11  # Two of them ask whether to run, and to restart.


@pytest.mark.slow
@pytest.mark.parametrize(
    "A", [1e-30 * np.ones((400, 400)), 1e-25 * np.diag(0.5 ** np.arange(400))]
)
def test_subnormal_numbers_do_no_harm(A):
    U, S, Vh = Interpreter()(lambda A: jaxrsvd.svd(KEY, A, 50), A.astype(np.float32))
    assert_close(S, np.linalg.svdvals(A)[:50], 1e-5)
    assert_orthonormal(U)
    assert_orthonormal(Vh.T)


@pytest.mark.slow
def test_the_twin_of_a_pair_serves_when_the_solver_gives_nan():
    H, exact = hermitian(9, np.arange(9.0)), solvers.eigh

    def fails_in_one_order(M):
        is_first = M[0, 0] * (H[0, 0] - H[-1, -1]) > M[-1, -1] * (H[0, 0] - H[-1, -1])
        return tuple(jnp.where(is_first, np.nan, part) for part in exact(M))

    with mock.patch.object(solvers, "eigh", fails_in_one_order):
        V, values = GPU.eigh(jnp.asarray(H))
    assert_close(values, np.arange(9.0), 1e-14)
    assert_close(wide(V) * wide(values) @ wide(V).T, H, 1e-14)


@pytest.mark.parametrize("shape", [(9, 9), (3, 9, 9)])
@pytest.mark.slow(but=["9x9"])
def test_complex_matrices_reach_the_solver_one_at_a_time(shape):
    eigh = jnp.vectorize(GPU.eigh, signature="(n,n)->(n,n),(n)")
    text = lowered(eigh, *shape, dtype=np.complex64)
    assert re.findall(r"@cusolver_syev\w*\(.*: \(tensor<(\w+)xcomplex", text) == ["9x9"]
    H = np.broadcast_to(hermitian(9, np.arange(9.0), complex), shape)
    assert_close(eigh(H)[1], np.linalg.eigvalsh(H), 1e-14)


@pytest.mark.slow
def test_a_card_without_bfloat16_casts_a_block_at_a_time():
    with tuning(gpu_target("7.5", 2**34)):
        text = lowered(lambda A: jaxrsvd.svd(KEY, A, 9), 8192, 8192, dtype=jnp.bfloat16)
    assert "8192x8192xf32" not in text and not re.search("dot_general.*bf16", text)


@pytest.mark.parametrize(
    ("side", "memory", "precision", "copies"),
    [
        (8192, 2**33, None, True),
        (4096, 2**33, None, False),
        (8192, 2**29, None, False),
        (8192, 2**33, "highest", False),
    ],
)
@pytest.mark.slow(but=["8192-8589934592-None-True"])
def test_a_large_matrix_gets_a_copy_if_there_is_room(side, memory, precision, copies):
    def values(A):
        return jaxrsvd.svd(KEY, jaxrsvd.as_operator(A, precision=precision), 9).S

    with tuning(gpu_target("9.0", memory)):
        assert (f"{side}x{side}xbf16" in lowered(values, side, side)) == copies


def test_sparse_values_are_permuted_outside_every_loop():
    A = scipy.sparse.random_array((300, 200), density=0.1, dtype="f4", rng=0)
    program = jax.make_jaxpr(lambda A: jaxrsvd.svd(KEY, A, 3))(jaxrsvd.as_operator(A))
    products = [e for e in equations(program.jaxpr) if "csr" in e.primitive.name]
    assert products and all(e.invars[5].aval.size == 0 for e in products)


@pytest.mark.parametrize("mean", [0, 3.5, 4.5, 1e4])
@pytest.mark.slow(but=["10000.0"])
def test_pca_is_accurate_wherever_it_subtracts_the_mean(mean):
    X = gaussian((400, 5)) @ gaussian((5, 300), seed=1) + 0.3 * gaussian((400, 300))
    X = (X / X.std(axis=0) + mean).astype(np.float32)
    exact = np.linalg.svdvals(wide(X) - wide(X).mean(axis=0))
    np.testing.assert_allclose(jaxrsvd.pca(KEY, X, 5).singular_values, exact[:5], 3e-6)
