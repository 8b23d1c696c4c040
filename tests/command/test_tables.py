import csv
import io
import itertools

import numpy as np
import pandas as pd
import pytest

from jaxrsvd._command.tables import TableFlags, body, read_table

A = np.array([[1.5, -2.25, 3.0], [4.0, 5.5, -6.75], [7.25, 8.0, 9.5], [0.5, 2.0, 1.0]])
INTEGERS = (4 * A).astype(int)
MATRICES = {
    "floats": A,
    "integers": INTEGERS,
    "one column": A[:, :1],
    "one row": A[:1],
    "two columns": A[:, :2],
    "complex": A + 1j * A[::-1],
    "booleans": A > 2,
}


def savetxt(matrix, **options):
    file = io.StringIO()
    np.savetxt(file, matrix, **options)
    return file.getvalue()


def named(matrix):
    return pd.DataFrame(matrix, columns=["a", "é", "c"][: matrix.shape[1]])


def labelled(matrix, labels=("#1", "Zoë, Q", 'a "b"\nc', "NA"), name=None):
    return named(matrix).set_axis(pd.Index(labels[: len(matrix)], name=name))


def dated(matrix):
    days = pd.date_range("2020-01-01", periods=len(matrix), freq="13h", name="day")
    return named(matrix).set_axis(days)


def levels(size, names=None):
    return pd.MultiIndex.from_product([["x", "y"], ["u", "v"]], names=names)[:size]


WRITERS = {
    "savetxt": savetxt,
    "savetxt comma": lambda M: savetxt(M, delimiter=","),
    "savetxt comments": lambda M: savetxt(M, header='run 3\n"x y', footer="1 2 3"),
    "savetxt bare header": lambda M: savetxt(
        M, delimiter="\t", header="\t".join(named(M)), comments=""
    ),
    "default": lambda M: pd.DataFrame(M).to_csv(),
    "named": lambda M: named(M).to_csv(),
    "no index": lambda M: named(M).to_csv(index=False),
    "nothing": lambda M: named(M).to_csv(index=False, header=False),
    "labels": lambda M: labelled(M).to_csv(),
    "hash labels": lambda M: labelled(M, ["#1", "#2", "# of 3", "#4"]).to_csv(),
    "named labels": lambda M: labelled(M, list("wxyz"), "name").to_csv(),
    "named index": lambda M: named(M).rename_axis("id").to_csv(),
    "shuffled": lambda M: pd.DataFrame(M, index=[7, 2, 9, 0][: len(M)]).to_csv(),
    "dates": lambda M: dated(M).to_csv(),
    "saved twice": lambda M: pd.read_csv(io.StringIO(named(M).to_csv())).to_csv(),
    "index levels": lambda M: named(M).set_axis(levels(len(M))).to_csv(),
    "named levels": lambda M: named(M).set_axis(levels(len(M), ["p", "q"])).to_csv(),
    "decimal comma": lambda M: named(M).to_csv(sep=";", decimal=","),
    "quoted comma": lambda M: named(M).to_csv(decimal=","),
    "tab comma": lambda M: labelled(M).to_csv(sep="\t", decimal=","),
    "spaces": lambda M: named(M).to_csv(sep=" ", index=False),
    "all quoted": lambda M: labelled(M).to_csv(quoting=csv.QUOTE_ALL),
    "utf-16": lambda M: labelled(M).to_csv(sep="\t").encode("utf-16"),
    "cp1252": lambda M: labelled(M).to_csv().encode("cp1252"),
}


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("writer", WRITERS)
def test_what_numpy_and_pandas_write_is_read_exactly(read, writer, kind):
    M = MATRICES[kind]
    np.testing.assert_array_equal(read(WRITERS[writer](M)), M * 1.0, strict=True)


CSV = "1.5,-2.25,3\n4,5.5,-6.75\n7.25,8,9.5\n0.5,2,1\n"
EUROPEAN = CSV.replace(",", ";").replace(".", ",")
SPACED = CSV.replace(",", " ")


def r_table(text, delimiter, names="1234"):
    rows = zip(names, text.splitlines(), strict=True)
    header = delimiter.join(['"V1"', '"V2"', '"V3"'])
    return "\n".join([header, *(f'"{name}"{delimiter}{row}' for name, row in rows)])


