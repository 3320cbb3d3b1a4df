"""Plays known learning curves to a tuner, as if workers were training them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from benchmarks.objectives import Array

REPEAT_DISTANCE = 0.01


@dataclass(frozen=True)
class Job:
    """Run the trial at `point` over steps `start + 1 .. stop`."""

    trial: int
    point: Array
    start: int
    stop: int
    reason: str = ""
    handle: Any = None


class StepTuner(Protocol):
    def ask(self) -> Job | None: ...

    def tell(self, job: Job, step: int, loss: float) -> bool:
        """Take one step's loss. False ends the job early."""


@dataclass
class Trial:
    """`trace` holds the losses seen, and `clock` how much of the budget was spent at each."""

    point: Array
    curve: Array
    trace: list[float] = field(default_factory=list)
    clock: list[int] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)


def replay(
    tuner: StepTuner, curve_at: Callable[[Array], Array], *, budget: int, workers: int
) -> list[Trial]:
    """Workers take turns, one step each, and a free one asks first. Resuming is free."""
    trials: dict[int, Trial] = {}
    jobs: list[Job | None] = [None] * workers
    spent = idle = worker = 0
    while spent < budget and idle < workers:
        job = jobs[worker]
        if job is None and (job := tuner.ask()):
            if job.trial not in trials:
                trials[job.trial] = Trial(job.point, curve_at(job.point))
            _begin(job, trials[job.trial])
        if job is None:
            idle += 1
        else:
            idle, spent = 0, spent + 1
            jobs[worker] = job if _step(tuner, job, trials[job.trial], spent) else None
        worker = (worker + 1) % workers
    return list(trials.values())


def _begin(job: Job, trial: Trial) -> None:
    if trial.trace and not math.isfinite(trial.trace[-1]):
        raise RuntimeError(f"trial {job.trial} was resumed after a non-finite loss")
    if not len(trial.trace) == job.start < job.stop <= len(trial.curve):
        raise RuntimeError(
            f"trial {job.trial} has run {len(trial.trace)} of {len(trial.curve)} steps, "
            f"got a job for steps {job.start + 1} to {job.stop}"
        )
    trial.reasons.append(job.reason)


def _step(tuner: StepTuner, job: Job, trial: Trial, clock: int) -> bool:
    """Run one step, and say whether the job goes on."""
    step = len(trial.trace) + 1
    loss = float(trial.curve[step - 1])
    trial.trace.append(loss)
    trial.clock.append(clock)
    return tuner.tell(job, step, loss) and step < job.stop and math.isfinite(loss)


def lowest_loss(trials: list[Trial]) -> float:
    losses = (loss for trial in trials for loss in trial.trace)
    return min(filter(math.isfinite, losses), default=math.inf)


def repeats(trials: list[Trial]) -> int:
    """How many trials lie within REPEAT_DISTANCE of an earlier one, in every coordinate."""
    points = np.array([trial.point for trial in trials])
    return sum(
        bool(np.abs(points[:i] - points[i]).max(axis=1).min() < REPEAT_DISTANCE)
        for i in range(1, len(points))
    )
