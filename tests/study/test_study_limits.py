"""What is reserved, charged and refunded, and how a study ends."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest

import raybo


def test_failures_count_as_trials_and_added_results_do_not(make_study):
    study = make_study(max_trials=2)
    study.add({"x": 0.5}, 1.0)
    study.fail(study.ask())
    last = study.ask()
    assert study.ask() is None
    assert (study.done, study.stop_reason) == (False, None)
    study.tell(last, 2.0)
    assert (study.done, study.stop_reason, study.spent) == (True, "max_trials", 2)


def test_paused_trials_go_on_after_the_last_trial_has_started(make_study, finish):
    study = make_study(max_steps=7, max_trials=2)
    finish(study)
    assert [len(trial.trace) for trial in study.trials] == [7, 7]
    assert study.stop_reason == "max_trials"


def test_steps_are_reserved_at_ask(make_study):
    study = make_study(max_steps=9, budget=7)
    assert [job.stop for job in study.ask_batch(5)] == [3, 3, 1]
    assert (study.ask(), study.spent, study.done) == (None, 0, False)


def test_a_failure_is_charged_the_step_it_failed_in_and_refunded_the_rest(make_study):
    study = make_study(max_steps=9, budget=3)
    job = study.ask()
    study.tell(job, 1.0, step=1)
    assert (study.ask(), study.spent) == (None, 1)
    study.fail(job)
    assert study.spent == 2
    refund = study.ask()
    assert (refund.start, refund.stop) == (0, 1)
    study.tell(refund, 1.0)
    assert (study.stop_reason, study.spent) == ("budget", 3)


def test_steps_that_were_told_are_not_refunded_by_a_late_failure_at_an_earlier_one(make_study):
    study = make_study(max_steps=9)
    job = study.ask()
    study.tell(job, 1.0, step=2)
    study.tell(job, math.nan, step=1)
    assert study.spent == 2


def test_a_cost_function_prices_a_resumed_job_by_its_difference(make_study, finish):
    study = make_study(max_steps=6, budget=40, cost=lambda config, steps: steps**2)
    assert [(job.start, job.stop) for job in finish(study)] == [(0, 3), (3, 6), (0, 2)]
    assert (study.spent, study.stop_reason) == (40, "budget")


def test_a_cost_function_without_steps_takes_the_configuration(make_study, finish):
    study = make_study(max_trials=3, cost=lambda config: 1 + config["x"])
    jobs = finish(study)
    assert study.spent == pytest.approx(sum(1 + job.config["x"] for job in jobs))


def test_time_is_charged_as_told(make_study):
    study = make_study(cost="time", budget=10)
    study.tell(study.ask(), 1.0, seconds=4.5)
    assert (study.spent, study.done) == (4.5, False)
    study.tell(study.ask(), 1.0, seconds=6)
    assert (study.spent, study.stop_reason) == (10.5, "budget")


def test_threads_share_one_budget(make_study, finish):
    study = make_study(max_steps=5, budget=100)
    with ThreadPoolExecutor(4) as pool:
        jobs = [job for jobs in pool.map(finish, [study] * 4) for job in jobs]
    assert sorted(job.id for job in jobs) == list(range(len(jobs)))
    assert sum(len(trial.trace) for trial in study.trials) == study.spent == 100


# The rest run the real planner, and hold for any.


@pytest.mark.parametrize(
    ("options", "reason", "spent"),
    [({"max_trials": 7}, "max_trials", 7), ({"max_steps": 4, "budget": 17}, "budget", 17)],
)
def test_the_planner_spends_all_that_the_limits_allow(finish, options, reason, spent):
    study = raybo.Study({"x": raybo.Float(0, 1)}, seed=0, **options)
    finish(study)
    assert (study.stop_reason, study.spent) == (reason, spent)
    assert 0 <= study.recommend().config["x"] <= 1


def test_a_seed_repeats_the_jobs_and_another_changes_them(finish):
    first, again, other = (
        finish(raybo.Study({"x": raybo.Float(0, 1)}, max_trials=7, seed=seed)) for seed in (1, 1, 2)
    )
    assert first == again != other