HABITS = {
    "numbered header": pd.DataFrame(A).to_csv(index=False),
    "numbered header, named index": pd.DataFrame(A).rename_axis("id").to_csv(),
    "column levels": pd.DataFrame(A, columns=levels(3)).to_csv(),
    "column levels, named index": pd.DataFrame(A, columns=levels(3))
    .rename_axis("k")
    .to_csv(),
    "numbered column level": pd.DataFrame(
        A, columns=pd.MultiIndex.from_product([["x"], range(3)])
    ).to_csv(),
    "labels only": labelled(A).to_csv(header=False),
    "to_string": pd.DataFrame(A).to_string(),
    "to_string named": named(A).to_string(),
    "to_string no index": named(A).to_string(index=False),
    "to_string shuffled": named(A).set_axis([7, 2, 9, 0]).to_string(),
    "to_string index name": named(A).rename_axis("k").to_string(),
    "to_string numbered, index name": pd.DataFrame(A).rename_axis("k").to_string(),
    "to_string dates": dated(A).to_string(),
    "to_string long names": named(A).add_prefix("the ").to_string(),
    "to_string comma": labelled(A, list("wxyz")).to_string(decimal=","),
    "write.csv": '"",' + r_table(CSV, ","),
    "write.csv2": '"";' + r_table(EUROPEAN, ";"),
    "write.table": r_table(SPACED, " "),
    "write.table subset": r_table(SPACED, " ", "7295"),
    "write.table unquoted": r_table(SPACED, " ").replace('"', ""),
    "write.table names": r_table(CSV, ",", "wxyz"),
    "write.table no header": r_table(SPACED, " ").partition("\n")[2],
    "write.table numbered": r_table(SPACED, " ").replace("V", ""),
    "write.csv numbered": '"",' + r_table(CSV, ",").replace("V", ""),
    "write.csv numbered, no labels": '"10","5","7"\n' + CSV,
    "bom": CSV.encode("utf-8-sig"),
    **{code: CSV.encode(code) for code in ("utf-16-le", "utf-16-be", "utf-32")},
    "sep line": "sep=;\n" + EUROPEAN,
    "cr": CSV.replace("\n", "\r"),
    "crlf": CSV.replace("\n", "\r\n"),
    "blank lines": "\n" + CSV.replace("\n", "\n \n,,\n"),
    "ctrl-z": CSV + "\x1a",
    "title": "Results of 2024\n\n" + CSV,
    "title above spaces": "My results\n" + SPACED,
    "padded titles": "Results;;\nYear;2024;\n;;\nx;y;z\nm;s;kg\n" + EUROPEAN,
    "long preamble": "# note\n" * 2000 + CSV,
    "trailing delimiters": ("x,y,z\n" + CSV).replace("\n", ",\n"),
    "some trailing delimiters": CSV.replace("\n", ",\n", 2),
    "spaces after commas": CSV.replace(",", ", "),
    "tabs after commas": CSV.replace(",", ",\t"),
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "unicode minus": CSV.replace("-", "−"),
    "years": "2019,2020,2021\n" + CSV,
    "years and labels": labelled(A, list("wxyz"), "land")
    .set_axis([2000, 2005, 2010], axis=1)
    .to_csv(),
    "title above years": "Title,,,\nland,2019,2020,2021\n"
    + labelled(A, list("wxyz")).to_csv(header=False),
    "title apart": "Title,,,\n,,,\n" + labelled(A).to_csv(header=False),
    "numbers as names": pd.DataFrame(A, columns=[0.1, 0.2, 0.5]).to_csv(),
    "column named #": named(A).rename_axis("#").to_csv(),
    "numbered levels": pd.DataFrame(
        A, pd.MultiIndex.from_product([[1, 2], [3, 4]], names=["p", "q"])
    ).to_csv(),
    "matlab": "% A\n" + savetxt(A, fmt="%16.7e", delimiter=""),
    "fortran": savetxt(A, fmt="%14.6E").replace("E", "D"),
}


@pytest.mark.parametrize("habit", HABITS)
def test_habits_of_saving_do_not_change_the_matrix(read, habit):
    np.testing.assert_array_equal(read(HABITS[habit]), A, strict=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('"1,234.5",2\n"1,000",3\n', [[1234.5, 2], [1000, 3]]),
        ("1.234;2\n1.000,5;3\n", [[1234, 2], [1000.5, 3]]),
        ("1\xa0234,5;2\n1 000;3\n".encode("cp1252"), [[1234.5, 2], [1000, 3]]),
        ("1'234.5;2\n", [[1234.5, 2]]),
        ("1.125\t2.375\n", [[1.125, 2.375]]),
        ("1,5 234,5\n", [[1.5, 234.5]]),
        ("Run 1,2\nRun 2,3\n", [[2], [3]]),
        ('"a","b"\nTRUE,FALSE\n', [[1, 0]]),
        ("1+2i,3-4.5i\n", [[1 + 2j, 3 - 4.5j]]),
        ("0,1,2\n", [[0, 1, 2]]),
        ("a,b\n0,1\n2,3\n", [[0, 1], [2, 3]]),
        ("# a,b\n0,1\n2,3\n", [[0, 1], [2, 3]]),
        (savetxt(INTEGERS, fmt="%d"), INTEGERS),
        ("0.15-100 2\n", [[0.15e-100, 2]]),
        ("7", [[7]]),
        ("|".join(["1,25"] * 99 + ["1234,5\n"]) * 2, [[1.25] * 99 + [1234.5]] * 2),
    ],
)
def test_other_spellings_have_their_usual_meaning(read, text, expected):
    np.testing.assert_array_equal(read(text), expected)


