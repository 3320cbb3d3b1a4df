"""Samples of the optimum, for the acquisitions that reason about where or how good it is."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from raybo.acquisition.candidates import Acquisition, Candidates
from raybo.acquisition.improvement import EI
from raybo.acquisition.method import Method
from raybo.acquisition.policy import Policy
from raybo.acquisition.representers import draw
from raybo.acquisition.state import SearchState
from raybo.model.isolation import tensor
from raybo.model.tensors import join
from raybo.surrogate.model import Limit

_ANYWHERE, _ANYWHERE_IN_CONTEXTS = 300, 40
"""Points of the pool in a discretisation, whose joint posterior has cubic cost."""
_DRAWS, _MAXIMA = 128, 16
"""Draws of the maximum, and the quantiles of them that are kept."""


def around_peak(state: SearchState) -> Tensor:
    """The peak, the best of the tried, and points closer to the peak than the pool's. [K, W]"""
    near = state.sampler.scatter(state.peak[None], 24, 0.003, 0.1)
    return torch.cat([state.peak[None], state.tried[:8], near])


@dataclass(frozen=True)
class Discretisation:
    """K rows in each of N contexts, which stand for the whole space. Without contexts N is 1."""

    state: SearchState
    weights: Tensor
    """[N]"""
    rows: Tensor
    """[N, K, D]"""

    @classmethod
    def of(cls, state: SearchState, policy: Policy | None = None) -> Self:
        pool = state.pool[state.rng.permutation(len(state.pool))]
        if policy is None:
            points = _plausible(state, torch.cat([around_peak(state), pool[:_ANYWHERE]]))
            points = torch.cat([state.peak[None], points]).unique(dim=0)
            return cls(state, tensor([1.0]), state.rows(points)[None])
        peaks = policy.peaks[:, None]
        others = join(_plausible(state, pool[:_ANYWHERE_IN_CONTEXTS]), state.layout.tail(peaks))
        return cls(state, policy.weights, torch.cat([peaks, policy.rivals, others], 1))

    def maxima(self) -> Tensor:
        """Evenly spaced quantiles of each context's best value. [N, F, S]"""
        values, gap = self._draw(_DRAWS).amax(2), _DRAWS // _MAXIMA
        return values.sort().values[..., gap // 2 :: gap]

    def maximisers(self, count: int, limits: Sequence[Limit] = ()) -> Tensor:
        """In each context, up to `count` rows that were the best of a draw from the posterior,
        among those that kept the `limits` in it. [N, M, D]"""
        # Few draws, so that a wide region of small chances is represented too.
        draws, rng = -(-2 * count // self.state.posterior.count), self.state.rng
        values = self._draw(draws)
        metrics = [draw(limit.posterior, self.rows, draws, rng) for limit in limits]
        wins = winners(values, metrics, limits).sum((1, 3)) + tensor(
            rng.random(self.rows.shape[:2])
        )
        return self.rows.take_along_dim(wins.topk(min(count, wins.shape[1])).indices[..., None], 1)

    def _draw(self, count: int) -> Tensor:
        return draw(self.state.posterior, self.rows, count, self.state.rng)


def winners(values: Tensor, metrics: Sequence[Tensor], limits: Sequence[Limit]) -> Tensor:
    """Whether each of M rows is the best that keeps the limits, in each of S draws. [..., M, S]"""
    for metric, limit in zip(metrics, limits, strict=True):
        values = values.where((limit.least <= metric) & (metric <= limit.most), -math.inf)
    return (values == values.amax(-2, keepdim=True)) & values.isfinite()


def about_the_optimum(build: Callable[[SearchState, Policy | None], Acquisition]) -> Method:
    """The method of an acquisition that values information about the optimum."""

    def single(state: SearchState, like: Candidates) -> Acquisition:
        # While nothing is feasible there is no optimum to learn about.
        return (
            build(state, None)
            if state.likely_feasible(state.peak[None])
            else EI.single(state, like)
        )

    return Method(single, over_contexts=build)


def _plausible(state: SearchState, points: Tensor) -> Tensor:
    """Each point, with its chance to run and keep the limits relative to the likeliest's."""
    if not len(points):
        return points
    chances = state.model.log_success(points) + state.model.log_feasible(state.rows(points))
    return points[(chances - chances.max()).exp() > tensor(state.rng.random(len(points)))]
