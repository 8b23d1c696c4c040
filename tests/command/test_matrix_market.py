import gzip
import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse

BANNER = "%%MatrixMarket matrix "
REAL = "coordinate real general\n"
TEXT = BANNER + REAL + "% café\n2 3 3\n1 1 1.5\n2 3 -2e3\n1 2 4\n"
MATRIX = [[1.5, 4, 0], [0, 0, -2000]]


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.coo_array])
@pytest.mark.parametrize(
    ("field", "symmetry"),
    [
        *[
            (field, symmetry)
            for field in ("real", "integer", "complex")
            for symmetry in ("general", "symmetric", "skew-symmetric")
        ],
        ("complex", "hermitian"),
    ],
)
def test_every_form_that_scipy_writes_is_read_exactly(read, storage, field, symmetry):
    X, Y = np.random.default_rng(0).integers(-9, 9, (2, 4, 4))
    B = {"real": X / 7, "integer": X, "complex": X / 7 + 1j * Y}[field]
    A = {
        "general": B[:3],
        "symmetric": B + B.T,
        "skew-symmetric": B - B.T,
        "hermitian": B + B.T.conj(),
    }[symmetry]
    file = io.BytesIO()
    scipy.io.mmwrite(file, storage(A), field=field, symmetry=symmetry)
    np.testing.assert_array_equal(read(file.getvalue()), A * 1.0, strict=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("coordinate pattern symmetric\n2 2 2\n2 1\n2 2\n", [[0, 1], [1, 1]]),
        ("coordinate complex hermitian\n2 2 1\n1 2 1 2\n", [[0, 1 + 2j], [1 - 2j, 0]]),
        (REAL + "1 2 2\n1 1 1\n1 1 2\n", [[3, 0]]),
        (REAL + "1 2 0\n", [[0, 0]]),
        ("array real skew-symmetric\n1 1\n", [[0]]),
    ],
    ids=["pattern", "upper triangle", "repeated entry", "no entries", "no values"],
)
def test_rarer_forms_have_their_standard_meaning(read, text, expected):
    np.testing.assert_array_equal(read(BANNER + text), expected)


HABITS = {
    "windows": TEXT.replace("\n", "\r\n"),
    "old mac": TEXT.replace("\n", "\r"),
    "upper case": TEXT.upper(),
    "blank lines": "\n" + TEXT.replace("\n", "\n \n"),
    "tabs": TEXT.replace(" ", "\t"),
    "indented": TEXT.replace("\n", " \n  "),
    "late comments": TEXT.replace("1.5\n", "1.5\n% more\n") + "% end",
    "one percent sign": TEXT[1:],
    "fortran": TEXT.replace("1.5", "+.15D+01"),
    "savetxt": TEXT.replace("2 3 -", "2.000e+00 3.000e+00 -"),
    "utf-16-le": TEXT.encode("utf-16-le"),
    "gzip": gzip.compress(TEXT.encode("utf-8-sig")),
    **{code: TEXT.encode(code) for code in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
}


@pytest.mark.parametrize("habit", HABITS)
def test_habits_of_saving_do_not_change_the_matrix(read, habit, capsys):
    np.testing.assert_array_equal(read(HABITS[habit]), MATRIX)
    assert not capsys.readouterr().err


def test_a_banner_below_other_text_does_not_make_a_table(read):
    with pytest.raises(ValueError, match="the first line is 'My matrix'"):
        read("My matrix\n" + TEXT)


def test_a_last_value_that_may_be_cut_is_read_with_a_warning(read, capsys):
    np.testing.assert_array_equal(read(TEXT.rstrip()), MATRIX)
    assert "'1 2 4', has no line end" in capsys.readouterr().err


@pytest.mark.parametrize(
    "number", ["1,5", "1.5x", "1.5.2", "1 500", "1_5", "0x10", "1e", "15%", "1/2", ""]
)
def test_a_malformed_number_is_refused_with_its_line(read, number):
    with pytest.raises(ValueError, match=f"line 4 is '1 1 ?{number}'; expected 'ROW"):
        read(TEXT.replace("1.5", number))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coordinate real\n1 1 0\n", "the first line is"),
        ("array pattern general\n1 1\n", "the first line is"),
        (REAL + "2 2\n", "line 2 .* rows, columns and entries"),
        (REAL + "2 -2 0\n", "line 2 .* rows, columns and entries"),
        (REAL + "0 2 0\n", "at least one row"),
        (REAL + "2 2 1\n1 1 1\n2 2 1\n", "line 4 .* end of the file after 1"),
        (REAL + "2 2 1\n0 1 1\n", "row 0, column 1; rows count from 1 to 2"),
        (REAL + "2 2 1\n1 3 1\n", "row 1, column 3"),
        (REAL + "2 2 1\n1 1.5 1\n", "column 1.5"),
        (REAL + "2 2 1\nnan 1 1\n", "row nan"),
        (
            REAL + "2 2 2\n1 1 1\n%\n2 1 1E310\n",
            "line 5 has '1E310', too large for float64",
        ),
        ("array complex general\n1 1\n1 -1D999\n", "line 3 has '-1D999', too large"),
        (
            REAL + "2 2 2\n1 1 1\n2 1 Inf\n",
            "non-finite value, inf, at row 2, column 1",
        ),
        (REAL + f"{10**13} {10**13} 1\n1 1 1\n", "needs at least .* GiB"),
        (REAL + f"9 9 {10**15}\n1 1 1\n", "needs at least .* GiB"),
        (f"array real general\n{10**8} {10**8}\n1\n", "needs at least .* GiB"),
        ("array real general\n2 2\n1 2\n3 4\n", "line 3 is '1 2'; expected 'VALUE'"),
        ("array real symmetric\n2 2\n1\n2\n", "ends after 2 of its 3"),
        ("array real symmetric\n2 3\n", "a square size"),
        ("coordinate integer general\n1 1 1\n1 1 1.5\n", "1.5, but .* says integer"),
        ("coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "one triangle"),
        ("coordinate real skew-symmetric\n1 1 1\n1 1 1\n", "on the diagonal"),
        ("array complex hermitian\n1 1\n1 1\n", "on the diagonal"),
    ],
)
def test_an_inconsistent_file_is_refused_by_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(BANNER + text)
