"""A cell that is not a number is an error that names its place."""

import itertools

import pytest

FAULTS = {
    "": "empty; replace",
    "NA": "'NA'; replace",
    "-inf": "'-inf'; replace",
    "#N/A": "'#N/A'; replace",
    "#ДЕЛ/0!": "'#ДЕЛ/0!'; replace",
    "#YOK": "'#YOK', not a number",
    "1_000": "'1_000', not a number",
    "5%": "'5%', not a number",
    "oops": "'oops', not a number",
    "1E310": "'1E310', too large for float64",
}


@pytest.mark.parametrize("cell", FAULTS)
def test_a_bad_cell_is_named_wherever_it_is(read, cell):
    for header, labels, width, i in itertools.product(
        (0, 1), (0, 1), (1, 3), (0, 1, 3)
    ):
        if (cell in ("oops", "#YOK"), width, i, header) == (True, 1, 0, 0):
            continue  # One word above one column is its name.
        for j in {0, width - 1}:
            rows = [[f"{k}.5", "7.25", f"-{k}.5"][:width] for k in range(4)]
            rows[i][j] = cell or '""'
            rows = [list("abc")[:width]] * header + rows
            lines = (
                ",".join([name] * labels + row)
                for name, row in zip("vwxyz", rows, strict=False)
            )
            place = f"row {i + 1 + header}, column {j + 1 + labels}"
            with pytest.raises(ValueError, match=f"{place} is {FAULTS[cell]}"):
                read("\n".join(lines))


DAMAGED = {
    "1,2,3\n4,5\n6,7,8\n": "row 2, column 3 is empty: .* 3 columns and this row has 2",
    "1,2\n3,4,5\n6,7,8\n": "row 1, column 3 is empty.*--skip 1",
    "a,1,2\nb,3,4\nc,5,6,7\n": "row 3, column 4 is '7': .* this row has 4",
    "a,1\nb,3,4\nc,5,6\n": "row 1, column 3 is empty",
    "New York 1 2\nParis 3 4\nRome 5 6\n": "row 1, column 4 is '2'",
    "1 big cat\n2 dog\n3 cat\n4 dog\n": "row 1, column 3 is 'cat'",
    "a;k;b\n1;cat\n3;dog;4\n5;cat;6\n": "row 2, column 3 is empty",
    "1,2,\n3,4,\n5,6,7\n": "row 1, column 3 is empty",
    "a,b,c\n1,2,\n3,4,\n": "3 names for 2 columns, as with an empty column",
    ",a,b\nx,,\ny,1,2\n": "row 2, column 2 is empty",
    "n,a,b\nx,<1,<2\ny,1,2\n": "row 2, column 2 is '<1'",
    "a,b,c\nlow,low,5\n1,2,3\n4,5,7\n": "row 2, column 1 is 'low'",
    "n,a,b,c\nx,low,5,\ny,1,2,3\nz,4,5,7\n": "row 2, column 2 is 'low'",
    "a,b,c\n\nlow,low,5\n\n1,2,3\n\n4,5,7\n": "row 3, column 1 is 'low'",
    "NA,NA\n1,2\n": "row 1, column 1 is 'NA'",
    "a,b\n1,2\n#N/A,#N/A\n3,4\n": "row 3, column 1 is '#N/A'",
    "a;b\n1,5;2\n####;5\n7;8\n": "row 3, column 1 is '####'",
    "a,b\n5%,1\n6%,2\n": "row 2, column 1 is '5%'.*--labels",
    "a,b\n1,$5\n2,$6\n": r"row 2, column 2 is '\$5'",
    "a,b\n1,cat\n2,dog\n3,4\n": "row 2, column 2 is 'cat'",
    "1,2\n3,4\nx,5\ny,6\n": "row 3, column 1 is 'x'",
    "5,80 cat\n3,33 dog\n": "row 1, column 2 is '80 cat'",
    "5 kg,6 kg\n7 kg,8 kg\n": "no rows of numbers.*without units",
    "1.5;2\n3;4,5\n": "row 2, column 2 is '4,5', but the decimal mark is '.'",
    'x,y\n"a,1\n"b",2\nc,3\n': "row 2, column 1 .* quote that is not closed",
    '1,dog\n2,dog\n5,"cat\n7,dog\n': "row 3, column 2 .* quote that is not closed",
    "a,b\n1,5,2,5\n3,5,4,5\n": "unquoted decimal commas",
    "a,b\n1,5,2\n-3,5,4,5\n7,8\n": "unquoted decimal commas",
    "a,b,kind\n1,5,2,5,cat\n3,5,4,5,dog\n": "unquoted decimal commas",
    "a, b\n1,5, 2,5\n3,5, 4,5\n": "unquoted decimal commas",
    "1,2\n3,4\n\nx,y,z\n1,2,3\n4,5,6\n7,8,9\n": "row 1, column 3 is empty",
    "a,b\n1,2\n3,4\nSource: a survey\n": "row 4, column 2 is empty",
    "a,b\nx,1\nSubtotal,1\ny,5\n": "row 3, column 1 is 'Subtotal'",
    "a,b\n": "no rows of numbers",
}


@pytest.mark.parametrize("text", DAMAGED)
def test_a_damaged_table_is_refused_by_place_and_cause(read, text):
    with pytest.raises(ValueError, match=DAMAGED[text]):
        read(text)
