"""Monotone maps from told values to the standardised ones that the model fits.

They depend on values only through differences and ratios of differences, so the objective's
offset and scale change nothing.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from raybo.space.parameters import Array

_CAP = 6.0
_RESOLUTION = 2.0**-24


@dataclass(frozen=True)
class Warp:
    """Linear near the median, and logarithmic beyond a knee on each side. More is better."""

    centre: float
    bad_knee: float
    good_knee: float
    unit: float
    shift: float = 0.0
    scale: float = 1.0

    @classmethod
    def for_values(cls, values: Array) -> Self:
        """Leave the good half alone, and keep the bad half from setting the scale."""
        centre = float(np.median(values))
        spread = _first_positive(values.max() - centre, _nearest_gap(values, centre))
        return cls(centre, 2.0, 1e6, spread)._standardised(values)

    @classmethod
    def for_curves(cls, values: Array) -> Self:
        """Also temper the good half: small early leads must still show beside late, large ones."""
        centre, upper = np.quantile(values, [0.5, 0.75])
        spread = _first_positive(upper - centre, _nearest_gap(values, centre))
        return cls(float(centre), 0.5, 1.0, spread)._standardised(values)

    def _standardised(self, values: Array) -> Self:
        bent = self._bend(values)
        return type(self)(
            self.centre, self.bad_knee, self.good_knee, self.unit, bent.mean(), bent.std() or 1.0
        )

    def _bend(self, values: Array) -> Array:
        offset = (values - self.centre) / self.unit
        knee = np.where(offset > 0, self.good_knee, self.bad_knee)
        return knee * np.arcsinh(offset / knee).clip(-_CAP, None)

    def __call__(self, values: Array) -> Array:
        # Rounded, or an offset's last-digit errors would grow into different suggestions.
        return np.round((self._bend(values) - self.shift) / self.scale / _RESOLUTION) * _RESOLUTION

    def inverse(self, warped: Array) -> Array:
        bent = warped * self.scale + self.shift
        knee = np.where(bent > 0, self.good_knee, self.bad_knee)
        return self.centre + self.unit * knee * np.sinh((bent / knee).clip(-50, 50))

    def slope(self, values: Array) -> Array:
        """The derivative, which carries a known noise over."""
        offset = (values - self.centre) / self.unit
        knee = np.where(offset > 0, self.good_knee, self.bad_knee)
        return 1 / (np.hypot(1, offset / knee) * self.unit * self.scale)


def _nearest_gap(values: Array, centre: float) -> float:
    gaps = np.abs(values - centre)
    return float(np.quantile(gaps[gaps > 0], 0.25, method="lower")) if gaps.any() else 1.0


def _first_positive(*spreads: float) -> float:
    return float(next(spread for spread in spreads if spread > 0))
