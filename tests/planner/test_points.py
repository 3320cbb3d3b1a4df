import itertools
import math

import numpy as np
import pytest
import torch

import raybo
from tests.gps import cube
from tests.planning import bowl, run


def configs(function, **options):
    study = raybo.Study(cube(2), max_trials=10, seed=0, **options)
    return [job.config for job in run(study, function)]


def nearest_pair(jobs):
    points = [list(job.config.values()) for job in jobs]
    return min(itertools.starmap(math.dist, itertools.combinations(points, 2)))


def noisy_study(count=15, **options):
    study, rng = raybo.Study(cube(2), seed=0, **options), np.random.default_rng(0)
    for x0, x1 in rng.random((count, 2)):
        study.add({"x0": x0, "x1": x1}, math.sin(7 * x0) * math.cos(5 * x1) + rng.normal(0, 0.05))
    return study


@pytest.mark.parametrize("acquisition", ["kg", "ei"])
def test_the_best_measured_trial_is_near_the_optimum(acquisition):
    study = raybo.Study(cube(2), max_trials=18, seed=0, acquisition=acquisition)
    reasons = [job.reason for job in run(study, bowl)]
    assert study.best.value < 1e-4
    assert reasons[0] == "design"
    assert acquisition in reasons
    assert acquisition == "ei" or "recommendation" in reasons[:-1]
    assert reasons[-1] == "recommendation"


def test_under_noise_the_recommendation_is_near_the_optimum_and_says_how_sure_it_is():
    rng = np.random.default_rng(0)
    study = raybo.Study(cube(2), max_trials=35, seed=0, mode="max")
    run(study, lambda config: 100 - bowl(config) + rng.normal(0, 0.03))
    pick = study.recommend()
    assert bowl(pick.config) < 0.015
    assert abs(pick.mean - (100 - bowl(pick.config))) < 4 * pick.std < 0.12


def test_offset_scale_and_sign_change_nothing():
    expected = configs(bowl)
    assert configs(lambda config: 1e-7 * bowl(config)) == expected
    assert configs(lambda config: 3e5 * bowl(config) - 1e6) == expected
    assert configs(lambda config: -bowl(config), mode="max") == expected


def test_asking_for_a_recommendation_changes_nothing():
    study = raybo.Study(cube(2), max_trials=10, seed=0)

    def curious(config):
        study.recommend()
        return bowl(config)

    assert [job.config for job in run(study, curious)] == configs(bowl)


def test_torch_settings_are_ignored_and_left_alone():
    expected, threads = configs(bowl), torch.get_num_threads()
    state, numpy_state = torch.get_rng_state(), np.random.get_state()[1].copy()
    torch.set_default_dtype(torch.bfloat16)
    torch.set_num_threads(3)
    try:
        with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
            assert configs(bowl) == expected
            assert torch.is_inference_mode_enabled()
            assert torch.is_autocast_enabled("cpu")
        assert (torch.get_default_dtype(), torch.get_num_threads()) == (torch.bfloat16, 3)
    finally:
        torch.set_default_dtype(torch.float32)
        torch.set_num_threads(threads)
    assert torch.equal(torch.get_rng_state(), state)
    assert np.array_equal(np.random.get_state()[1], numpy_state)


def test_starting_points_come_first_and_may_be_partial():
    study = raybo.Study(cube(2), initial_configs=[{"x0": 0.1, "x1": 0.2}, {"x1": 0.9}])
    jobs = [study.ask() for _ in range(3)]
    assert [job.config for job in jobs[:2]] == [{"x0": 0.1, "x1": 0.2}, {"x0": 0.5, "x1": 0.9}]
    assert [job.reason for job in jobs] == ["initial", "initial", "design"]


@pytest.mark.parametrize("pending", ["joint", "constant_liar", "penalize"])
def test_eight_asks_without_a_tell_give_eight_points(pending):
    study = noisy_study(pending=pending)
    jobs = [study.ask() for _ in range(8)]
    assert nearest_pair(jobs) > 0.005
    assert "design" not in {job.reason for job in jobs}


def test_a_batch_is_spread_out_and_keeps_to_the_limit():
    study = noisy_study(max_trials=8)
    first, second = study.ask_batch(6), study.ask_batch(6)
    assert (len(first), len(second)) == (6, 2)
    assert nearest_pair(first + second) > 0.005


