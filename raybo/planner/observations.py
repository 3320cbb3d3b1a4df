"""From trials' records to the data that the model fits."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from raybo.model.gp import Data
from raybo.model.isolation import tensor
from raybo.model.warp import Warp
from raybo.planner.history import Record, Result
from raybo.planner.layout import Layout
from raybo.space import Values

_BROKEN_START = 10
_FAILURE_NOISE = 0.25


@dataclass(frozen=True)
class Observation:
    run: int
    values: Values
    step: int
    result: Result


def succeeded(record: Record) -> bool:
    """Whether the trial has a result that the model can use."""
    return any(result.usable for result in record.results.values())


def failures(records: Sequence[Record]) -> list[Record]:
    """Trials that ended with nothing to show.

    A long run of them before any success was a bug in the user's code, not in the configurations.
    """
    first = next((record.id for record in records if succeeded(record)), len(records))
    return [
        record
        for record in records[first if first >= _BROKEN_START else 0 :]
        if (record.state == "failed" or record.results) and not succeeded(record)
    ]


def retained_steps(last: int, count: int) -> list[int]:
    """The `count` steps of a trace that the model keeps: its end, and enough to see its slope."""
    return [1, max(last // 3, 1), last][-count:]


def running_best(record: Record, sign: float) -> dict[int, Result]:
    """The best usable result so far, at each step that has one."""
    best: dict[int, Result] = {}
    leader = None
    for step, result in sorted(record.results.items()):
        if result.usable and (leader is None or sign * result.value > sign * leader.value):
            leader = result
        if leader is not None:
            best[step] = leader
    return best


def observations(layout: Layout, record: Record) -> Iterator[Observation]:
    """The retained points of a trial's running best."""
    problem = layout.problem
    if not (best := running_best(record, problem.sign)):
        return
    if record.state == "failed" or not record.results[record.step].usable:
        best[problem.steps] = best[record.step]  # it will get no better
    steps = np.array(list(best))
    wanted = retained_steps(steps[-1], problem.retain)
    for step in sorted({int(steps[np.abs(steps - w).argmin()]) for w in wanted}):
        yield Observation(record.id, record.values, step, best[step])
    lower = [entry for entry in record.lower if entry[2].usable]
    for step, at, result in lower[1 - problem.retain :]:
        yield Observation(record.id, record.values | at, step, result)


def training_data(
    layout: Layout, seen: Sequence[Observation], failed: Sequence[Record]
) -> tuple[Data, Warp]:
    """A failure stands in as a noisy poor value, which real results nearby outweigh."""
    told = layout.problem.sign * np.array([o.result.value for o in seen])
    warp = Warp.for_curves(told) if layout.stepped else Warp.for_values(told)
    known = np.array([math.nan if o.result.noise is None else o.result.noise for o in seen])
    values, noise = warp(told), warp.spread(told, known) ** 2
    steps, runs = np.array([o.step for o in seen]), np.array([o.run for o in seen])
    rows = layout.rows([o.values for o in seen], steps, runs)
    if failed:
        runs = np.array([record.id for record in failed])
        rows = torch.cat(
            [rows, layout.rows([r.values for r in failed], layout.problem.steps, runs)]
        )
        values = np.append(values, [min(np.quantile(values, 0.1), -1.0)] * len(failed))
        noise = np.append(noise, [_FAILURE_NOISE] * len(failed))
    return Data(rows, tensor(values), tensor(noise), len(seen)), warp
