"""What the models make of a study's records."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from raybo.model.gp import GP, Data, Fit
from raybo.model.isolation import tensor
from raybo.model.kernels import scaled, stationary
from raybo.model.posterior import Posterior
from raybo.model.warp import Warp
from raybo.planner.costs import Costs, Seconds, timing_data
from raybo.planner.history import Record
from raybo.planner.layout import Layout
from raybo.planner.observations import Observation, failures, observations, training_data

_HEAD_START = 40
"""Added to the count of results where each is cheap, so that refits are rarer from the start."""


@dataclass(frozen=True)
class Belief:
    posterior: Posterior
    warp: Warp
    success: Posterior | None
    """A regression of ±1 on the configuration; None while no trial has failed."""

    def log_success(self, points: Tensor) -> Tensor:
        """The log of the chance that a configuration runs. [..., W] -> [...]"""
        if self.success is None:
            return points.new_zeros(points.shape[:-1])
        spread = (self.success.variance(points) + self.success.noise).sqrt()
        return torch.special.log_ndtr(self.success.mean(points) / spread)


class Modeller:
    """Fits the models, each from its last fit."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        # A running best has little noise: what differs between runs has a kernel of its own.
        noise = (0.01, 1.0) if layout.stepped else (0.05, 2.5)
        self._objective = GP(layout.kernel(), *noise)
        self._fits: dict[GP, Fit] = {}
        self._seen: dict[int, tuple[Record, list[Observation]]] = {}

    @cached_property
    def _success(self) -> GP:
        return GP(scaled(self.layout.configuration_kernel(1.5), 1.0, 1.0), 0.1, 1.0)

    @cached_property
    def _time(self) -> GP:
        columns = range(self.layout.space.width + len(self.layout.problem.fidelities))
        return GP(scaled(stationary(columns, math.sqrt(len(columns)), 1.0), 1.0, 1.0), 0.05, 1.0)

    def costs(self, records: Sequence[Record]) -> Costs:
        if self.layout.problem.cost != "time":
            return Costs(self.layout)
        if (timed := timing_data(self.layout, records)) is None:
            return Seconds(self.layout)
        data, typical, restart = timed
        fit = self._fits[self._time] = self._time.fit(data, self._fits.get(self._time))
        return Seconds(self.layout, self._time.posterior(data, fit), typical, restart)

    def belief(self, records: Sequence[Record], *, remember: bool = True) -> Belief | None:
        """None before any result. Without `remember`, later beliefs are as if it wasn't asked."""
        seen = [observation for record in records for observation in self._observations(record)]
        if not seen:
            return None
        failed = failures(records)
        data, warp = training_data(self.layout, seen, failed)
        fits = self._fits if remember else dict(self._fits)

        def posterior(model: GP, data: Data, seen: int) -> Posterior:
            fits[model] = model.fit(data, fits.get(model), seen)
            return model.posterior(data, fits[model])

        success = None
        if failed:
            outcomes = [*{o.run: o.values for o in seen}.values(), *(r.values for r in failed)]
            labels = tensor(np.where(np.arange(len(outcomes)) < len(outcomes) - len(failed), 1, -1))
            points = tensor(self.layout.space.encode(outcomes))
            success = posterior(self._success, Data(points, labels, labels * np.nan), len(labels))
        count = sum(len(record.results) for record in records) + len(failed)
        if self.layout.problem.multi_fidelity:
            count += _HEAD_START
        return Belief(posterior(self._objective, data, count), warp, success)

    def _observations(self, record: Record) -> list[Observation]:
        cached = self._seen.get(record.id)
        if cached is None or cached[0] is not record:
            cached = self._seen[record.id] = record, list(observations(self.layout, record))
        return cached[1]
