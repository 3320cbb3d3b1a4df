"""Hybrid knowledge gradient, for one scalar observation. Pearce et al. 2020, section 4.1."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from raybo.acquisition.candidates import Candidates, Target
from raybo.acquisition.envelope import log_gain
from raybo.model.posterior import Posterior

# Skewed upwards: good news about a point moves the maximiser more than bad news does.
_SURPRISES = (-2.0, -0.8, 0.8, 1.6, 2.6)


@dataclass(frozen=True)
class HybridKG:
    """The exact KG over a few lines: the peak, the candidate, and the best for five surprises.

    It values a candidate's last row. Rows before it only take their share of the variance.
    Under fantasies it is their average, which is what the row adds to their joint KG.
    """

    posterior: Posterior
    target: Target

    def screen(self, candidates: Candidates) -> tuple[Tensor, Tensor]:
        peaks = len(self.target.peaks)
        shared = torch.cat([self.target.peaks, self.target.rivals])
        means, slopes = self.posterior.update(candidates.rows(), candidates.targets(), shared)
        slopes = slopes[..., -1]
        height, tilt = means[:, 1:].mean(-1, keepdim=True), slopes[:, 1:, None]
        best = (height + tilt * means.new(_SURPRISES)).argmax(1)
        # A clear leader survives all five, yet measuring it again is not worthless: so add the
        # line that bad news about it would lift first.
        top, leader = height.max(1, keepdim=True)
        haste = (tilt.gather(1, leader) - tilt) / (top - height + 1e-9)
        best = torch.cat([best, haste.argmax(1)], 1)
        always = torch.arange(1 + peaks, device=best.device).expand(len(best), -1)
        lines = torch.cat([always, best + 1], 1)
        means = means.take_along_dim(lines[..., None], 1)
        return _average(means, slopes.gather(1, lines)), shared[best]

    def log_value(self, candidates: Candidates, inner: Tensor) -> Tensor:
        peaks = self.target.peaks.expand(len(inner), -1, -1)
        own = torch.cat([candidates.targets(), inner, peaks], 1)
        means, slopes = self.posterior.update(candidates.rows(), own, own[0, :0])
        return _average(means, slopes[..., -1])

    objective = log_value


def _average(means: Tensor, slopes: Tensor) -> Tensor:
    """Means [C, P + J + F, F] and slopes [C, P + J + F] to the log of the mean gain [C]."""
    gains = log_gain(means.mT, slopes.unsqueeze(1))
    return gains.logsumexp(1) - math.log(gains.shape[1])
