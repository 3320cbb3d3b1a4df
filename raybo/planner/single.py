"""Planning when every trial is one measurement of the real task."""

import math

import numpy as np
import torch
from torch import Tensor

from raybo.acquisition.candidates import Acquisition, Candidates
from raybo.acquisition.hybrid import HybridKG
from raybo.acquisition.improvement import ExpectedImprovement
from raybo.acquisition.sampled import SampledKG
from raybo.acquisition.search import refine
from raybo.model.isolation import tensor
from raybo.planner.costs import Costs
from raybo.planner.history import Proposal
from raybo.planner.outlook import Outlook
from raybo.planner.repeats import Repeats
from raybo.space import Values
from raybo.space.parameters import Array

_STARTS = 8
_SAME = 0.01
_BATCH_PAIRS = 32


def propose_point(outlook: Outlook, costs: Costs, *, polish: bool = True) -> Proposal | None:
    """The recommendation if it is due to be measured, else the most worth per cost."""
    history, problem = outlook.history, outlook.problem
    repeats = Repeats(problem, history, outlook.belief.posterior.noise)

    def proposal(values: Values, reason: str) -> Proposal | None:
        cost = costs.price(values, 0, 1)
        fits = repeats.allows(values) and history.affords(cost)
        return Proposal(None, values, 0, 1, cost, reason) if fits else None

    pick = outlook.values(outlook.peak)
    due = repeats.is_new(pick) and _is_due(outlook, costs.price(pick, 0, 1))
    if due and (check := proposal(pick, "recommendation")):
        return check
    points = torch.cat([outlook.pool, outlook.peak[None], outlook.tried[:4]])
    acquisition: Acquisition = ExpectedImprovement(outlook.posterior)
    if problem.acquisition == "kg":
        acquisition = HybridKG(outlook.posterior, outlook.target)
    starts = _STARTS if polish else 0
    ranked, _, _ = outlook.rank(
        acquisition, _alone(points[:, None]), lambda at, _: _prices(outlook, costs, at), starts
    )
    options = (proposal(outlook.values(point[0]), problem.acquisition) for point in ranked)
    return next(filter(None, options), None)


def _is_due(outlook: Outlook, cost: float) -> bool:
    """KG learns where the best is without running it, but users read the best measured trial."""
    history = outlook.history
    if ((outlook.pending - outlook.peak).abs().amax(-1) < _SAME).any():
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


def improve_jointly(outlook: Outlook, costs: Costs, batch: list[Proposal]) -> list[Proposal]:
    """Move a greedy batch's points together, up their joint KG (Wu and Frazier 2016)."""
    kept = [job for job in batch if job.reason != "kg"]
    greedy = [job for job in batch if job.reason == "kg"]
    if not greedy:
        return batch
    history = outlook.history
    for job in kept:
        history = history.assume(job)
    outlook = Outlook(outlook.layout, outlook.belief, history, outlook.rng)
    start = _alone(tensor(outlook.space.encode([job.values for job in greedy]))[None])
    kg = SampledKG.of(outlook.posterior, outlook.target, start, outlook.rng, _BATCH_PAIRS)
    _, inner = kg.screen(start)
    moved, moved_inner = refine(
        kg, outlook.space, start, inner, outlook.layout.target, outlook.log_weight
    )
    inner = torch.cat([inner, moved_inner], 1)
    before, after = (
        kg.log_value(c, inner)
        + outlook.log_weight(c.points)
        - math.log(_prices(outlook, costs, c.points[0]).sum())
        for c in (start, moved)
    )
    if after <= before:
        return batch
    for point in moved.points[0]:
        values = outlook.values(point)
        cost = costs.price(values, 0, 1)
        repeats = Repeats(outlook.problem, history, outlook.belief.posterior.noise)
        if not (repeats.allows(values) and history.affords(cost)):
            return batch
        kept.append(Proposal(None, values, 0, 1, cost, "kg"))
        history = history.assume(kept[-1])
    return kept


def _prices(outlook: Outlook, costs: Costs, points: Tensor) -> Array:
    if outlook.problem.cost is None:
        return np.ones(len(points))
    return costs.prices([outlook.values(point) for point in points], 0, 1)


def _alone(points: Tensor) -> Candidates:
    """Candidates that observe their own targets. [C, q, W]"""
    return Candidates(points, points[..., :0], points[:, :1, :0])
