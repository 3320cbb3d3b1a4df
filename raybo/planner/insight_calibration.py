"""How well the model predicts each trial from the others."""

from typing import NamedTuple

import torch
from torch import Tensor

from raybo.model.posterior import Posterior
from raybo.planner.insight_bands import WIDTH, Band, band, unwarped
from raybo.planner.layout import Layout
from raybo.planner.outlook import Outlook
from raybo.space.parameters import Array, Mask


class Calibration(NamedTuple):
    """For each of n results that the model keeps."""

    measured: Array
    predicted: Band
    """With the noise of a measurement."""
    inside: Mask
    """Whether the interval holds what was measured."""
    explained: float
    """The share of the variance that the predictions explain there. It can be negative."""


def left_out(posterior: Posterior, groups: Tensor) -> tuple[Tensor, Tensor]:
    """Each observation less its mean given the rows of other groups, and its variance. [n], [n]

    With P = K⁻¹, a group B has covariance (P_BB)⁻¹, and residuals (P_BB)⁻¹ weights_B. For a group
    of one that is Rasmussen and Williams 2006, eq. 5.12. Hyperparameters are not refitted.
    """
    residuals, variances = [], []
    for sample in posterior.samples():
        blocks = torch.cholesky_inverse(sample.factor) * (groups[:, None] == groups)
        covariance = torch.linalg.inv(blocks)
        residuals.append(covariance @ sample.weights[:, 0])
        variances.append(covariance.diagonal())
    each = torch.stack(residuals)
    return each.mean(0), torch.stack(variances).mean(0) + each.var(0, correction=0)


def trial_groups(layout: Layout, rows: Tensor) -> Tensor:
    """A label for each row. A trial's other steps and its derivatives would give it away. [n]"""
    if layout.stepped:
        return rows[:, layout.space.width + layout.run.start]
    if layout.directions:
        return rows[:, : -len(layout.directions)].unique(dim=0, return_inverse=True)[1]
    return torch.arange(len(rows))


def calibration(outlook: Outlook) -> Calibration:
    posterior, kept = outlook.belief.posterior, slice(getattr(outlook.belief, "measured", None))
    one = posterior.samples()[0]
    values = (one.prior.mean(one.rows) + one.factor @ (one.factor.T @ one.weights[:, 0]))[kept]
    residuals, variances = left_out(posterior, trial_groups(outlook.layout, posterior.rows))
    residuals, variances = residuals[kept], variances[kept].clamp_min(1e-14)
    return Calibration(
        unwarped(outlook, values),
        band(outlook, values - residuals, variances),
        (residuals.abs() <= WIDTH * variances.sqrt()).numpy(),
        float(1 - residuals.square().mean() / values.var(correction=0).clamp_min(1e-14)),
    )
