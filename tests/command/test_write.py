import errno
import os
import signal

import numpy as np
import pytest

from jaxrsvd._command.output import check_output, write_factors

FACTORS = {"U": np.eye(3, 2), "S": np.array([2.0, 1.0]), "Vh": np.eye(2, 4)}


def test_output_is_the_three_arrays_at_exactly_the_name_given(tmp_path):
    write_factors(str(tmp_path / "result"), **FACTORS)
    assert os.listdir(tmp_path) == ["result"]
    with np.load(tmp_path / "result") as archive:
        np.testing.assert_equal(dict(archive), FACTORS)


def test_a_new_output_has_ordinary_permissions(tmp_path):
    (tmp_path / "ordinary").touch()
    write_factors(str(tmp_path / "out"), **FACTORS)
    assert (tmp_path / "out").stat().st_mode == (tmp_path / "ordinary").stat().st_mode


def test_replacing_keeps_permissions_and_links(tmp_path):
    (tmp_path / "private").touch(0o600)
    (tmp_path / "link").symlink_to("private")
    write_factors(str(tmp_path / "link"), **FACTORS)
    status = (tmp_path / "private").stat()
    assert status.st_size > 0
    assert status.st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("failure", "raised"),
    [
        (OSError(errno.ENOSPC, "full"), ValueError),
        (KeyboardInterrupt, KeyboardInterrupt),
    ],
)
def test_a_failed_write_leaves_the_old_file_alone(
    tmp_path, monkeypatch, failure, raised
):
    def write_half(file, **_):
        file.write(b"half")
        raise failure

    monkeypatch.setattr(np, "savez", write_half)
    (tmp_path / "out").write_text("old")
    with pytest.raises(raised):
        write_factors(str(tmp_path / "out"), **FACTORS)
    assert os.listdir(tmp_path) == ["out"]
    assert (tmp_path / "out").read_text() == "old"


def test_sigterm_during_a_write_leaves_nothing(tmp_path, monkeypatch):
    before = signal.getsignal(signal.SIGTERM)
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit, match="143"):
        write_factors(str(tmp_path / "out"), **FACTORS)
    assert os.listdir(tmp_path) == []
    assert signal.getsignal(signal.SIGTERM) == before


@pytest.mark.parametrize(
    ("out", "message"),
    [
        ("A.npz", "input file"),
        ("./link", "input file"),
        ("missing/out.npz", "no folder"),
        (".", "a folder"),
        ("new/", "a folder"),
        ("", "a folder"),
    ],
)
def test_an_unusable_output_is_refused(tmp_path, monkeypatch, out, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "A.npz").touch()
    (tmp_path / "link").symlink_to("A.npz")
    with pytest.raises(ValueError, match=message):
        check_output(out, "A.npz")
