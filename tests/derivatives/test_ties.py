"""Derivatives where the rank cuts a repeated value, or keeps values near or at zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrsvd
from tests.support import KEY, assert_close, gaussian, haar, wide, with_spectrum

KEYS = jax.random.split(KEY, 6)
# 1, ½, ½, ½, ⅓, ¼, ¼, ¼, ...
TRIPLES = 1 / np.repeat(np.arange(1.0, 201), np.tile([1, 3], 100))


def projector_gradient(values, X, W):
    """That of ⟨W, XXᵀ⟩ for a diagonal matrix, with no turn among equal values."""
    own = values @ X**2
    gaps = own[None] - values[:, None]
    force = (W + W.T) @ X
    force -= X @ (X.T @ force)
    G = np.where(np.abs(gaps) > 1e-3, force / np.where(gaps == 0, 1, gaps), 0) @ X.T
    return (G + G.T) / 2


@pytest.mark.parametrize(
    ("name", "dtype", "options"),
    [
        ("low_rank", np.float64, {}),
        ("low_rank", np.float64, {"rtol": 1e-6}),
        ("low_rank", np.float32, {"finder": jaxrsvd.ChebyshevIteration()}),
        ("svd", np.float64, {"rtol": 1e-3}),
        ("qr", np.float64, {}),
        ("pca", np.float64, {}),
        ("eigh", np.float64, {}),
        ("nystrom", np.float64, {"finder": jaxrsvd.SubspaceIteration(4)}),
    ],
)
@pytest.mark.slow
def test_a_cut_through_a_triple_has_a_gradient_of_ordinary_size(name, dtype, options):
    W = gaussian((400, 400), dtype)

    @jax.jit
    @jax.grad
    def gradient(A, key):
        if name == "pca":  # These samples have no mean, and the same axes.
            V = jaxrsvd.pca(key, jnp.vstack([A, -A]), 10).components
            return (A @ V.T @ V * W).sum()
        result = getattr(jaxrsvd, name)(key, A, 10, **options)
        return (result.as_operator().to_dense() * W).sum()

    for values in (TRIPLES, np.r_[3, 2, np.ones(100), np.linspace(0.5, 0, 298)]):
        largest = [
            np.abs(gradient(np.diag(values).astype(dtype), k)).max() for k in KEYS
        ]
        # The next value is 6/7 of the cut one, so an entry of W may count 7 times.
        assert 2 < min(largest) <= max(largest) < 7 * np.abs(W).max()


@pytest.mark.parametrize(
    ("rank", "dtype"), [(2, np.float64), (3, np.float64), (2, np.float32)]
)
@pytest.mark.slow
def test_the_vectors_of_a_grid_graph_turn_toward_no_copy_of_their_value(rank, dtype):
    path = np.eye(20, k=1) + np.eye(20, k=-1)
    A = np.kron(path, np.eye(20)) + np.kron(np.eye(20), path)
    (values, U), W = np.linalg.eigh(A), gaussian(A.shape)

    def loss(A, key):
        result = jaxrsvd.eigh(key, A, rank, which="largest", rtol=1e-6)
        V = result.eigenvectors
        return (V @ V.T * W.astype(dtype)).sum(), V

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    for key in KEYS:
        G, V = map(wide, gradient(A.astype(dtype), key))
        expected = projector_gradient(values, U.T @ V, U.T @ W @ U)
        assert_close(
            U.T @ (G + G.T) @ U / 2, expected, 0.05 if dtype is np.float32 else 1e-3
        )


@pytest.mark.parametrize(
    ("dtype", "rtol"), [(np.float64, 1e-4), (np.float32, 1e-4), (np.float32, None)]
)
@pytest.mark.slow
def test_the_null_space_of_a_graph_in_many_parts_ties_like_any_value(dtype, rtol):
    # The Laplacian of 20 cliques has 20 zeros, and 15 for every other value.
    A, W = np.kron(np.eye(20), 15 * np.eye(15) - 1), gaussian((300, 300))

    def loss(A, key):
        V = jaxrsvd.eigh(key, A, 2, which="smallest", rtol=rtol).eigenvectors
        return (V @ V.T * W.astype(dtype)).sum(), V

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    for key in KEYS:
        G, V = map(wide, gradient(A.astype(dtype), key))
        expected = -A @ (W + W.T) @ V @ V.T / 15**2
        assert_close(G + G.T, expected + expected.T, 0.02)


@pytest.mark.slow
def test_a_triple_ties_at_the_cut_before_the_iteration_has_converged():
    A, W = np.diag(TRIPLES**0.25), gaussian((400, 400))
    gradient = jax.jit(
        jax.grad(lambda A, key: (jaxrsvd.low_rank(key, A, 10).to_dense() * W).sum())
    )
    # The next value is 4% away, so an entry of W may count 26 times.
    assert max(np.abs(gradient(A, key)).max() for key in KEYS) < 26 * np.abs(W).max()


@pytest.mark.slow
def test_copies_that_the_basis_holds_in_part_leave_the_rest_of_the_gradient_right():
    values, W = np.repeat(np.arange(6, 0, -1.0), 20), gaussian((120, 120), np.float32)

    @jax.jit
    def both(A, key):
        B, pull = jax.vjp(
            lambda A: jaxrsvd.low_rank(key, A, 6, rtol=1e-4).to_dense(), A
        )
        return B, pull(W)[0]

    for key in KEYS:
        B, G = map(wide, both(np.diag(values).astype(np.float32), key))
        P, rest = B[:20, :20] / 6, values[20:]
        expected = (36 * W[:20, 20:] + 6 * rest * W[20:, :20].T) / (36 - rest**2)
        assert_close(P @ G[:20, 20:], P @ expected, 0.02)


@pytest.mark.slow
def test_the_column_of_a_value_just_above_rounding_keeps_its_phase_in_the_gradient():
    A = with_spectrum((30, 20), 0.1 ** np.arange(20), np.complex128)
    W = gaussian((30, 6), np.complex128, 3)

    @jax.jit
    @jax.grad
    def gradient(A, key):
        return (jaxrsvd.low_rank(key, A, 6).left * W.astype(A.dtype)).real.sum()

    errors = [
        np.linalg.norm(wide(gradient(A.astype(np.complex64), key)) - wide(exact))
        / np.linalg.norm(exact)
        for key in jax.random.split(KEY, 60)
        for exact in [gradient(A, key)]
    ]
    assert np.median(errors) < 0.02 and max(errors) < 0.5


@pytest.mark.slow
def test_close_values_that_the_iteration_tells_apart_keep_their_large_gradient():
    values = np.r_[1, 0.5, 0.5 - 1e-7, 0.1 * 0.8 ** np.arange(147)]
    U, V = haar(160, 150), haar(150, 150, seed=1)

    def turn(A):
        X = jaxrsvd.low_rank(KEY, A, 2).left
        return U[:, 1] @ X @ X.T @ U[:, 2]

    gradient = jax.jit(jax.grad(turn))(U * values @ V.T)
    expected = values[1] / (values[1] ** 2 - values[2] ** 2)
    assert_close(U[:, 2] @ gradient @ V[:, 1], expected, 1e-5)


@pytest.mark.parametrize("shape", [(12, 9), (140, 150)])
@pytest.mark.slow
def test_both_factors_have_a_curvature_at_a_tie_within_the_rank(shape):
    A = with_spectrum(shape, [3, 2, 2, 2, 0.5, 0.2], np.complex128)
    D, W, V = (
        gaussian(size, A.dtype, 3) / 10
        for size in (shape, (shape[0], 4), (4, shape[1]))
    )

    def loss(t):
        factors = jaxrsvd.low_rank(KEY, A + t.astype(A.dtype) * D, 4)
        return (factors.left * W).real.sum() + (factors.right * V).real.sum()

    along = jax.jit(lambda t: jax.jvp(jax.grad(loss), (t,), (1.0,)))
    assert_close(along(0.0)[1], (along(1e-6)[0] - along(-1e-6)[0]) / 2e-6, 1e-5)


@pytest.mark.slow
def test_chained_truncations_keep_their_gradient_however_small_the_last_value():
    def survival(t, key):
        swap = np.eye(4, dtype=complex)[[0, 2, 1, 3]]
        half = t.astype(complex) / 2
        gate = jnp.cos(half) * np.eye(4, dtype=complex) - 1j * jnp.sin(half) * swap

        def bond(M, i):
            theta = jnp.einsum(
                "stuv,aub,bvc->astc", gate.reshape(4 * [2]), M[i], M[i + 1]
            )
            W = jaxrsvd.low_rank(key, theta.reshape(16, 16), 8)
            M = M.at[i].set(W.left.reshape(8, 2, 8))
            return M.at[i + 1].set(W.right.reshape(8, 2, 8)), None

        def sweep(M, _):
            return jax.lax.scan(bond, M, jnp.arange(5))[0][::-1].transpose(
                0, 3, 2, 1
            ), None

        M = np.zeros((6, 8, 2, 8), complex)
        M[np.arange(6), 0, np.arange(6) % 2, 0] = 1
        M = jax.lax.scan(sweep, M, length=4)[0]
        return abs(jnp.linalg.multi_dot([M[i, :, i % 2] for i in range(6)])[0, 0]) ** 2

    both = jax.jit(jax.value_and_grad(survival))
    for t in (0.05, 0.005, 0.002, 1e-4):
        slope = (both(t + 1e-6, KEY)[0] - both(t - 1e-6, KEY)[0]) / 2e-6
        assert_close([both(t, key)[1] for key in KEYS], len(KEYS) * [slope], 1e-4)
    assert_close(slope, -0.004, 1e-3)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((8, 4), np.float64),
        ((4, 8), np.float64),
        ((70, 33), np.complex64),
        ((6, 6), np.float32),
    ],
)
@pytest.mark.slow(but=["8x4-float64"])
def test_at_full_rank_the_approximation_has_the_derivative_of_the_identity(
    shape, dtype
):
    T, rank = gaussian(shape, dtype, 5), min(shape)

    def loss(A, key):
        W = jaxrsvd.low_rank(key, A, rank)
        return (W.left @ W.right * T).real.sum(), W.left

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    for values in (
        [1],
        [0],
        [1e-20],
        [3, 3],
        np.logspace(0, -20, rank),
        1 + np.arange(rank),
    ):
        for seed, key in enumerate(KEYS):
            G, left = gradient(with_spectrum(shape, np.array(values), dtype, seed), key)
            assert_close(G, T, 1e4 * np.finfo(dtype).eps)
            assert_close(left.conj().T @ left, np.eye(rank), 100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("shape", [(16, 12), (150, 170)])
@pytest.mark.slow(but=["16x12"])
def test_each_factor_alone_moves_no_faster_than_its_values_ask(shape):
    D = gaussian(shape, seed=3) / np.sqrt(max(shape))

    @jax.jit
    def tangents(A, key):
        return jax.jvp(lambda A: jaxrsvd.low_rank(key, A, 5), (A,), (D,))[1]

    for values in ([1, 0.5, 1e-4, 1e-8, 1e-12], [1, 0.5]):
        A = with_spectrum(shape, np.array(values))
        moves = [tangents(A, key) for key in jax.random.split(KEY, 41)]
        # The rotation is random, so its own speed has a long tail.
        left = np.median([np.linalg.norm(move.left, axis=0) for move in moves], axis=0)
        assert np.all(left * np.r_[values, 1, 1, 1][:5] < 10)
        assert np.median([np.linalg.norm(move.right) for move in moves]) < 10
        assert max(np.linalg.norm(move.right) for move in moves) < 1e4


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
@pytest.mark.parametrize("name", ["svd", "eigh", "nystrom"])
@pytest.mark.slow(but=["svd-float32"])
def test_the_product_of_the_factors_has_its_gradient_at_a_tie(name, dtype):
    C = np.zeros((5, 5), dtype)
    C[0, 1] = C[1, 0] = 1

    @jax.jit
    @jax.grad
    def gradient(A, key):
        result = getattr(jaxrsvd, name)(key, A, 3)
        U, S, Vh = result if name == "svd" else (*result[::-1], result[1].conj().T)
        return (U * S[None].astype(dtype) @ Vh * C).real.sum()

    for key in KEYS:
        G = gradient(np.diag([5, 5, 2, 0, 0]).astype(dtype), key)
        assert_close(G, C, 10 * np.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["eigh", "generalized_eigh"])
@pytest.mark.parametrize("least", [0, 1e-4, 1e-2])
@pytest.mark.slow
def test_a_small_repeated_value_far_from_the_rest_keeps_its_projector(
    name, dtype, least
):
    values, W = np.r_[3 * [least], np.linspace(1, 2, 297)], gaussian((300, 300))
    U, identity = haar(300, 300), np.eye(300, dtype=dtype)
    metric = (identity, identity) * (name != "eigh")

    @jax.jit
    @jax.grad
    def gradient(A, key):
        _, V = getattr(jaxrsvd, name)(key, A, *metric, 3, which="smallest")
        return (V @ V.T * W.astype(dtype)).sum()

    expected = projector_gradient(values, np.eye(300, 3), U.T @ W @ U)
    for key in KEYS:
        G = wide(gradient((U * values @ U.T).astype(dtype), key))
        # The copies lie only 32 roundings apart, and turn at one over that gap.
        assert_close(U.T @ (G + G.T) @ U / 2, expected, 4 / 32)
