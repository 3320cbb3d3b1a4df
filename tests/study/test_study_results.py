"""Telling, failing and adding, and what `best` makes of them."""

import math

import numpy as np
import pytest

import raybo


def test_a_trial_runs_pauses_resumes_and_completes(make_study):
    study = make_study(max_steps=4)
    first = study.ask()
    assert (first.start, first.stop) == (0, 3)
    study.tell(first, 0.9, step=1)
    assert (study.running, study.trials[0].state) == ([first], "running")
    study.tell(first, 0.7)
    assert (study.running, study.trials[0].state) == ([], "paused")

    second = study.ask()
    assert second.id != first.id
    assert (second.trial_id, second.config, second.start) == (first.trial_id, first.config, 3)
    study.tell(second.id, 0.6, step=4)
    (trial,) = study.trials
    assert (trial.state, trial.trace) == ("completed", {1: 0.9, 3: 0.7, 4: 0.6})


def test_telling_the_same_result_twice_is_harmless(make_study):
    study = make_study(max_steps=3)
    job = study.ask()
    for step in (1, 1, 2, 3, 3, 2):
        study.tell(job, 1 / step, step=step)
    assert study.trials[0].trace == {1: 1, 2: 1 / 2, 3: 1 / 3}
    assert study.spent == 3


def test_an_ended_job_refuses_another_result_and_ignores_a_failure(make_study):
    study = make_study()
    job = study.ask()
    study.tell(job, 1.0)
    for value in (0.5, math.nan):
        with pytest.raises(ValueError, match="job 0 has ended"):
            study.tell(job, value)
    study.fail(job, "late")
    assert (study.trials[0].state, study.trials[0].trace) == ("completed", {1: 1.0})


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf, None])
def test_a_value_that_is_not_finite_fails_the_trial_and_keeps_its_earlier_steps(make_study, value):
    study = make_study(max_steps=9)
    job = study.ask()
    study.tell(job, 0.5, step=1)
    study.tell(job, value, step=2)
    study.tell(job, value, step=2)
    (trial,) = study.trials
    assert (trial.state, trial.trace) == ("failed", {1: 0.5})
    assert "step 2" in trial.error
    assert (study.best.value, study.spent, study.running) == (0.5, 2, [])


def test_a_failure_keeps_its_first_reason_and_touches_no_other_trial(make_study):
    study = make_study()
    bad, good = study.ask_batch(2)
    study.fail(bad, "out of memory")
    study.fail(bad.id, "again")
    assert [(t.state, t.error) for t in study.trials] == [
        ("failed", "out of memory"),
        ("running", None),
    ]
    assert (study.running, study.best) == ([good], None)


@pytest.mark.parametrize("value", [2, np.float32(2), np.array(2.0), np.array([[2]])], ids=repr)
def test_any_single_number_can_be_told(make_study, value):
    study = make_study()
    study.tell(study.ask(), value)
    assert study.best.value == 2
    assert type(study.best.value) is float


def test_metrics_are_kept_by_step_as_plain_data(make_study):
    study = make_study(max_steps=3)
    job = study.ask()
    study.tell(job, 1.0, step=1)
    study.tell(job, 0.5, step=2, metrics={"recall": np.array([0.5, 1]), "n": np.int64(3)})
    assert study.trials[0].metrics == {2: {"recall": [0.5, 1], "n": 3}}


def test_changing_what_a_study_hands_out_does_not_change_it(make_study):
    study = make_study()
    job = study.ask()
    x = job.config.pop("x")
    study.tell(job, 1.0)
    study.trials[0].trace.clear()
    study.best.config.clear()
    assert (study.best.config, study.trials[0].trace) == ({"x": x}, {1: 1.0})


def test_an_added_result_is_a_trial_that_is_never_resumed(make_study):
    study = make_study(max_steps=5)
    study.add({"x": 0.1}, 1.0)
    study.add({"x": 0.2}, 2.0, step=2)
    study.add({"x": 0.3}, math.nan)
    assert [(t.config["x"], t.state, t.trace) for t in study.trials] == [
        (0.1, "completed", {5: 1.0}),
        (0.2, "stopped", {2: 2.0}),
        (0.3, "failed", {}),
    ]
    assert study.ask().trial_id == 3


@pytest.mark.parametrize(("mode", "value", "step"), [("min", 1.0, 2), ("max", 3.0, 1)])
def test_best_is_at_any_step(make_study, mode, value, step):
    study = make_study(mode=mode, max_steps=3)
    assert study.best is None
    job = study.ask()
    for at, told in enumerate([3.0, 1.0, 2.0], start=1):
        study.tell(job, told, step=at)
    assert study.best == raybo.Best(job.config, value, step, job.trial_id, None, None)


def test_best_is_the_best_average_and_not_the_luckiest_run(make_study):
    study = make_study()
    for x, value in [(0.1, 0.0), (0.1, 10.0), (0.2, 3.0), (0.2, 5.0), (0.3, 4.5)]:
        study.add({"x": x}, value)
    assert (study.best.config, study.best.value) == ({"x": 0.2}, 4.0)


@pytest.mark.parametrize("mode", ["min", "max"])
@pytest.mark.parametrize("diverged", [1e34, -1e34])
def test_a_diverged_value_is_kept_but_never_wins(make_study, mode, diverged):
    study = make_study(mode=mode)
    study.tell(study.ask(), diverged)
    assert (study.best, study.trials[0].trace) == (None, {1: diverged})
    study.tell(study.ask(), 7.0)
    assert study.best.value == 7.0


def test_best_is_of_the_real_task(make_study):
    study = make_study(fidelities={"data": raybo.Float(0.1, 1)})
    study.add({"x": 0.1, "data": 0.5}, 0.0)
    assert study.best is None
    study.add({"x": 0.2}, 1.0)
    assert (study.best.config, study.best.value) == ({"x": 0.2, "data": 1}, 1.0)


def test_a_result_at_a_lower_traced_fidelity_neither_ends_the_job_nor_wins(make_study):
    study = make_study(fidelities={"mesh": raybo.Int(1, 8)}, traced=["mesh"])
    job = study.ask()
    study.tell(job, 0.0, at={"mesh": 2})
    assert (study.running, study.best) == ([job], None)
    study.tell(job, 1.0, at={"mesh": 8})
    study.tell(job, 0.0, at={"mesh": 2})
    assert (study.running, study.best.value) == ([], 1.0)
