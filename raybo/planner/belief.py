"""What the models make of a study's records."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from raybo.acquisition.constrained import Limit
from raybo.model.fitting import Fit, fit_mode, fit_samples
from raybo.model.gp import GP, Data
from raybo.model.isolation import tensor
from raybo.model.kernels import scaled, stationary
from raybo.model.posterior import Posterior
from raybo.model.warp import Warp
from raybo.planner.costs import Costs, Seconds, timing_data
from raybo.planner.history import Observation, Record
from raybo.planner.layout import Layout
from raybo.planner.observations import (
    broken_tasks,
    failures,
    observations,
    standardised_metric,
    training_data,
)
from raybo.planner.priors import configuration_model, objective_model
from raybo.space import Values
from raybo.space.constraints import Metric

_HEAD_START = 40
"""Added to the count of results where each is cheap, so that refits are rarer from the start."""


@dataclass(frozen=True)
class Belief:
    posterior: Posterior
    warp: Warp
    success: Posterior | None
    """A regression of ±1 on the configuration; None while no trial has failed."""
    limits: Sequence[Limit] = ()
    """The measured constraints that some trial has reported."""

    def log_success(self, points: Tensor) -> Tensor:
        """The log of the chance that a configuration runs. [..., W] -> [...]"""
        if self.success is None:
            return points.new_zeros(points.shape[:-1])
        spread = (self.success.variance(points) + self.success.noise).sqrt()
        return torch.special.log_ndtr(self.success.mean(points) / spread)

    def log_feasible(self, points: Tensor) -> Tensor:
        """The log of the chance that it keeps the limits. [..., W] -> [...]"""
        chances = (limit.log_chance(points) for limit in self.limits)
        return sum(chances, points.new_zeros(points.shape[:-1]))


class Modeller:
    """Fits the models, each from its last fit."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._objective = objective_model(layout)
        self._limits = [configuration_model(layout, 2.5, 0.01, 2.5) for _ in layout.problem.limits]
        self._fits: dict[GP, Fit] = {}
        self._seen: dict[int, tuple[Record, list[Observation]]] = {}
        self._last: tuple[Sequence[Record], Belief | None, dict[GP, Fit]] = (), None, {}

    @cached_property
    def _success(self) -> GP:
        return configuration_model(self.layout, 1.5, 0.1, 1.0)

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
        fit = self._fits[self._time] = fit_mode(self._time, data, self._fits.get(self._time))
        return Seconds(self.layout, self._time.posterior(data, fit.vector), typical, restart)

    def belief(self, records: Sequence[Record], *, remember: bool = True) -> Belief | None:
        """None before any result. Without `remember`, later beliefs are as if it wasn't asked."""
        if records != self._last[0]:
            fits: dict[GP, Fit] = {}
            self._last = records, self._belief(records, fits), fits
        if remember:
            self._fits |= self._last[2]
        return self._last[1]

    def _belief(self, records: Sequence[Record], fits: dict[GP, Fit]) -> Belief | None:
        problem = self.layout.problem
        seen = [observation for record in records for observation in self._observations(record)]
        if not seen:
            return None
        broken = broken_tasks(problem, records)
        failed = [
            record for record in failures(records) if broken.isdisjoint(record.values.items())
        ]
        data, warp = training_data(self.layout, seen, failed)

        def posterior(model: GP, data: Data, seen: int) -> Posterior:
            sampled = model is self._objective and problem.fit == "mcmc"
            fit = (fit_samples if sampled else fit_mode)(model, data, self._fits.get(model), seen)
            fits[model] = fit
            return model.posterior(data, fit.hyperparameters)

        def regression(model: GP, values: Sequence[Values], labels: Tensor) -> Posterior:
            points = tensor(self.layout.space.encode(values))
            return posterior(model, Data(points, labels, labels * np.nan), len(labels))

        def limit(model: GP, metric: Metric) -> Limit | None:
            told = [(r.values, n) for r in records if (n := r.measured(metric.name)) is not None]
            if not told:
                return None
            values, numbers = zip(*told, strict=True)
            labels, ends = standardised_metric(np.array(numbers), metric)
            return Limit(regression(model, values, tensor(labels)), *ends)

        success = None
        if failed:
            outcomes = [*{o.run: o.values for o in seen}.values(), *(r.values for r in failed)]
            labels = np.where(np.arange(len(outcomes)) < len(outcomes) - len(failed), 1, -1)
            success = regression(self._success, outcomes, tensor(labels))
        count = sum(len(record.results) for record in records) + len(failed)
        count *= 1 + (1 if problem.one_direction else len(problem.gradients))
        if problem.multi_fidelity:
            count += _HEAD_START
        limits = list(filter(None, map(limit, self._limits, problem.limits)))
        return Belief(posterior(self._objective, data, count), warp, success, limits)

    def _observations(self, record: Record) -> list[Observation]:
        cached = self._seen.get(record.id)
        if cached is None or cached[0] is not record:
            cached = self._seen[record.id] = record, list(observations(self.layout, record))
        return cached[1]