FAULTS = {
    "": "is empty",
    "NA": "is 'NA'; replace",
    "nan": "is 'nan'; replace",
    "-inf": "is '-inf'; replace",
    "#N/A": "is '#N/A'; replace",
    "1_000": "is '1_000', not a number",
    "1.5x": "is '1.5x', not a number",
    "oops": "is 'oops', not a number",
    "1E310": "is '1E310', too large for float64",
}


@pytest.mark.parametrize("cell", FAULTS)
@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.slow(but=36)
def test_a_bad_cell_is_named_wherever_it_is(read, cell, header, labels, width):
    for i, j in np.ndindex(len(A), width):
        if (cell, width, i, header) == ("oops", 1, 0, False):
            continue  # One word above one column is its name.
        frame = labelled(A[:, :width], list("wxyz")).astype(object)
        frame.iloc[i, j] = cell
        place = f"row {i + 1 + header}, column {j + 1 + labels}"
        with pytest.raises(ValueError, match=f"{place} {FAULTS[cell]}"):
            read(frame.to_csv(header=header, index=labels))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5\n6,7,8\n", "row 2, column 3 is missing.* 3 columns .* has 2"),
        ("1,2\n3,4,5\n6,7,8\n", "row 1, column 3 is missing.*--skip 1"),
        ("a,1,2\nb,3,4\nc,5,6,7\n", "row 3, column 4 is extra"),
        ("a,1\nb,3,4\nc,5,6\n", "row 1, column 3 is missing"),
        ("1,2,\n3,4,\n5,6,7\n", "row 1, column 3 is empty"),
        ("a,b,c\n1,2,\n3,4,\n", "row 2, column 3 is empty"),
        (",a,b\nx,,\ny,1,2\n", "row 2, column 2 is empty"),
        ("NA,NA\n1,2\n", "row 1, column 1 is 'NA'"),
        ("a,b\n5%,1\n6%,2\n", "row 2, column 1 is '5%'.*--labels"),
        ("a,b\n1,cat\n2,dog\n3,4\n", "row 2, column 2 is 'cat'"),
        ("a,b\n1,5%\n2,6%\n", "row 2, column 2 is '5%'"),
        ("5,80 cat\n3,33 dog\n", "row 1, column 2 is '80 cat'"),
        ("5 kg,6 kg\n7 kg,8 kg\n", "row 2, column 2 is 'kg,8'"),
        ("1.5;2\n3;4,5\n", "row 2, column 2 is '4,5', but the decimal mark is '.'"),
        ("a,1,2\nb,3\n", "row 2, column 3 is missing"),
        ("x,0,1\n.5,.5,.5\n", "row 1, column 2 starts 0, 1"),
        ('x,y\n"a,1\n"b",2\nc,3\n', "row 2, column 1 .* quote that is not closed"),
        ('a,b\n1,"2\n3,4\n', "row 2, .* quote that is not closed"),
        ("a;b;c\n1,5;2;3\n####;5;6\n7;8;9\n", "row 3, column 1 is '####'"),
        ("a,b,c\n1,2,3,4\n4,5,6\n7,8,9\n", "row 2, column 4 is extra"),
        ("a,b\n", "no rows of numbers"),
    ],
)
def test_a_damaged_table_is_refused_by_row_column_and_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "flag", "readings"),
    [
        ("0,1\n2,3\n", "header", {True: [[2, 3]], False: [[0, 1], [2, 3]]}),
        (",5\n2,3\n", "header", {True: [[3]]}),
        ("1,234;5\n", "decimal", {",": [[1.234, 5]], ".": [[1234, 5]]}),
        ("1.234;5\n", "decimal", {",": [[1234, 5]], ".": [[1.234, 5]]}),
        ('"1,234",5\n', "decimal", {",": [[1.234, 5]], ".": [[1234, 5]]}),
        ("x\n1,5\n2,5\n", "decimal", {",": [[1.5], [2.5]]}),
        ("1,05\n1,5\n", "delimiter", {",": [[1, 5], [1, 5]]}),
        ("a b\n7 1 2\n3 4 5\n", "labels", {True: [[1, 2], [4, 5]]}),
        (
            "t,x\n1,.5\n2,.5\n3,.5\n",
            "labels",
            {True: [[0.5]] * 3, False: [[1, 0.5], [2, 0.5], [3, 0.5]]},
        ),
        ("2\n1 2 3\n4 5 6\n", "skip", {1: [[1, 2, 3], [4, 5, 6]]}),
    ],
)
def test_an_ambiguous_table_names_the_flag_that_settles_it(read, text, flag, readings):
    with pytest.raises(ValueError, match=rf"row \d, column \d .*--{flag}"):
        read(text)
    for value, expected in readings.items():
        np.testing.assert_array_equal(read(text, **{flag: value}), expected)


