"""How far a trial has trained, and which trial it is."""

from collections.abc import Sequence

import numpy as np
from gpytorch.kernels import Kernel

from raybo.model.curves import CurveKernel
from raybo.model.kernels import DecayKernel, SameKernel, scaled, stationary
from raybo.space import Values
from raybo.space.parameters import Array
from raybo.surrogate.axes.axis import Axis, Inner, Numbers

NEW_RUN = -1
"""The run of a candidate trial. Promised trials count down from below `NO_RUN`."""
NO_RUN = -2
"""The run of a target that nothing observes."""


def step_column(steps: Numbers, last: int) -> Array:
    """The log of the step, from 0 before the first to 1 at the last."""
    return np.log1p(steps) / np.log1p(last)


class StepAxis(Axis):
    """How far a trial has trained.

    The kernel is a surface over configurations and steps, plus the mean curve. It follows the
    fidelities' columns, which begin the tail, as they shift the mean curve too.
    """

    @property
    def target(self) -> float:
        return 1.0

    def encode(self, values: Sequence[Values], steps: Numbers, runs: Numbers) -> Array:
        return np.reshape(step_column(steps, self.problem.steps), (-1, 1))

    def kernel(self, inner: Inner) -> Kernel:
        levels = range(self.problem.decisions.width, self.first + 1)
        surface = inner.kernel() * stationary([self.first], 1.0, 0.5)
        return surface + scaled(stationary(levels, 1.5, 0.5), 1.0, 1.0)


class DecayAxis(StepAxis):
    """The same column, with taKG's kernel of exponential decays. Thesis, B.2."""

    def kernel(self, inner: Inner) -> Kernel:
        return inner.kernel() * DecayKernel(self.first)


class CurveAxis(StepAxis):
    """The same column, where only the run's follows it: one kernel then covers both."""

    def kernel(self, inner: Inner) -> Kernel:
        return CurveKernel(inner.kernel(), self.first, self.problem.steps)


class RunAxis(Axis):
    """The trial's id, which the kernel doesn't see."""

    @property
    def target(self) -> float:
        return NO_RUN

    def encode(self, values: Sequence[Values], steps: Numbers, runs: Numbers) -> Array:
        return np.reshape(runs, (-1, 1))

    def draw(self, rng: np.random.Generator, count: int) -> float:
        return NEW_RUN


class DeviatingRunAxis(RunAxis):
    """Each run deviates from the surface in its own way: neighbours can train very differently."""

    def kernel(self, inner: Inner) -> Kernel:
        step = self.problem.decisions.width + len(self.problem.fidelities)
        deviation = SameKernel(self.first) * stationary([step], 0.7, 0.5, nu=1.5)
        return inner.kernel() + scaled(deviation, 0.15, 1.0)
