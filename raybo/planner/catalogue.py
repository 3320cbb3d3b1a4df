"""The acquisitions that `acquisition=` names, each made from one decision's outlook."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from raybo.acquisition.candidates import Acquisition, Candidates, join, normals
from raybo.acquisition.constrained import ConstrainedKG
from raybo.acquisition.contextual import ContextualKG, Policy
from raybo.acquisition.hybrid import HybridKG
from raybo.acquisition.improvement import ContextualEI, ExpectedImprovement, ParallelEI
from raybo.acquisition.sampled import SampledKG
from raybo.planner.outlook import Outlook

_BATCH_PAIRS = 32
_BATCH_SAMPLES = 256
_LIMIT_PAIRS = 3
_FEASIBLE = -0.7


@dataclass(frozen=True)
class Rule:
    """How one name values trials."""

    alone: Callable[[Outlook, Candidates], Acquisition]
    """For candidates of one trial each, shaped like the given ones."""
    together: Callable[[Outlook, Candidates], Acquisition] | None = None
    """For candidates of several trials. Without it, a batch is chosen one trial after another."""
    in_contexts: Callable[[Outlook, Policy], Acquisition] | None = None


def _kg(outlook: Outlook, like: Candidates) -> Acquisition:
    if outlook.belief.limits:
        if outlook.belief.log_feasible(outlook.peak[None]) < _FEASIBLE:
            return _ei(outlook, like)  # there is no answer yet for a measurement to improve
        if not outlook.layout.width:
            return _constrained_kg(outlook)
    if like.observed.shape[1] == 1:
        return HybridKG(outlook.posterior, outlook.target)
    return SampledKG.of(outlook.posterior, outlook.target, like, outlook.rng)


def _constrained_kg(outlook: Outlook) -> Acquisition:
    limits, pending = outlook.belief.limits, outlook.pending
    if len(pending):
        unmoved = pending.new_zeros(len(pending), 1)
        limits = [replace(x, posterior=x.posterior.fantasize(pending, unmoved)) for x in limits]
    half = normals(_LIMIT_PAIRS, len(limits), outlook.rng)
    surprises = torch.cat([half, -half])
    return ConstrainedKG(outlook.posterior, outlook.target, limits, outlook.floor, surprises)


def _joint_kg(outlook: Outlook, like: Candidates) -> Acquisition:
    return SampledKG.of(outlook.posterior, outlook.target, like, outlook.rng, _BATCH_PAIRS)


def _contextual_kg(outlook: Outlook, policy: Policy) -> Acquisition:
    return ContextualKG(outlook.posterior, policy, outlook.rng.random())


def _standing(outlook: Outlook) -> Tensor:
    """The tried and pending configurations. [n, W]"""
    if outlook.problem.pending == "penalize":
        return outlook.tried
    return torch.cat([outlook.tried, outlook.pending[:, : outlook.space.width]])


def _best(outlook: Outlook) -> Tensor:
    """Each belief's best mean among the standing configurations that keep the limits. [F]"""
    points = _standing(outlook)
    means = outlook.posterior.means(join(points, outlook.tail))
    feasible = outlook.belief.log_feasible(points)[:, None] >= _FEASIBLE
    return means.where(feasible, means.amin(0)).amax(0)


def _ei(outlook: Outlook, _: Candidates) -> Acquisition:
    return ExpectedImprovement(outlook.posterior, _best(outlook))


def _parallel_ei(outlook: Outlook, like: Candidates) -> Acquisition:
    beliefs, size = outlook.posterior.beliefs, like.points.shape[1]
    each = max(_BATCH_SAMPLES // beliefs, 16)
    surprises = normals(beliefs * each, size, outlook.rng).view(beliefs, each, size).mT
    return ParallelEI(outlook.posterior, _best(outlook), surprises)


def _contextual_ei(outlook: Outlook, policy: Policy) -> Acquisition:
    return ContextualEI(outlook.posterior, policy, _standing(outlook)[len(outlook.tried) :])


RULES = {
    "kg": Rule(_kg, _joint_kg, _contextual_kg),
    "ei": Rule(_ei, _parallel_ei, _contextual_ei),
}
