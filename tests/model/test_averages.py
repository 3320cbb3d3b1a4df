import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import raybo
from raybo.model.fitting import fit_mode
from raybo.model.gp import Data
from raybo.model.isolation import tensor
from raybo.model.tensors import join
from raybo.model.warp import Warp
from tests.gps import Family

HERMITE, HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(30)
HERMITE_WEIGHTS /= HERMITE_WEIGHTS.sum()
COVARIANCE = np.array([[1.0, 0.6], [0.6, 2.0]])
PLANE = np.stack(np.meshgrid(HERMITE, HERMITE), -1).reshape(-1, 2)
PLANE = PLANE @ np.linalg.cholesky(COVARIANCE).T + [3, -1]


def by_density(distribution, low, high):
    grid = low + (np.arange(1500) + 0.5) / 1500 * (high - low)
    return grid, distribution.pdf(grid)


CASES = {
    "normal": (stats.norm(3, 2), 3 + 2 * HERMITE, HERMITE_WEIGHTS, 1e-8),
    "new normal": (stats.Normal(mu=3, sigma=2), 3 + 2 * HERMITE, HERMITE_WEIGHTS, 1e-8),
    "correlated normal": (
        stats.multivariate_normal([3, -1], COVARIANCE),
        PLANE.tolist(),
        np.outer(HERMITE_WEIGHTS, HERMITE_WEIGHTS).ravel(),
        1e-8,
    ),
    "singular normal": (
        stats.multivariate_normal([3, 1], [[4, 0], [0, 0]], allow_singular=True),
        [[3 + 2 * z, 1] for z in HERMITE],
        HERMITE_WEIGHTS,
        1e-8,
    ),
    "gamma": (stats.gamma(3), *by_density(stats.gamma(3), 0, 25), 1e-3),
    "lognormal": (stats.lognorm(1.5), np.exp(1.5 * HERMITE), HERMITE_WEIGHTS, 1e-3),
    "uniform": (raybo.Float(2, 5), *by_density(stats.uniform(2, 3), 2, 5), 1e-5),
    "poisson": (stats.poisson(4), range(40), stats.poisson(4).pmf(range(40)), 1e-4),
    "binomial": (stats.binom(6, 0.3), range(7), stats.binom(6, 0.3).pmf(range(7)), 1e-8),
    "multinomial": (
        stats.multinomial(8, [0.3, 0.7]),
        [[k, 8 - k] for k in range(9)],
        stats.binom(8, 0.3).pmf(range(9)),
        0.05,
    ),
    "folds": (raybo.Choice(range(3)), range(3), [1, 1, 1], 1e-8),
    "tasks": (raybo.Weighted(list("abc"), [3, 0, 1]), "ac", [3, 1], 1e-8),
    "metric": (
        raybo.Weighted([(0, 1), (2, 5)], [1, 2], metric=True),
        [(0, 1), (2, 5)],
        [1, 2],
        1e-8,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_averages_posterior_is_the_average_of_the_posterior(case):
    distribution, nodes, weights, tolerance = CASES[case]
    family = Family(average_over={"w": distribution}, count=8)
    layout, posterior = family.layout, family.posterior
    rows = layout.rows([family.problem.values({"x0": 0.4, "w": w}) for w in nodes], 1, -1)
    weights, target = tensor(weights) / sum(weights), join(tensor([[0.4]]), layout.target)
    assert_allclose(posterior.mean(target), posterior.mean(rows) @ weights, atol=tolerance)
    variance = weights @ posterior.covariances(rows, rows)[..., 0] @ weights
    assert_allclose(posterior.variance(target), variance, atol=tolerance)


def test_independent_variables_are_averaged_together():
    family = Family(average_over={"fold": raybo.Choice(range(2)), "w": stats.norm()}, count=8)
    configs = [{"x0": 0.7, "fold": fold, "w": w} for fold in range(2) for w in HERMITE]
    rows = family.layout.rows(list(map(family.problem.values, configs)), 1, -1)
    expected = family.posterior.mean(rows) @ tensor(HERMITE_WEIGHTS).repeat(2) / 2
    assert_allclose(family.posterior.mean(join(rows[:1, :1], family.layout.target)), expected)


def test_the_warp_is_affine_but_for_wild_values():
    values = np.append(np.random.default_rng(0).standard_cauchy(40), -1e20)
    warped = Warp.for_averages(values)(values)
    assert np.corrcoef(values[:-1], warped[:-1])[0, 1] == pytest.approx(1, abs=1e-9)
    assert warped[-1] == warped[:-1].min()
    storms = np.array([0.1, 0.2, 0.3, 0.25, 0.15, 0.05, -700, -900])
    assert np.corrcoef(storms, Warp.for_averages(storms)(storms))[0, 1] == pytest.approx(
        1, abs=1e-9
    )


def test_a_source_is_the_truth_plus_a_bias_of_its_own():
    family = Family(sources={"coarse": 1, "fine": 9, "rough": 1}, truth="fine")
    configs = [{"x0": 0.4, "source": name} for name in ("fine", "coarse", "rough")]
    rows = family.layout.rows(list(map(family.problem.values, configs)), 1, -1)
    assert torch.equal(rows[0, 1:], family.layout.target)
    _, covariance = family.joint(rows, 0)
    biases = covariance - covariance[0, 0]
    assert_allclose(biases, np.diag(biases.diagonal()), atol=1e-12)
    assert len(set(biases.diagonal())) == 3 and (biases.diagonal()[1:] > 0).all()


def test_discrete_contexts_have_the_shared_trend_kernel():
    family = Family(context={"s": raybo.Choice(["a", "b"])})
    _, covariance = family.joint(tensor([[0.1, 0], [0.4, 0], [0.4, 1]]), 0)
    kernel = family.model.covar_module
    with torch.no_grad():
        trend = kernel.trend(tensor([[0.1], [0.4]])).to_dense()[0, 1]
        own = kernel.raw_departure.exp() * trend + kernel.raw_offset.exp()
    assert_allclose(covariance[0, 1:], [trend + own, trend])


@pytest.mark.parametrize("option", ["average_over", "context"])
def test_the_task_kernel_is_a_matern_times_one_covariance_and_a_variance_for_each(option):
    family = Family(**{option: {"t": raybo.Choice(range(3))}}, kernel="task")
    configs = [{"x0": x, "t": t} for x in (0.1, 0.4, 100) for t in range(3)]
    rows = family.layout.rows([family.problem.values(c | {"x0": 0}) for c in configs], 1, -1)
    rows[:, 0] = tensor([config["x0"] for config in configs])
    _, covariance = family.joint(rows, 0)
    offsets = covariance[:3, 6:]
    tasks, apart = covariance[:3, :3] - offsets, covariance[:3, 3:6] - offsets
    r = 5**0.5 * 0.3 / np.exp(family.vector[family.model.slots["lengthscale"]][0])
    assert_allclose(apart, tasks * (1 + r + r**2 / 3) * np.exp(-r), rtol=1e-3)
    assert_allclose(tasks[~np.eye(3, dtype=bool)], tasks[0, 1], rtol=1e-3)
    assert len(set(tasks.diagonal().round(3))) == 3 and tasks.diagonal().min() > tasks[0, 1]


def test_the_task_kernel_learns_which_task_goes_its_own_way():
    family = Family(average_over={"t": raybo.Choice(range(4))}, kernel="task")
    x, t = np.random.default_rng(0).random(40), np.arange(40) % 4
    rows = family.layout.rows([{"x0": a, "t": b} for a, b in zip(x, t, strict=True)], 1, -1)
    values = tensor(np.sin(5 * x) + (t == 2) * np.cos(9 * x))
    fit = fit_mode(family.model, Data(rows, values, values * np.nan))
    variances = np.exp(fit.vector[family.model.slots["variances"]])
    assert variances[2] > 20 * np.delete(variances, 2).max()
