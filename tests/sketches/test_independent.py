import jax
import numpy as np
import pytest

import jaxrsvd
from tests.support import DTYPES, KEY, assert_close, name, wide


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("sketch", [jaxrsvd.Gaussian(), jaxrsvd.Rademacher()], ids=name)
def test_entries_are_uncorrelated_with_unit_variance(sketch, dtype):
    rows = 10_000
    Omega = sketch.draw(KEY, (rows, 40), dtype)
    assert Omega.dtype == dtype
    covariance = wide(Omega).conj().T @ wide(Omega) / rows
    assert_close(covariance, np.eye(40), 6 / np.sqrt(rows))


@pytest.mark.slow
def test_hashed_matrices_of_nearby_keys_have_the_spectrum_of_independent_entries():
    keys = jax.vmap(jax.random.key)(np.arange(8))
    stack = jax.vmap(lambda key: jaxrsvd.Hashed().draw(key, (4000, 50), "f4"))(keys)
    for M in (
        np.hstack(stack),
        np.vstack(stack[:, :500])[:, :40],
        stack.reshape(8, -1).T,
    ):
        values, edge = np.linalg.svdvals(M) * np.sqrt(3 / len(M)), M.shape[1] / len(M)
        assert np.abs(values - 1).max() < 1.3 * np.sqrt(edge)  # Marchenko and Pastur.
