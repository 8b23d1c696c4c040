import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrsvd
from jaxrsvd import BlockKrylov, PowerIteration, SubspaceIteration
from jaxrsvd._operators.capabilities import frobenius_norm
from jaxrsvd._target.choice import target
from tests.support import (
    FINDERS,
    KEY,
    assert_close,
    assert_orthonormal,
    counting,
    eps,
    gaussian,
    name,
    norm,
    power_law,
    wide,
    with_spectrum,
)

SHAPE = (120, 90)


@pytest.mark.parametrize("finder", FINDERS, ids=name)
@pytest.mark.slow(but=["BlockKrylov", "SubspaceIteration"])
def test_basis_spans_the_iterates_of_its_definition(finder):
    A = with_spectrum(SHAPE, power_law(90), np.complex128)
    Omega = finder.sketch.draw(KEY, (90, 5 + finder.oversample), A.dtype)
    powers = range(finder.iterations + 1)
    iterates = [np.linalg.matrix_power(A @ A.conj().T, q) @ A @ Omega for q in powers]
    span = np.hstack(iterates) if isinstance(finder, BlockKrylov) else iterates[-1]
    expected = np.linalg.qr(span)[0]
    Q = wide(jaxrsvd.find_range(KEY, A, 5, finder=finder))
    assert_close(Q @ Q.conj().T, expected @ expected.conj().T, 1e-9)


@pytest.mark.parametrize("finder", [*FINDERS, None], ids=name)
@pytest.mark.slow(but=["NoneType", "SubspaceIteration"])
def test_basis_is_orthonormal_and_holds_a_low_rank_range_at_any_scale(finder):
    for size in (1, 1e30, 1e-30, 0):
        A = with_spectrum(SHAPE, size * np.array([2, 1.5, 1]), np.float32)
        Q = jaxrsvd.find_range(KEY, A, 5, finder=finder)
        assert_orthonormal(Q)
        assert norm(A - wide(Q) @ (wide(Q).T @ A)) <= 100 * eps(A.dtype) * size


def test_subspace_iteration_keeps_what_power_iteration_rounds_away():
    values = 0.5 ** np.arange(90)
    A = with_spectrum(SHAPE, values, np.float32)
    stable, plain = (
        float(jaxrsvd.svd(KEY, A, 15, finder=finder).S[-1]) / values[14]
        for finder in (SubspaceIteration(3), PowerIteration(3))
    )
    assert abs(stable - 1) < 1e-2 < abs(plain - 1)


@pytest.mark.parametrize("kind", [SubspaceIteration, PowerIteration, BlockKrylov])
@pytest.mark.parametrize("iterations", [0, 2])
@pytest.mark.slow(but=["0-SubspaceIteration", "2-BlockKrylov"])
def test_an_svd_takes_two_products_per_iteration_and_two_more(kind, iterations):
    operator, calls = counting(with_spectrum(SHAPE, power_law(90)))
    jax.block_until_ready(jaxrsvd.svd(KEY, operator, 5, finder=kind(iterations)))
    jax.effects_barrier()
    assert calls.count("A") == calls.count("AH") == iterations + 1


@pytest.mark.parametrize("shape", [(30, 12), (12, 30)])
def test_a_krylov_basis_with_no_room_to_grow_is_exact(shape):
    A = with_spectrum(shape, power_law(12, 0.1))
    S = jaxrsvd.svd(KEY, A, 3, finder=BlockKrylov(oversample=2)).S
    assert_close(S, power_law(3, 0.1), 1e-13)


def test_finders_are_values_that_pass_through_jit():
    traces = []

    @jax.jit
    def run(finder):
        traces.append(finder)
        return finder.iterations

    assert run(SubspaceIteration(1)) == run(SubspaceIteration(np.int64(1))) == 1
    assert run(PowerIteration(1)) == 1
    assert traces == [SubspaceIteration(1), PowerIteration(1)]
    with pytest.raises(dataclasses.FrozenInstanceError):
        traces[0].iterations = 2


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="`iterations` must be at least 0, but got -1"):
        SubspaceIteration(-1)
    with pytest.raises(TypeError, match="`oversample` must be an integer"):
        BlockKrylov(oversample=2.5)
    with pytest.raises(TypeError, match=r"Gaussian\(\)"):
        BlockKrylov(sketch=jaxrsvd.Gaussian)
    with pytest.raises(TypeError, match=r"SubspaceIteration\(\)"):
        jaxrsvd.svd(KEY, np.eye(3), 1, finder="krylov")


def test_a_shift_gains_accuracy_on_a_flat_spectrum_and_loses_none_on_a_steep_one():
    def error(values, shift):
        A = with_spectrum(SHAPE, values, np.float32)
        S = jaxrsvd.svd(KEY, A, 15, finder=SubspaceIteration(3, shift=shift)).S
        return np.abs(wide(S) - values[:15]).max()

    assert error(power_law(90, 0.25), True) < error(power_law(90, 0.25), False) / 2
    assert error(0.3 ** np.arange(90), True) < 1e-6
    assert error(np.zeros(90), True) == 0


