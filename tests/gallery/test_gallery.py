import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import skimage.data
from jax import lax

import jaxrsvd
from jaxrsvd import gallery
from tests.support import (
    DTYPES,
    KEY,
    assert_close,
    eps,
    equations,
    gaussian,
    norm,
    wide,
)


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
        ({"n": 0}, ValueError, "`n` must be at least 1, but got 0"),
        ({"n": 2.5}, TypeError, "`n` must be an integer .* but got 2.5"),
        ({"dtype": int}, TypeError, "dtype must be floating or complex, got int"),
    ],
)
def test_laplace_names_a_bad_argument(options, error, message):
    with pytest.raises(error, match=message):
        gallery.laplace(**options)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.slow(but=["complex64", "float32"])
def test_prescribed_spectra_are_the_ones_lapack_finds(dtype):
    values, tolerance = np.array([0.5, -3.0, 2.0]), 20 * eps(dtype)
    A = gallery.with_singular_values(KEY, values, (6, 4), dtype=dtype)
    H = gallery.with_eigenvalues(KEY, values, 4, dtype=dtype)
    assert (A.shape, A.dtype, H.dtype) == ((6, 4), dtype, dtype)
    assert_close(np.linalg.svdvals(wide(A)), [3, 2, 0.5, 0], tolerance)
    assert_close(np.linalg.eigvalsh(wide(H)), [-3, 0, 0.5, 2], tolerance)
    np.testing.assert_array_equal(H, np.asarray(H).conj().T)
    assert np.asarray(H).imag.any() == np.issubdtype(dtype, np.complexfloating)


def test_a_key_gives_the_same_vectors_in_any_precision_and_batch():
    S = np.array([[3.0, 2, 1], [1, 1, 0]])
    batch = gallery.with_singular_values(KEY, S, (6, 4))
    with jax.enable_x64(False):
        single = gallery.with_singular_values(jax.random.PRNGKey(0), [1, 1, 0], (6, 4))
    assert (batch.dtype, single.dtype) == (np.float64, np.float32)
    assert_close(single, np.asarray(batch)[1], 1e-5)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_singular_vectors_have_the_moments_of_the_uniform_distribution(dtype):
    def draw(key):
        return gallery.with_singular_values(key, np.ones(3), dtype=dtype)

    A = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(KEY, 4000)))
    np.testing.assert_allclose(A.mean(axis=0), 0, atol=0.04)
    np.testing.assert_allclose((np.abs(A) ** 2).mean(axis=0), 1 / 3, atol=0.02)


def test_a_sketch_from_the_same_key_does_not_know_the_vectors():
    H = np.asarray(gallery.with_eigenvalues(KEY, np.ones(3), 60))
    for key in (KEY, *jax.random.split(KEY)):
        Omega = np.asarray(jaxrsvd.Gaussian().draw(key, (60, 3), np.float64))
        assert norm(H @ Omega) < 0.6 * norm(Omega)


@pytest.mark.parametrize("dtype", DTYPES)
def test_pivoted_qr_does_not_pivot_on_kahan_and_misses_its_rank(dtype):
    A = np.asarray(gallery.kahan(dtype=dtype))
    R, permutation = scipy.linalg.qr(A, mode="r", pivoting=True)
    assert A.dtype == dtype
    np.testing.assert_array_equal(permutation, np.arange(100))
    np.testing.assert_allclose(abs(R[-1, -1]), (1 - 0.285**2) ** 49.5, rtol=1e-3)
    S = np.linalg.svdvals(wide(A))
    assert S[-1] < 1e-12 < 1e-2 < S[-2]


def test_kahan_has_unit_columns():
    A = np.asarray(gallery.kahan(30, 0.5))
    assert_close(np.linalg.norm(A, axis=0), np.ones(30), 1e-12)
    assert not np.tril(A, -1).any()


def lattice_by_sparse_lu(side):
    """Assemble the network resistor by resistor, and eliminate its free nodes."""
    size = 3 * side + 1
    node = np.arange(size**2).reshape(size, size)

    def ring(square):
        return np.concatenate([np.rot90(square, turn)[0, :-1] for turn in range(4)])

    hole = node[side : 2 * side + 1, side : 2 * side + 1]
    held, free = ring(hole), np.setdiff1d(node, hole)
    path = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(size, size))
    grid = scipy.sparse.kronsum(path, path)
    L = (scipy.sparse.diags_array(grid.sum(axis=1)) - grid).tocsr()[free]
    solve = scipy.sparse.linalg.splu(L[:, free].tocsc()).solve
    return solve(-L[:, held].toarray())[np.searchsorted(free, ring(node))]


@pytest.mark.parametrize(
    ("side", "dtype"), [(1, np.float64), (12, np.float32), (5, np.complex128)]
)
def test_lattice_and_its_adjoint_match_a_sparse_lu(side, dtype):
    B, expected = (
        gallery.resistor_lattice(side, dtype=dtype),
        lattice_by_sparse_lu(side),
    )
    assert (B.shape, B.dtype) == (expected.shape, dtype)
    X, Y = gaussian((2, 4 * side), dtype), gaussian((2, 12 * side), dtype)
    products = jax.vmap(lambda B, x, y: (B @ x, B.H @ y), in_axes=(None, 0, 0))
    forward, adjoint = jax.jit(products)(B, X, Y)
    assert_close(forward, X @ expected.T, 300 * eps(dtype))
    assert_close(adjoint, Y @ expected, 300 * eps(dtype))


