import pytest

import jaxrsvd
from benchmarks.race import Rules
from benchmarks.suites import sketches


@pytest.mark.parametrize(
    ("ratios", "expected"),
    [
        ((0.9, 0.5, 0.2), "is ahead of Gaussian from width 8"),
        ((2.0, 0.5, 0.2), "between widths 8 and 16"),
        ((0.9, 1.1, 0.5), "between widths 16 and 32"),
        ((2.0, 0.9, 1.0), "does not overtake Gaussian by width 32"),
    ],
)
def test_a_sketch_overtakes_only_where_it_stays_ahead(ratios, expected):
    assert expected in sketches.verdict(dict(zip((8, 16, 32), ratios, strict=True)))


def test_times_are_shown_as_ratios_to_the_gaussian_one():
    row = {"Gaussian": 0.02, "SRFT": 0.01, "GivensSRFT": 0.06, "SparseSign": 0.005}
    table, _ = sketches.summary({8: row})
    cells = [cell.strip() for cell in table.splitlines()[-1].split("|")[1:-1]]
    assert cells == ["8", "20.0 ms", "0.50×", "3.00×", "0.25×"]


def test_a_run_ends_with_a_verdict(monkeypatch):
    monkeypatch.setattr(sketches, "STRUCTURED", {"Signs": jaxrsvd.Rademacher()})
    cases = {"tiny": sketches.Case(8, (2,))}
    *_, table, verdicts = sketches.run(cases, Rules(seeds=1))
    assert len(table.splitlines()) == 3
    assert verdicts.startswith("- Signs ")
