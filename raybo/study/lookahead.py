"""Plans on a background thread, so that the next job is ready before a worker is free."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from statistics import fmean, median

from raybo.planner.history import History, Proposal
from raybo.study.engine import Engine
from raybo.study.views import Job

PATIENCE = 0.025
"""The share of a job's time that a worker waits for a plan that has seen its last result."""


@dataclass(frozen=True)
class _Plan:
    proposal: Proposal
    began: float
    """It saw every result before this moment, by `time.monotonic`."""

    def knows(self, moment: float) -> bool:
        """Whether the results up to `moment` could not change it."""
        return self.began >= moment or self.proposal.reason == "initial"


class Lookahead:
    """A short queue of proposals over an Engine. None is committed until it is taken.

    Each queued proposal assumes the jobs that have started and the proposals ahead of it, and
    no others. So an outdated queue is rebuilt beside itself and swapped whole, and the rebuild
    is dropped if the old queue is taken from meanwhile: it could repeat what was taken.

    Args:
        engine: Start its jobs only through `take`, and call `refresh` after ending one.
        workers: How many jobs run at once. The attribute may be changed.
        held: Passed to `Engine.start`.
        horizon: Gives the `horizon` of each plan's history.
        on_plan: Called on the planning thread whenever `take` is worth trying again.
    """

    def __init__(
        self,
        engine: Engine,
        *,
        workers: int = 1,
        held: bool = False,
        horizon: Callable[[], float] = lambda: math.inf,
        on_plan: Callable[[], object] = lambda: None,
    ) -> None:
        self.workers = workers
        self._engine, self._held, self._horizon, self._on_plan = engine, held, horizon, on_plan
        self._lock = threading.Condition()
        self._queue: list[_Plan] = []
        self._draft: list[_Plan] | None = None
        self._refreshed = time.monotonic()
        self._dry_since: float | None = None  # when the planner had nothing to add to the queue
        self._wanted: float | None = None  # a worker waits for a plan begun after this
        self._plan_seconds: deque[float] = deque(maxlen=7)
        self._job_seconds: deque[float] = deque(maxlen=32)
        self._error: BaseException | None = None
        self._starting = False  # the last plan was one of the user's starting points
        self._closed = False
        self._thread = threading.Thread(target=self._run, name="raybo-planner", daemon=True)
        self._thread.start()

    def take(self, free_since: float | None = None, *, fresh: bool = False) -> Job | None:
        """Start the next job; None if there is none yet. Raises what the planner raised.

        Args:
            free_since: `time.monotonic()` just after the worker's last result was committed.
                An older plan is held back if a new one is cheap. By default any plan will do.
            fresh: Hold an older plan back whatever a new one costs.
        """
        with self._lock:
            self._check()
            if job := self._engine.retry(held=self._held):
                return job
            since = -math.inf if free_since is None else free_since
            self._lock.notify_all()
            if self._queue and (self._queue[0].knows(since) or not (fresh or self._waits(since))):
                self._draft = self._wanted = None
                if job := self._engine.start(self._queue.pop(0).proposal, held=self._held):
                    return job
                self._queue, self._dry_since = [], None  # the rest assumed the refused one
            self._wanted = since
            return None

    def refresh(self, job_seconds: float | None = None) -> None:
        """Say that a job has ended, or that trials were added or stopped. Not for every step."""
        with self._lock:
            self._refreshed = time.monotonic()
            if job_seconds is not None:
                self._job_seconds.append(job_seconds)
            self._lock.notify_all()

    @property
    def dry(self) -> bool:
        """Whether the planner has nothing to start until the next `refresh`."""
        with self._lock:
            self._check()
            return self._is_dry() and not self._queue

    def wait(self, timeout: float | None = None) -> None:
        """After `take` gave None, block until it is worth trying again or the planner is dry."""
        with self._lock:
            self._lock.wait_for(lambda: self._closed or self.dry or self._served(), timeout)

    def close(self) -> None:
        """Stop planning, and wait for a plan in progress so that the Engine can be closed."""
        with self._lock:
            self._closed = True
            self._lock.notify_all()
        self._thread.join()

    def _check(self) -> None:
        if self._error is not None:
            raise self._error

    def _is_dry(self) -> bool:
        return self._dry_since is not None and self._dry_since >= self._refreshed

    def _served(self) -> bool:
        return bool(self._queue) and (self._wanted is None or self._queue[0].knows(self._wanted))

    def _load(self) -> float | None:
        """A plan's time over a job's, once both are known."""
        if not (self._plan_seconds and self._job_seconds):
            return None
        return median(self._plan_seconds) / max(fmean(self._job_seconds), 1e-9)

    def _depth(self) -> int:
        if self._starting:
            return self.workers
        load = self._load()
        if load is None:
            return 1
        if load > 1:
            return 0  # the planner is the bottleneck: planning early would only plan blind
        # Thrice the jobs that end during one plan, since they end in bunches.
        return max(min(math.ceil(3 * self.workers * load), self.workers), 1)

    def _waits(self, free_since: float) -> bool:
        """Whether a worker should pass over an outdated plan."""
        load = self._load()
        if load is None or load > 1 or self._dry_since is not None:
            return True  # in the last case, the queue holds all that the limits have left
        waited = (time.monotonic() - free_since) / max(fmean(self._job_seconds), 1e-9)
        return waited + load <= PATIENCE

    def _next(self) -> list[_Plan] | None:
        """The list to extend by one plan: the queue, its replacement, or neither."""
        if self._queue and self._wanted is not None and not self._served():
            self._draft = []
            return self._draft
        if not self._is_dry() and len(self._queue) < max(self._depth(), self._wanted is not None):
            return self._queue
        if self._draft is None and self._queue and not self._queue[0].knows(self._refreshed):
            # Not worth it if the next job is likely to end, and take from the queue, first.
            lasts = (self._load() or 0) * self.workers * len(self._queue) < 1
            self._draft = [] if lasts else None
        return self._draft

    def _run(self) -> None:
        try:
            while self._plan_one():
                self._on_plan()
        except BaseException as error:
            with self._lock:
                self._error = error
                self._lock.notify_all()
            self._on_plan()

    def _plan_one(self) -> bool:
        with self._lock:
            while (plans := self._next()) is None and not self._closed:
                self._lock.wait()
            if plans is None or self._closed:
                return False
            began = time.monotonic()
            history = self._engine.history(self._horizon())
            history = reduce(History.assume, (plan.proposal for plan in plans), history)
        proposals = self._engine.plan(history)
        with self._lock:
            self._starting = any(proposal.reason == "initial" for proposal in proposals)
            if proposals:
                self._plan_seconds.append(time.monotonic() - began)
            if plans is self._queue or plans is self._draft:
                plans += [_Plan(proposal, began) for proposal in proposals]
                urgent = not proposals or self._wanted is not None
                if plans is self._draft and (urgent or len(plans) >= len(self._queue)):
                    self._queue, self._draft = plans, None
                if plans is self._queue:
                    self._dry_since = None if proposals else began
            self._lock.notify_all()
        return True
