"""A table with two readings is refused with the flags that settle it."""

import numpy as np
import pytest

from jaxrsvd._command.cli import _parse

A = [[1.5, 7], [0.5, 2], [4.5, 3]]
PLINK = "FID IID PAT MAT SEX PHENOTYPE s1_A s2_G\n7 7 0 0 1 2 0 2\n3 3 0 0 2 1 1 0\n"
RISING = [[7 * i + i % 2, 0.5 - i % 3] for i in range(8)]
SPECTRA = [[400 + j**1.5 for j in range(8)], [900, 1] * 4, [2, 900] * 4]


def csv(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def keep_or_drop(rows, flag, rest):
    return csv(rows), {f"--no-{flag}": rows, f"--{flag}": rest}


CASES = {
    "numbered columns": keep_or_drop([[0, 1], [5, 3]], "header", [[5, 3]]),
    "one numbered column": keep_or_drop([[0], [1.5]], "header", [[1.5]]),
    "uneven years": keep_or_drop([[1950, 2020], *A], "header", A),
    "wavelengths": keep_or_drop(SPECTRA, "header", SPECTRA[1:]),
    "even steps": keep_or_drop([[10, 20, 30], [55, 3, 8]], "header", [[55, 3, 8]]),
    "years below names": (
        "a,b\n2019,2020\n" + csv(A),
        {"--skip 2": A, "--header": [[2019, 2020], *A]},
    ),
    "empty corner": (",5\n2,3\n", {"--header": [[3]]}),
    "units of dashes": ("n,a,b\n,-,-\nx,1,2\ny,5,3\n", {"--skip 2": [[1, 2], [5, 3]]}),
    "a number as title": ("2\n" + csv(A), {"--skip 1": A}),
    "too few names": ("a,b\n1.5,2,3\n4,5,7\n", {"--skip 1": [[1.5, 2, 3], [4, 5, 7]]}),
    "counter": keep_or_drop([[1, 5], [2, 3], [3, 8]], "labels", [[5], [3], [8]]),
    "rising integers": keep_or_drop(RISING, "labels", [row[1:] for row in RISING]),
    "unnamed index": (
        "a b\n7 1 2\n3 4 5\n",
        {"--labels": [[1, 2], [4, 5]], "--skip 1": [[7, 1, 2], [3, 4, 5]]},
    ),
    "codes beside years": ("code,2019,2020\n8,1.5,7\n4,0.5,2\n", {"--labels": A[:2]}),
    "id after labels": (
        "n,SampleID,a\nx,9,1\ny,4,2\n",
        {"--skip-columns 2": [[1], [2]], "--skip-columns 1": [[9, 1], [4, 2]]},
    ),
    "label or comment": ("a,1,2\n#2,7,4\n", {"--labels": [[1, 2], [7, 4]]}),
    "totals": keep_or_drop([*A, [6.5, 12]], "totals", A),
    "rounded totals": keep_or_drop([*A, [6.51, 12]], "totals", A),
    "labelled means": ("x,1,2\ny,5,4\nMean,3,3\n", {"--totals": [[1, 2], [5, 4]]}),
    "totals below an id": ("id,a\n1,5\n2,3\nTotal,8\n", {"--totals": [[5], [3]]}),
    "1,234": (
        "1,234;5\n",
        {"--decimal comma": [[1.234, 5]], "--decimal point": [[1234, 5]]},
    ),
    "1.234": (
        "1.234;5\n",
        {"--decimal comma": [[1234, 5]], "--decimal point": [[1.234, 5]]},
    ),
    "1.234 above 12": ("1.234\t5\n12\t7\n", {"--decimal comma": [[1234, 5], [12, 7]]}),
    "one name": ("x\n1,5\n2,5\n", {"--decimal comma": [[1.5], [2.5]]}),
    "one name and a space": (
        "x\n1 234\n",
        {"--delimiter semicolon": [[1234]], "--delimiter space": [[1, 234]]},
    ),
    "leading zero": ("1,05\n1,5\n", {"--delimiter comma": [[1, 5], [1, 5]]}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_error_names_each_flag_that_settles_it(read, case):
    text, readings = CASES[case]
    for flag, expected in readings.items():
        with pytest.raises(ValueError, match=flag):
            read(text)
        flags = _parse(["FILE", *flag.split()]).flags._asdict()
        np.testing.assert_array_equal(read(text, **flags), expected)


def test_plink_is_refused_until_all_its_ids_are_left_out(read):
    for flags, name in [({}, "FID"), ({"labels": True}, "IID")]:
        with pytest.raises(ValueError, match=f"named '{name}'.*--skip-columns"):
            read(PLINK, **flags)
    np.testing.assert_array_equal(read(PLINK, skip_columns=6), [[0, 2], [1, 0]])


def test_totals_are_not_hidden_by_a_last_row_that_is_left_out(read):
    with pytest.raises(ValueError, match="drops only one row"):
        read(csv([*A, [6.5, 12], ["A footnote"]]), totals=True)


def test_random_numbers_raise_no_doubt(read):
    rng = np.random.default_rng(0)
    for shape in rng.integers(2, 20, (30, 2)):
        B = rng.standard_normal(shape)
        np.testing.assert_array_equal(read(csv(B.tolist())), B)
