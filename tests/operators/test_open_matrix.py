import contextlib
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import dask.array
import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import zarr

import jaxrsvd
from jaxrsvd._operators.capabilities import frobenius_norm
from jaxrsvd._operators.gram import gram_product
from jaxrsvd._operators.host import reader
from jaxrsvd._operators.host.callbacks import _noticing_interrupts
from jaxrsvd._operators.host.sources import NpyFile
from tests.support import (
    KEY,
    assert_close,
    eps,
    gaussian,
    hermitian,
    power_law,
    with_spectrum,
)

SMALL = np.arange(35.0).reshape(7, 5)
VALUES = 0.5 ** np.arange(20)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "A.npy"


@pytest.fixture
def saved(path):
    def saved(A, order="C", block_rows=3, **options):
        np.save(path, np.asarray(A, order=order))
        return jaxrsvd.open_matrix(path, block_rows=block_rows, **options)

    return saved


@pytest.fixture
def reads(monkeypatch):
    """The index of every row that is read from a file."""
    rows, read = [], NpyFile.read
    monkeypatch.setattr(
        NpyFile,
        "read",
        lambda file, *span: rows.extend(range(*span)) or read(file, *span),
    )
    return rows


class Rows:
    """An array that calls `before(start)` ahead of each read."""

    shape, dtype = SMALL.shape, SMALL.dtype

    def __init__(self, before):
        self.before = before

    def __getitem__(self, rows):
        self.before(rows.start)
        return SMALL[rows]


@pytest.mark.parametrize(
    ("stored", "order", "working"),
    [
        (">f8", "F", "f8"),
        (">c16", "F", "c16"),
        ("c8", "C", "c8"),
        ("f2", "C", "f4"),
        (">i2", "F", "f4"),
        ("i8", "C", "f8"),
        ("?", "C", "f4"),
        ("g", "C", "f8"),
    ],
)
def test_a_file_keeps_its_values(saved, stored, order, working):
    A = (9 * gaussian((7, 5), complex if "c" in stored else float)).astype(stored)
    np.testing.assert_array_equal(
        saved(A, order).to_dense(), A.astype(working), strict=True
    )


def test_the_type_follows_x64_or_the_argument(saved):
    operator = saved(SMALL)
    with jax.enable_x64(False):
        np.testing.assert_array_equal(
            operator.to_dense(), SMALL.astype("f4"), strict=True
        )
    assert saved(SMALL.astype("u1"), dtype=float).dtype == np.float64


def test_other_stores_are_read_in_whole_chunks(tmp_path, path, monkeypatch):
    monkeypatch.setattr("jaxrsvd._operators.host.open_matrix.BLOCK_ENTRIES", 25)
    np.save(path, np.asfortranarray(SMALL))
    with h5py.File(tmp_path / "A.h5", "w") as file:
        chunked = [
            file.create_dataset("A", data=SMALL.astype(">f8"), chunks=(3, 2)),
            zarr.create_array(tmp_path / "A.zarr", data=SMALL, chunks=(3, 2)),
        ]
        for source in (*chunked, np.load(path, mmap_mode="r")):
            np.testing.assert_array_equal(jaxrsvd.open_matrix(source).to_dense(), SMALL)
        assert [jaxrsvd.open_matrix(A).host.height for A in chunked] == [3, 3]


def test_a_zarr_array_with_uneven_chunks_is_read():
    class Uneven:
        """What Zarr gives for a rectilinear grid, which only its newest releases write."""

        shape, dtype, __getitem__ = SMALL.shape, SMALL.dtype, SMALL.__getitem__

        @property
        def chunks(self):
            raise NotImplementedError("`chunks` is only defined for a regular grid.")

    np.testing.assert_array_equal(jaxrsvd.open_matrix(Uneven()).to_dense(), SMALL)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.slow
def test_a_shifted_complex_matrix_has_the_products_of_the_array(saved, order):
    A, row, X, Y = (
        gaussian(shape, complex, seed)
        for seed, shape in enumerate([(7, 5), (1, 5), (5, 2), (7, 3)])
    )
    operator, indices = saved(A, order), jnp.array([4, 0])
    np.testing.assert_array_equal(operator._entries(rows=indices), A[[4, 0]])
    np.testing.assert_array_equal(operator._entries(columns=indices), A[:, [4, 0]])
    shifted, B = operator._shifted(jnp.asarray(row), None)[0], A - row
    image, coimage = shifted._both_products(X, Y)
    assert_close(image, B @ X, 1e-14)
    assert_close(coimage, B.conj().T @ Y, 1e-14)
    assert_close(frobenius_norm(shifted), np.linalg.norm(B), 1e-14)
    change = jax.jvp(lambda row: operator._shifted(row, None)[0] @ X, (row,), (row,))[1]
    assert_close(change, np.tile(-row @ X, (7, 1)), 1e-14)


