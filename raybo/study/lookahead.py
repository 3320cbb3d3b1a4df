"""Plans on a background thread, so that the next job is ready before a worker is free."""

import math
import threading
from collections.abc import Callable

from raybo.study.agenda import Agenda
from raybo.study.engine import Engine
from raybo.study.views import Job


class Lookahead:
    """An `Agenda` with a thread that fulfils its requests. Every method is safe from any thread.

    `on_plan` is called on the planning thread whenever `take` is worth trying again.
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
        self._agenda = Agenda(engine, workers=workers, held=held, horizon=horizon)
        self._engine, self._on_plan = engine, on_plan
        self._lock = threading.Condition()
        self._error: BaseException | None = None
        self._closed = False
        self._thread = threading.Thread(target=self._run, name="raybo-planner", daemon=True)
        self._thread.start()

    def resize(self, workers: int) -> None:
        self._agenda.workers = workers

    def take(self, free_since: float | None = None, *, fresh: bool = False) -> Job | None:
        """`Agenda.take`, by `time.monotonic`. Raises what the planner raised."""
        with self._lock:
            self._check()
            self._lock.notify_all()
            return self._agenda.take(free_since, fresh=fresh)

    def refresh(self, job_seconds: float | None = None) -> None:
        with self._lock:
            self._agenda.refresh(job_seconds)
            self._lock.notify_all()

    @property
    def dry(self) -> bool:
        with self._lock:
            self._check()
            return self._agenda.dry

    def wait(self, timeout: float | None = None) -> None:
        """After `take` gave None, block until it is worth trying again or the planner is dry."""
        with self._lock:
            self._lock.wait_for(lambda: self._closed or self.dry or self._agenda.served, timeout)

    def close(self) -> None:
        """Stop planning, and wait for a plan in progress so that the Engine can be closed."""
        with self._lock:
            self._closed = True
            self._lock.notify_all()
        self._thread.join()

    def _check(self) -> None:
        if self._error is not None:
            raise self._error

    def _run(self) -> None:
        try:
            while self._plan():
                self._on_plan()
        except BaseException as error:
            with self._lock:
                self._error = error
                self._lock.notify_all()
            self._on_plan()

    def _plan(self) -> bool:
        with self._lock:
            request = None
            while not self._closed and (request := self._agenda.request()) is None:
                self._lock.wait()
            if request is None:
                return False
        proposals = self._engine.plan(request.history, request.count)
        with self._lock:
            self._agenda.fulfil(request, proposals)
            self._lock.notify_all()
        return True
