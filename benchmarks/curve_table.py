"""A table of measured learning curves."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.objectives import Array


@dataclass(frozen=True)
class CurveTable:
    points: Array  # [rows, d], on the unit cube
    loss: Array  # [rows, steps]

    @classmethod
    def load(cls, path: Path) -> "CurveTable":
        """Read an .npz of `configs` [rows, d], `low`, `high`, `log` [d] and `loss`."""
        with np.load(path) as file:
            values = np.vstack([file["low"], file["high"], file["configs"]]).astype(np.float64)
            log = file["log"].astype(bool)
            values[:, log] = np.log(values[:, log])
            low, high, configs = values[0], values[1], values[2:]
            return cls((configs - low) / (high - low), file["loss"].astype(np.float64))

    def dealer(self) -> Callable[[Array], Array]:
        """A function from a point to the curve of the nearest row that it hasn't yet given."""
        taken = np.zeros(len(self.points), dtype=bool)

        def deal(point: Array) -> Array:
            if taken.all():
                raise RuntimeError(f"all {len(taken)} rows are taken: lower the budget")
            distances = np.sum((self.points - point) ** 2, axis=1)
            row = np.argmin(np.where(taken, np.inf, distances))
            taken[row] = True
            return np.asarray(self.loss[row])

        return deal

    def regret(self, loss: float) -> float:
        """0 at the table's lowest loss, and 1 from the median of the rows' lowest losses up.

        A row with no finite loss counts as worse than any other.
        """
        lowest = np.where(np.isfinite(self.loss), self.loss, np.inf).min(axis=1)
        best, median = lowest.min(), np.median(lowest)
        return min(1.0, float((loss - best) / (median - best)))