ITERATING = ("svd", "eigh", "nystrom", "qr", "pca", "find_range")


@pytest.mark.parametrize("function", ITERATING)
@pytest.mark.slow(but=["svd"])
def test_the_default_can_be_named_and_gives_the_same_result(function):
    # These values decay so slowly that one iteration more or less shows in the vectors.
    A = np.diag(np.linspace(1, 0, 270))
    filters = target().filters and function != "find_range"
    named = jaxrsvd.ChebyshevIteration() if filters else jaxrsvd.TunedKrylov()
    found, expected = (
        jax.tree.leaves(getattr(jaxrsvd, function)(KEY, A, 3, finder=finder))
        for finder in (None, named)
    )
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, 1e-10)


@pytest.mark.parametrize("kind", [BlockKrylov, SubspaceIteration, jaxrsvd.TunedKrylov])
@pytest.mark.slow
def test_a_subclass_that_overrides_the_basis_is_obeyed(kind):
    @dataclasses.dataclass(frozen=True)
    class LastCoordinates(kind):
        def basis(self, key, A, rank):
            return jnp.eye(A.shape[0], dtype=A.dtype)[:, -rank:]

    A, finder = np.diag(np.arange(150.0, 0, -1)), LastCoordinates()
    assert_close(jaxrsvd.svd(KEY, A, 2, finder=finder).S, [2, 1], 1e-13)
    assert_close(jaxrsvd.eigh(KEY, A, 2, finder=finder)[0], [2, 1], 1e-13)
    assert_close(jaxrsvd.nystrom(KEY, A, 2, finder=finder)[0], [2, 1], 1e-12)
    assert set(jaxrsvd.column_id(KEY, A, 2, finder=finder)[0].tolist()) == {148, 149}


@pytest.mark.slow
def test_a_finder_with_loops_of_its_own_has_the_gradient_of_ours():
    @dataclasses.dataclass(frozen=True)
    class Looped(jaxrsvd.Finder):
        def basis(self, key, A, rank):
            def step(_, Y):
                return A @ (A.H @ Y)

            Y = jaxrsvd.Gaussian().sample(key, A, rank + 2)
            return jnp.linalg.qr(jax.lax.fori_loop(0, 1, step, Y)).Q

    def gradient(finder):
        return jax.jit(
            jax.grad(lambda A: jaxrsvd.svd(KEY, A, 3, finder=finder).S.sum())
        )

    A = with_spectrum((30, 20), power_law(20, 0.2))
    assert_close(gradient(Looped())(A), gradient(PowerIteration(1, 2))(A), 1e-11)


@pytest.mark.parametrize("inherited", ["basis", "project"])
@pytest.mark.slow
def test_a_wrapped_krylov_basis_keeps_its_gradient_at_a_breakdown(inherited):
    class Wrapped(jaxrsvd.BlockKrylov):
        def basis(self, key, A, rank):
            if inherited == "basis":
                return super().basis(key, A, rank)
            return self.project(key, A, rank)[0]

    A, G = with_spectrum((60, 60), np.r_[3, 2, np.ones(58)]), gaussian((60, 60))

    def truncated(U, S, Vh):
        return ((U[:, :2] * S[None, :2]) @ Vh[:2] * G).sum()

    def loss(A):
        return truncated(*jaxrsvd.svd(KEY, A, 2, finder=Wrapped()))

    ends = [truncated(*np.linalg.svd(A + step * G.T)) for step in (1e-6, -1e-6)]
    slope = (jax.jit(jax.grad(loss))(A) * G.T).sum()
    assert_close(slope, (ends[0] - ends[1]) / 2e-6, 1e-6)


def test_an_overridden_projection_is_obeyed_and_its_width_is_checked():
    class Narrow(jaxrsvd.TunedKrylov):
        def project(self, key, A, rank):
            return jnp.eye(A.shape[0], 2), jnp.eye(A.shape[1], 2)

    with pytest.raises(ValueError, match=r"at least `rank` = 3 columns.* returned 2"):
        jaxrsvd.svd(KEY, np.ones((9, 4)), 3, finder=Narrow())


@pytest.mark.slow
def test_a_finder_sees_the_entries_of_its_operator_under_a_derivative():
    class Columns(jaxrsvd.Finder):
        def basis(self, key, A, rank):
            assert frobenius_norm(A) is not None
            return jnp.linalg.qr(A.array[:, :rank]).Q

    def loss(A):
        return jaxrsvd.svd(KEY, A, 2, finder=Columns()).S.sum()

    A = with_spectrum((9, 4), [4, 3, 2, 1])
    _, slope = jax.jit(lambda A: jax.jvp(loss, (A,), (A,)))(A)
    Q = np.linalg.qr(A[:, :2]).Q
    assert_close(slope, np.linalg.svdvals(Q.T @ A).sum(), 1e-12)
