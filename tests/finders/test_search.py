"""A default finder restarts when many wanted values stand just above a wide bulk."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrsvd
from tests.support import KEY, assert_close, gaussian, power_law, wide

SIDE, RANK = 1000, 20
TARGETS = ["cpu", "gpu"]
KEYS = jax.random.split(KEY, 8)


def outliers(height, side=SIDE, rank=RANK):
    return np.r_[np.full(rank, height), np.linspace(1, 0, side - rank) ** 0.25]


def diagonal(values, dtype=np.float32):
    return np.diag(np.random.default_rng(0).permutation(values)).astype(dtype)


def products(key, A, **options):
    return jaxrsvd.svd(key, A, RANK, full_output=True, **options)[1].products


def one_run(target):
    return jaxrsvd.TunedKrylov() if target == "cpu" else jaxrsvd.ChebyshevIteration()


@pytest.mark.parametrize(
    ("name", "target", "dtype"),
    [
        ("svd", "cpu", "float32"),
        ("svd", "gpu", "float32"),
        ("eigh", "cpu", "float32"),
        ("eigh", "gpu", "complex64"),
        ("nystrom", "gpu", "float32"),
    ],
)
@pytest.mark.slow(but=["svd-cpu-float32"])
def test_as_many_outliers_as_the_rank_are_within_the_promise(name, target, dtype):
    # This is about the longest side that gets no more iterations.
    side, rank, function = 2400, 28, getattr(jaxrsvd, name)
    signs = (-1) ** np.arange(side) if name == "eigh" else 1
    for height, key in zip(np.linspace(1.06, 1.2, 8), KEYS, strict=True):
        A = diagonal(signs * outliers(height, side, rank), dtype)
        with jaxrsvd.tuned_for(target):
            result = function(key, A, rank)
        found = result.S if name == "svd" else result.eigenvalues
        np.testing.assert_allclose(np.abs(found), height, rtol=0.05)


@pytest.mark.slow
def test_nystrom_restarts_its_krylov_basis():
    # Lanczos does better on a definite matrix, so one run falls short only at this size.
    side, rank = 4000, 54
    with jaxrsvd.tuned_for("cpu"):
        for height, key in zip(np.linspace(1.06, 1.12, 8), KEYS, strict=True):
            found = jaxrsvd.nystrom(key, diagonal(outliers(height, side, rank)), rank)
            np.testing.assert_allclose(found.eigenvalues, height, rtol=0.05)


@pytest.mark.slow
def test_pca_finds_many_weak_signals_in_noise():
    X, rank = gaussian((4000, 2400), np.float32), 30
    X[:, :rank] *= 1.8
    centred = wide(X) - X.mean(axis=0)
    expected = np.linalg.eigvalsh(centred.T @ centred)[: -rank - 1 : -1] ** 0.5
    for key in KEYS:
        found = jaxrsvd.pca(key, X, rank).singular_values
        np.testing.assert_allclose(found, expected, rtol=0.05)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.slow
def test_only_an_emerging_value_costs_a_second_run(target):
    ordinary = power_law(SIDE), power_law(SIDE, 0.1), np.linspace(1, 0, SIDE)
    with jaxrsvd.tuned_for(target):
        once = products(KEY, diagonal(ordinary[0]), finder=one_run(target))
        for values in ordinary:
            assert {int(products(key, diagonal(values))) for key in KEYS[:5]} == {
                int(once)
            }
        counts = [products(key, diagonal(outliers(1.1))) for key in KEYS[:5]]
    # `full_output` takes one product, at the end.
    assert max(counts) == 2 * once - RANK


@pytest.mark.slow
def test_a_batch_member_does_not_depend_on_whether_another_restarts():
    stack = np.stack([diagonal(outliers(1.1)), diagonal(power_law(SIDE, 0.1))])

    def svd(A):
        return jaxrsvd.svd(KEY, A, RANK, full_output=True)

    together, info = jax.vmap(svd)(stack)
    assert info.products[0] > info.products[1]
    for A, S, count in zip(stack, together.S, info.products, strict=True):
        alone, own = svd(A)
        assert_close(S, alone.S, 1e-5)
        assert count == own.products


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.slow
def test_the_gradient_follows_the_restart(target):
    values = outliers(1.1, 600) + 0.05 * power_law(600, 0.1)
    A, E, W = (
        diagonal(values, np.float64),
        *(gaussian((600, 600), seed=i) for i in (1, 2)),
    )

    def loss(A):
        (U, S, Vh), info = jaxrsvd.svd(KEY, A, RANK, full_output=True)
        return jnp.vdot(U * S[None] @ Vh, W), info.products

    with jaxrsvd.tuned_for(target):
        gradient, count = jax.jit(jax.grad(loss, has_aux=True))(A)
        above, below = (loss(A + step * E)[0] for step in (1e-8, -1e-8))
        assert count > products(KEY, A, finder=one_run(target))
    assert_close(jnp.vdot(gradient, E), (above - below) / 2e-8, 1e-4)
