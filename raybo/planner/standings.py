"""How the trials so far are expected to end, and what finishing the leader will take."""

import math
from functools import cached_property

import numpy as np
import torch

from raybo.acquisition.candidates import Target, join
from raybo.planner.costs import Costs
from raybo.planner.history import Record
from raybo.planner.observations import succeeded
from raybo.planner.outlook import Outlook

_RIVALS = 20
_HOPELESS = -1.5
"""Standard deviations behind the leader."""


class Standings:
    """The trials of the real task, best expected end first."""

    def __init__(self, outlook: Outlook, costs: Costs) -> None:
        self.outlook, self.costs = outlook, costs
        problem = outlook.problem
        records = [r for r in outlook.history.records if succeeded(r) and problem.is_true(r.values)]
        runs = np.array([record.id for record in records])
        rows = outlook.layout.rows([record.values for record in records], problem.steps, runs)
        # A trial that was stopped for good has only what it reached.
        ends = np.array([r.step if r.state == "stopped" else problem.steps for r in records])
        reached = outlook.layout.rows([record.values for record in records], ends, runs)
        rows = reached if problem.self_scheduled else rows
        means = outlook.belief.posterior.mean(rows) if records else rows[:, 0]
        self.means, order = means.sort(descending=True, stable=True)
        self.rows = rows[order]
        self.records: list[Record] = [records[index] for index in order.tolist()]

    @property
    def leader(self) -> Record | None:
        return next(iter(self.records), None)

    @cached_property
    def spare(self) -> float:
        """The budget left once the leader, if it is running, has enough to finish."""
        history, leader, steps = self.outlook.history, self.leader, self.outlook.problem.steps
        job = next((j for j in history.pending if leader and j.trial == leader.id), None)
        return history.budget_left - (self.costs.price(job.values, job.stop, steps) if job else 0)

    @property
    def room(self) -> float:
        """What one more trial can still get. Before a timeout that is one worker's share."""
        history = self.outlook.history
        return min(self.spare, history.horizon / (len(history.pending) + 1))

    def contenders(self) -> list[Record]:
        """Paused trials that may yet end ahead of the leader."""
        if not self.records:
            return []
        behind = self.means - self.means[0]
        chance = (behind / self.outlook.belief.posterior.variance(self.rows).sqrt()).tolist()
        pairs = zip(self.records, chance, strict=True)
        return [record for record, z in pairs if record.state == "paused" and z > _HOPELESS]

    def lead_of_peak(self) -> float:
        """How far the recommendation is expected to end ahead of the leader."""
        peak = float(self.outlook.predict(self.outlook.peak[None]))
        return peak - float(self.means[0]) if self.records else math.inf

    def target(self) -> Target:
        """The final answer is one of the trials, or a rerun of a configuration tried cheaply."""
        outlook, rivals = self.outlook, self.rows[:_RIVALS]
        if outlook.problem.fidelities or not self.records:
            rivals = torch.cat([rivals, join(outlook.tried[:_RIVALS], outlook.layout.target)])
        peaks = rivals[outlook.posterior.means(rivals).argmax(0)]
        return Target(peaks, rivals, outlook.layout.target)
