import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from zipfile import ZIP_STORED

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jaxrsvd
from jaxrsvd import gallery
from jaxrsvd._command import memory, output
from jaxrsvd._command.cli import main

X, Y = np.random.default_rng(0).standard_normal((2, 6, 4))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("X.npy", X)


def printed_values(text):
    return np.array(re.findall(r"^ *\d+  (\S+)$", text, re.MULTILINE), float)


def printed(label, text):
    return float(re.search(label + r": +(\S+)", text)[1])


@pytest.mark.slow
def test_the_example_is_near_the_optimum(capsys):
    assert main(["--rank", "20"]) == 0
    text = capsys.readouterr().out
    S = np.linalg.svdvals(np.asarray(gallery.laplace()))
    np.testing.assert_allclose(printed_values(text), S[:20], rtol=1e-5)
    assert printed("optimal error", text) == pytest.approx(S[20], rel=1e-6)
    assert printed("actual error", text) == pytest.approx(S[20], rel=1e-2)
    assert S[20] / 2 < printed("error estimate", text) < 2 * S[20]
    assert S[20] <= printed("error bound", text) < 1.2 * S[20]
    assert "including compiling" in text


@pytest.mark.parametrize(
    ("name", "save", "A"),
    [
        pytest.param("A.npy", np.save, X.astype(np.float32), marks=pytest.mark.slow),
        ("A.npy", np.save, X),
        pytest.param(
            "A.mtx",
            lambda name, A: scipy.io.mmwrite(name, scipy.sparse.coo_array(A)),
            X + 1j * Y,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["float32", "float64", "sparse complex128"],
)
@pytest.mark.slow
def test_a_file_is_factored_in_its_own_precision(capsys, name, save, A):
    save(name, A)
    with jax.enable_x64(False):
        assert main([name, "--out", "out.npz"]) == 0
        assert not jax.enable_x64.value
    text = capsys.readouterr().out
    assert f"6 x 4, {A.dtype}" in text
    np.testing.assert_allclose(printed_values(text), np.linalg.svdvals(A), rtol=1e-5)
    with np.load("out.npz") as out:
        U, S, Vh = out["U"], out["S"], out["Vh"]
    assert (U.dtype, S.dtype, Vh.dtype) == (A.dtype, A.real.dtype, A.dtype)
    np.testing.assert_allclose(U * S @ Vh, A, atol=100 * np.finfo(A.dtype).eps)


def test_the_report_says_how_a_table_was_read(capsys):
    rows = [f"{7 * i}:" + ":".join(map(str, row)) for i, row in enumerate(X)]
    Path("X.csv").write_text(
        "\n".join(["2024", "9:8:7:6:5", *rows, "sum"]).replace(".", ",")
    )
    flags = "--skip 1 --header --labels --totals --delimiter : --decimal comma"
    assert main(["X.csv", *flags.split()]) == 0
    text = capsys.readouterr().out
    np.testing.assert_allclose(printed_values(text), np.linalg.svdvals(X), rtol=1e-6)
    assert (
        "table: delimiter ':', decimal comma, numbers from row 3\n"
        "header: row 2 ('9', '8', '7', '6', ...)\n"
        "labels: column 1 (starting '0')\n"
        "totals, left out: row 9\n"
    ) in text


@pytest.mark.slow
def test_output_of_version_1_opens_and_has_the_fields_of_today():
    A = 1 / (np.arange(6)[:, None] + np.arange(4) + 1)  # What the file was made from.
    np.savez("A.npz", A=A, other=X)
    assert main(["A.npz", "--array", "A", "--rank", "2", "--out", "out.npz"]) == 0
    U, S, Vh = np.linalg.svd(A)
    fields = {"U": ((6, 2), float), "S": ((2,), float), "Vh": ((2, 4), float)}
    for path in (Path(__file__).with_name("output_version_1.npz"), "out.npz"):
        with np.load(path) as out:
            assert {name: (B.shape, B.dtype) for name, B in out.items()} == fields
            assert {file.compress_type for file in out.zip.infolist()} == {ZIP_STORED}
            np.testing.assert_allclose(out["S"], S[:2])
            np.testing.assert_allclose(
                out["U"] * out["S"] @ out["Vh"], U[:, :2] * S[:2] @ Vh[:2]
            )


@pytest.mark.slow
def test_the_seed_gives_the_result_of_the_library_at_that_key():
    assert main(["--rank", "20", "--seed", "7", "--out", "out.npz"]) == 0
    expected = jaxrsvd.svd(jax.random.key(7), gallery.laplace(), 20)
    with np.load("out.npz") as out:
        np.testing.assert_array_equal(out["U"], expected.U)


def test_a_long_list_of_values_says_how_many_are_left_out():
    info = SimpleNamespace(error=0, status=None)
    text = "\n".join(output.describe_values(np.ones(60), info, None))
    assert len(printed_values(text)) == 50
    assert "and 10 more" in text


def assert_one_error_line(capsys, message):
    out, err = capsys.readouterr()
    assert not out
    assert re.fullmatch(f"jaxrsvd: error: .*{message}.*\n", err)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("missing.npy", 1, "missing.npy: cannot be read"),
        (".", 1, "cannot be read"),
        ("X.npy --rank 5", 1, "--rank must be from 1 to 4 for a 6 x 4 matrix, got 5"),
        ("X.npy --out X.npy", 1, "it is the input file"),
        ("missing.npy --out missing/out.npz", 1, "no folder"),
        ("--rank 0", 2, "--rank must be at least 1, got 0"),
        ("--rank many", 2, "--rank.*many"),
        ("--seed -1", 2, "--seed must be at least 0"),
        ("X.npy --labels", 1, "--labels does not apply"),
        ("--no-header", 2, "--no-header needs a FILE"),
        ("A.csv --delimiter ab", 2, "--delimiter: expected tab"),
        ("A.csv --decimal x", 2, "--decimal: expected point or comma"),
        ("A.csv --skip -1", 2, "--skip must be"),
        ("A.csv --skip-columns -1", 2, "--skip-columns must be"),
        ("--colour", 2, "--colour"),
    ],
)
def test_a_mistake_gets_one_line(capsys, arguments, status, message):
    assert main(arguments.split()) == status
    assert_one_error_line(capsys, message)


