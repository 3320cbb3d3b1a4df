"""Expected improvement, in log space."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from raybo.acquisition.candidates import Candidates
from raybo.acquisition.envelope import log_tail
from raybo.model.posterior import Posterior


@dataclass(frozen=True)
class ExpectedImprovement:
    """Averaged over beliefs."""

    posterior: Posterior
    best: Tensor
    """What each belief has to improve on. [F]"""

    def screen(self, candidates: Candidates) -> tuple[Tensor, Tensor]:
        inner = candidates.targets()[:, :0]
        return self.log_value(candidates, inner), inner

    def log_value(self, candidates: Candidates, inner: Tensor) -> Tensor:
        posterior, rows = self.posterior, candidates.targets()[:, 0]
        std = posterior.variances(rows).sqrt()
        z = (posterior.means(rows) - self.best) / std
        tail = log_tail(z.abs())  # E[(z + Z)+] = z+ + E[(Z - |z|)+]
        logs = std.log() + torch.where(z > 0, (z.abs() + tail.clamp_min(-50).exp()).log(), tail)
        return logs.logsumexp(1) - math.log(logs.shape[1])

    objective = log_value
