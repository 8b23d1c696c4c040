import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import matrices, solvers
from benchmarks.program import measure_program
from benchmarks.race import Result, Rules
from benchmarks.suites import dense


def score(speedup=5.0, error=1e-3, baseline_error=1e-3, temporaries=0.1):
    baseline = Result(speedup, baseline_error, 0.0)
    return dense.Score(Result(1.0, error, 0.0), baseline, 1.0, temporaries)


def verdicts(**changes):
    return list(dense.verdicts(dict.fromkeys(dense.CASES, score()) | changes))


def test_a_suite_within_the_targets_passes_all_four():
    assert [line.endswith(" holds.") for line in verdicts()] == [True] * 4


def test_one_slow_case_or_one_long_compilation_misses_its_target():
    assert verdicts(tall=score(speedup=2.4))[0].endswith("MISSED.")
    assert verdicts(tall=score()._replace(compile_seconds=2.1))[3].endswith("MISSED.")


def test_speed_is_judged_by_the_geometric_mean():
    speed, *_ = dense.verdicts({"tall": score(speedup=0.5), "wide": score(speedup=8)})
    assert "2.00×" in speed
    assert "MISSED" in speed


@pytest.mark.parametrize(
    ("error", "baseline_error", "holds"),
    [
        (1.24e-2, 1e-2, True),
        (1.26e-2, 1e-2, False),
        (9e-5, 1e-7, True),
        (2e-4, 1e-7, False),
        (0.0, 0.0, True),
        (1e-3, 0.0, False),
        (math.nan, 1e-2, False),
    ],
)
def test_the_error_must_be_near_the_baseline_or_negligible(
    error, baseline_error, holds
):
    line = verdicts(tall=score(error=error, baseline_error=baseline_error))[1]
    assert line.endswith("holds." if holds else "is MISSED on tall.")


def test_memory_is_judged_on_the_square_case_alone():
    assert verdicts(small=score(temporaries=2))[2].endswith("holds.")
    assert verdicts(square=score(temporaries=0.5))[2].endswith("MISSED.")


def test_a_case_without_the_baseline_makes_the_verdict_partial():
    speed, error, *_, note = verdicts(tall=score()._replace(baseline=None))
    assert speed.endswith("holds on the cases that ran.")
    assert error.endswith("holds on the cases that ran.")
    assert f"{len(dense.CASES) - 1} of its {len(dense.CASES)} cases" in note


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
    assert measure_program(lambda A: A @ A @ A, A).temporary_bytes >= 64 * 64 * 4
    assert measure_program(lambda A: -A, A).temporary_bytes < 64 * 64 * 4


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
