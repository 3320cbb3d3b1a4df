"""What could be observed, what is aimed at, and the contract of an acquisition."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
import torch
from scipy.stats import norm, qmc
from torch import Tensor

from raybo.model.isolation import tensor
from raybo.space.parameters import Array


def join(points: Tensor, tails: Tensor) -> Tensor:
    """Rows from configurations [..., W] and tails [..., E], broadcast against each other."""
    shape = np.broadcast_shapes(points.shape[:-1], tails.shape[:-1])
    if not tails.shape[-1]:
        return points.expand(*shape, -1)
    return torch.cat([points.expand(*shape, -1), tails.expand(*shape, -1)], -1)


def uniforms(count: int, dimensions: int, rng: np.random.Generator) -> Array:
    """Quasi-random, and most even if `count` is a power of two. [count, dimensions]"""
    if not dimensions:
        return np.empty((count, 0))
    return qmc.Sobol(dimensions, rng=rng).random_base2((count - 1).bit_length())[:count]


def normals(count: int, dimensions: int, rng: np.random.Generator) -> Tensor:
    """Quasi-random standard normals. [count, dimensions]"""
    return tensor(norm.ppf(uniforms(count, dimensions, rng).clip(1e-6, 1 - 1e-6)))


@dataclass(frozen=True)
class Candidates:
    """C things to try. Each has P configurations, and observes k = q / P rows of each in turn."""

    points: Tensor
    """[C, P, W]"""
    observed: Tensor
    """The tails of the observed rows. [C, q, E]"""
    own: Tensor
    """The tail of each candidate's own target. [C, 1 or P, E]"""
    free: int = 0
    """The first so many observed rows are taken as given, and earn no credit."""

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: Tensor | slice) -> Self:
        points, observed, own = self.points[index], self.observed[index], self.own[index]
        return replace(self, points=points, observed=observed, own=own)

    def __add__(self, other: Self) -> Self:
        ours, theirs = ((c.points, c.observed, c.own) for c in (self, other))
        points, observed, own = map(torch.cat, zip(ours, theirs, strict=True))
        return replace(self, points=points, observed=observed, own=own)

    def rows(self) -> Tensor:
        """[C, q, D]"""
        count, q = self.points.shape[1], self.observed.shape[1]
        points = self.points if count in (1, q) else self.points.repeat_interleave(q // count, 1)
        return join(points, self.observed)

    def targets(self) -> Tensor:
        """[C, P, D]"""
        return join(self.points, self.own)


@dataclass(frozen=True)
class Target:
    """Rows among which the final answer is likely to be."""

    peaks: Tensor
    """The maximiser of the posterior mean, for each belief. [F, D]"""
    rivals: Tensor
    """Other rows with a high mean. [M, D]"""


class Acquisition(Protocol):
    """The log worth of candidates, given inner targets that are optimised along with them."""

    def screen(self, candidates: Candidates) -> tuple[Tensor, Tensor]:
        """A quick log worth [C], and inner targets to start from [C, J, D]."""

    def objective(self, candidates: Candidates, inner: Tensor) -> Tensor:
        """What to climb, in the candidates' points and the inner targets. [C]"""

    def log_value(self, candidates: Candidates, inner: Tensor) -> Tensor:
        """[C]"""
