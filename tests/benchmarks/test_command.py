from functools import partial

import jax
import numpy as np
import pytest

from benchmarks import solvers
from benchmarks.__main__ import main
from benchmarks.race import Rules
from benchmarks.suites import dense


def listed(capsys, *arguments):
    main(["--list", *arguments])
    lines = capsys.readouterr().out.splitlines()
    return [line[2:].partition(":")[0] for line in lines if line.startswith("- ")]


def test_flags_choose_the_cases(capsys):
    assert listed(capsys, "--suite", "dense") == list(dense.CASES)
    assert listed(capsys, "--case", "small", "--case", "tall") == ["tall", "small"]


@pytest.mark.slow
def test_a_users_matrix_is_raced_against_the_chosen_peer(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("benchmarks.__main__.Rules", partial(Rules, pause=0))
    path = tmp_path / "A.npy"
    np.save(path, np.eye(60, 40, dtype=np.float32) * 0.5 ** np.arange(40, dtype="f4"))
    main([str(path), "--rank", "4", "--peer", "scikit-learn"])
    out = capsys.readouterr().out
    assert out.index(f"jax {jax.__version__}") < out.index("60 × 40, float32, rank 4")
    rows = [line.split("|") for line in out.splitlines() if line.startswith("| ")]
    errors = {row[1].strip(): float(row[4]) for row in rows[2:5]}
    assert list(errors) == [dense.OURS, "jaxrsvd, NumPy input", dense.BASELINE]
    assert max(errors.values()) < 1e-4
    names = [row[1].strip().partition(",")[0] for row in rows[5:8]]
    assert names == ["tuned scikit-learn", solvers.BARE, "Case"]  # No other peer ran.


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--case huge", "--case must be one of "),
        ("--peer nobody", "invalid choice: 'nobody'"),
        ("--rank 3", "--rank goes with a file"),
        ("ones.npy", "needs --rank"),
        ("ones.npy --rank 1 --case small", "drop --suite and --case"),
        ("ones.npy --rank 0", "which is 1; got 0"),
        ("ones.npy --rank 2", "which is 1; got 2"),
        ("missing.npy --rank 1", "missing.npy"),
        ("text.npy --rank 1", "not a numeric .npy file"),
        ("vector.npy --rank 1", "got shape (3,)"),
        ("words.npy --rank 1", "must hold numbers"),
        ("nan.npy --rank 1", "NaN or infinity"),
    ],
)
def test_a_mistake_gets_a_clear_error(
    tmp_path, monkeypatch, capsys, arguments, message
):
    monkeypatch.chdir(tmp_path)
    np.save("ones.npy", np.ones((3, 3)))
    np.save("vector.npy", np.ones(3))
    np.save("words.npy", [["a"]])
    np.save("nan.npy", [[np.nan]])
    (tmp_path / "text.npy").write_text("1 2\n3 4\n")
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    assert message in capsys.readouterr().err