def test_a_rank_too_large_for_memory_is_refused(capsys, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**20)
    assert main(["--rank", "200"]) == 1
    assert_one_error_line(capsys, "lower --rank")


@pytest.mark.slow
def test_values_beyond_the_range_of_the_type_are_not_saved(capsys):
    np.save("A.npy", np.full((6, 4), 3e38, np.float32))
    assert main(["A.npy", "--out", "out.npz"]) == 1
    assert_one_error_line(capsys, "overflows float32")
    assert not os.path.exists("out.npz")


@pytest.mark.parametrize(
    ("failure", "status", "message"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (MemoryError(), 1, "out of memory"),
        (RuntimeError("two\nlines"), 1, "RuntimeError: two lines"),
    ],
)
def test_a_failure_midway_gets_one_line(capsys, monkeypatch, failure, status, message):
    def fail(*_, **__):
        raise failure

    monkeypatch.setattr(jaxrsvd, "svd", fail)
    assert main(["X.npy"]) == status
    assert_one_error_line(capsys, message)


@pytest.mark.slow
def test_a_closed_pipe_gets_one_line_and_the_output_is_still_saved():
    source, sink = os.pipe()
    os.close(source)
    process = subprocess.run(
        [sys.executable, "-m", "jaxrsvd", "X.npy", "--out", "out.npz"],
        env=os.environ | {"PYTHONPATH": os.path.dirname(jaxrsvd.__path__[0])},
        stdout=sink,
        stderr=subprocess.PIPE,
        text=True,
    )
    os.close(sink)
    assert process.returncode == 1
    assert process.stderr == "jaxrsvd: error: cannot print the report: Broken pipe\n"
    with np.load("out.npz") as out:
        np.testing.assert_allclose(out["S"], np.linalg.svdvals(X), rtol=1e-12)


@pytest.mark.slow
def test_rtol_reaches_values_that_the_default_misses(capsys):
    A = np.random.default_rng(0).standard_normal((300, 200))
    np.save("flat.npy", A)
    errors, advised = [], []
    for options in ([], ["--rtol", "1e-6"]):
        assert main(["flat.npy", *options]) == 0
        text = capsys.readouterr().out
        errors.append(
            np.abs(printed_values(text) / np.linalg.svdvals(A)[:10] - 1).max()
        )
        assert errors[-1] < float(text.split("the values: about ")[1].split()[0]) + 1e-6
        advised.append("try --rtol" in text)
    assert advised == [True, False]
    assert errors[0] > 1e-3 and errors[1] < 1e-6


@pytest.mark.parametrize("rtol", ["-1", "1", "nan"])
def test_an_impossible_rtol_is_refused(capsys, rtol):
    assert main(["--rtol", rtol]) == 2
    assert "--rtol must be" in capsys.readouterr().err


@pytest.mark.parametrize(
    "flags",
    [
        ("--center", "--scale"),
        pytest.param(("--center",), marks=pytest.mark.slow),
        pytest.param(("--scale",), marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_the_output_holds_what_was_subtracted_and_divided_by(tmp_path, capsys, flags):
    A = np.c_[np.random.default_rng(0).normal(50, [1, 9, 300], (12, 3)), np.full(12, 7)]
    np.save(tmp_path / "A.npy", A)
    assert (
        main([str(tmp_path / "A.npy"), "--out", str(tmp_path / "B.npz"), *flags]) == 0
    )
    assert "columns: " in capsys.readouterr().out
    saved = dict(np.load(tmp_path / "B.npz"))
    mean = A.mean(axis=0) if "--center" in flags else 0
    scale = np.r_[A.std(axis=0, ddof=1)[:3], 1] if "--scale" in flags else 1
    np.testing.assert_allclose(saved.pop("mean", 0), mean)
    np.testing.assert_allclose(saved.pop("scale", 1), scale)
    U, S, Vh = saved.values()
    np.testing.assert_allclose(U * S @ Vh, (A - mean) / scale, atol=1e-10)


@pytest.mark.slow
def test_scaling_makes_nothing_of_long_constant_columns(capsys):
    A = np.random.default_rng(0).standard_normal((20_000, 30), np.float32)
    A[:, :5] = 1, 0.1, 255, 2020, 1 / 3
    np.save("A.npy", A)
    assert main(["A.npy", "--rank", "2", "--center", "--scale"]) == 0
    Z = (A[:, 5:] - A[:, 5:].mean(axis=0)) / A[:, 5:].std(axis=0, ddof=1)
    values = printed_values(capsys.readouterr().out)
    np.testing.assert_allclose(values, np.linalg.svdvals(Z)[:2], rtol=1e-3)
