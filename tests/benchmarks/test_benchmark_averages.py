import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks.harness.cells import Cell
from benchmarks.harness.references import reference
from benchmarks.harness.regrets import Ratio
from benchmarks.papers import averages, averages_true
from benchmarks.papers.averages_problems import PROBLEMS, bumps, expected_profits
from examples import newsvendor
from raybo.acquisition.envelope import log_gain


@pytest.mark.parametrize("name", ["analytic", "branin", "gp-1", "gp-1024"])
def test_the_exact_average_is_the_mean_of_observations(name, tmp_path):
    problem, rng = PROBLEMS[name](0, tmp_path), np.random.default_rng(0)
    config = dict.fromkeys(problem.space, 0.45)
    values = [
        problem.observe(config | {"w": problem.environment.rvs(random_state=rng)}, rng)
        for _ in range(2000)
    ]
    assert problem.average(config) == pytest.approx(np.mean(values), abs=3 * stats.sem(values))


@pytest.mark.parametrize("stock", [(0, 18), (6, 12), (25, 3), (30, 30)])
def test_the_newsvendors_exact_profit_is_the_mean_of_simulations(stock):
    queues = np.random.default_rng(0).choice(5, (10_000, 30), p=newsvendor.SHARES)
    days = newsvendor.profits(stock, queues)
    assert expected_profits(30)[stock] == pytest.approx(days.mean(), abs=3 * stats.sem(days))


@pytest.mark.parametrize("beta", [1, 64, 1024])
def test_prior_draws_have_the_squared_exponential_covariance(beta):
    points = np.linspace(0, 1, 77)
    kernel = np.exp(-beta * np.subtract.outer(points, points) ** 2)
    assert bumps(points, beta) @ bumps(points, beta).T == pytest.approx(kernel, abs=1e-9)


def test_regret_is_zero_at_the_optimum_and_one_on_average(tmp_path):
    problem = PROBLEMS["analytic"](0, tmp_path)
    assert problem.regret({"x": 0}) == 0
    assert problem.regret({"x": 12**-0.5}) == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("tuner", ["kg", "raybo"])
def test_only_raybo_chooses_w(tuner, tmp_path):
    study = averages.make_study(tuner, PROBLEMS["branin"](0, tmp_path), 10, seed=0)
    assert ("w" in study.ask().config) == (tuner == "raybo")


def test_a_run_is_scored_every_ten_evaluations(tmp_path):
    [regret] = averages.run(tmp_path, Cell("raybo", "analytic", 10, 0))["regrets"]
    assert 0 <= regret < 1


def test_the_true_models_knowledge_gradient_is_the_envelopes():
    means, slopes = np.random.default_rng(0).normal(size=(2, 30, 8))
    exact = log_gain(torch.tensor(means[:, 0]), torch.tensor(slopes.T)).exp()
    assert averages_true.knowledge_gradients(means[:, 0], slopes) == pytest.approx(exact, rel=0.04)


def test_the_true_model_recommends_the_peak_of_the_textbook_posterior(tmp_path):
    problem, seen = PROBLEMS["gp-64"](0, tmp_path), []

    def observe(config, rng):
        seen.append((config["x"], config["w"], problem.observe(config, rng)))
        return seen[-1][2]

    picks = averages_true.picks(
        replace(problem, observe=observe), 64, True, np.random.default_rng(0)
    )
    *_, pick = itertools.islice(picks, 12)
    x, w, values = np.transpose(seen)
    over_x, over_w = bumps(x, 64), bumps(w, 64)
    covariance = (over_x @ over_x.T) * (over_w @ over_w.T) + np.eye(12)
    weights = np.linalg.solve(covariance, values) * (over_w @ bumps(averages_true.GRID, 64).mean(0))
    means = bumps(averages_true.FINE, 64) @ over_x.T @ weights
    assert pick["x"] == averages_true.FINE[means.argmax()]


@pytest.mark.slow
def test_the_rival_learns_the_newsvendors_stock(tmp_path):
    assert averages.run(tmp_path, Cell("multitask", "newsvendor", 20, 0))["regrets"][-1] < 0.2


def test_the_report_sets_half_of_the_evaluations_beside_all_of_kgs(tmp_path, capsys):
    runs = {"kg": [9, 9, 9, 9, 9, 4], "raybo": [9, 9, 1, 9, 9, 9]}
    results = {
        Cell(tuner, "analytic", 60, seed): {"regrets": regrets}
        for tuner, regrets in runs.items()
        for seed in range(2)
    }
    averages.report(results, ["kg", "ei", "raybo"], ["analytic"], tmp_path)
    assert "| analytic | 2.25 (2.25 to 2.25) |  | 0.25 (0.25 to 0.25) |" in capsys.readouterr().out
    assert (tmp_path / "averages" / "regret.png").exists()


def test_a_ratios_error_is_its_spread_over_repeats():
    samples = np.random.default_rng(0).gamma(4, size=(300, 2, 2, 20)).tolist()
    means = [Ratio.geometric_mean([Ratio.of(*pair) for pair in pairs]) for pairs in samples]
    assert np.mean([m.error for m in means]) == pytest.approx(
        np.std([m.log for m in means]), rel=0.1
    )
    assert Ratio.of([0, 0], [1, 1], floor=0.01).log == pytest.approx(math.log(0.01))


def test_a_reference_is_computed_once(tmp_path):
    assert reference(tmp_path, "ones", lambda: np.ones(2)).tolist() == [1, 1]
    assert reference(tmp_path, "ones", lambda: np.zeros(2)).tolist() == [1, 1]
