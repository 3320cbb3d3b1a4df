"""Rows that observe a derivative. Wu et al. 2017, section 3.1.

A row with a direction θ stands for θ · ∇f, and one whose direction is zero for f itself.
"""

import math
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel, RBFKernel
from torch import Tensor

from raybo.model.frozen import RowKernel, squared_distances
from raybo.model.kernels import Covariance


@dataclass(frozen=True)
class Directions:
    """Where rows keep their direction, and the columns that it differentiates along."""

    first: int = 0
    along: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.along)

    def of(self, rows: Tensor) -> Tensor:
        """[..., D] -> [..., G]"""
        return rows[..., self.first : self.first + len(self)]

    def is_value(self, rows: Tensor) -> Tensor:
        """[..., D] -> [...]"""
        return ~self.of(rows).any(-1)


class LevelKernel(RowKernel):
    """A constant, which no derivative sees."""

    def __init__(self, directions: Directions) -> None:
        super().__init__()
        self.directions = directions

    def frozen(self) -> Covariance:
        is_value = self.directions.is_value
        if not self.directions:  # left to broadcasting
            return lambda left, right: left.new_ones(1, 1)
        return lambda left, right: (is_value(left)[..., None] & is_value(right)[..., None, :]).to(
            left.dtype
        )


class DerivativeKernel(RowKernel):
    """An RBF or Matérn-5/2 kernel over the first columns, between values and derivatives.

    With u = x - x' and r = |u| in lengthscales, k = κ(r), κ₁ = κ'(r) / r and κ₂ = κ₁'(r) / r:
    ∂θ k = κ₁ θ·u, and ∂θ ∂θ' k = -κ₂ (θ·u)(θ'·u) - κ₁ θ·θ'.
    """

    def __init__(self, base_kernel: Kernel, directions: Directions) -> None:
        super().__init__()
        self.base_kernel, self.directions = base_kernel, directions

    def frozen(self) -> Covariance:
        smooth, directions = isinstance(self.base_kernel, RBFKernel), self.directions
        inverse = math.sqrt(0.5 if smooth else 5) / self.base_kernel.lengthscale
        width, along = inverse.shape[-1], list(directions.along)

        def parts(rows: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
            """Points; [-θ, θ·x] if any row has a θ; and [x, 1]."""
            points, value = rows[..., :width] * inverse, directions.is_value(rows)[..., None]
            moved = points[..., along]
            ends = torch.cat([moved, torch.ones_like(moved[..., :1])], -1)
            if value.all():
                return points, None, ends
            theta = directions.of(rows) * inverse[..., along]
            return points, torch.cat([-theta, (theta * moved).sum(-1, keepdim=True)], -1), ends

        def covariance(left: Tensor, right: Tensor) -> Tensor:
            (x, ours, our_ends), (y, theirs, their_ends) = parts(left), parts(right)
            squared = squared_distances(x, y)
            if smooth:
                decay = level = (-squared).exp()
                bend, first, second = decay, -2.0, 4.0
            else:
                r = squared.clamp_min(1e-30).sqrt()
                decay = (-r).exp()
                bend, first, second = torch.addcmul(decay, decay, r), -1 / 3, 1 / 3
                level = torch.addcmul(bend, decay, squared, value=1 / 3)
            # From here κ = level, κ₁ = first * bend and κ₂ = second * decay.
            if ours is None and theirs is None:
                return level
            c, d = (directions.is_value(rows)[..., None] for rows in (left, right))
            if ours is None and theirs is not None:
                return torch.addcmul(level * d.mT, bend, our_ends @ theirs.mT, value=first)
            assert ours is not None
            a = ours @ their_ends.mT
            if theirs is None:
                return torch.addcmul(level * c, bend, a, value=first)
            # One product gives a d + b c - θ·θ', with a = θ·u and b = -θ'·u.
            linear = (
                torch.cat([ours, our_ends * c, -ours[..., :-1]], -1)
                @ torch.cat([their_ends * d, theirs, theirs[..., :-1]], -1).mT
            )
            total = torch.addcmul(level * (c & d.mT), bend, linear, value=first)
            return torch.addcmul(total, decay * a, our_ends @ theirs.mT, value=second)

        return covariance
