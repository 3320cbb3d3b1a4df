"""Configurations chosen without a model: the user's own, then a Sobol sequence."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy.stats import qmc

from raybo.planner.history import History
from raybo.planner.observations import succeeded
from raybo.planner.problem import Problem
from raybo.space import Values

_ATTEMPTS = 4096
_OFFERED = 64
_ENUMERABLE = 100_000


def started(history: History) -> list[Values]:
    """The values of every trial, with those that are promised."""
    promised = [job.values for job in history.pending if job.trial is None]
    return [record.values for record in history.records] + promised


def is_designing(problem: Problem, history: History) -> bool:
    """Whether the model still has too little to go on. The design takes a third at most."""
    if sum(map(succeeded, history.records)) < 2:
        return True
    count = len(started(history))
    size = min(int(1.5 * len(problem.decisions)) + 2, 20)
    if problem.steps > 1 and problem.self_scheduled and problem.acquisition == "kg":
        size *= 4  # first steps are cheap
    left = min(history.budget_left, history.horizon)
    return count < min(size, (problem.max_trials or math.inf) / 3) and 2 * history.spent < left


class Starts:
    """The user's starting points. Each record is looked at once, as there can be thousands."""

    def __init__(self, problem: Problem) -> None:
        self._left = {frozenset(values.items()): values for values in problem.starts}
        self._seen = 0

    def untried(self, history: History) -> Iterator[Values]:
        for record in history.records[self._seen :] if self._left else ():
            self._left.pop(frozenset(record.values.items()), None)
        self._seen = max(self._seen, len(history.records))
        promised = [job.values for job in history.pending]
        return (values for values in self._left.values() if values not in promised)


def untried_spread(problem: Problem, history: History, seed: int) -> Iterator[Values]:
    """Some untried configurations, in an order that spreads over the space."""
    space = problem.decisions
    tried = {space.key(values) for values in started(history)}
    if len(tried) >= space.size:
        return iter(())
    fresh = _sobol(problem, seed, history.reasons.count("design"))
    rest = space.everything() if space.size <= _ENUMERABLE and len(tried) > space.size / 2 else []
    untried = (v for v in itertools.chain(fresh, rest) if space.key(v) not in tried)
    return itertools.islice(untried, _OFFERED)


def _sobol(problem: Problem, seed: int, skip: int) -> Iterator[Values]:
    space = problem.decisions
    sequence = qmc.Sobol(len(space), rng=np.random.default_rng(seed))
    if skip:
        sequence.fast_forward(skip)
    for _ in range(_ATTEMPTS):
        yield space.decode(space.from_uniform(sequence.random(1))[0])