def test_lattice_has_the_size_in_the_paper_and_a_fast_falling_spectrum():
    B = np.asarray(jax.jit(lambda B: B.to_dense())(gallery.resistor_lattice()))
    assert B.shape == (1596, 532)
    assert_close(B.sum(axis=1), np.ones(1596), 1e-12)
    assert B.min() > 0  # The maximum principle.
    S = np.linalg.svdvals(B)
    assert S[100] < 1e-10 * S[0] < S[30]


def test_every_product_states_full_precision():
    B = gallery.resistor_lattice(2)

    def products(x):
        return B.H @ (B @ x), gallery.with_singular_values(KEY, x)

    program = jax.make_jaxpr(products)(np.ones(8)).jaxpr
    dots = [e for e in equations(program) if e.primitive.name == "dot_general"]
    assert {e.params["precision"] for e in dots} == {(lax.Precision.HIGHEST,) * 2}


@pytest.mark.parametrize("bandwidth", [None, 3.0])
def test_patch_graph_matches_a_search_of_all_pairs(bandwidth):
    image = gaussian((7, 9))
    padded = np.pad(image, 1, mode="edge")
    x = np.array([padded[i : i + 3, j : j + 3].ravel() for i, j in np.ndindex(7, 9)])
    squares = ((x[:, None] - x[None]) ** 2).sum(axis=-1)
    nearest = np.sort(squares)[:, 1:4]
    W = np.exp(-squares / (bandwidth**2 if bandwidth else nearest.mean()))
    chosen = squares <= nearest[:, -1:]
    W *= chosen | chosen.T
    A = gallery.patch_graph(image, patch_size=3, neighbors=4, bandwidth=bandwidth)
    assert_close(A.toarray(), W / np.sqrt(np.outer(W.sum(1), W.sum(1))), 1e-14)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_patch_graph_ignores_the_scale_of_the_image(scale):
    image = gaussian((6, 6))
    A, scaled = gallery.patch_graph(image), gallery.patch_graph(scale * image)
    assert_close(scaled.toarray(), A.toarray(), 1e-13)


def test_patch_graph_of_a_blank_image_joins_each_pixel_to_itself():
    A = gallery.patch_graph(np.zeros((6, 6), bool))
    assert A.diagonal().min() > 0
    assert_close(norm(A.toarray()), 1, 1e-14)


def test_patch_graph_of_a_photograph_is_sparse_and_symmetric():
    A = gallery.patch_graph(skimage.data.camera()[100:195, 200:295], dtype=np.float32)
    assert (A.shape, A.dtype) == ((9025, 9025), np.float32)
    assert 7 * 9025 <= A.nnz <= 13 * 9025
    assert (A != A.T).nnz == 0
    root_degrees = A.diagonal() ** -0.5  # As W has a unit diagonal.
    assert_close(jaxrsvd.as_operator(A) @ root_degrees, root_degrees, 1e-5)


IMAGE = np.ones((3, 3))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: gallery.kahan(c=1), ValueError, "c must be above 0 and below 1"),
        (lambda: gallery.kahan(c="1"), TypeError, "c must be a static real number"),
        (lambda: gallery.resistor_lattice(0), ValueError, "`side` must be at"),
        (lambda: gallery.with_eigenvalues(0, [1]), TypeError, "must be a PRNG key"),
        (lambda: gallery.with_eigenvalues(KEY, [1j]), TypeError, "must be real"),
        (lambda: gallery.with_eigenvalues(KEY, [1, 2], 1), ValueError, "`n` must be"),
        (
            lambda: gallery.with_singular_values(KEY, 1),
            ValueError,
            "S must be a vector",
        ),
        (
            lambda: gallery.with_singular_values(KEY, [1], 3),
            TypeError,
            "must be a pair",
        ),
        (
            lambda: gallery.with_singular_values(KEY, [1, 2], (3, 1)),
            ValueError,
            r"`shape\[1\]` must be at least 2",
        ),
        (lambda: gallery.patch_graph(IMAGE[None]), ValueError, "must be a 2-D array"),
        (lambda: gallery.patch_graph(IMAGE * 1j), TypeError, "must hold real numbers"),
        (lambda: gallery.patch_graph(IMAGE * np.nan), ValueError, "must be finite"),
        (lambda: gallery.patch_graph(IMAGE, patch_size=2), ValueError, "must be odd"),
        (lambda: gallery.patch_graph(IMAGE, neighbors=10), ValueError, "the 9 pixels"),
        (lambda: gallery.patch_graph(IMAGE, bandwidth=0), ValueError, "bandwidth must"),
        (lambda: jax.jit(gallery.patch_graph)(IMAGE), TypeError, "must not be traced"),
    ],
)
def test_a_bad_argument_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
