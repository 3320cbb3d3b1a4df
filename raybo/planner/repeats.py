"""Whether a configuration may be run again."""

from collections import defaultdict
from typing import Any

from raybo.planner.history import History, Record
from raybo.planner.observations import broken_tasks
from raybo.planner.problem import Problem
from raybo.space import Values

_LOOKS_NOISY = 0.1
_MAY_BE_NOISY = 0.02
_ENOUGH_TO_TELL = 10
_COARSE_PROBES = 5


class Repeats:
    """A fit can't tell noise from roughness, but a repeat can."""

    def __init__(self, problem: Problem, history: History, fitted_noise: float) -> None:
        self._space, self._broken = problem.decisions, broken_tasks(problem, history.records)
        self._names = [*problem.decisions.parameters, *problem.controls.parameters]
        self._trials: dict[Any, list[Record]] = defaultdict(list)
        for record in history.records:
            self._trials[self._key(record.values)].append(record)
        promised = [self._key(job.values) for job in history.pending if job.trial is None]
        self._running = {self._key(job.values) for job in history.pending}
        self._taken = self._trials.keys() | self._running
        self._noisy = self._evidence(history)
        repeats = len(history.records) + len(promised) - len(self._taken)
        used_up = len(self._taken) >= problem.size and not problem.fidelities
        suspect = fitted_noise > _LOOKS_NOISY and len(history.records) >= _ENOUGH_TO_TELL
        if problem.steps > 1:  # a trace's own deviation would always pass for noise
            self._noisy = False
        elif self._noisy is None and problem.noise is not None:
            self._noisy = bool(problem.noise)
        elif self._noisy is None:
            doubt = suspect or (used_up and (repeats > 0 or fitted_noise > _MAY_BE_NOISY))
            self._noisy = doubt and repeats < self._probes()

    def _key(self, values: Values) -> tuple[float, ...]:
        # Rounded, as a float does not always survive the trip to the cube and back.
        return tuple(float(f"{values[name]:.12g}") for name in self._names)

    def _evidence(self, history: History) -> bool | None:
        told = [r.noise for t in history.records for r in t.results.values() if r.noise is not None]
        if told:
            return any(told)
        groups = ([r.results[1].value for r in g if 1 in r.results] for g in self._trials.values())
        return any(len(set(values)) > 1 for values in groups) or None

    def _probes(self) -> int:
        """How many tied repeats prove that there is no noise. Coarse values also tie by chance."""
        firsts = [g[0].results[1].value for g in self._trials.values() if 1 in g[0].results]
        coarse = len(set(firsts)) < len(firsts) or all(value.is_integer() for value in firsts)
        return _COARSE_PROBES if coarse else 1

    def is_new(self, values: Values) -> bool:
        return self._key(values) not in self._taken

    def allows(self, values: Values) -> bool:
        """Never one that is running or has only failed, nor one that rounding made infeasible."""
        if not (self._space.allows(values) and self._broken.isdisjoint(values.items())):
            return False
        key = self._key(values)
        if key not in self._taken:
            return True
        measured = any(record.state == "completed" for record in self._trials.get(key, ()))
        return bool(self._noisy) and measured and key not in self._running
