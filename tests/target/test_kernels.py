"""The small kernels of every target, also where a device's solver is inexact."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental import sparse

import jaxrsvd
from jaxrsvd import as_operator, tuned_for
from jaxrsvd._jax.rules import opaque
from jaxrsvd._linalg.svd import small_svd
from jaxrsvd._target import cpu, gathers, solvers
from jaxrsvd._target.choice import TARGETS
from tests.support import (
    KEY,
    assert_close,
    assert_orthonormal,
    eps,
    gaussian,
    hermitian,
    power_law,
    retuned,
    wide,
    with_spectrum,
)

ACCELERATORS = ["gpu", "tpu"]


@contextlib.contextmanager
def patched(*arguments):
    """Patch what compiled programs may have been traced from."""
    jax.clear_caches()
    with mock.patch.object(*arguments):
        yield
    jax.clear_caches()


def sloppy_solver():
    """Stop at 1e-6 of the norm as a TPU does, square entries, and lose orthogonality."""
    exact = solvers.eigh

    def eigh(H):
        E = gaussian(H.shape, H.dtype) / (2 * len(H))
        V, values = exact(
            H + (E + E.conj().T) * 1e-6 * jnp.linalg.norm(H).astype(H.dtype)
        )
        return V + V @ (E + E.conj().T) * 1e-3, values

    return patched(solvers, "eigh", eigh)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.slow(but=["cpu-float32", "gpu-float32"])
def test_eigh_and_the_inverse_agree_with_lapack_at_any_scale(name, dtype):
    eigh, values = jax.jit(TARGETS[name].eigh), np.r_[-2, 0, 0, np.ones(8), 3]
    for size in (1, 1e30, 1e-30, 0):
        H = hermitian(12, size * values, dtype)
        V, found = eigh(H)
        assert_close(found, size * values, 20 * eps(dtype))
        assert_close(wide(V) * wide(found) @ wide(V).conj().T, H, 50 * eps(dtype))
        assert_orthonormal(V)
    V, found = jax.jit(jax.vmap(eigh))(np.stack([H + 1, H + np.inf]))
    assert_close(found[0], np.r_[np.zeros(11), 12], 20 * eps(dtype))
    assert np.isnan(V[1]).all() and np.isnan(found[1]).all()

    R = np.linalg.qr(gaussian((300, 100), dtype) / 17).R
    assert_close(TARGETS[name].invert(R), np.linalg.inv(wide(R)), 50 * eps(dtype))


@pytest.mark.parametrize(("size", "dtype"), [(21, np.float64), (40, np.complex64)])
@pytest.mark.slow(but=["21-float64"])
def test_a_tpu_finishes_the_eigh_that_its_solver_leaves_at_six_digits(size, dtype):
    values = np.sort(np.r_[1 + 1e-7 * np.arange(6), 1e-8, 0, gaussian(size - 8)])
    H = hermitian(size, values, dtype)
    with sloppy_solver():
        V, found = jax.jit(TARGETS["tpu"].eigh)(H)
    assert_close(found, values, 30 * eps(dtype))
    assert_close(wide(V) * wide(found) @ wide(V).conj().T, H, 100 * eps(dtype))
    assert_orthonormal(V)


@pytest.mark.parametrize("name", ACCELERATORS)
@pytest.mark.slow
def test_an_inexact_solver_costs_neither_orthogonality_nor_small_values(name):
    with tuned_for(name), sloppy_solver():
        U, S, Vh = jaxrsvd.svd(KEY, np.ones((150, 90), np.float32), 4)
        assert_close(S, [np.sqrt(150 * 90), 0, 0, 0], 1e-6)
        assert_orthonormal(U)
        assert_orthonormal(Vh.T)
        for seed, large in enumerate((1e4, 1e7, 1e9)):
            units = np.roll(np.r_[large, 0.8 ** np.arange(199)], 7 * seed)
            X = (gaussian((500, 200), seed=seed) * units).astype(np.float32)
            model = jaxrsvd.pca(jax.random.key(seed), X, 5)
            exact = np.linalg.svdvals(wide(X) - wide(X).mean(axis=0))[:5]
            np.testing.assert_allclose(model.singular_values, exact, 1e-4)
            assert_orthonormal(model.components.T)
            scores = wide(model.transform(X, whiten=True))
            assert_close(scores.T @ scores / 499, np.eye(5), 1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.slow(but=["float32"])
def test_an_svd_from_eigh_is_backward_stable(dtype):
    with tuned_for("gpu"):
        svd = jax.jit(small_svd)
        spectra = 0.5 ** np.arange(64), np.repeat([1, 1e-3, 1e-6, 0], 16), np.zeros(64)
        for values in (*spectra, 1e25 * power_law(64), 1e-25 * 0.8 ** np.arange(64)):
            for M in (
                with_spectrum((64, 64), values, dtype),
                np.diag(values).astype(dtype),
            ):
                U, S, V = svd(M)
                assert_close(S, values, 30 * eps(dtype))
                assert_close(wide(U) * wide(S) @ wide(V).conj().T, M, 200 * eps(dtype))
                assert np.all(np.diff(S) <= 0)
                assert_orthonormal(U)
                assert_orthonormal(V)


@pytest.mark.slow
def test_the_kernels_of_the_cpu_are_right_on_other_devices():
    """Their portable forms run here, over an SVD that spoils the vectors of zero values."""
    exact = cpu._svd

    def careless(M):
        U, S = exact(M)
        return jnp.where(S[None] > 1e-5 * S[0], U, U + 0.1 * U[:, :1]), S

    with (
        tuned_for("cpu"),
        patched(cpu, "opaque", lambda portable, **_: opaque(portable)),
        patched(cpu, "_svd", careless),
    ):
        A = with_spectrum((150, 90), [3e-20, 1e-20], np.float32)
        for form in (np.asarray, scipy.sparse.csr_array):
            U, S, Vh = jaxrsvd.svd(KEY, form(A), 4)
            assert_close(wide(U) * wide(S) @ wide(Vh), A, 1e-5)
            assert_orthonormal(U)
            assert_orthonormal(Vh.T)
        Q, R = TARGETS["cpu"].qr(A[:, :5])
        assert_close(wide(Q) @ wide(R), A[:, :5], 1e-5)
        assert_orthonormal(TARGETS["cpu"].left_vectors(A[:, :5]))


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.slow
def test_a_basis_and_a_refresh_are_right_at_any_scale(name):
    optimizer = jaxrsvd.optim.project_low_rank(
        optax.identity(), key=KEY, rank=2, update_every=1
    )
    with tuned_for(name):
        for size in (1e-20, 1, 1e20):
            G = jnp.asarray(with_spectrum((40, 60), [2 * size, size], np.float32))
            Q = jaxrsvd.find_range(KEY, G, 2, finder=jaxrsvd.SubspaceIteration(0))
            assert_close(wide(Q) @ wide(Q).T @ wide(G), G, 1e-5)
            assert_close(optimizer.update(G, optimizer.init(G))[0], G, 1e-5)


@pytest.mark.slow
def test_a_refresh_on_an_accelerator_is_as_good_as_on_a_cpu_cold_or_warm():
    values = power_law(200)
    G = jnp.asarray(with_spectrum((200, 300), values, np.float32))
    optimizer = jaxrsvd.optim.project_low_rank(
        optax.identity(), key=KEY, rank=22, update_every=1
    )

    def shares(name):
        state = optimizer.init(G)
        with tuned_for(name):
            for _ in range(2):
                update, state = optimizer.update(G, state)
                yield (wide(update) ** 2).sum() / (values[:22] ** 2).sum()

    on_cpu, (cold, warm) = list(shares("cpu")), shares("gpu")
    assert on_cpu[0] - 0.005 < cold < warm <= 1 and warm > 0.998


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="The device itself rounds.")
@pytest.mark.parametrize(
    ("name", "precision", "bits"),
    [
        ("gpu", "high", 10),
        ("gpu", "default", 10),
        ("tpu", "high", 15),
        ("tpu", "default", 7),
    ],
)
def test_a_cpu_rounds_a_product_as_the_target_would(name, precision, bits):
    A = np.complex64([[1 + 2.0**-bits, 1j * (1 + 2.0 ** -(bits + 2))]])
    with tuned_for(name):
        product = as_operator(A, precision=precision) @ np.eye(2, dtype=A.dtype)
        assert (as_operator(A) @ np.eye(2, dtype=A.dtype) == A).all()
    assert (product == np.complex64([[1 + 2.0**-bits, 1j]])).all()


@pytest.mark.parametrize("name", ACCELERATORS)
def test_bfloat16_is_multiplied_as_stored_to_all_the_digits_of_float32(name):
    A = jnp.asarray(gaussian((2, 70, 50)), jnp.bfloat16)
    X, Y = (
        gaussian((n, 3), np.float32) * np.float32([1, 1e-20, 1e20]) for n in (50, 70)
    )
    exact = np.asarray(A, float)
    with tuned_for(name):
        products = jax.jit(lambda A: (as_operator(A) @ X, as_operator(A).H @ Y))
        for found, wanted in zip(products(A), (exact @ X, exact.mT @ Y), strict=True):
            for column in range(3):
                assert_close(found[..., column], wanted[..., column], 5e-7)
        assert "70x50xf32" not in products.lower(A[0]).as_text()


def uneven(rng, rows, entries):
    """Return CSR arrays with empty rows, one that holds much, and repeated columns."""
    weights = rng.choice([0, 1, 1, 30], rows) + (np.arange(rows) == rows // 2) * rows
    pointers = np.r_[0, np.cumsum(rng.multinomial(entries, weights / weights.sum()))]
    return rng.integers(9, size=entries, dtype=np.int32), pointers.astype(np.int32)


@pytest.mark.parametrize(
    ("rows", "entries", "limit"),
    [
        (1, 1, 99),
        (3, 8, 99),
        (40, 64, 99),
        (700, 4700, 1200),
        (5, 4700, 1),
        (3000, 600, 999),
    ],
)
def test_gathers_and_sums_give_the_sparse_product(rows, entries, limit):
    rng, product = (
        np.random.default_rng(0),
        jax.jit(gathers.csr_product, static_argnums=4),
    )
    values, X = gaussian(entries, np.complex128), gaussian((9, 5), np.complex128)
    for _ in range(10):
        pattern = uneven(rng, rows, entries)
        A = scipy.sparse.csr_array((values, *pattern), (rows, 9))
        assert_close(product(values, *pattern, X, limit), A @ X, 1e-14)
    values[entries // 2] = np.nan
    spoiled = np.isnan(product(values, *pattern, X, limit)).any(axis=1)
    assert np.flatnonzero(spoiled) == [
        np.searchsorted(pattern[1], entries // 2, "right") - 1
    ]


@pytest.mark.slow
def test_duplicate_entries_add_up_where_scatters_are_not_used():
    rng = np.random.default_rng(0)
    indices, values = rng.integers(6, size=(200, 2)), gaussian(200)

    def results(values):
        A = as_operator(sparse.BCOO((values, indices), shape=(6, 6)))
        shares = jaxrsvd.pca(KEY, A, 2).explained_variance_ratio
        return shares, A._diagonal(), A._entries(columns=jnp.array([4, 1]))

    def with_slopes():
        return jax.jit(lambda v: jax.jvp(results, (v,), (v[::-1],)))(values)

    with retuned(scatters_in_order=False):
        found = with_slopes()
    with retuned(scatters_in_order=True):
        jax.tree.map(lambda *pair: assert_close(*pair, 1e-12), found, with_slopes())
    A = scipy.sparse.coo_array((values, indices.T)).toarray()
    squares = np.linalg.svdvals(A - A.mean(axis=0)) ** 2
    expected = squares[:2] / squares.sum(), np.diag(A), A[:, [4, 1]]
    jax.tree.map(lambda *pair: assert_close(*pair, 1e-12), found[0], expected)
