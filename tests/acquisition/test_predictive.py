"""Predictive entropy search, against rejection sampling of the posterior and against BoTorch."""

import math

import numpy as np
import pytest
import torch
from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch
from botorch.models import SingleTaskGP
from numpy.testing import assert_allclose

import raybo
from raybo.acquisition.predictive import PredictiveEntropySearch
from raybo.acquisition.propagation import tilted
from raybo.acquisition.representers import Representers
from raybo.model.isolation import tensor
from tests.gps import cube, dense, finite_differences, small_gp

DRAWS = 400_000
RIVALS = tensor([[0.3, 0.3], [0.05, 0.4], [0.55, 0.25], [0.35, 0.6], [0.3, 0.05]])
ROWS = tensor([[0.2, 0.35], [0.45, 0.35], [0.1, 0.6], [0.6, 0.1]])
LIMITS = {"none": [], "one": [(-math.inf, 1.0)], "two": [(0.5, math.inf), (0.0, 1.5)]}


class Process:
    def __init__(self, seed, log_noise=None):
        _, self.model, self.data, fit = small_gp(count=7, seed=seed)
        if log_noise:
            fit[0] = log_noise  # the first hyperparameter
        self.posterior, self.seed = self.model.posterior(self.data, fit), seed
        self.noise = float(self.model.likelihood.noise.detach())

    def samples(self, rows):
        """[DRAWS, rows]"""
        moments = dense(self.model, self.data.rows, self.data.values, rows)
        return np.random.default_rng(self.seed).multivariate_normal(*moments, DRAWS, method="eigh")


def search(processes, limits, chances, rivals=RIVALS, **options):
    representers = [Representers.of(p.posterior, rivals[None]) for p in processes]
    return PredictiveEntropySearch(representers, limits, tensor(chances)[None, None], **options)


@pytest.mark.parametrize("winner", [False, True])
def test_one_factors_moments_are_those_of_the_draws_that_it_keeps(winner):
    means, spreads = np.array([0.5, -0.2, 1.0]), np.array([1.0, 0.5, 2.0])
    bounds = np.array([(0, math.inf), (-math.inf, 0.3), (-1, 3)])
    z = np.random.default_rng(0).standard_normal((DRAWS, 3))
    inside = (bounds[:, 0] < means + spreads * z) & (means + spreads * z < bounds[:, 1])
    kept = z[inside[:, 1:].all(1) if winner else ~inside.all(1)]
    step, share = tilted(*map(tensor, (means, spreads, bounds)), torch.tensor(winner))
    assert_allclose(step, kept.mean(0), atol=0.01)
    assert_allclose(share, kept.var(0), atol=0.01)


@pytest.mark.parametrize("competes", [False, True])
@pytest.mark.parametrize("limits", LIMITS.values(), ids=LIMITS)
def test_it_is_the_entropy_that_rejection_sampling_on_the_winner_removes(limits, competes):
    processes, count = [Process(seed + 1) for seed in range(1 + len(limits))], len(RIVALS)
    drawn = [p.samples(torch.cat([RIVALS, ROWS])) for p in processes]
    scores = drawn[0].copy()
    for metric, (least, most) in zip(drawn[1:], limits, strict=True):
        scores[(metric < least) | (metric > most)] = -np.inf
    best = scores[:, :count].max(1)
    wins = (scores[:, :count] == best[:, None]) & np.isfinite(best)[:, None]
    chances = wins.sum(0) / wins.sum()

    def information(row):
        unbeaten = (scores[:, row] < best) | (not competes)
        return sum(
            chance
            / 2
            * np.log((y[:, row].var() + p.noise) / (y[won & unbeaten, row].var() + p.noise))
            for chance, won in zip(chances, wins.T, strict=True)
            for y, p in zip(drawn, processes, strict=True)
            if chance > 1e-3
        )

    values = search(processes, limits, chances, competes=competes).log_acquisition(ROWS[:, None])
    assert chances.max() < 0.7
    expected = [information(count + i) for i in range(len(ROWS))]
    # The candidate's own site is matched once and not iterated, as published, which overstates it.
    assert_allclose(values.exp(), expected, rtol=0.25 if competes else 0.06)


@pytest.mark.parametrize("winner", RIVALS[:2])
def test_it_agrees_with_botorch(winner):
    """Its value heeds only the candidate as the winner's rival, and compares them with noise."""
    process = Process(1, log_noise=-12.0)
    model, data = process.model, process.data
    parts = {name: getattr(model, name) for name in ("likelihood", "covar_module", "mean_module")}
    theirs = SingleTaskGP(data.rows, data.values[:, None], outcome_transform=None, **parts).eval()
    oracle = qPredictiveEntropySearch(theirs, winner[None], ep_jitter=1e-8, test_jitter=1e-8)
    ours = search([process], [], [1.0], winner[None])
    expected = oracle(ROWS[:, None]).detach()
    assert_allclose(ours.log_acquisition(ROWS[:, None]).exp(), expected, rtol=0.03)


def test_gradients_with_limits_pass_finite_differences():
    acquisition = search([Process(seed) for seed in (1, 2, 3)], LIMITS["two"], [0.2] * 5)
    rows = ROWS[:, None].clone().requires_grad_()
    acquisition.log_acquisition(rows).sum().backward()
    expected = finite_differences(
        lambda at: acquisition.log_acquisition(tensor(at)).sum().item(), ROWS[:, None].numpy()
    )
    assert_allclose(rows.grad, expected, rtol=1e-3)


def test_a_study_finds_an_optimum_on_a_limit():
    limit = raybo.Metric("size", at_most=0.5)
    study = raybo.Study(cube(2), acquisition="pes", constraints=[limit], max_trials=14, seed=0)
    while job := study.ask():
        x0, x1 = job.config.values()
        study.tell(job, -x0 - x1, metrics={"size": x0**2 + x1**2})
    assert study.recommend().config == pytest.approx({"x0": 0.5, "x1": 0.5}, abs=0.06)
    assert study.best.value < -0.98
