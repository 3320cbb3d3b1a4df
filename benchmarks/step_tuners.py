"""raybo and its early-stopping peers behind one interface, for trials that run in steps."""

import math
from typing import Any

from benchmarks.names import parse_tuner
from benchmarks.objectives import to_point
from benchmarks.replay import Job, StepTuner
from benchmarks.studies import quiet_optuna, raybo_study, suggest_point

PEERS = ("random", "random-asha", "tpe-asha", "tpe-hyperband")


def make_step_tuner(name: str, dim: int, seed: int, *, max_steps: int, budget: int) -> StepTuner:
    kind, options = parse_tuner(name)
    if kind == "raybo":
        return Raybo(dim, seed, max_steps=max_steps, budget=budget, **options)
    if kind == "raybo-full":
        return RayboFull(dim, seed, max_steps, max_trials=budget // max_steps, **options)
    return Optuna(kind, dim, seed, max_steps)


class Raybo:
    def __init__(self, dim: int, seed: int, **options: Any) -> None:
        self.dim = dim
        self.study = raybo_study(dim, seed, **options)

    def ask(self) -> Job | None:
        if (job := self.study.ask()) is None:
            return None
        point = to_point(job.config, self.dim)
        return Job(job.trial_id, point, job.start, job.stop, job.reason, handle=job)

    def tell(self, job: Job, step: int, loss: float) -> bool:
        self.study.tell(job.handle, loss, step=step)
        return True


class RayboFull:
    """A study without steps: every trial runs to the end, and only its last loss is told."""

    def __init__(self, dim: int, seed: int, max_steps: int, **options: Any) -> None:
        self.dim = dim
        self.max_steps = max_steps
        self.study = raybo_study(dim, seed, **options)

    def ask(self) -> Job | None:
        if (job := self.study.ask()) is None:
            return None
        point = to_point(job.config, self.dim)
        return Job(job.trial_id, point, 0, self.max_steps, job.reason, handle=job)

    def tell(self, job: Job, step: int, loss: float) -> bool:
        if step == job.stop or not math.isfinite(loss):
            self.study.tell(job.handle, loss)
        return True


class Optuna:
    """A sampler and a pruner, named "SAMPLER-PRUNER". Pruners start at one step and cut by 3."""

    def __init__(self, kind: str, dim: int, seed: int, max_steps: int) -> None:
        optuna = quiet_optuna()
        sampler, _, pruner = kind.partition("-")
        samplers = {
            "random": optuna.samplers.RandomSampler(seed=seed),
            "tpe": optuna.samplers.TPESampler(seed=seed, multivariate=True, constant_liar=True),
        }
        pruners = {
            "": optuna.pruners.NopPruner(),
            "asha": optuna.pruners.SuccessiveHalvingPruner(min_resource=1, reduction_factor=3),
            "hyperband": optuna.pruners.HyperbandPruner(
                min_resource=1, max_resource=max_steps, reduction_factor=3
            ),
        }
        # Hyperband assigns brackets by hashing the study's name, which is random unless given.
        self.study = optuna.create_study(
            study_name=f"seed-{seed}", sampler=samplers[sampler], pruner=pruners[pruner]
        )
        self.pruned = optuna.trial.TrialState.PRUNED
        self.dim = dim
        self.max_steps = max_steps

    def ask(self) -> Job:
        trial = self.study.ask()
        return Job(trial.number, suggest_point(trial, self.dim), 0, self.max_steps, handle=trial)

    def tell(self, job: Job, step: int, loss: float) -> bool:
        trial = job.handle
        trial.report(loss, step)
        # A diverged trial is pruned, not failed: TPE learns nothing from failed trials.
        if not math.isfinite(loss) or (step < job.stop and trial.should_prune()):
            self.study.tell(trial, state=self.pruned)
            return False
        if step == job.stop:
            self.study.tell(trial, loss)
        return True
