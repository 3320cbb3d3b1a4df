"""The examples of averages, contexts and sources, on Ray with tiny budgets."""

import re
import sys
from importlib import import_module

import pytest

ESTIMATE = r"predicted -?[\d.]+ ± [\d.]+"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "budget", "answer", "count"),
    [
        ("newsvendor", 8, r"Predicted profit: +-?\d+ ± \d+", 1),
        ("bike_share", 8, ESTIMATE, 1),
        ("fuel_burn", 8, ESTIMATE, 1),
        ("cross_validation", 15, ESTIMATE, 1),
        ("ambulances", 8, ESTIMATE, 4),
        ("assemble_to_order", 8, ESTIMATE, 3),
        ("class_pairs", 30, r"test accuracy [\d.]+%", 5),
        ("circuit_board", 45, ESTIMATE, 1),
    ],
)
def test_an_example_prints_its_answer(
    local_ray, monkeypatch, capsys, tmp_path, name, budget, answer, count
):
    arguments = [name, f"--budget={budget}", "--workers=1", f"--storage={tmp_path}"]
    monkeypatch.setattr(sys, "argv", arguments)
    import_module(f"examples.{name}").main()
    assert len(re.findall(answer, capsys.readouterr().out)) == count
