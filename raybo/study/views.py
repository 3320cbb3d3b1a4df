"""What users see of a study."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

from raybo.planner.history import Record, State
from raybo.planner.problem import Problem
from raybo.space import Config
from raybo.study.ledger import JobRecord

CHECKPOINTS = "checkpoints"


@dataclass(frozen=True)
class Job:
    """Work to do: steps `start + 1 .. stop` of a trial. Without `max_steps` that is one step."""

    id: int
    trial_id: int
    config: Config
    start: int
    stop: int
    reason: str
    """Why the planner chose it."""
    retained: list[Config] = field(default_factory=list)
    """Lower values of the traced fidelities that are worth telling, each with `at=`."""
    study_id: str = field(default="", repr=False, compare=False)


@dataclass(frozen=True)
class Trial:
    """One configuration and its results."""

    id: int
    config: Config
    state: State
    trace: dict[int, float]
    metrics: dict[int, dict[str, Any]]
    """What was told beside the value, by step."""
    error: str | None
    """Why it failed, with the traceback."""


@dataclass(frozen=True)
class Best:
    """The best measured result. Under noise it is optimistic: see `recommend()`."""

    config: Config
    value: float
    step: int
    trial_id: int
    checkpoint: Path | None
    checkpoint_step: int | None


@dataclass(frozen=True)
class Recommendation:
    """The model's pick, and its belief about the value there."""

    config: Config
    mean: float
    std: float


def job_view(problem: Problem, job: JobRecord, study_id: str) -> Job:
    work = job.proposal
    retained = [dict(at) for at in work.retained]
    config = problem.config(work.values)
    return Job(job.id, job.trial, config, work.start, work.stop, work.reason, retained, study_id)


def trial_view(problem: Problem, record: Record) -> Trial:
    results = sorted(record.results.items())
    trace = {step: result.value for step, result in results}
    metrics = {step: dict(result.metrics) for step, result in results if result.metrics}
    config = problem.config(record.values)
    return Trial(record.id, config, record.state, trace, metrics, record.error)


def best_view(problem: Problem, records: Sequence[Record], folder: Path | None) -> Best | None:
    """The best step of the real task, with repeats of a configuration averaged."""
    repeats: dict[Any, list[Record]] = defaultdict(list)
    for record in records:
        if problem.is_true(record.values):
            key = problem.decisions.key(record.values)
            for step, result in record.results.items():
                if result.usable:
                    repeats[key, step].append(record)
    if not repeats:
        return None
    means = {at: fmean(r.results[at[1]].value for r in group) for at, group in repeats.items()}
    key, step = max(means, key=lambda at: problem.sign * means[at])
    record = max(
        repeats[key, step],
        key=lambda r: (bool(r.checkpoints), problem.sign * r.results[step].value),
    )
    saved = step if step in record.checkpoints else max(record.checkpoints, default=None)
    path = folder / CHECKPOINTS / record.checkpoints[saved] if folder and saved else None
    config = problem.config(record.values)
    return Best(config, means[key, step], step, record.id, path, saved)
