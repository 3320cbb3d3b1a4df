"""`minimize` and `maximize`."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any, Literal

from raybo.planner.problem import Problem
from raybo.runtime import driver
from raybo.runtime.options import Bundle, Options
from raybo.runtime.result import Result
from raybo.space import Float, Int


def minimize(
    function: Callable[..., Any],
    space: Mapping[str, Any],
    *,
    max_trials: int | None = None,
    max_steps: int | None = None,
    budget: float | None = None,
    timeout: float | None = None,
    seed: int | None = None,
    storage: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    resources: Bundle | Sequence[Bundle] | None = None,
    data: Any = None,
    initial_configs: Sequence[Mapping[str, Any]] = (),
    acquisition: str = Problem.acquisition,
    pending: str = Problem.pending,
    fidelities: Mapping[str, Float | Int] | None = None,
    traced: Sequence[str] = (),
    retain: int = Problem.retain,
    cost: Callable[..., float] | Literal["time"] | None = None,
    trial_timeout: float | None = None,
    resource_timeout: float = 600.0,
    max_retries: int = 3,
    max_checkpoints: int = 32,
    address: str | None = None,
    progress: bool = True,
) -> Result:
    """Find the configuration with the lowest value, running trials in parallel on Ray.

    Give at least one of `max_trials`, `budget` and `timeout`. Ctrl-C stops the call cleanly,
    and the same call with the same `storage` goes on. `Study` explains `initial_configs`,
    `acquisition`, `pending`, `fidelities`, `traced`, `retain` and `cost`.

    Args:
        function: `function(config)` returns a value. `function(config, trial)` may instead
            report one, or one a step; see `RunningTrial`.
        space: A nested dict of `Float`, `Int`, `Choice` and constants.
        max_trials: The most trials over the study's life.
        max_steps: The steps, such as epochs, of a whole trial. Trials then pause and resume.
        budget: The most cost over the study's life, by default in steps.
        timeout: The most seconds for this call.
        seed: Seeds the tuner and each `trial.seed`.
        storage: A folder, or a URI such as "s3://bucket/study", that keeps the study and
            resumes it if it is there. By default a new folder under `raybo-runs`.
        workers: How many trials run at once; by default as many as fit on the cluster.
        resources: What one trial needs, such as `{"cpu": 1, "gpu": 0.5}`. A list of these is
            a placement group, with the function in its first bundle.
        data: Reaches the function as `trial.data`, sent once to each node.
        trial_timeout: Fails a trial that goes this many seconds without reporting or returning.
        resource_timeout: How many seconds to wait with no worker at all, before an error.
        max_retries: How often a trial whose worker dies is retried from one checkpoint.
        max_checkpoints: How many checkpoints the whole study keeps.
        address: The Ray cluster to join if this process has none, as for `ray.init`.
        progress: Whether to print how the run is going, on stderr.
    """
    return _optimize(mode="min", **locals())


def maximize(
    function: Callable[..., Any],
    space: Mapping[str, Any],
    *,
    max_trials: int | None = None,
    max_steps: int | None = None,
    budget: float | None = None,
    timeout: float | None = None,
    seed: int | None = None,
    storage: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    resources: Bundle | Sequence[Bundle] | None = None,
    data: Any = None,
    initial_configs: Sequence[Mapping[str, Any]] = (),
    acquisition: str = Problem.acquisition,
    pending: str = Problem.pending,
    fidelities: Mapping[str, Float | Int] | None = None,
    traced: Sequence[str] = (),
    retain: int = Problem.retain,
    cost: Callable[..., float] | Literal["time"] | None = None,
    trial_timeout: float | None = None,
    resource_timeout: float = 600.0,
    max_retries: int = 3,
    max_checkpoints: int = 32,
    address: str | None = None,
    progress: bool = True,
) -> Result:
    """Find the configuration with the highest value. In all else it is `minimize`."""
    return _optimize(mode="max", **locals())


def _optimize(function: Any, storage: Any, data: Any, fidelities: Any, **given: Any) -> Result:
    options = Options(**{field.name: given.pop(field.name) for field in fields(Options)})
    problem = Problem(fidelities={} if fidelities is None else fidelities, **given)
    return driver.run(function, problem, options, storage, data)
