"""The thesis's rival, the multi-task algorithm of Swersky et al. 2013, from BoTorch's parts.

BoTorch's default GP models F(x, w). Expected improvement of the average chooses x, and then that of
each task at this x chooses w. It needs a finite sum, so a distribution is cut to `TASKS` draws.
"""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement, PosteriorMean
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.papers.averages_problems import Config, Problem, Table
from raybo.space import Space

TASKS = 24


class Average(Model):
    """A model of F(x, w), seen as one of its weighted sum over `tasks` [T, k]."""

    def __init__(self, model: SingleTaskGP, tasks: Tensor, weights: Tensor) -> None:
        super().__init__()
        self.model, self.tasks, self.weights = model, tasks, weights

    @property
    def num_outputs(self) -> int:
        return 1

    def rows(self, points: Tensor) -> Tensor:
        """[B, 1, d] -> [B, T, d + k]"""
        repeated = points.expand(-1, len(self.tasks), -1)
        return torch.cat([repeated, self.tasks.expand(len(points), -1, -1)], -1)

    def posterior(self, X: Tensor, *_: Any, **__: Any) -> GPyTorchPosterior:
        each = cast(GPyTorchPosterior, self.model.posterior(self.rows(X))).distribution
        variance = self.weights @ each.covariance_matrix @ self.weights
        mean = each.mean @ self.weights
        return GPyTorchPosterior(MultivariateNormal(mean[:, None], variance[:, None, None]))


def picks(problem: Problem, seed: int, every: int, rng: np.random.Generator) -> Iterator[Config]:
    """The recommendation after each `every` evaluations. The first 2(d + 1) are a Sobol design."""
    torch.manual_seed(seed)
    warnings.filterwarnings("ignore", module="botorch|gpytorch|linear_operator")
    space, table = Space(problem.space), problem.environment
    if not isinstance(table, Table):
        table = Table(table.rvs(TASKS, random_state=rng).tolist(), np.full(TASKS, 1 / TASKS))
    tasks = torch.tensor(table.points).double().reshape(len(table.points), -1)
    tasks = (tasks - tasks.amin(0)) / (tasks.amax(0) - tasks.amin(0))
    design = torch.quasirandom.SobolEngine(space.width + 1, scramble=True, seed=seed)
    rows, values, average = [], [], None
    for count in itertools.count(1):
        if average is None:
            drawn = design.draw(1, dtype=torch.float64)[0]
            point, task = drawn[:-1], int(drawn[-1] * len(tasks))
        else:
            point, task = _next(average, torch.stack(rows)[:, None, : space.width])
        config = space.config(space.decode(point.numpy()))
        rows.append(torch.cat([point, tasks[task]]))
        values.append([problem.observe(config | {"w": table.points[task]}, rng)])
        if count >= 2 * (space.width + 1):
            model = SingleTaskGP(torch.stack(rows), torch.tensor(values, dtype=torch.float64))
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            average = Average(model, tasks, torch.tensor(table.weights))
            if count % every == 0:
                best = _maximise(PosteriorMean(average), space.width)
                yield space.config(space.decode(best.numpy()))


def _next(average: Average, tried: Tensor) -> tuple[Tensor, int]:
    with torch.no_grad():
        means = average.model.posterior(average.rows(tried)).mean[..., 0]
    best = (means @ average.weights).max()
    point = _maximise(LogExpectedImprovement(average, best), tried.shape[-1])
    with torch.no_grad():
        each = LogExpectedImprovement(average.model, means.amax(0)[:, None])
        return point, int(each(average.rows(point[None, None])[0, :, None]).argmax())


def _maximise(acquisition: AcquisitionFunction, width: int) -> Tensor:
    bounds = torch.tensor([[0.0] * width, [1.0] * width], dtype=torch.float64)
    return optimize_acqf(acquisition, bounds, q=1, num_restarts=4, raw_samples=128)[0][0].detach()
