"""Derivatives match finite differences, and closed forms where those cannot be taken."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from jax.test_util import check_grads

import jaxrsvd
from jaxrsvd import BlockKrylov, PowerIteration, SubspaceIteration
from tests.support import (
    KEY,
    assert_close,
    eps,
    floats,
    gaussian,
    haar,
    hermitian,
    power_law,
    temporaries,
    wide,
    with_spectrum,
)

# Small bases in a matrix with a flat spectrum, so that no iteration converges.
KRYLOV, SUBSPACE = BlockKrylov(1, 2), SubspaceIteration(1, 2, shift=True)
FUNCTIONS = {
    "svd": (functools.partial(jaxrsvd.svd, finder=KRYLOV), np.complex128),
    "eigh": (functools.partial(jaxrsvd.eigh, finder=KRYLOV), np.complex128),
    "eigh-largest": (
        functools.partial(jaxrsvd.eigh, which="largest", finder=PowerIteration(1, 2)),
        np.float64,
    ),
    "nystrom": (
        functools.partial(jaxrsvd.nystrom, finder=PowerIteration(0, 2)),
        np.complex128,
    ),
    "qr": (functools.partial(jaxrsvd.qr, finder=PowerIteration(1, 2)), np.complex128),
    "low_rank": (functools.partial(jaxrsvd.low_rank, finder=KRYLOV), np.float64),
    "pca": (functools.partial(jaxrsvd.pca, finder=PowerIteration(0, 2)), np.float64),
    "find_range": (
        functools.partial(jaxrsvd.find_range, finder=SUBSPACE),
        np.complex128,
    ),
    "single_pass_svd": (
        functools.partial(jaxrsvd.single_pass_svd, oversample=2),
        np.float64,
    ),
    "single_pass_eigh": (
        functools.partial(jaxrsvd.single_pass_eigh, oversample=2),
        np.complex128,
    ),
    "cur": (jaxrsvd.cur, np.complex128),
    "adaptive_svd": (
        lambda key, A, rank: jaxrsvd.adaptive_svd(
            key, A, max_rank=6, rtol=0.8, block_size=4
        )[:3],
        np.float64,
    ),
}


def weigh(result):
    """Mix every floating entry of a result into one number."""
    return sum((x * gaussian(x.shape, x.dtype, 7)).real.sum() for x in floats(result))


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
def test_both_modes_match_finite_differences_to_second_order(name):
    function, dtype = FUNCTIONS[name]
    A, D = (
        hermitian(30, power_law(30, 0.3), dtype),
        hermitian(30, power_law(30), dtype, 1),
    )

    def loss(t):
        return weigh(function(KEY, A + t.astype(dtype) * D, 3))

    # One program gives the slope in both modes, and the curvature.
    along = jax.jit(lambda t: jax.jvp(jax.value_and_grad(loss), (t,), (1.0,)))
    (_, reverse), (forward, curvature) = along(0.0)
    (after, _), (before, _) = along(1e-5), along(-1e-5)
    slope, bend = (np.array(after) - np.array(before)) / 2e-5
    np.testing.assert_allclose(
        [forward, reverse, curvature], [slope, slope, bend], 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_check_grads_passes_and_single_precision_agrees(name):
    """The test above has the other type, and forward mode."""
    dtype = np.float64 if FUNCTIONS[name][1] is np.complex128 else np.complex128
    function = jax.jit(lambda A: FUNCTIONS[name][0](KEY, A + A.conj().T, 3))
    A = hermitian(30, 100 * power_law(30, 0.3), dtype)

    check_grads(lambda A: floats(function(A)), (A,), order=2, modes=["rev"])
    gradient = jax.jit(jax.grad(lambda A: weigh(function(A))))
    single = A.astype(np.complex64 if np.iscomplexobj(A) else np.float32)
    assert_close(gradient(single), gradient(A), 1e-3)


def reconstruction_gradient(A, W, rank):
    """The gradient of ⟨W, best approximation of A⟩, in closed form."""
    U, S, Vh = np.linalg.svd(wide(A))
    C = U.T @ W @ Vh.T
    left, right = (np.pad(S, (0, n - len(S))) for n in A.shape)
    G, short = np.zeros_like(C), len(S)
    G[:rank, :rank] = C[:rank, :rank]
    s = S[:rank]
    G[rank:, :rank] = C[rank:, :rank] * s**2 / (s**2 - left[rank:, None] ** 2)
    G[:rank, rank:] = C[:rank, rank:] * (s**2 / (s**2 - right[rank:, None] ** 2)).T
    cross = s * S[rank:, None] / (s**2 - S[rank:, None] ** 2)
    G[rank:short, :rank] += cross * C[:rank, rank:short].T
    G[:rank, rank:short] += cross.T * C[rank:short, :rank].T
    return U @ G @ Vh


@pytest.mark.parametrize(
    ("function", "shape", "finder"),
    [
        (jaxrsvd.svd, (40, 30), None),
        (jaxrsvd.svd, (150, 120), None),
        (jaxrsvd.low_rank, (120, 150), None),
        (jaxrsvd.low_rank, (120, 150), SubspaceIteration(0)),
    ],
)
@pytest.mark.slow(but=["svd-40x30-None"])
def test_a_basis_that_breaks_down_still_gives_the_exact_gradient(
    function, shape, finder
):
    W, n = gaussian(shape, np.float32, 3), min(shape)

    @jax.jit
    @jax.grad
    def gradient(A):
        return (function(KEY, A, 3, finder=finder).as_operator().to_dense() * W).sum()

    spectra = [[3, 2, 1], [3, 2, 1, 0.5, 0.5], 0.2 ** np.arange(n)]
    if function is jaxrsvd.low_rank:
        spectra += [[5, 5, 2], [1, 1, 1]]
    if finder is None:
        spectra += [np.r_[3, 2, 1.5, np.ones(n - 3)]]
    for values in spectra:
        for size in (1, 1e22, 1e-22):
            A = with_spectrum(shape, size * np.array(values), np.float32)
            expected = reconstruction_gradient(wide(A) / size, W, 3)
            assert_close(gradient(A), expected, 2e-4)
    # No derivative exists at these.
    for A in (np.zeros(shape), np.eye(*shape), np.ones(shape)):
        assert np.isfinite(gradient(A.astype(np.float32))).all()


@pytest.mark.parametrize(
    ("dtype", "decay", "options"),
    [
        (np.float32, 0.7, {}),
        (np.complex64, 0.65, {"rtol": 1e-4}),
        (np.float64, 0.35, {"finder": BlockKrylov()}),
    ],
)
@pytest.mark.slow
def test_values_near_rounding_do_not_spoil_the_gradient_of_the_leading_pair(
    dtype, decay, options
):
    A = with_spectrum((300, 200), decay ** np.arange(200), dtype)
    D = gaussian(A.shape, dtype, 3)

    def pair(U, _, Vh):
        return U[:, :1] @ Vh[:1]

    up, down = (pair(*np.linalg.svd(wide(A) + h * wide(D))) for h in (1e-6, -1e-6))
    expected = (up - down) / 2e-6

    @jax.jit
    def both_modes(A, W):
        _, push = jax.linearize(lambda A: pair(*jaxrsvd.svd(KEY, A, 30, **options)), A)
        return push(D), jax.linear_transpose(push, A)(W)[0]

    tangent, gradient = both_modes(A, expected.conj().astype(dtype))
    assert_close(tangent, expected, 5e-3)
    assert_close((wide(gradient) * D).sum().real, np.linalg.norm(expected) ** 2, 5e-3)


def test_the_nuclear_norm_has_its_gradient_and_a_finite_curvature_at_a_tie():
    A = np.eye(12, 9) * np.r_[5, 5, 2, np.zeros(6)]
    gradient = jax.grad(lambda A: jaxrsvd.svd(KEY, A, 3).S.sum())
    value, change = jax.jit(lambda A: jax.jvp(gradient, (A,), (gaussian(A.shape),)))(A)
    assert_close(value, np.sign(A), 1e-13)
    assert np.isfinite(change).all()


@pytest.mark.parametrize("n", [6, 200])
@pytest.mark.slow(but=["6"])
def test_ties_among_discarded_eigenvalues_do_no_harm(n):
    A, D = np.diag(np.r_[9, 2, 2, 2, np.zeros(n - 4)]), np.zeros((n, n))
    D[0, 1] = D[1, 0] = 1
    gradient = jax.jit(jax.grad(lambda A: jaxrsvd.eigh(KEY, A, 1)[1][:2].prod()))
    assert_close(
        (gradient(A.astype(np.float32)) * D.astype(np.float32)).sum(), 1 / 7, 1e-5
    )


@pytest.mark.slow
def test_gradients_reach_sparse_values_and_captured_arrays_without_densifying():
    finder, n = SubspaceIteration(1, 2), 3000
    pattern = sparse.BCOO.from_scipy_sparse(
        scipy.sparse.random(n, n, 1e-3, random_state=0)
    )

    def loss(values, diagonal):
        A = jaxrsvd.as_operator(sparse.BCOO((values, pattern.indices), shape=(n, n)))
        A = A + jaxrsvd.LinearOperator((n, n), lambda x: diagonal * x)
        return jaxrsvd.svd(KEY, A, 2, finder=finder).S.sum()

    arguments = pattern.data, jnp.linspace(0, 1, n)
    gradient = jax.jit(jax.value_and_grad(loss, (0, 1)))
    step = [1e-6 * gaussian(a.shape) for a in arguments]
    after, before = (
        gradient(*(a + s * d for a, d in zip(arguments, step, strict=True)))[0]
        for s in (1, -1)
    )
    slope = sum(g @ d for g, d in zip(gradient(*arguments)[1], step, strict=True))
    assert_close(slope, (after - before) / 2, 1e-6)
    program = gradient.lower(*arguments).compile()
    assert program.memory_analysis().temp_size_in_bytes < n * n * 8 / 5


@pytest.mark.slow
def test_gradients_compose_with_vmap_scan_and_checkpoint():
    stack = np.stack([with_spectrum((30, 20), [3, 2], np.float32, s) for s in range(4)])

    @jax.checkpoint
    def step(total, pair):
        S = jax.vmap(lambda A: jaxrsvd.svd(KEY, A, 2, finder=KRYLOV).S)(pair)
        return total + (S**2).sum() / 2, None

    def loss(stack):
        return jax.lax.scan(step, np.float32(0), stack.reshape(2, 2, 30, 20))[0]

    assert_close(jax.jit(jax.grad(loss))(stack), stack, 1e-5)


@pytest.mark.slow
def test_each_member_of_an_adaptive_batch_has_the_gradient_of_its_own_rank():
    spectra = [[3, 2], [3, 2, 2, 2, 1.5, 1]]
    stack = np.stack([with_spectrum((30, 20), values) for values in spectra])

    def loss(stack):
        S = jaxrsvd.adaptive_svd(KEY, stack, max_rank=8, atol=0.1, block_size=4).S
        return (S**2).sum() / 2

    # Under a derivative, the three equal values lie √eps/4 apart.
    assert_close(jax.jit(jax.grad(loss))(stack), stack, eps(float) ** 0.5)


@pytest.mark.slow
def test_a_rank_deficient_factor_has_the_gradient_of_the_product():
    left, right = with_spectrum((20, 4), [2, 1]), gaussian((4, 15))
    W = gaussian((20, 15), seed=1)

    def loss(left):
        return (
            jaxrsvd.svd_from_factors(left, right, 2).as_operator().to_dense() * W
        ).sum()

    expected = reconstruction_gradient(left @ right, W, 2) @ right.T
    assert_close(jax.jit(jax.grad(loss))(left), expected, 1e-10)


@pytest.mark.slow
@pytest.mark.rounding
def test_the_gradient_of_a_projector_scales_inversely_with_the_matrix():
    @jax.jit
    @jax.grad
    def gradient(A):
        U = jaxrsvd.svd(KEY, A, 1).U
        return U[i, 0] * U[j, 0]

    A = with_spectrum((150, 120), [4, 2, 1], np.float32)
    i, j = np.argsort(np.abs(haar(150, 3)[:, 0]))[-2:]  # Small entries have few digits.
    for size in (1e22, 1e-22):
        assert_close(wide(gradient(np.float32(size) * A)) * size, gradient(A), 1e-5)


@pytest.mark.slow
def test_a_loop_of_the_finder_differentiates_twice_in_reverse():
    gradient = jax.grad(lambda A: weigh(jaxrsvd.find_range(KEY, A, 3, finder=KRYLOV)))
    A, D = gaussian((2, 30, 20))
    along = jax.jit(jax.value_and_grad(lambda t: (gradient(A + t * D) * D).sum()))
    assert_close(along(0.0)[1], (along(1e-6)[0] - along(-1e-6)[0]) / 2e-6, 1e-6)


@pytest.mark.parametrize(
    ("function", "finder", "copies"),
    [
        (jaxrsvd.svd, jaxrsvd.TunedKrylov(5), 1),
        (
            jaxrsvd.svd,
            None,
            2,
        ),  # The default runs that finder twice, and stores both runs.
        (jaxrsvd.pca, None, 4),
    ],
)
@pytest.mark.slow
def test_a_gradient_keeps_few_copies_of_the_matrix(function, finder, copies):
    A = jax.ShapeDtypeStruct((4096, 4096), np.float32)
    gradient = jax.grad(lambda A: function(KEY, A, 16, finder=finder)[1].sum())
    assert temporaries(gradient, A) < copies * 4 * A.size


@pytest.mark.slow
def test_a_default_gradient_is_that_of_the_blocks_that_the_plain_call_runs():
    D = gaussian((90, 80))

    def loss(A):
        return weigh(jaxrsvd.svd(KEY, A, 3))

    plain, gradient = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    for values in (power_law(80, 0.1), 0.75 ** np.arange(80), 0.5 ** np.arange(80)):
        A = with_spectrum(D.shape, values)
        value, slope = gradient(A)
        assert_close(value, plain(A), 1e-12)
        change = (plain(A + 1e-7 * D) - plain(A - 1e-7 * D)) / 2e-7
        assert_close((slope * D).sum(), change, 1e-6)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("svd", np.float64),
        ("eigh", np.complex128),
        ("low_rank", np.float64),
    ],
)
@pytest.mark.slow
def test_the_curvature_through_a_default_finder_is_right(name, dtype):
    """On a flat spectrum that of the iteration, and at a breakdown the exact one."""
    D = hermitian(140, power_law(140), dtype, 1)

    def loss(t, A):
        return weigh(getattr(jaxrsvd, name)(KEY, A + t.astype(dtype) * D, 3))

    along = jax.jit(lambda t, A: jax.jvp(lambda t: jax.grad(loss)(t, A), (t,), (1.0,)))
    for values in (power_law(140, 0.2), 0.7 ** np.arange(140), [3, 2, 1]):
        A = hermitian(140, values, dtype)
        bend = (along(1e-5, A)[0] - along(-1e-5, A)[0]) / 2e-5
        assert_close(along(0.0, A)[1], bend, 1e-5)


@pytest.mark.slow
def test_a_reconstruction_of_exact_rank_has_the_gradient_of_the_projectors():
    W = gaussian((150, 120), np.float32, 3)
    gradient = jax.jit(
        jax.grad(lambda A: (jaxrsvd.low_rank(KEY, A, 2).to_dense() * W).sum())
    )
    for values in ([3, 2], [5, 5]):
        A = with_spectrum(W.shape, values, np.float32)
        U, _, Vh = np.linalg.svd(wide(A))
        left, right = U[:, :2] @ U[:, :2].T, Vh[:2].T @ Vh[:2]
        assert_close(gradient(A), left @ W + W @ right - left @ W @ right, 1e-4)
