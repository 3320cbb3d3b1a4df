"""Which measured results count, and the best of them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import TypeAlias

from raybo.planner.history import Record
from raybo.planner.problem import Problem
from raybo.study.views import CHECKPOINTS, Best

Key: TypeAlias = tuple[float, ...]
Repeats: TypeAlias = dict[Key, list[Record]]
"""The trials of one configuration that have reached a step, by their environment."""


def best_views(problem: Problem, records: Sequence[Record], folder: Path | None) -> dict[Key, Best]:
    """In each context: the best feasible step of the real task, over repeats and environments."""
    groups: dict[tuple[Key, Key, int], Repeats] = defaultdict(lambda: defaultdict(list))
    constrained = bool(problem.constraints)
    for record in records:
        if problem.is_true(values := record.values):
            key = problem.contexts.key(values), problem.decisions.key(values)
            environment = problem.environment.key(values)
            if record.quit and record.results and problem.environment:  # folds quit at odd steps
                later = range(record.step + 1, problem.steps + 1)
                held = dict.fromkeys(later, record.results[record.step])
                record = replace(record, results={**record.results, **held})
            for step, result in record.results.items():
                if result.usable:
                    groups[*key, step][environment].append(record)
    leaders: dict[Key, tuple[float, int, list[Record]]] = {}
    for (context, _, step), repeats in groups.items():
        value = _average(problem, repeats, step)
        if value is None or (
            context in leaders and problem.sign * (value - leaders[context][0]) <= 0
        ):
            continue
        trials = [record for group in repeats.values() for record in group]
        if not constrained or problem.is_feasible(trials, step):
            leaders[context] = value, step, trials
    return {context: _view(problem, *leader, folder) for context, leader in leaders.items()}


def _average(problem: Problem, repeats: Repeats, step: int) -> float | None:
    """None unless every environment has been measured."""
    environment = problem.environment
    if len(repeats) < environment.size:
        return None
    groups = [(repeats.get(environment.key(w)), weight) for w, weight in environment.support]
    if not all(group for group, _ in groups):
        return None
    return sum(p * fmean(r.results[step].value for r in group or ()) for group, p in groups)


def _view(
    problem: Problem, value: float, step: int, trials: list[Record], folder: Path | None
) -> Best:
    record = max(trials, key=lambda r: (bool(r.checkpoints), problem.sign * r.results[step].value))
    saved = step if step in record.checkpoints else max(record.checkpoints, default=None)
    path = folder / CHECKPOINTS / record.checkpoints[saved] if folder and saved else None
    config = problem.config(record.values)
    config = {name: entry for name, entry in config.items() if name not in problem.average_over}
    return Best(config, value, step, record.id, path, saved)
