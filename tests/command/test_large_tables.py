"""Tables too long or too wide to be read at once."""

import io
import tracemalloc

import numpy as np
import pytest

from jaxrsvd._command import memory
from jaxrsvd._command.read import read_matrix
from jaxrsvd._command.tables import TableFlags, read_table


@pytest.mark.parametrize(
    ("line", "last", "expected"),
    [
        ("1;2\n", "3;4,5", [[1, 2], [3, 4.5]]),
        ("1.234\t2\n", "3\t4,5", [[1234, 2], [3, 4.5]]),
        ("1,234;2\n", "3;4.5", [[1234, 2], [3, 4.5]]),
        ("1\n", "4,5", [[1], [4.5]]),
        ("1,2\n", "3,4j", [[1, 2], [3, 4j]]),
        ('"a\nb\nc",2\n', "d,3", [[2], [3]]),
    ],
)
def test_the_last_row_can_decide_the_reading(read, small_blocks, line, last, expected):
    np.testing.assert_array_equal(
        read(line * 1000 + last), np.repeat(expected, [1000, 1], axis=0)
    )


def test_a_fault_deep_in_the_file_has_its_row(read, small_blocks):
    with pytest.raises(ValueError, match="row 3001, column 3 is extra"):
        read('"a\nb",1\n\n' * 1000 + "c,1,2\n")


def test_a_table_too_large_is_refused_before_its_end(read, small_blocks, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 10_000)
    with pytest.raises(ValueError, match=r"starts with a 1\d\d x 2 matrix that needs"):
        read("1,2\n" * 1000)


WIDE = np.random.default_rng(0).integers(-9999, 9999, (4, 100_000)) / 100


def wide_rows(delimiter):
    return [delimiter.join(map(str, row)) for row in WIDE.tolist()]


@pytest.mark.parametrize("delimiter", ", ;")
def test_a_very_wide_table_takes_a_few_times_its_matrix(tmp_path, delimiter):
    text, path = "\n".join(wide_rows(delimiter)), tmp_path / "wide.csv"
    path.write_text(text.replace(".", ",") if delimiter == ";" else text)
    tracemalloc.start()
    try:
        B, peak = read_matrix(str(path)).matrix, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(B, WIDE)
    assert peak < 2 * WIDE.nbytes + 3e6


def test_a_very_wide_table_has_a_header_labels_and_text_like_any_other(read):
    rows = [f'"r,{i}",{row},cat' for i, row in enumerate(wide_rows(","))]
    header = ",".join(["", *map(str, range(WIDE.shape[1])), "kind"])
    B, notes = read_table(io.StringIO("\n".join([header, *rows])), TableFlags())
    np.testing.assert_array_equal(B, WIDE)
    assert notes.endswith("text, left out: column 100002 ('kind')")
    with pytest.raises(ValueError, match="row 2, column 100002 is missing"):
        read(
            "\n".join([header, rows[0].replace(f",{WIDE[0, 50_000]},", ",", 1), *rows])
        )
