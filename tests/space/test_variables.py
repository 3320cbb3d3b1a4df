import numpy as np
import pytest
from scipy import stats

import raybo
from raybo.space.variables import variable


@pytest.mark.parametrize(
    ("given", "mean"),
    [
        (stats.norm(3, 2), 3),
        (stats.lognorm(1.5), np.exp(1.125)),
        (stats.triang(0.9, -5, 15), 4.5),
        (stats.poisson(30), 30),
        (stats.poisson(1e6), 1e6),
        (stats.randint(2, 5), 3),
        (stats.rv_discrete(values=([0.5, 2], [0.2, 0.8])), 1.7),
        (raybo.Weighted([1, 5, 9], [3, 1, 0]), 2),
        (raybo.Float(1, 100, log=True), 99 / np.log(100)),
        (raybo.Int(1, 4), 2.5),
        (raybo.Int(0, 10_000), 5000),
    ],
)
def test_nodes_and_draws_have_the_distributions_mean(given, mean):
    drawn = variable("w", given)
    nodes = [drawn.space.config(drawn.node(i))["w"] for i in range(len(drawn.weights))]
    assert drawn.weights @ nodes == pytest.approx(mean, rel=0.01)
    columns = drawn.from_uniform((np.arange(1000) + 0.5) / 1000)
    configs = [drawn.space.config(drawn.decode(own)) for own in columns]
    assert np.mean([config["w"] for config in configs]) == pytest.approx(mean, rel=0.05)
    again = drawn.encode([drawn.space.values(config) for config in configs])
    np.testing.assert_allclose(again, columns, atol=1e-9)


def test_a_vector_is_one_of_the_distributions_own():
    drawn = variable("w", stats.multinomial(10, [0.2, 0.3, 0.5]))
    for columns in drawn.from_uniform(np.random.default_rng(0).random(20)):
        counts = drawn.space.config(drawn.decode(columns))["w"]
        assert sum(counts) == 10 and {type(count) for count in counts} == {int}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (raybo.Weighted([1, 2], [1, -1]), "weights must be 0 or more"),
        (raybo.Weighted([1, 2], [0, 0]), "not all 0"),
        (raybo.Weighted([1, 2], [1, float("nan")]), "weights must be"),
        (raybo.Weighted([1, 2], [1]), "expected a list of 2 weights"),
        (raybo.Weighted([1, 2], {1: 0.9, 2: 0.1}), "expected a list of 2 weights"),
        (raybo.Weighted(["a", "b"], metric=True), "metric=True needs numbers"),
        (raybo.Weighted([(1, 2), (3,)], metric=True), "equally many"),
        (raybo.Choice([1, 1]), "listed twice"),
        (raybo.Choice([]), "needs a list"),
        (stats.norm(0, -1), "one valid number for each parameter"),
        (stats.norm([0, 1], 1), "one valid number for each parameter"),
        (stats.gamma, "one valid number for each parameter"),
        (range(5), "expected a raybo.Choice"),
    ],
)
def test_mistakes_name_the_variable(given, message):
    with pytest.raises((ValueError, TypeError), match=f"^w: .*{message}"):
        raybo.Study({"x": raybo.Float(0, 1)}, average_over={"w": given})
