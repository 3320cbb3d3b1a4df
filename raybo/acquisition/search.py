"""Local search over configurations: for the posterior's peak, and for the best candidate."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from raybo.acquisition.candidates import Acquisition, Candidates, join
from raybo.model.isolation import tensor
from raybo.model.posterior import Posterior
from raybo.space import Space
from raybo.space.parameters import Array

_STEPS = 24
_FIRST_RATE, _LAST_RATE = 0.05, 0.004


def snap(space: Space, rows: Tensor) -> Tensor:
    """The nearest rows whose configurations can be run. [..., D]"""
    flat = rows.reshape(-1, rows.shape[-1]).numpy().copy()
    flat[:, : space.width] = space.snap(flat[:, : space.width])
    return tensor(flat).view(rows.shape)


def climb_mean(
    posterior: Posterior, space: Space, starts: Tensor, fantasies: Tensor, tail: Tensor
) -> Tensor:
    """From each start [S, W], the runnable local peak of its fantasy's [S] mean. [S, W]"""

    def heights(points: Tensor) -> Tensor:
        return posterior.means(join(points, tail)).gather(1, fantasies[:, None])[:, 0]

    def climb(points: Tensor, mask: Array) -> Tensor:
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
        return snap(space, tensor(found.x).view(points.shape))

    peaks = climb(starts, space.ordered())
    smooth = space.ordered(continuous=True)
    if 0 < smooth.sum() < space.ordered().sum():  # rounding moved the floats' optimum
        peaks = climb(peaks, smooth)
    return peaks.where((heights(peaks) >= heights(starts))[:, None], starts)


def refine(
    acquisition: Acquisition,
    space: Space,
    candidates: Candidates,
    inner: Tensor,
    tail: Tensor,
    log_weight: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Candidates, Tensor]:
    """Move candidates and their inner targets uphill together, then snap both to the space.

    Categories stay as they are, and so do inner targets whose tail is not `tail`.
    `log_weight` maps points [C, P, W] to a term [C] to add to the objective.
    """
    count, width = candidates.points.shape[1:]
    tails = inner[..., width:]
    position = torch.cat([candidates.points, inner[..., :width]], 1)
    movable = torch.ones_like(position) * tensor(space.ordered())
    movable[:, count:] *= (tails == tail).all(-1, keepdim=True)

    def objective(position: Tensor) -> Tensor:
        points = position[:, :count]
        moved = replace(candidates, points=points)
        value = acquisition.objective(moved, join(position[:, count:], tails))
        return value if log_weight is None else value + log_weight(points)

    if movable.any():
        position = snap(space, _adam(objective, position, movable))
    return replace(candidates, points=position[:, :count]), join(position[:, count:], tails)


def _adam(objective: Callable[[Tensor], Tensor], position: Tensor, movable: Tensor) -> Tensor:
    """Projected ascent in the cube. Written out: `torch.optim` takes seconds to import."""
    first, second = torch.zeros_like(position), torch.zeros_like(position[..., :1])
    for step, rate in enumerate(np.geomspace(_FIRST_RATE, _LAST_RATE, _STEPS), 1):
        position = position.detach().requires_grad_()
        with torch.enable_grad():
            total = objective(position).sum()
        gradient = torch.autograd.grad(total, position)[0].nan_to_num(0, 0, 0) * movable
        blocked = (position <= 0) & (gradient < 0) | (position >= 1) & (gradient > 0)
        gradient = gradient.masked_fill(blocked, 0)
        first.lerp_(gradient, 0.4)
        second.lerp_(gradient.square().mean(-1, keepdim=True), 0.2)
        move = first / (1 - 0.6**step) / ((second / (1 - 0.8**step)).sqrt() + 1e-30)
        position = (position.detach() + rate * move).clamp(0, 1)
    return position