def test_a_gram_product_over_growing_rows_reads_them_once(saved, reads):
    A = gaussian((7, 5), complex) * np.r_[0, 0, 0, 1, 1, 1e3, 1e9][:, None]
    update, X = gaussian((7, 5), complex, 1), gaussian((5, 2), complex)
    total = saved(A) + jaxrsvd.as_operator(update)
    Y, Z = gram_product(total, X, jnp.ones(()))
    B = A + update
    assert_close(Y, B @ X, 1e-14)
    assert_close(Z, B.conj().T @ (B @ X), 1e-14)
    assert reads == list(range(7))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.slow(but=["F"])
def test_svd_takes_five_passes_at_any_scale(saved, reads, order):
    A = with_spectrum((90, 90), VALUES)
    for scale in (1e-30, 1, 1e30, 0):
        reads.clear()
        S = jaxrsvd.svd(KEY, saved((scale * A).astype("f4"), order, 32), 4).S
        assert_close(S, scale * VALUES[:4], 30 * eps("f4"))
        assert reads == 5 * list(range(90))


COMBINATIONS = {
    "L + F": lambda F, L: L + F,
    "a multiple": lambda F, L: (2 - 1j) * F,
    "nested": lambda F, L: (L - F.H / 3).T,
    "conjugate": lambda F, L: F.T.H,
    "a product": lambda F, L: (F + L) @ L.plus_identity(1),
}


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("case", COMBINATIONS)
@pytest.mark.slow
def test_a_combination_takes_as_few_passes_as_its_file(saved, reads, case, order):
    F = saved(with_spectrum((90, 90), VALUES, complex), order, 32)
    L = jaxrsvd.LowRank(gaussian((90, 2)) / 90, gaussian((2, 90), complex))
    A = COMBINATIONS[case](F, L)
    exact = np.linalg.svdvals(A.to_dense())[:4]
    reads.clear()
    assert_close(jaxrsvd.svd(KEY, A, 4).S, exact, 1e-9)
    # A fused pass cannot turn at rows that another factor mixes.
    is_mixed = (case, order) == ("a product", "F")
    assert len(reads) <= 8 * 90 if is_mixed else reads == 5 * list(range(90))


def test_eigh_of_a_file_plus_an_operator_needs_no_adjoint(saved):
    A = hermitian(150, VALUES)
    forward = scipy.sparse.linalg.LinearOperator(A.shape, A.__matmul__, dtype=float)
    total = saved(A, "C", 64) + jaxrsvd.as_operator(forward)
    assert_close(jaxrsvd.eigh(KEY, total, 3).eigenvalues, 2 * VALUES[:3], 1e-9)


@pytest.mark.slow
def test_one_pass_serves_a_combination(saved, reads):
    B, C = with_spectrum((50, 40), VALUES[:2]), with_spectrum((50, 40), [1], complex)
    A = jaxrsvd.as_operator(C) - 2j * saved(B, "F", 16)
    result = jaxrsvd.single_pass_svd(KEY, A, 3)
    assert reads == list(range(40))
    assert_close(result.as_operator().to_dense(), C - 2j * B, 1e-12)


@pytest.mark.parametrize("order", "FC")
@pytest.mark.slow
def test_eigh_takes_five_passes_and_is_as_accurate_as_in_memory(saved, reads, order):
    for values in (power_law(150), 1000 + power_law(150), np.r_[1e3, power_law(149)]):
        reads.clear()
        A = saved(hermitian(150, values, np.complex64), order, 64)
        assert_close(jaxrsvd.eigh(KEY, A, 4).eigenvalues, values[:4], 30 * eps("f4"))
        assert reads == 5 * list(range(150))


@pytest.mark.parametrize("function", ["svd", "eigh", "pca"])
@pytest.mark.slow
def test_a_tolerance_takes_few_passes(saved, reads, function):
    A = hermitian(150, power_law(150, 0.2))
    result = getattr(jaxrsvd, function)(KEY, saved(A, "C", 64), 4, rtol=1e-8)
    exact = np.linalg.svdvals(A - A.mean(axis=0) * (function == "pca"))
    assert_close(result[{"svd": 1, "eigh": 0, "pca": 5}[function]], exact[:4], 1e-8)
    assert len(reads) <= 18 * 150


