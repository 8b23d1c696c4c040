import bz2
import contextlib
import gzip
import io
import lzma
import os
import pickle
import tarfile
import threading
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from xopen import xopen

from jaxrsvd._command import memory
from jaxrsvd._command.read import read_matrix

A = np.array([[1.0, 0, 2], [0, 3, 4]])
SPARSE = scipy.sparse.csr_array(A)


def saved(save, *args, **kwargs):
    file = io.BytesIO()
    save(file, *args, **kwargs)
    return file.getvalue()


def csr_archive(**changes):
    arrays = {"data": SPARSE.data, "indices": SPARSE.indices, "indptr": SPARSE.indptr}
    return saved(np.savez, **{"format": "csr", "shape": A.shape, **arrays, **changes})


def npy_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return saved(np.lib.format.write_array_header_1_0, header)


def write_zstd(file, content):
    with xopen(file, "wb", threads=0, format="zst") as compressed:
        compressed.write(content)


def write_zip(file, members):
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("stored", "working"),
    [
        ("f2", "f4"),
        ("f4", "f4"),
        (">f4", "f4"),
        (">f8", "f8"),
        ("c8", "c8"),
        (">c16", "c16"),
        ("u1", "f8"),
        (">i4", "f8"),
        ("?", "f8"),
    ],
)
def test_npy_keeps_its_values_and_precision(read, stored, working, order):
    B = A.astype(stored, order=order)
    np.testing.assert_array_equal(
        read(saved(np.save, B)), B.astype(working), strict=True
    )


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_npz_keeps_its_values_and_precision(read, layout, dtype):
    content = saved(scipy.sparse.save_npz, SPARSE.astype(dtype).asformat(layout))
    np.testing.assert_array_equal(read(content), A.astype(dtype), strict=True)


def test_repeated_small_integers_add_without_overflow(read):
    B = scipy.sparse.coo_matrix((np.int8([100, 100]), ([0, 0], [0, 0])))
    assert read(saved(scipy.sparse.save_npz, B)) == 200


WHOLE = {
    "npy": saved(np.save, A),
    "npy.gz": gzip.compress(saved(np.save, A)),
    "npy.bz2": bz2.compress(saved(np.save, A)),
    "npy.xz": lzma.compress(saved(np.save, A)),
    "csv.gz": gzip.compress(b"1,0,2\n0,3,4\n"),
    "csv.bz2": bz2.compress(b"1,0,2\n0,3,4\n"),
    "csv.xz": lzma.compress(b"1,0,2\n0,3,4\n"),
    "csv.zst": saved(write_zstd, b"1,0,2\n0,3,4\n"),
    "csv.zip": saved(write_zip, {"A.csv": "1,0,2\n0,3,4\n"}),
    "npz": saved(np.savez_compressed, A),
    "sparse npz": saved(scipy.sparse.save_npz, SPARSE),
    "mtx": saved(scipy.io.mmwrite, SPARSE),
    "mtx.gz": gzip.compress(saved(scipy.io.mmwrite, SPARSE)),
}


@pytest.mark.parametrize("kind", WHOLE)
def test_a_file_is_read_whole_and_refused_when_cut_anywhere(read, kind):
    content = WHOLE[kind]
    np.testing.assert_array_equal(read(content), A)
    for length in range(len(content.removesuffix(b"\n")) - 1, -1, -3):
        with pytest.raises(ValueError, match=r"MATRIX\.DAT: "):
            read(content[:length])


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs /dev/fd")
def test_a_pipe_is_read():
    source, sink = os.pipe()
    os.write(sink, WHOLE["npy"])
    os.close(sink)
    np.testing.assert_array_equal(read_matrix(f"/dev/fd/{source}")[0], A)
    os.close(source)


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs /dev/fd")
@pytest.mark.parametrize("content", [b"1,2\n", b"\n", b"1"])
def test_an_endless_pipe_is_refused_at_the_size_limit(monkeypatch, content):
    monkeypatch.setattr("jaxrsvd._command.memory.memory_limit", lambda: 2**22)
    source, sink = os.pipe()

    def write():
        with contextlib.suppress(BrokenPipeError), open(sink, "wb", 0) as pipe:
            for _ in range(2**10):  # Far past the limit, but a failure ends.
                pipe.write(content * 2**14)

    (writer := threading.Thread(target=write)).start()
    try:
        with pytest.raises(
            ValueError, match="start, of 3,145,728 bytes, needs at least"
        ):
            read_matrix(f"/dev/fd/{source}")
    finally:
        os.close(source)
        writer.join()


