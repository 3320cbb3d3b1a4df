"""Imported results, whose values could flatten a task or hide the answer in one."""

import numpy as np
import pytest

import raybo
from raybo import Choice, Float
from tests.planning import run

LISTED = [0.0, 0.5, 1.0]


def line(s):
    return 0.2 + 0.5 * s


def valley(s):
    return (5.1 * ((15 * s - 5) / (2 * np.pi)) ** 2 - 5 * (15 * s - 5) / np.pi + 6) / 15


def branin(x, s):
    return 225 * (x - valley(s)) ** 2 + 9.6 * np.cos(15 * s - 5)


def tilted_bowl(x, s):
    return (x - line(s)) ** 2 + 3 * (s - 0.3) ** 2


def scattered(listed):
    """Where contexts are listed, the last has the fewest results."""
    rng = np.random.default_rng(0)
    contexts = rng.choice(LISTED, 40, p=[0.4, 0.35, 0.25]) if listed else rng.random(40)
    return zip(rng.random(40).tolist(), contexts.tolist(), strict=True)


def policy_error(function, points, best=line, listed=False):
    context = {"s": Choice(LISTED) if listed else Float(0, 1)}
    study = raybo.Study({"x": Float(0, 1)}, context=context, seed=0)
    for x, s in points:
        study.add({"x": x, "s": s}, function(x, s))
    contexts = LISTED if listed else [0.1, 0.3, 0.5, 0.7, 0.9]
    return max(abs(study.recommend(context={"s": s}).config["x"] - best(s)) for s in contexts)


@pytest.mark.parametrize(("function", "best"), [(branin, valley), (tilted_bowl, line)])
def test_results_that_crowd_one_optimum_leave_the_other_contexts_their_policy(function, best):
    plain = raybo.Study(dict.fromkeys("xs", Float(0, 1)), acquisition="ei", max_trials=50, seed=0)
    jobs = run(plain, lambda config: function(**config))
    assert policy_error(function, [(j.config["x"], j.config["s"]) for j in jobs], best) < 0.02


def test_a_policy_is_found_among_values_of_many_magnitudes():
    def steep(x, s):
        return np.exp(20 * (x - 0.6 * s) ** 2 + s)

    points = np.random.default_rng(0).random((40, 2))
    assert policy_error(steep, points, lambda s: 0.6 * s) < 0.1


@pytest.mark.parametrize("offset", [1e3, -1e3])
def test_a_context_far_from_the_others_keeps_its_policy(offset):
    def shifted(x, s):
        return (x - line(s)) ** 2 + offset * (s == 1)

    assert policy_error(shifted, scattered(listed=True), listed=True) < 0.02


def test_contexts_a_thousandfold_apart_in_size_each_keep_their_policy():
    def grown(x, s):
        return ((x - line(s)) ** 2 + 0.1) * 1e6**s

    assert policy_error(grown, scattered(listed=True), listed=True) < 0.1


@pytest.mark.parametrize("listed", [False, True])
def test_a_policy_is_found_beside_a_cliff_of_diverged_values(listed):
    def cliff(x, s):
        return (x - line(s)) ** 2 + s if x < 0.85 else 1e6

    assert policy_error(cliff, scattered(listed), listed=listed) < 0.02


def test_values_that_fall_towards_a_cliff_lead_no_further_than_if_it_gave_nan():
    def overshoot(bad):
        points = scattered(listed=False)
        return policy_error(lambda x, s: s - x if x < 0.7 else bad, points, lambda s: 0.7)

    assert overshoot(1e6) == pytest.approx(overshoot(np.nan), abs=1e-3)
    assert overshoot(1e6) < 0.05  # no result is between 0.67 and 0.79


def test_the_true_source_keeps_its_optimum_far_above_a_cheap_one():
    study = raybo.Study({"x": Float(0, 1)}, sources={"coarse": 1, "fine": 8}, truth="fine", seed=0)
    for x in np.linspace(0, 1, 24):
        study.add({"x": x, "source": "coarse"}, (x - 0.3) ** 2)
    for x in np.linspace(0, 1, 8):
        study.add({"x": x, "source": "fine"}, (x - 0.6) ** 2 + 1e3)
    assert study.recommend().config["x"] == pytest.approx(0.6, abs=0.03)
