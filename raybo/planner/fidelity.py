"""Planning with steps or fidelities: start a trial, resume one, or finish the leaders."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from raybo.acquisition.candidates import Acquisition
from raybo.acquisition.hybrid import HybridKG
from raybo.acquisition.sampled import SampledKG
from raybo.model.isolation import tensor
from raybo.planner.costs import Costs
from raybo.planner.history import Proposal, Record
from raybo.planner.observations import succeeded
from raybo.planner.options import Option, candidates, draw_controls, lower_points, next_rung
from raybo.planner.outlook import Outlook
from raybo.planner.repeats import Repeats
from raybo.planner.standings import Standings
from raybo.space import Values

_STARTS = 4
_SETTINGS = 24
_BASKET = 10
_TRUE_SHARE = 0.2


def commit(
    costs: Costs, values: Values, option: Option, budget: float, reason: str
) -> Proposal | None:
    """The option as a job, cut to what `budget` pays for."""
    record, start = option.record, option.start
    stop = min(max(option.stop, start + costs.shortest(values)), costs.layout.problem.steps)
    reach = costs.reach(values, start, stop, budget)
    if reach <= (record.step if record else 0):
        return None
    retained = [at for at in option.retained if any(at[name] < values[name] for name in at)]
    trial = record.id if record else None
    return Proposal(
        trial, values, start, reach, costs.price(values, start, reach), reason, tuple(retained)
    )


class FidelityChoice:
    """One decision. docs/method.md gives the rules and the reasons for them."""

    def __init__(self, outlook: Outlook, costs: Costs) -> None:
        self.outlook, self.costs = outlook, costs
        self.problem, self.history, self.layout = outlook.problem, outlook.history, outlook.layout
        self.standings = Standings(outlook, costs)
        self.repeats = Repeats(self.problem, self.history, outlook.belief.posterior.noise)

    def propose(self) -> Proposal | None:
        leader = self.standings.leader
        closing = self.layout.stepped and self.standings.room < self._closing_cost
        if leader and leader.state == "paused" and self.problem.self_scheduled:
            if closing or not self.layout.published:
                if job := self._resume(leader, "leader"):
                    return job
        job = next(self._by_worth(*self._menu(closing)), None)
        if job is None and closing and not self.history.pending:
            job = next(self._by_worth(*self._menu(closing=False)), None)
        return self._promotion(job) or job

    @cached_property
    def _whole_cost(self) -> float:
        """Of one whole trial of the real task, near the best."""
        values = self.outlook.values(self.outlook.tried[0]) | self.problem.truth
        return self.costs.price(values, 0, self.problem.steps)

    @property
    def _closing_cost(self) -> float:
        """With less room than this, a new trial could not be finished."""
        return min(1.0 * self._whole_cost, (self.history.spent + self.standings.room) / 2)

    def _resume(self, record: Record, reason: str) -> Proposal | None:
        option = Option(record, record.values, next_rung(record.step, self.problem.steps))
        return commit(self.costs, record.values, option, self.standings.spare, reason)

    def _promotion(self, instead: Proposal | None) -> Proposal | None:
        """The recommendation at the real task: now and then, and while it can still be afforded."""
        problem, history, room = self.problem, self.history, self.standings.room
        if not problem.fidelities or history.trials_left < 1:
            return None
        if any(job.reason == "recommendation" for job in history.pending):
            return None
        values = self.outlook.values(self.outlook.peak) | problem.truth
        whole = self.costs.price(values, 0, problem.steps)
        never = not self.standings.records and not any(
            problem.is_true(j.values) for j in history.pending
        )
        last = history.trials_left < 2 or room - (instead.cost if instead else math.inf) < whole
        true = [r for r in history.records if r.results and problem.is_true(r.values)]
        spent = (
            self.costs.prices([r.values for r in true], 0, np.array([r.step for r in true])).sum()
            if true
            else 0.0
        )
        due = spent + whole <= _TRUE_SHARE * history.spent
        if not (last or due) or (room < whole and not never):
            return None
        if self.standings.lead_of_peak() <= 0 or not self.repeats.is_new(values):
            return None
        stop = problem.steps if last else next_rung(next_rung(0, problem.steps), problem.steps)
        option = self._new_option(problem.truth, stop)
        return commit(self.costs, values, option, self.standings.spare, "recommendation")

    def _new_option(self, controls: Values, stop: int) -> Option:
        count = self.problem.retain - 1
        shares = np.arange(1, count + 1) / (count + 1)
        if self.layout.published:
            shares = np.sort(self.outlook.rng.random(count))
        return Option(None, controls, stop, lower_points(self.problem, controls, shares.tolist()))

    def _stops(self, start: int, count: int) -> list[int]:
        """The steps that options are valued at: the end, or by the published rule any step."""
        steps = self.problem.steps
        if not self.layout.published:
            return [steps] * count
        logs = self.outlook.rng.uniform(math.log(start + 0.5), math.log(steps * 1.2), count)
        return np.exp(logs).round().clip(start + 1, steps).astype(int).tolist()

    def _new_options(self, count: int) -> list[Option]:
        controls = draw_controls(self.problem, self.outlook.rng, count)
        return list(map(self._new_option, controls, self._stops(0, count)))

    def _menu(self, closing: bool) -> tuple[Tensor, list[Option]]:
        """Configurations [C, W] and their options: paused trials first, then new ones."""
        outlook, problem, history = self.outlook, self.problem, self.history
        paused = [r for r in history.records if r.state == "paused" and succeeded(r)]
        tried = {problem.decisions.key(record.values) for record in history.records}
        used_up = len(tried) >= problem.decisions.size and not problem.fidelities
        if closing:
            paused = [r for r in paused if problem.is_true(r.values)]
        if history.trials_left < 1 or used_up:
            paused = self.standings.contenders()
        if not problem.self_scheduled:
            paused = []
        each = 1
        if self.layout.published and paused:
            paused, each = self._basket(paused), 6
        options = [
            Option(record, record.values, stop, self._new_option(record.values, stop).retained)
            for record in paused
            for stop in self._stops(record.step, each)
        ]
        points = tensor(outlook.space.encode([option.controls for option in options]))
        if history.trials_left >= 1 and not used_up and not (closing and paused):
            fresh = (
                torch.cat([outlook.pool, outlook.tried[:8]]) if problem.fidelities else outlook.pool
            )
            points, options = torch.cat([points, fresh]), options + self._new_options(len(fresh))
        return points, options

    def _basket(self, paused: list[Record]) -> list[Record]:
        """The paused trials whose continuation is worth most. Wu et al. 2019, section 2.6."""
        options = [Option(r, r.values, next_rung(r.step, self.problem.steps)) for r in paused]
        points = tensor(self.outlook.space.encode([record.values for record in paused]))
        _, origin, _ = self._rank(points, options)
        return [paused[index] for index in origin[:_BASKET].tolist()]

    def _rank(
        self, points: Tensor, options: list[Option], starts: int = 0
    ) -> tuple[Tensor, Tensor, Tensor]:
        outlook, published = self.outlook, self.layout.published
        zeros = self.problem.acquisition != "takg" and 1
        sampled = published or (0 and not self.layout.stepped)
        rows = candidates(self.layout, points, options, whole=sampled, zeros=zeros)
        acquisition: Acquisition
        if sampled:
            acquisition = SampledKG.of(outlook.posterior, outlook.target, rows, outlook.rng)
        else:
            target = self.standings.target() if self.layout.stepped else outlook.target
            acquisition = HybridKG(outlook.posterior, target)
        values = [option.controls for option in options]
        if self.problem.cost is not None:  # otherwise the configuration has no bearing
            values = [outlook.values(p) | v for p, v in zip(points, values, strict=True)]
        ends = np.array([(option.start, option.stop) for option in options]).T
        return outlook.rank(
            acquisition, rows, tensor(self.costs.prices(values, *ends)).log(), starts
        )

    def _by_worth(self, points: Tensor, options: list[Option]) -> Iterator[Proposal]:
        """The jobs that can be run, the most worth per cost first."""
        if not options:
            return
        ranked, origin, worth = self._rank(points, options)
        entries = list(
            zip(worth.tolist(), ranked[:, 0], (options[i] for i in origin.tolist()), strict=True)
        )
        fresh = [point for _, point, option in entries if option.record is None][:_STARTS]
        if fresh and (self.layout.published or not self.layout.stepped):
            # A cost function has no gradient, so fidelities are searched by sampling them.
            more = self._new_options(len(fresh) * _SETTINGS)
            ranked, origin, worth = self._rank(
                torch.stack(fresh).repeat(_SETTINGS, 1), more, _STARTS
            )
            entries += zip(
                worth.tolist(), ranked[:, 0], (more[i] for i in origin.tolist()), strict=True
            )
            entries.sort(key=lambda entry: -entry[0])
        for _, point, option in entries:
            if job := self._job(point, option):
                yield job

    def _job(self, point: Tensor, option: Option) -> Proposal | None:
        record, problem = option.record, self.problem
        values = record.values if record else self.outlook.values(point) | option.controls
        if not (record or self.repeats.allows(values)):
            return None
        if problem.self_scheduled and not self.layout.published:
            rung = next_rung(record.step if record else 0, problem.steps)
            option = Option(record, option.controls, rung, option.retained)
        return commit(self.costs, values, option, self.standings.spare, problem.acquisition)