def test_the_name_of_a_file_decides_nothing(tmp_path):
    (tmp_path / "A.npy.gz").write_text("1,0,2\n0,3,4\n")
    np.testing.assert_array_equal(read_matrix(str(tmp_path / "A.npy.gz"))[0], A)


def test_an_array_is_chosen_by_name(read):
    content = saved(np.savez, X=A, y=2 * A)
    np.testing.assert_array_equal(read(content, array="y"), 2 * A)
    with pytest.raises(ValueError, match="no array 'z'; --array takes one of X, y"):
        read(content, array="z")


@pytest.mark.parametrize(
    ("kind", "flags", "message"),
    [
        ("npy", {"header": False}, "--no-header"),
        ("npz", {"skip": 0}, "--skip"),
        ("npy", {"skip_columns": 1}, "--skip-columns"),
        ("mtx", {"decimal": ","}, "--decimal"),
        ("npy", {"array": "X"}, "--array"),
        ("csv.gz", {"array": "X"}, "--array"),
    ],
)
def test_a_flag_for_another_format_is_refused(read, kind, flags, message):
    with pytest.raises(ValueError, match=f"{message} does not apply"):
        read(WHOLE[kind], **flags)


HUGE = npy_header((10**8, 10**8))
REFUSED = {
    "is empty": b"",
    "no rows of numbers": b"Dear reader,\nhello.\n",
    "MATLAB.*loadmat": saved(scipy.io.savemat, {"A": A}),
    "tar archive; unpack": gzip.compress(tarfile.TarInfo("A.mtx").tobuf()),
    "zip file.*as CSV": saved(write_zip, {"sheet.xml": "1", "styles.xml": ""}),
    "not a table, .npy, .npz or Matrix Market": A.tobytes(),
    "3-D array.*reshape": saved(np.save, np.ones((2, 2, 2))),
    "1-D array.*reshape": saved(np.save, np.ones(2)),
    "at least one row": saved(np.save, np.ones((0, 2))),
    "values of type <U1": saved(np.save, [["a"]]),
    "values of type timedelta": saved(np.save, np.ones((1, 1), "m8[s]")),
    "2 arrays; --array takes one of X, y": saved(np.savez, X=A, y=A),
    "more data after its first array": 2 * WHOLE["npy"],
    "damaged or incomplete NumPy header": WHOLE["npy"].replace(b"}", b"("),
    "nan, at row 2, column 3": saved(np.save, np.where(A == 4, np.nan, A).copy("F")),
    "inf, at row 2, column 2": csr_archive(data=[1, 2, np.inf, 4]),
    "100000000 x 100000000 matrix that needs": HUGE,
    "10000000000000 matrix that needs": csr_archive(shape=(2, 10**13)),
    "data that needs": saved(
        write_zip,
        {"format.npy": HUGE, "data.npy": HUGE, "shape.npy": saved(np.save, A.shape)},
    ),
    "must be < 3": csr_archive(indices=[0, 2, 1, 10**6]),
    "must be >= 0": csr_archive(indices=[0, -1, 1, 2]),
    "indptr must not decrease": csr_archive(indptr=[0, 10**6, 0]),
    "float64 in indices.npy, not integers": csr_archive(indices=[0, 1.5, 1, 2]),
    "valid sparse matrix.*exceeds": csr_archive(
        format="coo", row=[0, 0, 1, 7], col=[0, 1, 1, 2]
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_other_files_are_refused_by_cause(read, message):
    with pytest.raises(ValueError, match=message):
        read(REFUSED[message])


@pytest.mark.parametrize(
    "encode",
    [
        pickle.dumps,
        lambda objects: saved(np.save, objects),
        lambda objects: saved(np.savez, objects),
        lambda objects: csr_archive(data=objects),
    ],
)
def test_a_pickle_is_never_loaded(read, encode, tmp_path):
    witness = tmp_path / "loaded"

    class Witness:
        def __reduce__(self):
            return os.mkdir, (str(witness),)

    with pytest.raises(ValueError, match=r"pickle.*never loaded"):
        read(encode(np.array([[Witness()]])))
    assert not witness.exists()


@pytest.mark.parametrize(("content", "limited"), [("4096\n", True), ("max\n", False)])
def test_a_container_lowers_the_memory_limit(tmp_path, monkeypatch, content, limited):
    (tmp_path / "limit").write_text(content)
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", [tmp_path / "limit"])
    assert (memory.memory_limit.__wrapped__() == 4096) == limited