@pytest.mark.parametrize(("last", "warned"), [("9,12", True), ("9,13", False)])
def test_a_row_of_totals_is_read_with_a_warning(last, warned):
    B, notes = read_table(io.StringIO("1,2\n3,4\n5,6\n" + last), TableFlags())
    assert B.shape == (4, 2)
    assert ("the last row is the sum" in notes) == warned


@pytest.mark.parametrize(
    ("text", "warning", "flags"),
    [
        ("nm,400.5,410.5,420.5\nx,1,3,2\ny,4,5,6\n", "--header", {"header": False}),
        (pd.DataFrame(A).to_csv(header=False), "--labels", {"labels": False}),
        ("a,b,c\n1,5\n3,4\n", "names 3 columns", {"skip": 1}),
    ],
)
def test_numbers_that_may_be_names_are_read_with_a_warning(text, warning, flags):
    assert warning in read_table(io.StringIO(text), TableFlags())[1]
    assert "warning" not in read_table(io.StringIO(text), TableFlags(**flags))[1]


@pytest.mark.parametrize("delimiter", ", ")
def test_a_row_may_be_longer_than_the_field_limit_of_csv(read, delimiter):
    wide = np.random.default_rng(0).standard_normal((2, 10_000))
    np.testing.assert_array_equal(read(savetxt(wide, delimiter=delimiter)), wide)


ERRORS = [
    "#N/D",
    "#NOM?",
    "#ДЕЛ/0!",
    "#Н/Д",
    "#¡REF!",
    "#¿NOMBRE?",
    "#Δ/Υ",
    "#YOK",
    "#HIÁNYZIK",
    "#名前?",
    "Err:502",
]


@pytest.mark.parametrize("cell", ERRORS)
def test_a_spreadsheet_error_in_any_language_is_refused(read, cell):
    for delimiter, row, column in itertools.product(";, ", (1, 2, 3), (0, 1)):
        rows = [["a", "b"], ["1", "2"], ["7", "3"], ["4", "5"]]
        rows[row][column] = cell
        place = f"row {row + 1}, column {column + 1}"
        with pytest.raises(ValueError, match=f"{place} is .*replace every missing"):
            read("\n".join(map(delimiter.join, rows)))
    with pytest.raises(ValueError, match="row 3, column 1"):
        read(f"a\n1\n{cell}\n4\n")


def test_an_unknown_error_is_told_by_the_numbers_beside_it(read):
    with pytest.raises(ValueError, match="row 3, column 1 is '#GIÁ TRỊ!'"):
        read("a;b\n1;2\n#GIÁ TRỊ!;3\n4;5\n")


@pytest.mark.parametrize(
    "comment", ["#why?", "#TODO", "#I/O ends", "#RUN 2", "#6 7", "# 6 7"]
)
def test_a_comment_is_not_taken_for_an_error(read, comment):
    np.testing.assert_array_equal(read(f"1 2\n{comment}\n4 5\n"), [[1, 2], [4, 5]])