def test_a_mixed_space_is_solved_without_repeats():
    space = {"n": raybo.Int(1, 256, log=True), "c": raybo.Choice(["a", "b", "c"])}
    space["x"] = raybo.Float(0, 1, step=0.1)
    study = raybo.Study(space, max_trials=30, seed=0)
    jobs = run(
        study, lambda c: math.log(c["n"] / 12) ** 2 + (c["c"] != "b") + 4 * (c["x"] - 0.7) ** 2
    )
    assert study.best.config == {"n": 12, "c": "b", "x": 0.7}
    assert len({tuple(job.config.values()) for job in jobs}) == 30


def test_a_small_noise_free_space_is_used_up_and_ends():
    study = raybo.Study({"a": raybo.Int(0, 5), "b": raybo.Int(0, 1)}, max_trials=50, seed=0)
    jobs = run(study, lambda config: (config["a"] - 2) ** 2 + config["b"], workers=3)
    assert sorted(tuple(job.config.values()) for job in jobs) == [
        *itertools.product(range(6), range(2))
    ]
    assert study.stop_reason == "exhausted"


def test_a_small_noisy_space_is_repeated_and_the_best_average_wins():
    rng, means = np.random.default_rng(0), {"a": 1.0, "b": 0.0, "c": 1.0, "d": 4.0}
    study = raybo.Study({"arm": raybo.Choice(list(means))}, max_trials=40, seed=0)
    arms = [job.config["arm"] for job in run(study, lambda c: rng.normal(means[c["arm"]]))]
    assert len(arms) == 40
    assert arms.count("d") < arms.count("b")
    assert study.recommend().config == {"arm": "b"}


@pytest.mark.parametrize("bad", [math.nan, math.inf, None, 1e34, -1e34, 1e12])
def test_a_region_that_fails_is_avoided(bad):
    study = raybo.Study(cube(2), max_trials=30, seed=0)
    jobs = run(study, lambda config: bad if config["x0"] > 0.5 else bowl(config))
    assert sum(job.config["x0"] > 0.5 for job in jobs[10:]) <= 4
    assert 0 <= study.best.value < 0.005
    assert bowl(study.recommend().config) < 0.01


def test_a_slope_into_failure_is_not_followed_for_ever():
    study = raybo.Study(cube(2), max_trials=35, seed=0)
    jobs = run(study, lambda config: math.nan if config["x0"] > 0.6 else -config["x0"])
    assert sum(job.config["x0"] > 0.65 for job in jobs[10:]) <= 5
    assert study.best.value < -0.55
    assert study.recommend().config["x0"] < 0.63


@pytest.mark.parametrize("values", [[1.0] * 12, [1.0] * 11 + [0.0], list(range(12))])
def test_duplicate_and_constant_data_still_give_suggestions(values):
    study = raybo.Study(cube(2), seed=0)
    for index, value in enumerate(values):
        study.add({"x0": 0.5, "x1": 0.5 + 1e-13 * (index % 3)}, value)
    assert nearest_pair(study.ask_batch(2)) > 0
    assert min(values) - 1 <= study.recommend().mean <= max(values)


def test_a_value_told_with_large_noise_is_discounted():
    study = raybo.Study(cube(1), seed=0)
    for x in np.linspace(0, 1, 9):
        study.add({"x0": x}, (x - 0.3) ** 2, noise=0.001)
    study.add({"x0": 0.8}, -0.5, noise=5.0)
    assert study.recommend().config["x0"] == pytest.approx(0.3, abs=0.03)


def test_at_equal_gain_the_cheaper_job_wins():
    def first_choice(cost):
        study = raybo.Study(cube(1), seed=0, cost=cost)
        for x, value in [(0.3, 0.0), (0.4, 1.0), (0.5, 2.0), (0.6, 1.0), (0.7, 0.0)]:
            study.add({"x0": x}, value)
        return next(j for j in iter(study.ask, None) if j.reason == "kg").config["x0"]

    assert first_choice(lambda config: 1 + 9 * (config["x0"] > 0.5)) < 0.5
    assert first_choice(lambda config: 1 + 9 * (config["x0"] < 0.5)) > 0.5
