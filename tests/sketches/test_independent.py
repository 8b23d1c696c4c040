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
