"""Tables too long or too wide to be read at once."""

import io

import numpy as np
import pytest

from jaxrsvd._command import memory
from jaxrsvd._command.layout import TableFlags
from jaxrsvd._command.table import read_table


@pytest.mark.parametrize(
    ("line", "last", "expected"),
    [
        ("1;2\n", "3;4,5", [[1, 2], [3, 4.5]]),
        ("1\n", "4,5", [[1], [4.5]]),
        ("1,2\n", "3,4j", [[1, 2], [3, 4j]]),
        ('"a\nb\nc",2\n', "d,3", [[2], [3]]),
    ],
)
def test_the_last_row_can_decide_the_reading(read, small_blocks, line, last, expected):
    np.testing.assert_array_equal(
        read(line * 1000 + last), np.repeat(expected, [1000, 1], axis=0)
    )


@pytest.mark.parametrize(
    ("line", "last", "message"),
    [
        ('"a\nb",1\n\n', "c,1,2", "row 1801, column 3 is '2': the table has 2"),
        ("1.234\t2\n", "3\t4,5", "row 601, column 2 is '4,5', but the decimal mark"),
        ("1;2\n", "3;1.234", "row 601, column 2 is '1.234'.*--decimal"),
        ("1j\n", "(5)", r"row 601, column 1 is '\(5\)'"),
        ("1,cat\n", "2,3", "row 601, column 2 is '3', but the column starts with text"),
        ("1,5;k\n", "2;1.234,5", "row 601, column 2 is '1.234,5', but the column"),
        ("1 2\n", "7\xa0000", "row 601, column 2 is empty"),
        ("a,1\n", "#b,2", "row 601, column 1 is '#b'.*--labels"),
        ("a,1\n", "Total,7", "the last row, 'Total,7'.*--totals"),
    ],
)
def test_a_fault_deep_in_the_file_is_found(read, small_blocks, line, last, message):
    with pytest.raises(ValueError, match=message):
        read(line * 600 + last)


def test_totals_are_left_out_of_a_long_table(read, small_blocks):
    text = "a,1,2\n" * 600 + "all,600,\n,,\n# end\n"
    np.testing.assert_array_equal(read(text, totals=True), [[1, 2]] * 600)


def test_a_table_too_large_is_refused_before_its_end(read, small_blocks, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 10_000)
    with pytest.raises(ValueError, match=r"up to row 3\d\d, it needs"):
        read("1,2\n" * 1000)


def test_a_very_wide_table_has_a_header_labels_and_text_like_any_other():
    A = np.random.default_rng(0).integers(-9999, 9999, (7, 30_000)) / 100
    rows = [
        f'"r,{i}",{",".join(map(str, row))},cat' for i, row in enumerate(A.tolist())
    ]
    header = ",".join(["", *map(str, range(A.shape[1])), "kind"])
    B, notes = read_table(io.StringIO("\n".join([header, *rows])), TableFlags())
    np.testing.assert_array_equal(B, A)
    assert notes[-1] == "text, left out: column 30002 ('kind')"
