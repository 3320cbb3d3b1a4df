"""Planning when every trial is one measurement of the real task."""

import math

import torch

from raybo.model.isolation import tensor
from raybo.planner.catalogue import RULES
from raybo.planner.costs import Costs
from raybo.planner.history import History, Proposal
from raybo.planner.outlook import Outlook
from raybo.planner.points import Point, PointSearch
from raybo.planner.problem import Problem
from raybo.planner.repeats import Repeats

_SAME = 0.01


def propose_point(outlook: Outlook, costs: Costs, *, polish: bool = True) -> Proposal | None:
    """The recommendation if it is due to be measured, else the most worth per cost."""
    history, problem = outlook.history, outlook.problem
    repeats = Repeats(problem, history, outlook.belief.posterior.noise)
    pick = outlook.values(outlook.peak)
    due = repeats.is_new(pick) and _is_due(outlook, costs.price(pick, 0, 1))
    if due and (check := _job(Point(pick), "recommendation", costs, repeats, history)):
        return check
    points = PointSearch(outlook, costs).best(polish=polish)
    return next(
        filter(None, (_job(p, problem.rule, costs, repeats, history) for p in points)), None
    )


def _job(
    point: Point, reason: str, costs: Costs, repeats: Repeats, history: History
) -> Proposal | None:
    cost = costs.price(point.values, 0, 1)
    fits = repeats.allows(point.values) and history.affords(cost)
    return Proposal(None, point.values, 0, 1, cost, reason, (), point.direction) if fits else None


def _is_due(outlook: Outlook, cost: float) -> bool:
    """KG learns where the best is without running it, but users read the best measured trial."""
    history, running = outlook.history, outlook.pending[:, : outlook.space.width]
    if ((running - outlook.peak).abs().amax(-1) < _SAME).any():
        return False
    jobs_left = min(history.trials_left, history.budget_left / cost, history.horizon / cost)
    if jobs_left < 2 and (history.horizon >= cost or "recommendation" not in history.reasons[-4:]):
        return True
    lead = outlook.predict(outlook.peak[None]) - outlook.predict(outlook.tried[:1])
    if lead < math.sqrt(outlook.belief.posterior.noise):
        return False
    if any(job.reason == "recommendation" for job in history.pending):
        return False
    closing = jobs_left <= 0.1 * len(history.reasons)
    return closing or "recommendation" not in history.reasons[-3:]


def improves_jointly(problem: Problem) -> bool:
    """Whether a batch is moved as a whole, so that its trials needn't be polished one by one."""
    plain = not (problem.multi_fidelity or problem.conditional or problem.limits)
    return plain and RULES[problem.rule].together is not None


def improve_jointly(outlook: Outlook, costs: Costs, batch: list[Proposal]) -> list[Proposal]:
    """Move a greedy batch's points together, up their joint worth (Wu and Frazier 2016)."""
    layout, problem, history = outlook.layout, outlook.problem, outlook.history
    kept = [job for job in batch if job.reason != problem.rule]
    greedy = [job for job in batch if job.reason == problem.rule]
    together = RULES[problem.rule].together
    if not (greedy and together):
        return batch
    for job in kept:
        history = history.assume(job)
    outlook = outlook.after(history)
    search = PointSearch(outlook, costs)
    points, directions = tensor(layout.space.encode([job.values for job in greedy])), None
    if (chosen := layout.chosen(greedy)) is not None:
        directions = chosen[None]
    start = layout.candidates(points[None], layout.target.repeat(1, len(greedy), 1), directions)
    acquisition = together(outlook, start)
    moved, inner = outlook.improve(acquisition, start, first := acquisition.screen(start)[1])
    before, after = (
        acquisition.log_value(c, torch.cat([first, inner], 1))
        + outlook.log_weight(acquisition, c)
        - math.log(costs.prices([point.values for point in search.points(c)], 0, 1).sum())
        for c in (start, moved)
    )
    if after <= before:
        return batch
    for point in search.points(moved):
        repeats = Repeats(problem, history, outlook.belief.posterior.noise)
        if (joint := _job(point, problem.rule, costs, repeats, history)) is None:
            return batch
        kept.append(joint)
        history = history.assume(joint)
    return kept
