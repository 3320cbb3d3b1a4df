from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import raybo
from benchmarks.harness.cells import Cell, Store
from benchmarks.papers import contexts
from benchmarks.papers.contexts_problems import PROBLEMS

NAME = "branin-triangular"


@pytest.fixture
def seen(monkeypatch):
    """Shortens a problem to 7 evaluations, and lists their (s, x)."""
    problem, seen = PROBLEMS[NAME], []

    def losses(s, x, rng):
        if len(s) == 1:
            seen.append((s.item(), x.item()))
        return problem.losses(s, x, rng)

    monkeypatch.setitem(PROBLEMS, NAME, replace(problem, losses=losses, checkpoints=(7,)))
    return seen


@pytest.mark.parametrize("name", [NAME, "ambulances"])
@pytest.mark.parametrize("cells", [2, 4, 8])
def test_cells_are_equally_likely_and_hold_their_medians(name, cells):
    problem = PROBLEMS[name]
    assert [problem.cell_of(median, cells) for median in problem.medians(cells)] == [*range(cells)]
    counts = Counter(problem.cell_of(context, cells) for context in problem.medians(16))
    assert set(counts.values()) == {16 // cells}


def test_the_reference_policy_follows_the_valley():
    problem = PROBLEMS["rosenbrock-uniform"]
    assert problem.solve(problem).ravel() == pytest.approx(np.linspace(-1.875, 1.875, 16) ** 2)


def test_separate_studies_share_the_budget_at_their_medians(seen, tmp_path):
    [regret] = contexts.run(tmp_path, Cell("separate-2", NAME, 1, 0))["regrets"]
    lower, upper = -5 + 15 * np.sqrt([0.25, 0.75])
    assert [s for s, _ in seen] == pytest.approx([lower] * 4 + [upper] * 3)
    assert regret > 0


def test_one_context_gets_every_evaluation_and_is_scored_there(seen, tmp_path):
    [regret] = contexts.run(tmp_path, Cell(contexts.ALONE, NAME, 1, 16 + 3))["regrets"]
    assert [s for s, _ in seen] == pytest.approx([-5 + 15 * np.sqrt(3.5 / 16)] * 7)
    assert 0 <= regret < 0.1  # the contexts' lowest losses range from 0.5 to 19


@pytest.mark.parametrize("tuner", contexts.COLLECTORS)
def test_gathered_evaluations_are_scored_without_making_more(seen, tmp_path, tuner):
    cell = Cell(tuner, NAME, 1, 0)
    gathered = contexts.gather(cell)
    assert [(config["s"], config["x"]) for config, _ in gathered["evaluations"]] == seen
    Store(tmp_path / contexts.EVALUATIONS).add(cell, gathered)
    [regret] = contexts.run(tmp_path, replace(cell, tuner=f"{tuner}@again"))["regrets"]
    assert (len(seen), regret > 0) == (7, True)


def test_knn_takes_the_best_x_of_the_ten_nearest_contexts_seen_so_far():
    evaluations = [({"s": s, "x": s}, -s) for s in range(50)]
    policies = contexts.nearest_policies(PROBLEMS[NAME], evaluations)
    assert [[policy({"s": s})["x"] for s in (0, 99)] for policy in policies] == [
        [9, 15],
        [9, 31],
        [9, 49],
    ]


def test_raybo_gets_the_same_budget_in_batches(seen, tmp_path):
    [regret] = contexts.run(tmp_path, Cell("raybo", NAME, 4, 0))["regrets"]
    assert (len(set(seen)), regret > 0) == (7, True)


def test_a_batch_is_asked_for_whole_before_any_of_it_is_told():
    study, running = raybo.Study({"x": raybo.Float(0, 1)}, seed=0), []
    contexts.evaluate(study, 4, lambda config: running.append(len(study.running)) or 0.0, batch=3)
    assert running == [3, 2, 1, 1]


def test_the_report_compares_with_the_best_peer_and_the_best_split(tmp_path, capsys):
    finals = {"random": 2, "separate-2": 8, "separate-4": 4, "raybo": 1}
    results = {Cell(tuner, NAME, 1, 0): {"regrets": [9, 9, last]} for tuner, last in finals.items()}
    results[Cell("raybo", NAME, 4, 0)] = {"regrets": [9, 9, 7]}
    contexts.report(results, ["ei", *finals], [NAME], tmp_path)
    _, peers, separate = capsys.readouterr().out.split("Final regret")
    assert f"| {NAME} | 0.5 |" in peers
    assert f"| {NAME} | 0.25 |" in separate
    assert "| raybo, batches of 4 | 1 | 9 | 9 | 7 |" in separate
