"""Two-step lookahead, against nested brute force on a few configurations."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import norm

import raybo
from raybo.acquisition.candidates import Candidates
from raybo.acquisition.noisy import KGCP
from raybo.acquisition.two_step import TWO_STEP, TwoStep
from raybo.model.isolation import isolated, tensor
from tests.gps import cube, dense, finite_differences, small_gp
from tests.planning import bowl, parts

ROWS = tensor([[0.25, 0.3], [0.45, 0.35], [0.1, 0.5], [0.3, 0.7], [0.6, 0.1]])
CANDIDATES = Candidates(ROWS[:, None], ROWS[:, None, :0], ROWS[:, None, :0])
QUANTILES = norm.ppf((np.arange(400) + 0.5) / 400)


class Problem:
    def __init__(self, chances=(1.0,) * 5):
        _, self.model, self.data, self.fit = small_gp(count=7, seed=1)
        self.posterior = self.model.posterior(self.data, self.fit)
        self.chances, self.noise = np.array(chances), float(self.model.likelihood.noise.detach())

    def acquisition(self, posterior=None, **options):
        def log_chance(rows):
            return tensor(self.chances).log()[torch.cdist(rows, ROWS).argmin(-1)]

        return TwoStep(posterior or self.posterior, self.data.rows, ROWS, log_chance, **options)

    def outcomes(self, rows, values, row):
        """Each set of `values` [n, S], followed by each quantile of `row`'s result. [n + 1, S Q]"""
        mean, variance = dense(self.model, rows, values, row[None])
        results = mean[0, :, None] + (variance.item() + self.noise) ** 0.5 * QUANTILES
        return torch.cat([rows, row[None]]), np.vstack([values.repeat(400, 1), results.ravel()])

    def reward(self, rows, values):
        return dense(self.model, rows, values, rows)[0].max(0)

    def best_next(self, rows, values):
        """For each set of `values`, the expected reward after the best further trial. [S]"""
        now = self.reward(rows, values)
        after = [self.reward(*self.outcomes(rows, values, row)) for row in ROWS]
        gains = np.reshape(after, (len(ROWS), len(now), -1)).mean(2) - now
        return now + (self.chances[:, None] * gains).max(0)


@pytest.mark.parametrize("chances", [(1.0,) * 5, (0.1, 1.0, 0.5, 1.0, 1.0)])
def test_it_is_what_a_first_trial_adds_to_the_best_next_one(chances):
    problem = Problem(chances=chances)
    start = problem.data.rows, problem.data.values.numpy()[:, None]
    both = np.array([problem.best_next(*problem.outcomes(*start, row)).mean() for row in ROWS])
    expected = both - problem.best_next(*start)
    fine, usual = (problem.acquisition(**more) for more in ({"nodes": 61}, {}))
    assert_allclose(fine.screen(CANDIDATES)[0].exp(), expected, rtol=0.03)
    values, inner = usual.screen(CANDIDATES)
    gains = usual.objective(CANDIDATES, inner).exp()
    assert_allclose(gains, both - problem.reward(*start), rtol=0.03)
    assert values.argmax() == expected.argmax()
    assert (inner != inner[:, :1]).any()  # the second trial depends on the first's result


def test_given_the_second_trials_it_is_the_average_over_fantasies():
    problem, surprises = Problem(), tensor([[-1.0, 0.2, 1.5]])
    inner = problem.acquisition().screen(CANDIDATES)[1]

    def gains(surprises):
        posterior = problem.posterior.fantasize(ROWS[2:3] + 0.1, surprises)
        return problem.acquisition(posterior).objective(CANDIDATES, inner).exp().numpy()

    assert_allclose(gains(surprises), np.mean([gains(s) for s in surprises.split(1, 1)], 0))


def test_gradients_in_both_trials_pass_finite_differences():
    acquisition, first = Problem().acquisition(nodes=3), CANDIDATES[:1]

    def value(rows):
        return acquisition.objective(replace(first, points=rows[:, :1]), rows[:, 1:])

    rows = ROWS[None, :4].clone().requires_grad_()
    value(rows).backward()
    expected = finite_differences(lambda at: value(tensor(at)).item(), ROWS[None, :4].numpy())
    assert_allclose(rows.grad, expected, rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize(("left", "kind"), [(1, KGCP), (2, TwoStep)])
@isolated()
def test_the_last_trial_looks_one_step_ahead(left, kind):
    study = raybo.Study(cube(2), acquisition="two_step", max_trials=left, seed=0)
    for x0, x1 in ROWS.tolist():
        study.add({"x0": x0, "x1": x1}, bowl({"x0": x0, "x1": x1}))
    state = parts(study._engine.problem).state(study._engine.history())
    assert isinstance(TWO_STEP.single(state.search, CANDIDATES), kind)


@pytest.mark.parametrize("option", [{"max_steps": 9}, {"context": {"s": raybo.Float(0, 1)}}])
def test_it_refuses_what_it_cannot_plan(option):
    with pytest.raises(ValueError, match=f"'two_step' can't be combined with {next(iter(option))}"):
        raybo.Study(cube(1), acquisition="two_step", **option)
