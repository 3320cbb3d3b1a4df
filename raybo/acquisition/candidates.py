"""What could be observed, what is aimed at, and the contract of an acquisition."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
import torch
from scipy.stats import norm, qmc
from torch import Tensor

from raybo.model.isolation import tensor


def join(points: Tensor, tails: Tensor) -> Tensor:
    """Rows from configurations [..., W] and tails [..., E], broadcast against each other."""
    shape = np.broadcast_shapes(points.shape[:-1], tails.shape[:-1])
    if not tails.shape[-1]:
        return points.expand(*shape, -1)
    return torch.cat([points.expand(*shape, -1), tails.expand(*shape, -1)], -1)


def normals(count: int, dimensions: int, rng: np.random.Generator) -> Tensor:
    """Quasi-random standard normals; `count` is a power of two. [count, dimensions]"""
    if not dimensions:
        return tensor(np.empty((count, 0)))
    return tensor(norm.ppf(qmc.Sobol(dimensions, rng=rng).random(count).clip(1e-6, 1 - 1e-6)))


@dataclass(frozen=True)
class Candidates:
    """C things to try. Each observes q rows of one configuration (P = 1) or of q (P = q)."""

    points: Tensor
    """[C, P, W]"""
    observed: Tensor
    """The tails of the observed rows. [C, q, E]"""
    own: Tensor
    """The tail of each candidate's own target. [C, 1, E]"""
    free: int = 0
    """The first so many observed rows are taken as given, and earn no credit."""

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: Tensor) -> Self:
        points, observed, own = self.points[index], self.observed[index], self.own[index]
        return replace(self, points=points, observed=observed, own=own)

    def rows(self) -> Tensor:
        """[C, q, D]"""
        return join(self.points, self.observed)

    def targets(self) -> Tensor:
        """[C, P, D]"""
        return join(self.points, self.own)


@dataclass(frozen=True)
class Target:
    """Rows among which the final answer is likely to be."""

    peaks: Tensor
    """The maximiser of the posterior mean, for each fantasy. [F, D]"""
    rivals: Tensor
    """Other rows with a high mean. [M, D]"""
    tail: Tensor
    """The tail of a target that has not been run. Only such a target can be moved. [E]"""


class Acquisition(Protocol):
    """The log worth of candidates, given inner targets that are optimised along with them."""

    def screen(self, candidates: Candidates) -> tuple[Tensor, Tensor]:
        """A quick log worth [C], and inner targets to start from [C, J, D]."""

    def objective(self, candidates: Candidates, inner: Tensor) -> Tensor:
        """What to climb, in the candidates' points and the inner targets. [C]"""

    def log_value(self, candidates: Candidates, inner: Tensor) -> Tensor:
        """[C]"""
