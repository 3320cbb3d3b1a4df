"""A study written in format 1 must always open whole, and go on."""

import shutil
from pathlib import Path

import pytest

import raybo

SPACE = {
    "lr": raybo.Float(1e-4, 1, log=True),
    "net": {"width": raybo.Int(8, 64, step=8), "pool": raybo.Choice([None, max])},
    "optimizer": "adam",
}


def config(lr, width, pool):
    return {"lr": lr, "net": {"width": width, "pool": pool}, "optimizer": "adam"}


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).parents[1] / "fixtures" / "format-1", tmp_path / "moved")


def test_it_opens_whole(stored):
    with raybo.Study(SPACE, max_steps=4, storage=stored) as study:
        assert [(t.config, t.state, t.trace) for t in study.trials] == [
            (config(0.01, 32, max), "completed", {1: 0.9, 2: 0.5, 3: 0.25, 4: 0.3}),
            (config(1.0, 8, None), "failed", {1: 1e34}),
            (config(0.001, 64, None), "completed", {4: 0.4}),
            (config(0.1, 16, None), "paused", {1: 1.1}),
            (config(0.2, 16, None), "stopped", {1: 1.2}),
            (config(0.02, 48, max), "running", {1: 0.8, 2: 0.6}),
        ]
        assert study.trials[0].metrics == {1: {"error": 0.5}}
        assert study.trials[1].error == "RuntimeError: out of memory"
        assert [(job.id, job.trial_id, job.stop) for job in study.running] == [(5, 5, 4)]
        best = study.best
        assert (study.spent, best.value, best.step, best.checkpoint_step) == (10, 0.25, 3, 3)
        assert best.checkpoint.is_relative_to(stored)
        assert (best.checkpoint / "state.txt").read_text() == "0 3\n"


def test_its_running_trial_goes_on_from_its_checkpoint(local_ray, stored):
    def train(config, trial):
        state = (trial.checkpoint / "state.txt").read_text()
        for step in trial.steps():
            trial.report(1 / step, metrics={"from": state})

    # The budget has room for what that trial had reserved, and no more.
    result = raybo.minimize(train, SPACE, max_steps=4, budget=12, storage=stored, workers=1)
    assert result.trials[5].trace == {1: 0.8, 2: 1 / 2, 3: 1 / 3, 4: 1 / 4}
    assert result.trials[5].metrics[2] == {"from": "5 1\n"}
    assert (result.spent, result.steps_redone, result.stop_reason) == (12, 1, "budget")
