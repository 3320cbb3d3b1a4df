"""The part of a prior mean that comes from outside the study, and how far it is trusted."""

from dataclasses import dataclass

import gpytorch
import torch
from gpytorch.priors import NormalPrior
from torch import Tensor

from raybo.model.bumps import FAINTEST, Bumps
from raybo.model.derivatives import Directions
from raybo.model.isolation import array, tensor
from raybo.space.parameters import Array


@dataclass(frozen=True)
class Stages:
    """A lean's functions before the end of a run: what starts fast often doesn't end best."""

    column: int
    """The step's, which is 1 at the end."""
    first: float
    """Its value at the first stage. The others are evenly spaced, and the end comes next."""
    heights: Tensor
    """[T, M, K]"""

    def blended(self, rows: Tensor, each: Tensor, ends: Tensor) -> Tensor:
        """The functions, linear between stages, from the bumps [..., M] and the end's [..., K]."""
        count = len(self.heights)
        place = (count * (rows[..., self.column] - self.first) / (1 - self.first)).clamp_min(0)
        shares = (1 - (place[..., None] - torch.arange(count)).abs()).clamp_min(0)
        early = torch.einsum("...m,tmk->...tk", each, self.heights)
        return ends + (shares[..., None] * (early - ends[..., None, :])).sum(-2)


class Lean(gpytorch.Module):
    """K fixed functions of the configuration, each times a trust.

    The trusts are hyperparameters, so the marginal likelihood weighs the functions against each
    other and against the kernel. Each has a normal prior of width 1 around where it starts.

    Args:
        bumps: The functions.
        start, least: Of each trust. [K]
        directions: Of the rows that observe derivatives.
        stages: With steps, the functions at those before the last.
    """

    def __init__(
        self,
        bumps: Bumps,
        start: Array,
        least: Array,
        directions: Directions,
        stages: Stages | None = None,
    ) -> None:
        super().__init__()
        self.bumps, self.start, self.least = bumps, start, least
        self.directions, self.stages = directions, stages
        self._tensors = tuple(map(tensor, (*bumps.exponents, bumps.heights)))
        self._last: tuple[Tensor, Array] | None = None
        self.register_parameter("raw_trust", torch.nn.Parameter(tensor(start.copy())))
        prior = NormalPrior(tensor(start), tensor(1.0), validate_args=False)
        self.register_prior("trust_prior", prior, lambda module: module.raw_trust)

    def basis(self, rows: Tensor) -> Tensor:
        """The functions, or their slopes in the rows that observe one. [..., D] -> [..., K]"""
        square, linear, constant, heights = self._tensors
        points, directions = rows[..., : len(linear)], self.directions
        each = (points.square() @ square + points @ linear + constant).clamp_min(FAINTEST).exp()
        if directions:
            thetas, along = directions.of(rows), list(directions.along)
            rates = 2 * (thetas * points[..., along]) @ square[along] + thetas @ linear[along]
            each = each.where(directions.is_value(rows)[..., None], each * rates)
        return self.stages.blended(rows, each, each @ heights) if self.stages else each @ heights

    def at(self, rows: Tensor) -> Array:
        """`basis` for NumPy, without steps. A fit asks for the same rows many times."""
        if self._last is None or self._last[0] is not rows:
            self._last = rows, self.bumps(array(rows))
        return self._last[1]
