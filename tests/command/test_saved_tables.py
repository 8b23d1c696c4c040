"""Tables as programs save them are read exactly, with no flag."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from jaxrsvd._command.layout import TableFlags
from jaxrsvd._command.table import read_table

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


def labelled(matrix, labels=("No. 1", "Zoë, Q", 'a "b"\nc', "NA"), name=None):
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


@pytest.mark.parametrize("writer", WRITERS)
def test_what_numpy_and_pandas_write_is_read_exactly(read, writer):
    for kind, M in MATRICES.items():
        np.testing.assert_array_equal(
            read(WRITERS[writer](M)), M * 1.0, kind, strict=True
        )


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
    "code page": ("°C;b;c\n" + EUROPEAN).encode("cp1252"),
    "cyrillic": ("Рост;Вес;Цена\n" + EUROPEAN).encode("cp1251"),
    "japanese": ("名前,表,ポ\n" + CSV).encode("cp932"),
    "character across the sample's end": (
        "# " + "€" * 30_000 + "\n" + CSV.replace("-", "−")
    ),
    "names with units": "0h,6h,12h\n" + CSV,
    "names like missing values": "Na,Mg,Al\n" + CSV,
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
        ("Smith, John\n1,5,2,5\n3,5,4,5\n", [[1, 5, 2, 5], [3, 5, 4, 5]]),
        ("1 2\n#why?\n#6 7\n# 6 7\n% 8\n4 5\n", [[1, 2], [4, 5]]),
        ("a 1 2\n# n 9\nc 5 6\n", [[1, 2], [5, 6]]),
        ("1 2\n7\xa0000 3\n4 5\n", [[1, 2], [7000, 3], [4, 5]]),
        ('5" disk,1\nb,2\n"c,""d""",3\n', [[1], [2], [3]]),
        (savetxt(INTEGERS, fmt="%d"), INTEGERS),
        ("0.15-100 2\n", [[0.15e-100, 2]]),
        ("n,x,x\n,1.5,2\nb,3,4\n", [[1.5, 2], [3, 4]]),
        ("7", [[7]]),
        ("|".join(["1,25"] * 99 + ["1234,5\n"]) * 2, [[1.25] * 99 + [1234.5]] * 2),
    ],
)
def test_other_spellings_have_their_usual_meaning(read, text, expected):
    np.testing.assert_array_equal(read(text), expected)


@pytest.mark.parametrize("places", [[1], [3], [1, 2, 5, 6]], ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"index": False, "header": False},
        {"index": False, "sep": ";", "decimal": ","},
        {"index": False, "header": False, "sep": " ", "decimal": ","},
        {"sep": " ", "index_label": False, "quoting": csv.QUOTE_NONNUMERIC},
    ],
)
def test_columns_of_text_are_left_out_and_reported(options, places):
    frame = named(A)
    for place in places:
        frame.insert(place, f"kind{place}", ["big cat", "dog", "NA", "dog"])
    B, notes = read_table(io.StringIO(frame.to_csv(**options)), TableFlags())
    np.testing.assert_array_equal(B, A)
    name = "big cat" if "header" in options else f"kind{places[-1]}"
    assert notes[-1].endswith(f"{places[-1] + 1 + ('index' not in options)} ({name!r})")