@pytest.mark.parametrize(
    ("function", "order"),
    [(jaxrsvd.single_pass_svd, "F"), (jaxrsvd.single_pass_eigh, "C")],
)
@pytest.mark.slow
def test_one_pass_serves_a_batch_of_keys(saved, reads, function, order):
    A = saved(hermitian(50, VALUES[:3], complex), order, 16)
    approximate = jax.vmap(lambda key: function(key, A, 3).as_operator().to_dense())
    for result in jax.jit(approximate)(jax.random.split(KEY)):
        assert_close(result, hermitian(50, VALUES[:3], complex), 1e-12)
    assert reads == list(range(50))


@pytest.mark.slow
def test_pca_is_accurate_beside_a_large_mean(saved, reads):
    X = (1e4 + with_spectrum((150, 130), 10 * VALUES)).astype("f4")
    model = jaxrsvd.pca(KEY, saved(X, block_rows=64), 3)
    assert len(reads) == 7 * 150
    variances = np.linalg.svdvals(X - X.mean(axis=0, dtype=float)) ** 2 / 149
    assert_close(model.explained_variance, variances[:3], 1e-5)
    assert_close(model.explained_variance_ratio, variances[:3] / variances.sum(), 1e-5)


class Sliced:
    """Counts the rows that are read from a matrix of any kind."""

    def __init__(self, matrix):
        self.matrix, self.shape, self.dtype, self.count = (
            matrix,
            matrix.shape,
            matrix.dtype,
            0,
        )

    def __getitem__(self, rows):
        self.count += rows.stop - rows.start
        return self.matrix[rows]


