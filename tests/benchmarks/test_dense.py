import itertools
import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import machine, matrices, solvers, tuning
from benchmarks.program import temporary_bytes
from benchmarks.race import Contender, Result, Rules, race
from benchmarks.suites import dense


def test_a_peer_that_did_not_finish_stays_out_of_the_means():
    def score(baseline, tuned):
        return dense.Score(Result(1.0, 0.0, 3.0), baseline, ("torch", tuned), 0.5, 0.1)

    scores = {"a": score(Result(0.5, 0, 0), 3.0), "b": score(Result(8, 0, 0), math.nan)}
    means = [
        cell.strip() for cell in dense.summary(scores).splitlines()[-1].split("|")[2:5]
    ]
    assert means == ["2.00× of 2", "3.00× of 1", "2.00× of 2"]


@pytest.mark.parametrize("reaches", [True, False])
def test_a_peer_is_tuned_to_our_error_or_said_never_to_reach_it(reaches, monkeypatch):
    def peer(A, rank, iterations, oversample):
        return lambda _: (
            0.0 if reaches and (oversample, iterations >= 3) == (8, True) else 1.0
        )

    monkeypatch.setitem(tuning.SOLVERS, "torch", peer)
    clock = itertools.count()
    monkeypatch.setattr("time.perf_counter", lambda: next(clock))
    ours, rules = Contender("ours", lambda: lambda _: 0.01, float), Rules(pause=0)
    outcomes = race(tuning.tuned_peers(["torch"], np.eye(50), 4, ours, rules), rules)
    if reaches:
        assert list(outcomes) == ["tuned torch, iterations 3, oversample 8"]
    else:
        assert "no setting reaches" in outcomes["tuned torch"].reason
        assert math.isnan(tuning.fastest_tuned(outcomes)[1])


@pytest.mark.parametrize("delayed", range(4))
def test_one_delayed_call_does_not_cost_a_peer_its_best_setting(delayed, monkeypatch):
    now, calls = [0], itertools.count()

    def peer(A, rank, iterations, oversample):
        def call(_):
            is_best = oversample == 8
            now[0] += (100 if next(calls) == delayed else 1) if is_best else 2
            return 0.0

        return call

    monkeypatch.setitem(tuning.SOLVERS, "torch", peer)
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    setting = tuning.fastest_setting("torch", np.eye(50), 4, float, 1e-4)
    assert setting == {"iterations": 0, "oversample": 8}


def test_a_kernel_that_is_held_back_gives_a_warning(monkeypatch):
    monkeypatch.setenv("OPENBLAS_CORETYPE", "Nehalem")
    monkeypatch.setattr("benchmarks.machine._own_choice", lambda: "Newer")
    assert any(
        "keeps NumPy from its Newer kernel" in line for line in machine.describe()
    )


@pytest.mark.parametrize(
    ("solver", "package"),
    [
        (solvers.scikit_learn, "sklearn"),
        (solvers.pytorch, "torch"),
        (solvers.facebook_pca, "fbpca"),
        (solvers.propack, "scipy"),
    ],
)
def test_each_peer_factors_the_matrix_and_follows_its_seed(solver, package):
    pytest.importorskip(package)
    A, S = matrices.synthetic((60, 40), lambda j: np.where(j <= 4, 1 / j, 1e-2 / j))
    call = solver(A, 4)
    assert solvers.singular_value_error(S[:4], call(1)) < 1e-4
    np.testing.assert_array_equal(call(1)[1], call(1)[1])


def test_too_few_singular_values_are_not_broadcast():
    with pytest.raises(ValueError, match="expected 2 singular values"):
        solvers.singular_value_error(np.ones(2), (None, np.ones(1), None))


def test_temporaries_count_an_intermediate_product():
    A = jax.ShapeDtypeStruct((64, 64), jnp.float32)
    assert temporary_bytes(lambda A: A @ A @ A, A) >= 64 * 64 * 4
    assert temporary_bytes(lambda A: -A, A) < 64 * 64 * 4


@pytest.mark.slow
def test_a_run_keeps_float64_and_goes_on_past_missing_data_and_peers(monkeypatch):
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    monkeypatch.setitem(sys.modules, "torch", None)
    tiny = matrices.synthetic((60, 40), lambda j: 0.1**j, np.float64)
    cases = {
        "embedding": dense.CASES["embedding"],
        "tiny": dense.Case("60 × 40", 4, lambda: tiny),
    }
    with jax.enable_x64(False):
        lines = "\n".join(dense.run(cases, Rules(["torch"], pause=0))).splitlines()
        assert not jax.config.jax_enable_x64
    assert any(line.endswith("huggingface_hub is not installed") for line in lines)
    assert "- torch.svd_lowrank skipped: torch is not installed" in lines
    ours = [line.split("|") for line in lines if line.startswith("| jaxrsvd")]
    assert [float(row[4]) < 1e-10 for row in ours] == [True, True]
