"""One decision's view of the model: where the best is, what is pending, and what to try."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from raybo.acquisition.candidates import Acquisition, Candidates, Target, join, normals
from raybo.acquisition.search import climb_mean, refine
from raybo.model.isolation import tensor
from raybo.model.posterior import Posterior
from raybo.planner.belief import Belief
from raybo.planner.history import Estimate, History
from raybo.planner.layout import Layout
from raybo.space import Values
from raybo.space.parameters import Array

_FANTASIES = 8
_PEAK_STARTS = 4
_LIKELY = math.log(0.5)
_DEMOTION = 1e3


class Outlook:
    """Everything is computed when first needed, from one stream of random numbers."""

    def __init__(
        self, layout: Layout, belief: Belief, history: History, rng: np.random.Generator
    ) -> None:
        self.layout, self.belief, self.history, self.rng = layout, belief, history, rng
        self.problem, self.space = layout.problem, layout.space

    def predict(self, points: Tensor) -> Tensor:
        """The mean at the real task; far lower where a trial would probably fail. [C, W] -> [C]"""
        mean = self.belief.posterior.mean(join(points, self.layout.target))
        return mean.where(self.belief.log_success(points) >= _LIKELY, mean - _DEMOTION)

    def values(self, point: Tensor) -> Values:
        return self.space.decode(point.numpy())

    @cached_property
    def tried(self) -> Tensor:
        """The configurations that the model has seen, the most promising first. [n, W]"""
        points = self.belief.posterior.rows[:, : self.space.width]
        if self.problem.multi_fidelity:
            points = tensor(np.unique(points.numpy(), axis=0))
        return points[self.predict(points).argsort(descending=True, stable=True)]

    def scatter(self, centres: Tensor, count: int, least: float, most: float) -> Tensor:
        """Points near `centres`, at distances from `least` to `most`; some redraw a parameter."""
        rng, space = self.rng, self.space
        points = centres.numpy()[rng.integers(len(centres), size=count)]
        radius = np.exp(rng.uniform(math.log(least), math.log(most), (count, 1)))
        points = points + radius * rng.standard_normal(points.shape) * space.ordered()
        redrawn = rng.random((count, len(space))) < 0.4 / len(space)
        redrawn = redrawn.repeat([p.width for p in space.parameters.values()], 1)
        return tensor(space.snap(np.where(redrawn, self.uniform(count).numpy(), points)))

    def uniform(self, count: int) -> Tensor:
        return tensor(self.space.from_uniform(self.rng.random((count, len(self.space)))))

    @cached_property
    def pool(self) -> Tensor:
        """Runnable configurations: everywhere, and around the best. [C, W]"""
        count = 300 if self.problem.multi_fidelity else 600
        if self.space.size <= count:
            return tensor(self.space.encode(self.space.everything()))
        least = 0.05 if self.layout.stepped else 0.02
        near = self.scatter(self.tried[:5], count // 2, least, 0.3)
        return torch.cat([near, self.uniform(count // 2)])

    @cached_property
    def _ranked(self) -> Tensor:
        points = torch.cat([self.tried[:20], self.pool])
        return points[self.predict(points).argsort(descending=True, stable=True)]

    @cached_property
    def peak(self) -> Tensor:
        """The configuration with the best posterior mean. [W]"""
        starts = torch.cat([self._ranked[: _PEAK_STARTS - 1], self.tried[:1]])
        first = torch.zeros(len(starts), dtype=torch.long)
        peaks = climb_mean(self.belief.posterior, self.space, starts, first, self.layout.target)
        peaks = torch.cat([peaks, starts])
        return peaks[self.predict(peaks).argmax()]

    def estimate(self, values: Values, row: Tensor) -> Estimate:
        """The belief about `row` [D], in the user's units."""
        posterior = self.belief.posterior
        mean, std = float(posterior.mean(row[None])), float(posterior.variance(row[None]).sqrt())
        low, middle, high = self.belief.warp.inverse(np.array([mean - std, mean, mean + std]))
        return Estimate(values, self.problem.sign * float(middle), float(high - low) / 2)

    @cached_property
    def pending(self) -> Tensor:
        """The rows that pending jobs will observe. [p, D]"""
        jobs = self.history.pending
        runs = np.array([-3 - i if j.trial is None else j.trial for i, j in enumerate(jobs)])
        # A job counts for what it was valued at: by default, its trial's end.
        whole = not self.layout.published
        steps = np.array([self.problem.steps if whole else job.stop for job in jobs])
        return self.layout.rows([job.values for job in jobs], steps, runs)

    @cached_property
    def posterior(self) -> Posterior:
        """The posterior with pending jobs taken into account, unless they are only penalised."""
        posterior, count = self.belief.posterior, len(self.pending)
        how = self.problem.pending
        if not count or how == "penalize":
            return posterior
        if how == "constant_liar":
            return posterior.fantasize(self.pending, self.pending.new_zeros(count, 1))
        half = normals(_FANTASIES // 2, count, self.rng).T
        return posterior.fantasize(self.pending, torch.cat([half, -half], 1))

    def log_weight(self, points: Tensor) -> Tensor:
        """What multiplies a candidate's worth, in logs. [C, P, W] -> [C]"""
        weight = self.belief.log_success(points).sum(1)
        if self.problem.pending == "penalize" and len(self.pending):
            # Pearce et al. 2020, appendix D, between configurations at the real task.
            kernel, tail = self.belief.posterior.kernel, self.layout.target
            running = join(self.pending[:, : self.space.width], tail)
            first = running[:1]
            # Less what any two configurations share, such as the mean curve.
            common = kernel(first, join(first[:, : self.space.width] + 1e6, tail))
            likeness = (kernel(join(points, tail), running) - common) / (
                kernel(first, first) - common
            )
            weight = weight + (1 - likeness).clamp_min(1e-12).log().sum((1, 2))
        return weight

    @cached_property
    def target(self) -> Target:
        """Any configuration at the real task."""
        tail, posterior = self.layout.target, self.posterior
        near = self.scatter(self.peak[None], 24, 0.003, 0.1)
        rivals = torch.cat([self.peak[None], self._ranked[:24], self.tried[:8], near])
        rivals = rivals[self.predict(rivals) > -_DEMOTION / 2] if self.belief.success else rivals
        rivals = torch.cat([rivals, self.peak[None], self.pending[:, : self.space.width]])
        peaks = self.peak[None]
        if (count := posterior.weights.shape[1]) > 1:
            starts = rivals[posterior.means(join(rivals, tail)).argmax(0)]
            peaks = climb_mean(posterior, self.space, starts, torch.arange(count), tail)
        return Target(join(peaks, tail), join(rivals, tail), tail)

    def rank(
        self,
        acquisition: Acquisition,
        candidates: Candidates,
        prices: Callable[[Tensor, list[int]], Array],
        starts: int = 0,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Screen the candidates, and improve the best `starts` by gradient.

        `prices` takes configurations [K, W] and the candidate that each came from, and gives [K].

        Returns, best first: points [C', P, W], the candidate that each came from [C'], and their
        log worth per cost [C'].
        """
        value, inner = acquisition.screen(candidates)
        points, origin = candidates.points, torch.arange(len(value))

        def per_cost(value: Tensor, points: Tensor, origin: Tensor) -> Tensor:
            log_cost = tensor(prices(points[:, 0], origin.tolist())).log()
            return value + self.log_weight(points) - log_cost

        value = per_cost(value, points, origin)
        if starts:
            top = value.topk(min(starts, len(value))).indices
            moved, inner = refine(
                acquisition, self.space, candidates[top], inner[top], self.layout.target,
                self.log_weight,
            )  # fmt: skip
            gained = per_cost(acquisition.log_value(moved, inner), moved.points, top)
            points, origin = torch.cat([moved.points, points]), torch.cat([top, origin])
            value = torch.cat([gained, value])
        order = value.nan_to_num(-math.inf).argsort(descending=True, stable=True)
        return points[order], origin[order], value[order]
