"""The columns of a problem's rows, and the kernel over them."""

import math
import operator
from collections.abc import Sequence
from functools import reduce

import numpy as np
from gpytorch.kernels import Kernel
from torch import Tensor

from raybo.model.isolation import tensor
from raybo.model.kernels import DecayKernel, SameRunKernel, ShareKernel, scaled, stationary
from raybo.planner.problem import Problem
from raybo.space import Values
from raybo.space.parameters import Array

NEW_RUN = -1
"""The run of a candidate trial, and of its own target."""
NO_RUN = -2
"""The run of a target that nothing observes."""


class Layout:
    """A row is the configuration, then each fidelity, then with steps the step and the run.

    Fidelities and steps are scaled so that the real task is at 1 and no work at all is at 0.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.space = problem.decisions
        self.stepped = problem.steps > 1
        self.published = problem.acquisition.startswith("takg")
        self.levels = len(problem.fidelities) + self.stepped
        """How many columns of a tail are fidelities, the step among them."""
        self.target = self.tails([problem.truth], problem.steps, NO_RUN)[0]

    def tails(
        self, values: Sequence[Values], steps: Array | int, runs: Array | int = NEW_RUN
    ) -> Tensor:
        """[n, E]"""
        columns = []
        for name, fidelity in self.problem.fidelities.items():
            raws = np.array([row[name] for row in values], dtype=np.float64)
            if fidelity.log:
                low = fidelity.low
                columns.append(np.log1p(raws / low) / np.log1p(fidelity.high / low))
            else:
                columns.append(raws / fidelity.high)
        if self.stepped:
            columns += [np.log1p(steps) / np.log1p(self.problem.steps), np.asarray(runs)]
        tails = np.empty((len(values), len(columns)))
        for index, column in enumerate(columns):
            tails[:, index] = column
        return tensor(tails)

    def rows(self, values: Sequence[Values], steps: Array | int, runs: Array | int) -> Tensor:
        """[n, D]"""
        return tensor(np.hstack([self.space.encode(values), self.tails(values, steps, runs)]))

    def configuration_kernel(self, nu: float = 2.5) -> Kernel:
        """Lengthscales are expected to grow with √d (Hvarfner et al. 2024).

        Learning curves are rough, so there the prior holds them more firmly.
        """
        length, spread = (0.25, 0.6) if self.stepped else (0.18, 0.9)
        return stationary(range(self.space.width), length * math.sqrt(len(self.space)), spread, nu)

    def kernel(self) -> Kernel:
        """With steps: a surface over configurations, a mean curve, and each run's own deviation."""
        width, count = self.space.width, len(self.problem.fidelities)
        step, run = width + count, width + count + 1
        shares = range(width, step)
        if self.published:
            factors = [self.configuration_kernel(math.inf), *map(ShareKernel, shares)]
            factors += [DecayKernel(step)] * self.stepped
            return scaled(reduce(operator.mul, factors), 0.3, 2.0)
        if not self.levels:
            return scaled(self.configuration_kernel(), 1.0, 1.0)
        levels = range(width, width + self.levels)
        if not self.stepped:
            return scaled(self.configuration_kernel() * stationary(levels, 3.0, 1.0), 1.0, 2.0)
        surface = scaled(self.configuration_kernel() * stationary(levels, 1.0, 0.5), 0.7, 1.0)
        mean_curve = scaled(stationary(levels, 1.5, 0.5), 1.0, 1.0)
        own = SameRunKernel(run) * stationary([step], 0.7, 0.5, nu=1.5)
        return surface + mean_curve + scaled(own, 0.15, 1.0)
