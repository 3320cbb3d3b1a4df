"""Monotone maps from told values to the standardised ones that the model fits. More is better.

They depend on values only through ranks and ratios of differences, so the objective's offset and
scale change nothing.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from raybo.space.parameters import Array

_CAP = 6.0
_KNEE = 3.0
_RESOLUTION = 2.0**-24


@dataclass(frozen=True)
class Warp:
    """Piecewise linear through the told values."""

    told: Array
    warped: Array
    outer_slope: float
    """Beyond them."""
    bends: Array | None = None
    """If the map samples a smooth one: its slope at each told value, over that in the good half."""

    @classmethod
    def for_values(cls, values: Array) -> Self:
        """Leave the good half alone, and keep the bad half from setting the scale."""
        offsets = _offsets(values, 1.0)
        bent = np.where(offsets > 0, offsets, _tempered(offsets, _KNEE))
        bends = (bent > -_KNEE * _CAP) / np.hypot(1, offsets.clip(None, 0) / _KNEE)
        return cls._through(values, bent, bends)

    @classmethod
    def for_averages(cls, values: Array) -> Self:
        """Affine, so that it commutes with averaging.

        A value so bad that the others would round to one is taken as diverged, and as their worst.
        """
        low, high = np.quantile(values, [0.25, 1.0], method="higher")
        sane = values >= (low - (high - low) / _RESOLUTION if high > low else -np.inf)
        return cls._through(values, values.clip(values[sane].min()) - high, sane.astype(float))

    @classmethod
    def for_curves(cls, values: Array) -> Self:
        """Blend ranks, which show a small early lead, with distances, which show a large late one.

        How bad a bad run is says little about where the good ones are, so that half is flattened.
        """
        ranks = ndtri((rankdata(values) - 0.5) / len(values))
        ranks = np.where(ranks > 0, ranks, 0.3 * ranks)
        offsets = _offsets(values, 0.75)
        distances = _tempered(offsets, knee=np.where(offsets > 0, 4.0, 0.1))
        return cls._through(values, 0.6 * _standard(ranks) + 0.4 * _standard(distances))

    @classmethod
    def _through(cls, values: Array, bent: Array, bends: Array | None = None) -> Self:
        told, first = np.unique(values, return_index=True)
        # Rounded, or an offset's last-digit errors would grow into different suggestions.
        warped = np.round(_standard(bent)[first] / _RESOLUTION) * _RESOLUTION
        bends = None if bends is None else bends[first]
        if len(told) == 1:
            return cls(told, warped, 1 / (abs(told[0]) or 1.0), bends)
        middle = min(int(np.searchsorted(warped, 0.0)), len(told) - 2)
        while middle and warped[middle] == warped[-1]:
            middle -= 1
        slope = float((warped[-1] - warped[middle]) / (told[-1] - told[middle]))
        return cls(told, warped, slope, bends)

    def __call__(self, values: Array) -> Array:
        return _extended(values, self.told, self.warped, self.outer_slope)

    def inverse(self, warped: Array) -> Array:
        return _extended(warped, self.warped, self.told, 1 / self.outer_slope)

    def slopes(self, values: Array) -> Array:
        """The chain rule's factor at told values."""
        assert self.bends is not None
        if len(self.told) == 1:
            return self.outer_slope * np.ones_like(values)
        # Measured afresh, since `outer_slope` may reach a little into the bent half.
        top = max(min(int(np.searchsorted(self.bends, 1.0)), len(self.told) - 2), 0)
        rise = (self.warped[-1] - self.warped[top]) / (self.told[-1] - self.told[top])
        return rise * np.interp(values, self.told, self.bends)

    def spread(self, values: Array, stds: Array) -> Array:
        """What standard deviations around `values` become."""
        return (self(values + stds) - self(values - stds)) / 2


def _offsets(values: Array, quantile: float) -> Array:
    """From the median, in units of its distance to a quantile above it."""
    offsets = values - np.median(values)
    if not offsets.any():
        return offsets
    unit = np.quantile(offsets, quantile)
    if unit <= 0:  # the good half is one plateau
        unit = np.quantile(np.abs(offsets[offsets != 0]), 0.25, method="lower")
    return offsets / unit


def _tempered(offsets: Array, knee: Array | float) -> Array:
    """Linear up to the knee, then logarithmic, and on the bad side bounded."""
    return knee * np.arcsinh(offsets / knee).clip(-_CAP, None)


def _standard(values: Array) -> Array:
    return (values - values.mean()) / (values.std() or 1.0)


def _extended(at: Array, xs: Array, ys: Array, slope: float) -> Array:
    return np.interp(at, xs, ys) + slope * (at - at.clip(xs[0], xs[-1]))