@pytest.mark.parametrize(
    ("function", "options", "passes"),
    [
        ("pca", {"scale": True}, 7),
        ("pca", {}, 7),
        ("svd", {}, 5),
        ("single_pass_svd", {}, 1),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.slow
def test_sparse_rows_take_as_few_passes_as_dense_ones(function, options, passes, dtype):
    left, right = (gaussian(shape, dtype) for shape in ((150, 3), (3, 130)))
    A = np.where(left.real > 0.5, left, 0) @ np.where(right.real > 0.5, right, 0)
    source, factor = Sliced(scipy.sparse.csr_array(A)), getattr(jaxrsvd, function)
    result = factor(KEY, jaxrsvd.open_matrix(source, block_rows=64), 3, **options)
    values = result[5 if function == "pca" else 1]
    A = A - A.mean(axis=0) * (function == "pca")
    A = A / np.where(A.any(axis=0), A.std(axis=0, ddof=1), 1) if options else A
    assert_close(values, np.linalg.svdvals(A)[:3], 100 * eps(dtype))
    assert source.count == passes * 150


def test_each_chunk_of_a_dask_array_is_computed_once(monkeypatch):
    monkeypatch.setattr("jaxrsvd._operators.host.open_matrix.BLOCK_ENTRIES", 5)
    A, computed = gaussian((100, 5)), []

    def load(block):
        computed.append(len(block))
        return block

    lazy = dask.array.from_array(A, (40, 5)).map_blocks(load, meta=A[:0])
    assert_close(jaxrsvd.open_matrix(lazy).to_dense(), A, 0)
    assert computed == [40, 40, 20]
    sparse = lazy.map_blocks(
        scipy.sparse.csr_matrix, meta=scipy.sparse.csr_matrix((0, 0))
    )
    assert_close(jaxrsvd.open_matrix(sparse).to_dense(), A, 0)


def test_a_file_that_changes_between_calls_is_read_afresh(saved, path):
    operator = saved(SMALL)
    dense = jax.jit(lambda: operator.to_dense())
    for A in (SMALL, -SMALL):
        np.save(path, A)
        np.testing.assert_array_equal(dense(), A)
    np.save(path, SMALL.reshape(5, 7))
    with pytest.raises(OSError, match="Call `open_matrix` again"):
        operator.to_dense()


def test_a_file_that_changes_during_a_call_is_refused(saved, path, monkeypatch):
    operator, read = saved(SMALL), NpyFile.read
    monkeypatch.setattr(NpyFile, "read", lambda *a: os.utime(path, (1, 1)) or read(*a))
    with pytest.raises(OSError, match="modified while"):
        operator.to_dense()


def test_a_truncated_file_is_reported_early_or_late(saved, path):
    operator = saved(SMALL)
    os.truncate(path, path.stat().st_size - 1)
    for use in (operator.to_dense, lambda: jaxrsvd.open_matrix(path)):
        with pytest.raises(EOFError, match=r"A\.npy is truncated"):
            use()
    with pytest.raises(Exception, match=r"A\.npy is truncated"):
        jax.jit(lambda: operator.to_dense())().block_until_ready()


def test_a_read_error_comes_back_itself_and_leaves_nothing_behind(caplog, capfd):
    error, threads = OSError("bad sector"), set(threading.enumerate())

    def fail(start):
        if start:
            raise error

    with pytest.raises(OSError) as raised:
        jaxrsvd.estimate_norm(KEY, jaxrsvd.open_matrix(Rows(fail), block_rows=3))
    assert raised.value is error
    assert set(threading.enumerate()) <= threads
    assert not (reader._passes or caplog.text or capfd.readouterr().err)


def test_the_next_block_is_read_before_it_is_asked_for():
    ahead = threading.Event()
    host = jaxrsvd.open_matrix(Rows(lambda i: i and ahead.set()), block_rows=3).host
    host.fetch(0, 0, SMALL.dtype)
    assert ahead.wait(60)
    host.abandon()
    assert not reader._passes


def test_threads_can_share_an_operator(saved):
    operator = saved(SMALL, block_rows=1)
    with ThreadPoolExecutor(4) as pool:
        images = list(pool.map(lambda c: operator @ np.full(5, float(c)), range(24)))
    np.testing.assert_array_equal(images, np.outer(range(24), SMALL.sum(axis=1)))


ENDLESS = """
import signal, jax, numpy as np, jaxrsvd
signal.signal(signal.SIGINT, signal.default_int_handler)

class Endless:
    shape, dtype = (10**7, 1), np.float32
    def __getitem__(self, rows):
        if rows.start == 9:
            print("reading", flush=True)
        return np.ones((1, 1), np.float32)

try:
    jaxrsvd.open_matrix(Endless(), block_rows=1) @ np.ones(1)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.skipif(os.name != "posix", reason="Sends a POSIX signal.")
@pytest.mark.slow
def test_ctrl_c_stops_a_run():
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS], stdout=subprocess.PIPE
    ) as run:
        try:
            assert run.stdout.readline() == b"reading\n"
            run.send_signal(signal.SIGINT)
            assert run.communicate(timeout=60)[0] == b"interrupted\n"
        finally:
            run.kill()


def test_ctrl_c_is_visible_to_other_threads():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with _noticing_interrupts() as interrupted, ThreadPoolExecutor(1) as pool:
        assert not interrupted()
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        seen = pool.submit(interrupted).result()
    signal.signal(signal.SIGINT, previous)
    assert seen or threading.current_thread() is not threading.main_thread()


@pytest.mark.parametrize(
    ("source", "options", "error", "message"),
    [
        ("missing.npy", {}, FileNotFoundError, "missing.npy"),
        (__file__, {}, ValueError, "not a .npy file"),
        ([[1.0]], {}, TypeError, "row slicing"),
        (scipy.sparse.eye_array(2), {}, TypeError, "in memory already"),
        (np.ones(3), {}, ValueError, "2 axes"),
        (np.ones((0, 3)), {}, ValueError, "at least 1 row"),
        (SMALL.astype(object), {}, TypeError, "must hold numbers"),
        (np.ma.masked_equal(SMALL, 20), {}, ValueError, "masked entries"),
        (SMALL, {"block_rows": 0}, ValueError, "`block_rows`"),
        (SMALL, {"progress": "yes"}, TypeError, "`progress`"),
        (1j * SMALL, {"dtype": float}, TypeError, "`dtype`"),
    ],
)
def test_a_bad_source_is_refused(source, options, error, message):
    with pytest.raises(error, match=message):
        jaxrsvd.open_matrix(source, **options).to_dense()


def test_a_loop_that_holds_the_lock_of_h5py_is_told_the_way_out(tmp_path):
    class Wrapped:
        def __init__(self, data):
            self.data, self.shape, self.dtype = data, data.shape, data.dtype

        def __getitem__(self, rows):
            return self.data[rows]

    x = np.ones(5)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["A"] = SMALL
        for _, data in file.items():
            for source in (data, Wrapped(data)):
                with pytest.raises(RuntimeError, match=r"list\(file.items\(\)\)"):
                    jaxrsvd.svd(KEY, jaxrsvd.open_matrix(source), 1)
            for source in (data[:], Wrapped(data[:])):
                assert_close(jaxrsvd.open_matrix(source) @ x, SMALL @ x, 1e-14)
        for _, data in list(file.items()):
            assert_close(jaxrsvd.open_matrix(data) @ x, SMALL @ x, 1e-14)