@pytest.fixture(params=["fast", "slow"])
def either_path(request, monkeypatch):
    if request.param == "slow":
        monkeypatch.setattr(body, "_load", lambda *_: None)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a 1 2\nb 3 4\n# 9 9\nc 5 6\n", [[1, 2], [3, 4], [9, 9], [5, 6]]),
        ("a 1 2\nb 3 4\n# n 9\nc 5 6\n", [[1, 2], [3, 4], [5, 6]]),
        ("1 2\n7\xa0000 3\n4 5\n", [[1, 2], [7000, 3], [4, 5]]),
        ("1 2\n3 4\n7\xa0000\n5 6\n", "row 3, column 2 is missing"),
        ("1 2\n3 4\n7\f8\n5 6\n", "row 3, column 2 is missing"),
        ("a,b,1\n" * 600 + ' "g,h",4\n', "row 601, column 3 is missing"),
        ("1j\n" * 200 + "(5)\n", "row 201, column 1 is '\\(5\\)'"),
        ("1,cat\n" * 600 + "2,3\n", "row 601, column 2 is '3', but the column starts"),
        ('"x y" 1 k\n' * 600 + '"x y" 2 \n', "row 601, column 3 is missing"),
        ("1,5;k\n" * 600 + "2;1.234,5\n", "row 601, column 2 is '1.234,5', but"),
        ('5" disk,1\nb,2\n"c,""d""",3\n', [[1], [2], [3]]),
    ],
    ids=range(11),
)
def test_both_paths_give_one_reading(read, either_path, small_blocks, text, expected):
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            read(text)
    else:
        np.testing.assert_array_equal(read(text), expected)


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n1,5,2,5\n3,5,4,5\n",
        "a,b\n1,5,2\n-3,5,4,5\n7,8\n",
        "a,b\n1,2\n3,4\n5,5,6\n",
        "Results\n\nname,a,b\nx,1,5,2,5\ny,3,5,-4,5\n",
        "a,b,kind\n1,5,2,5,cat\n3,5,4,5,dog\n",
        "a, b\n1,5, 2,5\n3,5, 4,5\n",
    ],
)
def test_unquoted_decimal_commas_are_named(read, text):
    with pytest.raises(ValueError, match="unquoted decimal commas"):
        read(text)


def test_a_title_with_a_comma_is_still_a_title(read):
    rows = "\n1,5,2,5\n3,5,4,5\n"
    for found in (read("Smith, John" + rows), read("a,b" + rows, skip=1)):
        np.testing.assert_array_equal(found, [[1, 5, 2, 5], [3, 5, 4, 5]])
    np.testing.assert_array_equal(read("a,b\n" + CSV), A)


TEXT_WRITERS = {
    "index": lambda frame: frame.to_csv(),
    "no index": lambda frame: frame.to_csv(index=False),
    "nothing": lambda frame: frame.to_csv(index=False, header=False),
    "decimal comma": lambda frame: frame.to_csv(index=False, sep=";", decimal=","),
    "spaces": lambda frame: frame.to_csv(
        index=False, header=False, sep=" ", decimal=","
    ),
    "write.table": lambda frame: frame.set_axis(list("wxyz")).to_csv(
        sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC
    ),
}


@pytest.mark.parametrize("writer", TEXT_WRITERS)
@pytest.mark.parametrize("places", [[1], [3], [1, 2, 5, 6]], ids=str)
def test_columns_of_text_are_left_out_and_named(either_path, writer, places):
    for frame in (named(A), pd.DataFrame(A)):
        for place in places:
            frame.insert(place, f"kind{place}", ["big cat", "dog", "NA", "dog"])
        B, notes = read_table(io.StringIO(TEXT_WRITERS[writer](frame)), TableFlags())
        np.testing.assert_array_equal(B, A)
        column = places[-1] + 1 + (writer in ("index", "write.table"))
        name = f"'kind{places[-1]}'"
        name = "starting 'big cat'" if "header: none" in notes else name
        assert notes.endswith(f"column {column} ({name})")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 big cat\n2 dog\n3 cat\n4 dog\n", "row 1, column 3 is extra"),
        ("a,k,b\n1,cat,2,7\n3,dog,4\n5,cat,6\n", "row 2, column 4 is extra"),
        ("a;k;b\n1;cat\n3;dog;4\n5;cat;6\n", "row 2, column 3 is missing"),
        ("n,a,b,k\nw,1,2,x\n#1,,3,y\nv,4,5,x\nu,6,7,y\n", "row 3, column 2 is empty"),
    ],
)
def test_a_damaged_row_with_text_is_neither_a_title_nor_a_comment(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("end", ["\n", ",\n"])
@pytest.mark.parametrize("labels", ["#1 b c d", "a b c #4", "#1 #2 %3 !4"])
def test_a_label_may_start_with_a_comment_mark_in_any_row(
    read, either_path, labels, end
):
    frame = labelled(A, labels.split(), "name").assign(kind="cat")
    np.testing.assert_array_equal(read(frame.to_csv(lineterminator=end)), A)
