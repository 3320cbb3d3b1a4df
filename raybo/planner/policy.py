"""The best configuration in each of some contexts, for one decision."""

import numpy as np
import torch
from torch import Tensor

from raybo.acquisition.candidates import join, uniforms
from raybo.acquisition.contextual import Policy
from raybo.acquisition.search import climb, snap
from raybo.model.isolation import array, tensor
from raybo.planner.outlook import Outlook

_LISTED = 64
_RECENT, _OTHERS = 48, 32
_RUNNERS_UP = [1, 4, 12]
_PAIRS = 3


def policy(outlook: Outlook) -> Policy:
    """Over every context if they are few, and else over a fresh sample from P(s)."""
    contexts, space, rng = outlook.problem.contexts, outlook.space, outlook.rng
    if contexts.size <= _LISTED:
        values, shares = zip(*contexts.support, strict=True)
        columns, weights = contexts.encode(values), tensor(shares)
    else:
        count = 24 if contexts.width == 1 else 48
        columns = contexts.from_uniform(uniforms(count, len(contexts), rng))
        weights = tensor(np.full(count, 1 / count))
    tails, posterior = outlook.layout.targets(columns), outlook.belief.posterior
    starts = _starts(outlook)
    order = posterior.mean(join(starts, tails[:, None])).argsort(1, descending=True)
    peaks = climb(lambda at: posterior.mean(join(at, tails)), space, starts[order[:, 0]])
    # In mirrored pairs, so that news of either sign has a line to lift.
    radii = np.geomspace(0.02, 0.2, _PAIRS)[:, None] / np.sqrt(len(space))
    steps = tensor(radii * rng.standard_normal((len(peaks), _PAIRS, space.width)) * space.ordered())
    near = snap(space, peaks[:, None] + torch.cat([steps, -steps], 1), peaks[:, None])
    others = starts[order[:, np.minimum(_RUNNERS_UP, len(starts) - 1)]]
    return Policy(weights, join(peaks, tails), join(torch.cat([near, others], 1), tails[:, None]))


def _starts(outlook: Outlook) -> Tensor:
    """The latest trials follow the policy. Those that would probably fail are left out."""
    recent = outlook.belief.posterior.rows[-_RECENT:, : outlook.space.width]
    recent = recent[torch.as_tensor(outlook.space.contains(array(recent)))]
    earlier = outlook.tried[outlook.rng.permutation(len(outlook.tried))[:_OTHERS]]
    starts = torch.cat([recent, earlier, outlook.uniform(_OTHERS)]).unique(dim=0)
    chance = outlook.belief.log_success(starts)
    return starts[chance >= min(chance.max(), np.log(0.5))]
