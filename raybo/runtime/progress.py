"""Plain lines on how a run is going."""

import sys
import time
from collections import Counter

from raybo.runtime.snapshot import summary as summary
from raybo.study.engine import Engine
from raybo.study.views import Recommendation

EVERY = 5.0


class Progress:
    """Reads the study from its database, and so never waits for the actor."""

    def __init__(self, engine: Engine, *, shown: bool) -> None:
        self.shown = shown
        self._engine = engine
        self._began = self._updated = time.monotonic()
        self._line = ""

    def say(self, text: str) -> None:
        if self.shown:
            print(f"[raybo {time.monotonic() - self._began:4.0f}s] {text}", file=sys.stderr)

    def update(self, *, now: bool = False) -> None:
        if self.shown and (now or time.monotonic() - self._updated >= EVERY):
            self._updated, line = time.monotonic(), self._describe()
            if line != self._line:
                self.say(line)
            self._line = line

    def finish(self, reason: str, pick: Recommendation | None) -> None:
        self.update(now=True)
        self.say(f"stopped: {reason}")
        if self.shown and (best := self._engine.best()):
            self.say(f"best measured: {best.value:.6g} with {best.config}")
        elif self.shown:
            self.say(self._without_best())
        if pick is not None:
            self.say(f"recommended: {pick.mean:.6g} +/- {pick.std:.2g} with {pick.config}")

    def _without_best(self) -> str:
        problem = self._engine.problem
        if not any(record.results for record in self._engine.records()):
            return "no result yet"
        if problem.contexts:
            return "each context has its own best"
        if problem.environment:
            return "the average is modelled, not measured whole"
        return "nothing feasible is known" if problem.constraints else "no result of the real task"

    def _describe(self) -> str:
        problem, records, best = self._engine.problem, self._engine.records(), self._engine.best()
        states = Counter(record.state for record in records)
        counts = ", ".join(f"{count} {state}" for state, count in sorted(states.items()))
        asked = sum(not record.added for record in records)
        parts = [
            f"best {best.value:.6g} (trial {best.trial_id})" if best else self._without_best(),
            f"spent {_share(self._engine.spent(), problem.budget)}",
            f"trials {_share(asked, problem.max_trials)}" + (f": {counts}" if counts else ""),
        ]
        return " | ".join(parts)


def _share(used: float, limit: float | None) -> str:
    return f"{round(used, 2):g}" + ("" if limit is None else f"/{limit:g}")
