"""Local search over configurations: for the posterior's peak, and for the best candidate."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from raybo.acquisition.candidates import Acquisition, Candidates
from raybo.model.isolation import array, tensor
from raybo.space import Space
from raybo.space.parameters import Array

_RATES = np.geomspace(0.05, 0.004, 24)
_FINE_RATES = np.geomspace(0.05, 1e-4, 48)


@dataclass(frozen=True)
class Slides:
    """The K columns of observed tails that move along with a candidate's configuration."""

    columns: list[int]
    rows: Tensor
    """Which of one configuration's k rows each column moves in. The last has all. [k, K]"""
    least: Tensor
    """Each column's lower end; the upper is 1. [K]"""

    def get(self, candidates: Candidates) -> Tensor:
        """[C, P, K]"""
        return candidates.observed[:, len(self.rows) - 1 :: len(self.rows), self.columns]

    def put(self, candidates: Candidates, settings: Tensor) -> Candidates:
        observed = candidates.observed.unflatten(1, (-1, len(self.rows))).clone()
        was = observed[..., self.columns]
        observed[..., self.columns] = torch.where(self.rows, settings[:, :, None], was)
        return replace(candidates, observed=observed.flatten(1, 2))


def snap(space: Space, points: Tensor, otherwise: Tensor) -> Tensor:
    """The nearest points that can be run; where there is none, `otherwise`. [..., W]"""
    snapped = space.snap(points.reshape(-1, space.width).numpy().copy())
    inside = torch.as_tensor(space.contains(snapped)).view(*points.shape[:-1], 1)
    return tensor(snapped).view(points.shape).where(inside, otherwise)


def climb(heights: Callable[[Tensor], Tensor], space: Space, starts: Tensor) -> Tensor:
    """From each start [S, W], the runnable local peak of its own entry of `heights` [S]."""

    def ascend(points: Tensor, mask: Array) -> Tensor:
        if space.constrained:
            moved = _adam(heights, space, points, tensor(mask), 0.0, _FINE_RATES)
            return snap(space, moved, points)

        def loss(flat: Array) -> tuple[float, Array]:
            moved = tensor(flat).view(points.shape).requires_grad_()
            with torch.enable_grad():
                total = -heights(moved).sum()
            gradient = torch.autograd.grad(total, moved)[0].numpy() * mask
            return float(total.detach()), gradient.ravel()

        flat = points.numpy().ravel()
        options = {"maxfun": 40, "ftol": 1e-10}
        bounds = [(0, 1)] * flat.size
        found = minimize(loss, flat, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return snap(space, tensor(found.x).view(points.shape), points)

    movable = space.movable(array(starts))
    peaks = ascend(starts, movable)
    smooth = space.ordered(continuous=True)
    if 0 < smooth.sum() < space.ordered().sum():  # rounding moved the floats' optimum
        peaks = ascend(peaks, smooth * space.movable(array(peaks)))
    return peaks.where((heights(peaks) >= heights(starts))[:, None], starts)


def refine(
    acquisition: Acquisition,
    space: Space,
    candidates: Candidates,
    inner: Tensor,
    *,
    pinned: Tensor | None = None,
    slides: Slides | None = None,
    log_weight: Callable[[Candidates], Tensor] | None = None,
) -> tuple[Candidates, Tensor]:
    """Move candidates and their inner targets uphill together, then snap both to the space.

    Categories stay as they are, and so do the inner targets that are `pinned` [C, J].
    `log_weight` gives a term [C] to add to the objective.
    """
    count, width = candidates.points.shape[1:]
    tails = inner[..., width:]
    start = torch.cat([candidates.points, inner[..., :width]], 1)
    position, movable = start, tensor(space.movable(array(start)))
    if pinned is not None:
        movable[:, count:] *= ~pinned[..., None]
    least = start.new_zeros(width)
    if slides:
        settings, below = slides.get(candidates), (0, 0, 0, inner.shape[1])
        position = torch.cat([position, torch.nn.functional.pad(settings, below)], -1)
        movable = torch.cat([movable, torch.nn.functional.pad(settings * 0 + 1, below)], -1)
        least = torch.cat([least, slides.least])

    def unpack(points: Tensor, settings: Tensor) -> tuple[Candidates, Tensor]:
        moved = replace(candidates, points=points[:, :count])
        moved = slides.put(moved, settings[:, :count]) if slides else moved
        return moved, torch.cat([points[:, count:], tails], -1)

    def objective(position: Tensor) -> Tensor:
        moved, inner = unpack(position[..., :width], position[..., width:])
        value = acquisition.objective(moved, inner)
        return value if log_weight is None else value + log_weight(moved)

    if not movable.any():
        return candidates, inner
    position = _adam(objective, space, position, movable, least, _RATES)
    return unpack(snap(space, position[..., :width], start), position[..., width:])


def _adam(
    objective: Callable[[Tensor], Tensor],
    space: Space,
    position: Tensor,
    movable: Tensor,
    least: Tensor | float,
    rates: Array,
) -> Tensor:
    """Projected ascent. Written out: `torch.optim` takes seconds to import."""
    first, second = torch.zeros_like(position), torch.zeros_like(position[..., :1])
    for step, rate in enumerate(rates, 1):
        here = position.detach().requires_grad_()
        with torch.enable_grad():
            total = objective(here).sum()
        gradient = torch.autograd.grad(total, here)[0].nan_to_num(0, 0, 0) * movable
        blocked = (position <= least) & (gradient < 0) | (position >= 1) & (gradient > 0)
        gradient = gradient.masked_fill(blocked, 0)
        if space.constrained:
            gradient = _along(space, position, gradient)
        first.lerp_(gradient, 0.4)
        second.lerp_(gradient.square().mean(-1, keepdim=True), 0.2)
        move = first / (1 - 0.6**step) / ((second / (1 - 0.8**step)).sqrt() + 1e-30)
        moved = (position + rate * move).clamp_max(1).clamp_min(least)
        position = _within(space, position, moved) if space.constrained else moved
    return position


def _along(space: Space, position: Tensor, gradient: Tensor) -> Tensor:
    """Less what pushes against a linear constraint, which would otherwise set the step's size."""
    scale = 1e-6 / gradient.abs().amax(-1, keepdim=True).clamp_min(1e-100)
    pushed = position + scale * gradient
    points = pushed[..., : space.width]
    points.copy_(tensor(space.project(points.flatten(0, -2).numpy())).view(points.shape))
    return (pushed - position) / scale


def _within(space: Space, position: Tensor, moved: Tensor) -> Tensor:
    """A step that the constraints can't be met after is not taken."""
    points = moved[..., : space.width]
    ends = space.project(points.flatten(0, -2).numpy())
    inside = torch.as_tensor(space.contains(ends)).view(*points.shape[:-1], 1)
    points.copy_(tensor(ends).view(points.shape).where(inside, position[..., : space.width]))
    return moved
