"""What the solver asks of a problem, and what each of the library's problems adds."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxrsvd
from jaxrsvd._linalg.eigh import graded_eigh
from jaxrsvd._solver.lanczos import Plan, solve
from jaxrsvd._solver.problems import Problem
from tests.soak_rtol import graph_runs
from tests.spectra import Graphs, Trial
from tests.support import KEY, assert_close, gaussian, hermitian, temporaries, wide


@dataclasses.dataclass(frozen=True)
class Cubed(Problem):
    """The eigenproblem of A³."""

    def multiply(self, X):
        return self.A @ (self.A @ (self.A @ X))


@pytest.mark.slow
def test_a_new_problem_needs_only_its_product():
    values = np.linspace(1, -2, 200)
    A = jaxrsvd.as_operator(hermitian(200, values))
    solution = solve(KEY, Cubed(A), Plan.of(A, 3), jnp.asarray(1e-8), jnp.int32(99))
    assert solution.info.converged
    np.testing.assert_allclose(solution.values[:3], values[:3] ** 3, rtol=1e-8)


def test_a_graded_matrix_keeps_the_digits_of_its_small_eigenvalues():
    F = (np.eye(40) + gaussian((40, 40)) / 20) * np.logspace(0, -5, 40)
    values, _ = jax.jit(graded_eigh, static_argnums=1)((F.T @ F).astype("f4"), 40, 16.0)
    np.testing.assert_allclose(values, np.linalg.svdvals(F) ** 2, rtol=1e-3)


@pytest.mark.slow
def test_small_values_survive_the_squaring_beside_many_copies_of_a_large_one():
    trial = Trial((300, 260), np.float32, "singular", 24)
    for copies, size in ((1, 1), (9, 1e-30), (20, 1e25), (20, 1)):
        values = size * np.r_[np.full(copies, 3e3), np.linspace(1, 0, 260 - copies)]
        result, info = trial.solve(KEY, trial.matrix(values), rtol=1e-4)
        assert info.converged and trial.excess(result, values, 1e-4) <= 1


@pytest.mark.parametrize("rank", [10, 50])
@pytest.mark.slow
def test_a_tall_matrix_gets_no_basis_on_its_longer_side(rank):
    A = jax.ShapeDtypeStruct((200_000, 1000), np.float32)
    held = temporaries(lambda A: jaxrsvd.svd(KEY, A, rank, rtol=1e-4), A)
    assert held <= 4 * (4 * 200_000 * rank)


@pytest.mark.parametrize(
    ("dtype", "rank", "degrees"),
    [(np.float32, 12, False), (np.float64, 6, False), (np.float32, 12, True)],
)
@pytest.mark.slow
def test_graphs_of_many_components_keep_the_promise(dtype, rank, degrees):
    graphs = Graphs(394, dtype, "smallest", rank, degrees)
    for _, rtol, info, excess in graph_runs(np.random.default_rng(0), graphs, 12):
        assert info.converged and excess <= 1, (rtol, info, excess)


@pytest.mark.slow
@pytest.mark.parametrize(("length", "count", "rank"), [(64, 64, 12), (19, 120, 6)])
def test_the_zeros_of_separate_cycles_are_found_promptly(length, count, rank):
    shift = scipy.sparse.csr_array(np.roll(np.eye(length), 1, axis=0))
    cycle = 2 * scipy.sparse.eye_array(length) - shift - shift.T
    for dtype in (np.float32, np.float64):
        L = scipy.sparse.block_diag(count * [cycle]).astype(dtype)
        for key in jax.random.split(KEY, 3):
            (values, _), info = jaxrsvd.eigh(
                key, L, rank, which="smallest", rtol=1e-4, full_output=True
            )
            assert info.converged and info.products < 40_000
            assert_close(1 + wide(values), np.ones(rank), 64 * np.finfo(dtype).eps)
