"""Tests that rounding decides, run with the optimizations of XLA, which reorder sums."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

CORE = [
    "factorizations/test_svd.py::test_default_finds_every_copy_of_a_repeated_value",
    "factorizations/test_svd.py::test_small_values_keep_their_absolute_accuracy",
    "factorizations/test_svd.py::test_values_scale_with_the_matrix[NoneType]",
    "factorizations/test_pca.py::test_a_large_mean_costs_no_accuracy[dense]",
    "api/test_contracts.py::test_a_batch_member_gets_its_own_result_whatever_the_others_hold[eigh]",
    "derivatives/test_gradients.py::test_the_gradient_of_a_projector_scales_inversely_with_the_matrix",
    "factorizations/test_mixed_scales.py::test_identical_rows_have_no_variance[operator]",
]


@pytest.mark.parametrize("tests", [CORE[:4], CORE[4:]])
@pytest.mark.slow(but=1)
def test_the_core_passes_with_the_flags_that_users_have(tests):
    environment = os.environ | {"JAXRSVD_TEST_OPTIMIZED": "1", "XLA_FLAGS": ""}
    command = [sys.executable, "-m", "pytest", "-q", "-n0", "-p", "no:cacheprovider"]
    run = subprocess.run(
        command + tests,
        cwd=Path(__file__).parent,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
