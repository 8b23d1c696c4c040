import importlib
import math
from types import SimpleNamespace

import pytest

from benchmarks.race import Absent, Contender, Result, Rules, race
from benchmarks.report import standings, table


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Replace the race's clock by one that moves only when told to."""
    clock = SimpleNamespace(now=0.0)
    clock.perf_counter = lambda: clock.now
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr("benchmarks.race.time", clock)
    return clock


def contender(name, call=float, peer=None):
    return Contender(name, lambda: call, float, peer)


def test_contenders_take_turns_on_the_same_seeds_with_a_pause_before_each(clock):
    calls = []

    def logger(name):
        return contender(name, lambda seed: calls.append((name, seed, clock.now)) or 0)

    race([logger("a"), logger("b")], Rules(seeds=1, pause=2))
    assert calls == [("a", 0, 2), ("b", 0, 4), ("a", 1, 6), ("b", 1, 8)]


def test_medians_leave_out_the_first_call_the_setup_and_the_error_measure(clock):
    seconds, errors = [100, 5, 1, 50, 2, 3], [900, 7, 80, 6, 9, 8]

    def call(seed):
        clock.sleep(seconds[seed])
        return errors[seed]

    def prepare():
        clock.sleep(1000)
        return call

    def error(output):
        clock.sleep(1000)
        return output

    outcomes = race([Contender("a", prepare, error)], Rules(pause=10))
    assert outcomes == {"a": Result(seconds=3, error=8, first_call=100)}


def test_the_clock_runs_until_every_result_is_ready(clock):
    pending = SimpleNamespace(block_until_ready=lambda: clock.sleep(4))
    lazy = Contender("a", lambda: lambda seed: (pending, [pending]), len)
    assert race([lazy], Rules(pause=0))["a"].seconds == 8


def test_one_nan_is_not_hidden_by_the_median():
    flaky = contender("a", lambda seed: math.nan if seed == 2 else 0.0)
    assert math.isnan(race([flaky], Rules())["a"].error)


def test_missing_and_raising_peers_are_reported_and_the_rest_finish():
    missing = Contender(
        "m", lambda: importlib.import_module("no_such.peer"), float, "m"
    )
    raising = contender("r", lambda seed: 1 // (seed - 3), peer="r")
    outcomes = race([missing, raising, contender("ours")], Rules())
    assert outcomes["m"] == Absent("skipped: no_such is not installed")
    assert outcomes["r"].reason.startswith("failed: ZeroDivisionError")
    assert outcomes["ours"].error == 3


def test_an_exception_in_our_own_code_propagates():
    with pytest.raises(ZeroDivisionError):
        race([contender("ours", lambda seed: 1 / 0)], Rules())


def test_choosing_peers_keeps_our_own_rows():
    field = [contender("ours"), contender("A", peer="a"), contender("B", peer="b")]
    assert list(race(field, Rules(peers=["b"]))) == ["ours", "B"]


def test_equal_names_are_refused():
    with pytest.raises(ValueError, match="distinct names"):
        race([contender("a"), contender("a")], Rules())


def test_standings_show_each_result_and_each_absence():
    outcomes = {
        "ours": Result(0.5, 1e-3, 2.0),
        "gone": Absent("skipped: why"),
        "slow": Result(1.5, 0.25, 1.75),
    }
    assert standings(outcomes).splitlines() == [
        "| Contender |     Time | Relative time |   Error | First call |",
        "| :-------- | -------: | ------------: | ------: | ---------: |",
        "| ours      | 500.0 ms |         1.00× | 1.0e-03 |     2.00 s |",
        "| slow      |   1.50 s |         3.00× | 2.5e-01 |     1.75 s |",
        "",
        "- gone skipped: why",
    ]


def test_a_bar_in_a_cell_does_not_start_a_column():
    assert table(["Name"], [["a|b"]]).splitlines()[-1] == r"| a\|b |"
