import gzip
import io
import re
import sys

import numpy as np
import pytest

from jaxrsvd._command import numpy_files
from jaxrsvd._command.cli import main
from jaxrsvd._command.read import check_finite, read_matrix
from jaxrsvd._operators.host.sources import NpyFile
from tests.support import power_law, with_spectrum

S = power_law(150)
A = with_spectrum((190, 150), S, np.float32)


@pytest.fixture(autouse=True)
def every_file_is_large(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(numpy_files, "LARGE", 1)
    np.save("A.npy", np.asfortranarray(A))


@pytest.mark.slow
def test_a_large_file_is_factored_in_few_passes_and_in_silence(capsys, monkeypatch):
    monkeypatch.setattr(
        "jaxrsvd._operators.host.open_matrix.BLOCK_ENTRIES", A.size // 3
    )
    reads, read = [], NpyFile.read
    monkeypatch.setattr(NpyFile, "read", lambda *args: reads.append(1) or read(*args))
    assert main(["A.npy", "--rank", "3", "--out", "out.npz"]) == 0
    text, errors = capsys.readouterr()
    assert "190 x 150, float32, dense, read from disk" in text
    assert (len(reads), errors) == (14 * 3, "")
    with np.load("out.npz") as out:
        np.testing.assert_allclose(out["S"], S[:3], rtol=1e-4)
    estimate, bound = map(float, re.findall(r"error \w+: +(\S+)", text))
    assert estimate == pytest.approx(S[3], rel=1e-3)
    assert S[3] <= bound < 5 * S[3]


@pytest.mark.slow
def test_a_nan_gets_one_line(capsys):
    B = np.array(A, order="F")
    B[80, 2] = np.nan
    np.save("A.npy", B)
    assert main(["A.npy", "--rank", "3"]) == 1
    line = r"jaxrsvd: error: has a non-finite value, nan, at row 81, column 3 .*\n"
    assert re.fullmatch(line, capsys.readouterr().err)


def test_an_infinity_is_located_in_a_later_block():
    np.save("A.npy", np.array([[0, 0], [0, 0], [0, -np.inf]], ">f2"))
    with pytest.raises(ValueError, match="-inf, at row 3, column 2"):
        check_finite(np.load("A.npy", mmap_mode="r"))


@pytest.mark.parametrize(("change", "message"), [(-1, "ends before"), (1, "more data")])
def test_a_file_of_the_wrong_length_is_refused(change, message):
    with open("A.npy", "r+b") as file:
        file.truncate(file.seek(0, io.SEEK_END) + change)
    with pytest.raises(ValueError, match=f"A.npy: .*{message}"):
        read_matrix("A.npy")


def test_a_terminal_shows_progress_and_integers_are_doubles(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    np.save("A.npy", np.full((2, 1), 2**24 + 1, np.int32))
    assert (read_matrix("A.npy")[0] @ np.ones(1)).tolist() == [2**24 + 1] * 2
    assert "reading" in capsys.readouterr().err


def test_a_gzipped_file_is_loaded():
    with gzip.open("A.gz", "wb") as file:
        np.save(file, A)
    np.testing.assert_array_equal(read_matrix("A.gz")[0], A)
