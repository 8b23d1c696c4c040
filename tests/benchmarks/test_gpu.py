"""The GPU suite, on small matrices and whatever device there is."""

from functools import partial

import jax
import numpy as np
import pytest

from benchmarks import solvers
from benchmarks.race import Rules
from benchmarks.suites import gpu

RULES = Rules(pause=0, seeds=1)


@pytest.mark.slow
def test_its_matrices_have_the_values_that_it_judges_by(monkeypatch):
    monkeypatch.setattr(gpu, "MOST_ROWS", 32)
    A, S = gpu.power_law(2, 96, 20, power=0.3)
    np.testing.assert_allclose(np.linalg.svdvals(A), 2 * [S], 1e-5)


@pytest.mark.parametrize("name", ["SVD", "BATCH", "SPARSE", "GRADIENT", "REFRESH"])
@pytest.mark.slow
def test_each_job_reports_our_error_and_the_fastest_peer(name, jax_defaults):
    job = getattr(gpu, name)
    load = partial(gpu.power_law, *[2] * (name == "BATCH"), 30, 40, power=2)
    if name == "SPARSE":
        load = partial(gpu.word_counts, 40, 30, 3)
    if name == "SVD":
        peer = lambda A, *args, **kw: solvers.scikit_learn(np.asarray(A), *args, **kw)  # noqa: E731
        job = job._replace(peers={"stand-in": peer})
    report = "\n".join(gpu.races({"case": gpu.Case("small", 3, load, job)}, RULES))
    (row,) = (line for line in report.splitlines() if line.startswith("| case"))
    ours, _, against = map(str.strip, row.split("|")[2:-1])
    assert float(ours.partition("(")[2].strip(" )")) < 1e-3
    assert name != "SVD" or against.endswith("×, stand-in")


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="It would run.")
def test_it_is_skipped_without_a_gpu():
    assert list(gpu.run(gpu.CASES, RULES)) == ["Skipped, because JAX finds no GPU."]
