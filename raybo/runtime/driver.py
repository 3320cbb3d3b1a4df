"""Supervises one call: starts the study actor and the workers, and replaces those that die."""

import logging
import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from typing import Any

import ray
from filelock import FileLock, Timeout
from ray import cloudpickle
from ray.exceptions import RayActorError, RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from raybo.planner.problem import Problem
from raybo.runtime import cluster
from raybo.runtime.actor import StudyActor
from raybo.runtime.home import Home, new_folder, opened
from raybo.runtime.messages import Status
from raybo.runtime.options import Options, check_limits, trial_passing
from raybo.runtime.pool import Pool
from raybo.runtime.progress import Progress
from raybo.runtime.result import Result
from raybo.runtime.signals import Signals
from raybo.runtime.store import Store
from raybo.runtime.worker import Task
from raybo.study.views import CHECKPOINTS, Recommendation

logger = logging.getLogger("raybo")

TICK = 0.25
"""Seconds between looks at the signals and the clock; all else is handled as it happens."""
GRACE = {"timeout": 3.0, "interrupted": 20.0}
"""Seconds that running trials get to finish a step and save."""
ACTOR_DEATHS = 5
"""A call ends if its study actor dies this many times with no result between."""


def run(
    function: Callable[..., Any],
    problem: Problem,
    options: Options,
    storage: str | os.PathLike[str] | None,
    data: Any,
) -> Result:
    deadline = time.time() + (options.timeout or math.inf)
    passing = trial_passing(function, problem)
    check_limits(problem, options)
    given = {field.name: getattr(problem, field.name) for field in fields(problem)}
    for name, value in ({"function": function} | given).items():
        try:
            cloudpickle.dumps(value)
        except Exception as error:
            raise TypeError(f"{name}: can't be sent to other processes: {error}") from error
    if storage is None:
        storage = new_folder(getattr(function, "__name__", "study"))

    with Signals() as signals, opened(problem, storage) as home:
        progress = Progress(home.engine, shown=options.progress)
        logger.info("the study is in %s", home.storage)
        progress.say(f"the study is in {home.storage}")
        with cluster.connected(options.address) as own_ray:
            signals.catch()
            node = ray.get_runtime_context().get_node_id()
            task = Task(function, passing, problem.steps, home.folder / CHECKPOINTS, node)
            pool = Pool(options, task, data, most=problem.max_trials or math.inf, own_ray=own_ray)
            reason, pick = _Supervisor(home, options, pool, progress, signals, deadline).run()
        _tidy(home, options)
        progress.finish(reason, pick)
        return Result(home.engine, reason, home.storage, pick)


def _tidy(home: Home, options: Options) -> None:
    """Requeue what was cut short, and delete what isn't needed."""
    with suppress(Timeout), FileLock(home.folder / "actor.lock", timeout=30):
        home.engine.requeue()
        store = Store(home.engine, home.folder / CHECKPOINTS, options.max_checkpoints)
        store.prune()
        store.sweep()


class _Supervisor:
    def __init__(
        self,
        home: Home,
        options: Options,
        pool: Pool,
        progress: Progress,
        signals: Signals,
        deadline: float,
    ) -> None:
        self._home, self._options, self._pool = home, options, pool
        self._progress, self._signals, self._deadline = progress, signals, deadline
        self._stopping: str | None = None
        self._kill_at = math.inf
        self._warned: set[str] = set()

    def run(self) -> tuple[str, Recommendation | None]:
        """Why the run ended, and the model's pick if that is to be shown."""
        deaths, spent = 0, self._home.engine.spent()
        while True:
            study = self._new_actor()
            try:
                reason = self._follow(study)
                self._pool.clear()
                return reason, self._recommend(study)
            except RayActorError as error:
                if self._stopping:
                    return self._stopping, None
                deaths = deaths + 1 if self._home.engine.spent() == spent else 1
                spent = self._home.engine.spent()
                if error.actor_init_failed or deaths >= ACTOR_DEATHS:
                    raise RuntimeError(f"the study actor can't run: {error}") from None
                logger.warning("the study actor died; rebuilding it from the database")
            finally:
                self._pool.clear()
                ray.kill(study)

    def _new_actor(self) -> Any:
        here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
        actor = ray.remote(StudyActor).options(
            num_cpus=0, scheduling_strategy=here, max_concurrency=100_000
        )
        return actor.remote(
            self._home.engine.problem, self._home.folder, self._options, self._deadline
        )

    def _follow(self, study: Any) -> str:
        # Until the actor has started, workers are left to start too, but get no work.
        watch, started = study.start.remote(), False
        while not self._out_of_time(study, started):
            if not self._stopping:
                self._pool.fill()
            calls = [watch, *self._pool.calls] if started else [watch]
            for call in ray.wait(calls, timeout=TICK)[0]:
                if call != watch:
                    self._pool.handle(call, study)
                    continue
                status = ray.get(watch)
                if started and (reason := self._heed(status)):
                    return reason
                watch, started = study.watch.remote(), True
            self._progress.update()
            if self._home.mirror is not None:
                self._home.mirror.check()
        return self._stopping or "interrupted"

    def _heed(self, status: Status) -> str | None:
        for warning in status.warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                logger.warning(warning)
        if status.error is not None:
            raise status.error
        if status.stop_reason == "timeout":
            return self._stopping or "timeout"
        return status.stop_reason

    def _out_of_time(self, study: Any, started: bool) -> bool:
        if not self._stopping and (self._signals.received or time.time() >= self._deadline):
            self._stopping = "interrupted" if self._signals.received else "timeout"
            if not started:
                return True
            self._kill_at = time.monotonic() + GRACE[self._stopping]
            study.stop.remote()
            if self._signals.received:
                self._progress.say("stopping once running trials have saved; Ctrl-C again to force")
        return time.monotonic() >= self._kill_at or len(self._signals.received) > 1

    def _recommend(self, study: Any) -> Recommendation | None:
        """Ask the actor, whose model is warm, but don't hold up the caller for it."""
        if self._progress.shown and time.monotonic() < self._kill_at:
            with suppress(RayError):
                return ray.get(study.recommend.remote(), timeout=2 if self._stopping else 10)
        return None
