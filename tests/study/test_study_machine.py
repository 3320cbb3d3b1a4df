"""Any order of ask, tell, fail, add and reopen, against a plain model of the rules."""

import math
import tempfile
from collections import defaultdict
from dataclasses import dataclass, field
from statistics import fmean

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import raybo

MAX_STEPS = 5
values = st.integers(-8, 8).map(float) | st.sampled_from([1e34, -1e34])
picks = st.integers(0, 99)


@dataclass
class Expected:
    x: float
    state: str
    trace: dict[int, float] = field(default_factory=dict)


class StudyMachine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.study = None
        self.trials, self.running, self.told = [], [], []
        self.spent = self.asked = 0

    @initialize(
        mode=st.sampled_from(["min", "max"]), trials=st.integers(1, 8), budget=st.integers(1, 30)
    )
    def open(self, mode, trials, budget):
        self.options = {"mode": mode, "max_trials": trials, "budget": budget}
        self.reopen(0)

    @rule(more=st.sampled_from([0, 0, 4]))
    def reopen(self, more):
        if self.study is not None:
            self.study.close()
        self.options["budget"] += more
        self.study = raybo.Study(
            {"x": raybo.Float(0, 1)}, max_steps=MAX_STEPS, storage=self.folder.name, **self.options
        )

    @rule(count=st.integers(1, 3))
    def ask(self, count):
        jobs = self.study.ask_batch(count)
        for job in jobs:
            if job.trial_id == len(self.trials):
                self.trials.append(Expected(job.config["x"], "paused"))
                self.asked += 1
            trial = self.trials[job.trial_id]
            assert (trial.state, trial.x) == ("paused", job.config["x"])
            assert max(trial.trace, default=0) == job.start < job.stop <= MAX_STEPS
            trial.state = "running"
            self.running.append(job)
        assert len(jobs) == count or not self.can_start()

    @precondition(lambda self: self.running)
    @rule(pick=picks, ahead=st.integers(1, 3), value=values)
    def tell(self, pick, ahead, value):
        job = self.running[pick % len(self.running)]
        step = min(self.reached(job) + ahead, job.stop)
        self.study.tell(job, value, step=step)
        self.spent += step - self.reached(job)
        self.trials[job.trial_id].trace[step] = value
        self.told.append((job, step, value))
        if step == job.stop:
            self.end(job, "completed" if step == MAX_STEPS else "paused")

    @precondition(lambda self: self.told)
    @rule(pick=picks)
    def tell_again(self, pick):
        job, step, value = self.told[pick % len(self.told)]
        self.study.tell(job.id, value, step=step)
        if job not in self.running:
            self.study.fail(job)
            with pytest.raises(ValueError, match="has ended"):
                self.study.tell(job, 99.0, step=step)

    @precondition(lambda self: self.running)
    @rule(pick=picks, by_value=st.booleans())
    def fail(self, pick, by_value):
        job = self.running[pick % len(self.running)]
        if by_value:
            self.study.tell(job, math.nan, step=self.reached(job) + 1)
        else:
            self.study.fail(job, "broke")
        self.spent += 1
        self.end(job, "failed")

    @rule(x=st.sampled_from([0.25, 0.75]), step=st.sampled_from([1, MAX_STEPS]), value=values)
    def add(self, x, step, value):
        self.study.add({"x": x}, value, step=step)
        state = "completed" if step == MAX_STEPS else "stopped"
        self.trials.append(Expected(x, state, {step: value}))

    @invariant()
    def nothing_is_lost_or_counted_twice(self):
        trials = [Expected(t.config["x"], t.state, t.trace) for t in self.study.trials]
        assert trials == self.trials
        assert (self.study.running, self.study.spent) == (self.running, self.spent)

    @invariant()
    def the_limits_hold(self):
        assert self.committed() <= self.options["budget"]
        assert self.asked <= self.options["max_trials"]
        assert self.study.done == (not self.running and not self.can_start())

    @invariant()
    def best_is_the_best_average(self):
        repeats = defaultdict(list)
        for trial in self.trials:
            for step, value in trial.trace.items():
                if abs(value) < 1e34:
                    repeats[trial.x, step].append(value)
        best, choose = self.study.best, {"min": min, "max": max}[self.options["mode"]]
        if repeats:
            assert best.value == fmean(repeats[best.config["x"], best.step])
            assert best.value == choose(map(fmean, repeats.values()))
        else:
            assert best is None

    def reached(self, job):
        return max(self.trials[job.trial_id].trace, default=0)

    def end(self, job, state):
        self.trials[job.trial_id].state = state
        self.running.remove(job)

    def committed(self):
        return self.spent + sum(job.stop - self.reached(job) for job in self.running)

    def can_start(self):
        paused = any(trial.state == "paused" for trial in self.trials)
        room = paused or self.asked < self.options["max_trials"]
        return room and self.committed() < self.options["budget"]

    def teardown(self):
        if self.study is not None:
            self.study.close()
        self.folder.cleanup()


def test_the_study_agrees_with_the_model(scripted):
    seeded = settings(
        derandomize=True, database=None, deadline=None, max_examples=60, stateful_step_count=40
    )
    run_state_machine_as_test(StudyMachine, settings=seeded)
