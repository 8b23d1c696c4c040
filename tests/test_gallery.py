import jax
import numpy as np
import pytest

from jaxrsvd import gallery


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
@pytest.mark.parametrize("n", [1, 200])
def test_laplace_has_unit_norm(n, dtype):
    A = gallery.laplace(n, dtype=dtype)
    assert isinstance(A, jax.Array)
    assert (A.shape, A.dtype) == ((n, n), dtype)
    assert abs(np.linalg.norm(A, 2) - 1) < 10 * np.finfo(dtype).eps


@pytest.mark.parametrize(("x64", "dtype"), [(False, "float32"), (True, "float64")])
def test_laplace_defaults_to_the_default_float(x64, dtype):
    with jax.enable_x64(x64):
        assert gallery.laplace().dtype == dtype


def test_laplace_spectrum_falls_geometrically_to_rounding_level():
    S = np.linalg.svdvals(np.asarray(gallery.laplace()))
    assert 120 <= (S > 1e-15).sum() <= 150
    digits_lost_in_twenty = -np.diff(np.log10(S[20:121:20]))
    assert digits_lost_in_twenty.max() < 1.3 * digits_lost_in_twenty.min()


def test_laplace_has_the_multipole_expansion_of_the_logarithm():
    # For |y| < R: log|R exp(it) - y| = log R - Re sum((y / R)**k exp(-ikt) / k).
    angle = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    y = (1 + 0.2 * np.cos(5 * angle)) * np.exp(1j * angle)
    modes = np.fft.ifft(np.asarray(gallery.laplace()), axis=0)
    for k in (1, 2, 7):
        expected = -((y / 1.7) ** k) / (2 * k * np.log(1.7))
        np.testing.assert_allclose(modes[k] / modes[0], expected, atol=1e-14)
    speed = np.abs(np.fft.ifft(np.fft.fftfreq(200, 1 / 200) * np.fft.fft(y)))
    np.testing.assert_allclose(modes[0] / modes[0, 0], speed / speed[0], rtol=1e-11)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n": 0}, ValueError, "n must be at least 1, got 0"),
        ({"n": 2.5}, TypeError, "n must be a static integer, got 2.5"),
        ({"dtype": int}, TypeError, "dtype must be floating or complex, got int"),
    ],
)
def test_laplace_names_a_bad_argument(options, error, message):
    with pytest.raises(error, match=message):
        gallery.laplace(**options)
