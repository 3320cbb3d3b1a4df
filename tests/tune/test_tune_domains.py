"""Converted domains against Tune's own samplers."""

import subprocess
import sys

import numpy as np
import optuna
import pytest
from ray import tune
from ray.tune.search import sample

from raybo import Float, Int
from raybo.space import Space
from raybo.tune.domains import convert

FINITE = {
    "randint": tune.randint(-2, 5),
    "randint of one": tune.randint(3, 4),
    "lograndint": tune.lograndint(1, 9),
    "qrandint by 1": tune.qrandint(0, 6),
    "qrandint": tune.qrandint(0, 12, 3),
    "qrandint off its grid": tune.qrandint(-7, 11, 3),
    "qlograndint": tune.qlograndint(2, 16, 2),
    "qlograndint off its grid": tune.qlograndint(1, 21, 4),
    "quniform": tune.quniform(-0.3, 0.7, 0.1),
    "qloguniform": tune.qloguniform(5e-4, 5e-3, 5e-4),
    "choice": tune.choice([3, 1, 2]),
}


@pytest.mark.parametrize("domain", FINITE.values(), ids=FINITE)
def test_a_finite_domain_has_just_the_values_that_tune_samples(domain):
    space = Space(convert({"x": domain}))
    ours = sorted(space.config(values)["x"] for values in space.everything())
    theirs = sorted(set(domain.sample(size=5000, random_state=0)))
    assert ours == pytest.approx(theirs)
    assert {type(value) for value in ours} == {type(domain.sample(random_state=0))}


@pytest.mark.parametrize("domain", [tune.uniform(-1, 3), tune.loguniform(1e-5, 1e-1)])
def test_a_continuous_domain_has_tunes_quantiles(domain):
    space, levels = Space(convert({"x": domain})), np.array([0, 0.3, 0.5, 0.9, 1])
    ours = [space.decode(point)["x"] for point in space.from_uniform(levels[:, None])]
    theirs = np.quantile(domain.sample(size=200_000, random_state=0), levels)
    assert ours == pytest.approx(theirs, rel=0.03, abs=1e-6)


def test_a_normal_domain_spans_three_deviations():
    assert convert(tune.randn(10, 2)) == Float(4, 16)
    assert convert(tune.qrandn(0.52, 0.07, 0.1)) == Float(0.3, 0.7, step=0.1)


def test_optunas_distributions_keep_their_inclusive_bounds():
    kinds = optuna.distributions
    assert convert(kinds.IntDistribution(2, 8, step=2)) == Int(2, 8, step=2)
    assert convert(kinds.FloatDistribution(0.1, 1, log=True)) == Float(0.1, 1, log=True)
    assert convert(kinds.CategoricalDistribution(["a", None])).options == ("a", None)


def custom_sampler():
    domain = sample.Float(0, 1)
    domain.set_sampler(sample.BaseSampler())
    return domain


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        (tune.grid_search([1, 2]), r"grid_search; use tune.choice\(\[1, 2\]\)"),
        (tune.sample_from(lambda config: 1), "sample_from works in the Tuner's param_space"),
        (tune.choice([{"depth": tune.randint(1, 4)}]), "can't hold domains"),
        (custom_sampler(), "BaseSampler"),
    ],
)
def test_what_cannot_be_searched_is_refused_by_name(domain, message):
    with pytest.raises(ValueError, match=rf"^model\.layers\.1: .*{message}"):
        convert({"model": {"layers": [8, domain]}})


def test_a_missing_tune_says_what_to_install():
    script = "import sys; sys.modules['ray.tune'] = None; import raybo.tune"
    failure = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'pip install ".[tune]"' in failure.stderr
