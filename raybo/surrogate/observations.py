"""From trials' records to the data that the model fits."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch

from raybo.core.history import DIVERGED, Observation, Record
from raybo.core.problem import Problem
from raybo.core.rungs import rungs
from raybo.model.gp import Data
from raybo.model.isolation import tensor
from raybo.model.warp import Warp
from raybo.space.constraints import Metric, bounds
from raybo.space.parameters import Array
from raybo.surrogate.derivatives import derivative_rows
from raybo.surrogate.layout import Layout
from raybo.surrogate.settings import SurrogateSettings

_UNDERFLOWED = 1e-150
"""A warp divides by differences of values, and those of smaller ones would overflow."""


def retained_steps(last: int, count: int) -> list[int]:
    """The `count` steps of a trace that the model keeps: its end, and enough to see its slope."""
    return [1, max(last // 3, 1), last][-count:]


def observations(problem: Problem, record: Record, at_rungs: bool) -> Iterator[Observation]:
    """The retained points of a trial's running best."""
    if not (best := record.running_best()):
        return
    if record.state == "failed" or not record.results[record.step].usable:
        best[problem.steps] = best[record.step]  # it will get no better
    steps = np.array(list(best))
    wanted = retained_steps(steps[-1], problem.retain)
    if record.retained_steps and record.retained_steps[0] < steps[-1]:  # it may end before them
        wanted = [*record.retained_steps, steps[-1]]
    if at_rungs:
        wanted = [*rungs(problem.steps, problem.min_steps), steps[-1]]
    for step in sorted({int(steps[np.abs(steps - w).argmin()]) for w in wanted}):
        yield Observation(record.id, record.values, step, best[step], record.direction)
    lower = [entry for entry in record.lower if entry[2].usable]
    for step, at, result in lower[1 - problem.retain :]:
        yield Observation(record.id, record.values | at, step, result)


def scores(seen: Sequence[Observation]) -> Array:
    told = np.array([o.result.score for o in seen])
    return np.where(np.abs(told) < _UNDERFLOWED, 0.0, told)


def value_rows(layout: Layout, seen: Sequence[Observation]) -> torch.Tensor:
    """[n, D]"""
    steps, runs = np.array([o.step for o in seen]), np.array([o.run for o in seen])
    return layout.rows([o.values for o in seen], steps, runs)


def training_data(
    layout: Layout,
    settings: SurrogateSettings,
    seen: Sequence[Observation],
    failed: Sequence[Record],
    too_bad: Sequence[Record],
    warp: Warp,
) -> Data:
    """The values, their derivatives, and a noisy poor value for each failure and bad outlier."""
    told, declared = scores(seen), layout.problem.known_noise
    known = [declared if o.result.noise is None else o.result.noise for o in seen]
    values, noise = warp(told), warp.spread(told, np.array(known, dtype=float)) ** 2
    rows, origins = value_rows(layout, seen), np.arange(len(seen))
    if layout.directions and seen:
        derived, slopes, sources = derivative_rows(layout, settings, seen, rows, warp)
        rows, values = torch.cat([rows, derived]), np.append(values, slopes)
        noise = np.append(noise, [0.0 if declared == 0 else math.nan] * len(slopes))
        origins = np.append(origins, sources).astype(int)
    if lost := [*failed, *too_bad]:
        runs = np.array([record.id for record in lost])
        # At the first step: at the last, a value so poor would drag down the end of every curve.
        rows = torch.cat([rows, layout.rows([r.values for r in lost], 1, runs)])
        values = np.append(values, [min(np.quantile(warp.warped, 0.1), -1.0)] * len(lost))
        noises = [settings.failure_noise] * len(failed) + [settings.outliers.noise] * len(too_bad)
        noise, origins = np.append(noise, noises), np.append(origins, [-1] * len(lost))
    return Data(rows, tensor(values), tensor(noise), len(seen), torch.as_tensor(origins))


def metric_scale(
    numbers: Array, metric: Metric, warping: Callable[[Array], Warp]
) -> tuple[Callable[[Array], Array], list[float]]:
    """From such numbers to what their model fits, and the least and the most that this may be."""
    # A warp tempers the low half, so that is turned towards the side that fails.
    side = 1.0 if metric.at_most is None else -1.0
    ends = side * np.array(bounds(metric))
    finite = [number for number in (*(side * numbers), *ends) if abs(number) < DIVERGED]
    # Far, so that the model puts the limit near the last trial that kept it.
    beyond = 3 * np.ptp(finite) or 1.0
    least, most = min(finite) - beyond, max(finite) + beyond

    def tamed(numbers: Array) -> Array:
        return np.nan_to_num(side * numbers, nan=-DIVERGED).clip(least, most)

    warp = warping(tamed(numbers))
    return lambda numbers: warp(tamed(numbers)), sorted(warp(ends).tolist())
