import pytest

from benchmarks.harness.cells import Cell
from benchmarks.steps import gain
from raybo.report.gain import GainForecast


def test_each_forecast_is_judged_by_what_the_next_doubling_gained(monkeypatch):
    monkeypatch.setattr(gain, "DOUBLINGS", 1)
    result = gain.run({}, Cell("raybo", "functions_branin", 1, 0))
    first, both = (
        [body["value"] for kind, body in result["events"][:stop] if kind == "result"]
        for stop in result["stops"]
    )
    [outcome] = gain.outcomes_of(result)
    assert (len(first), len(both)) == (10, 20)
    assert outcome.gain == pytest.approx(min(first) - min(both))


def test_a_row_counts_the_gains_within_the_interval():
    ahead = GainForecast(1.0, None)
    gains = [0, ahead.upper / 2, ahead.upper / 2, 2 * ahead.upper]
    row = gain.row("a", [gain.Outcome(ahead, each) for each in gains])
    assert row == ["a", "4", "75%", "25%", "25%", "2.0"]
