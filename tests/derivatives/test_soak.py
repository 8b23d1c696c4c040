"""A sample of `tests/soak_derivatives.py`, with every kind of spectrum."""

import numpy as np
import pytest

import jaxrsvd
from tests.slopes import KINDS, Chain, Truncation, faults


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "rank", "options"),
    [
        ("low_rank", (170, 200), np.float64, 6, {}),
        ("low_rank", (200, 170), np.complex64, 6, {"rtol": 1e-4}),
        ("low_rank", (9, 5), np.float32, 5, {}),
        ("svd", (200, 170), np.float32, 8, {"finder": jaxrsvd.ChebyshevIteration()}),
        ("eigh", (220, 220), np.float64, 5, {"rtol": 1e-6}),
        ("nystrom", (220, 220), np.complex128, 4, {}),
        ("nystrom", (30, 30), np.float64, 6, {"finder": jaxrsvd.SubspaceIteration(3)}),
        ("svd", (10, 16), np.complex128, 5, {"finder": jaxrsvd.SubspaceIteration(3)}),
        ("soft_threshold", (12, 6), np.float64, 6, {}),
        ("cur", (30, 20), np.complex128, 5, {}),
    ],
)
@pytest.mark.slow
def test_derivatives_match_closed_forms_and_differences(
    name, shape, dtype, rank, options
):
    problem, rng = (
        Truncation(name, shape, dtype, rank, **options),
        np.random.default_rng(0),
    )
    names, failed = zip(
        *(faults(problem, rng, kind) for kind in 3 * KINDS), strict=True
    )
    assert not any(failed)
    assert sum("closed form" in name or "difference" in name for name in names) >= 10


@pytest.mark.parametrize(
    ("name", "dtype"), [("low_rank", np.complex128), ("qr", np.float64)]
)
@pytest.mark.slow
def test_a_chain_of_splits_has_the_gradient_of_the_whole(name, dtype):
    chain, rng = Chain(name, dtype), np.random.default_rng(0)
    assert [faults(chain, rng, None) for _ in range(30)] == 30 * [(["chain"], [])]
