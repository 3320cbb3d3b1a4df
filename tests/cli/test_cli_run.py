"""`raybo run` on Ray."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import raybo
from raybo.cli.running import objective
from raybo.cli.studyfile import StudyFile
from tests.cli.support import FAMILY, X, survivors, wait_until

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[2] / "examples/program"
HANGS = '[ "$RAYBO_ID" = 0 ] && exec echo 1\n' + FAMILY + "wait\n"
TRAIN = """\
from pathlib import Path
from helpers import square

print("chatter on import")

def train(config, trial):
    print("chatter")
    return square(config["x"]) + float(Path("offset.txt").read_text()) + trial.data["more"]
"""


def test_the_example_pauses_resumes_and_matches_one_unbroken_run(cli, here, local_ray):
    shutil.copytree(EXAMPLE, here / "in", ignore=shutil.ignore_patterns("raybo-runs"))
    outcome = cli("run", "in/study.toml", "--budget=30", "--workers=1", "--seed=0", "--json")
    assert (outcome.status, outcome.json["stop_reason"]) == (0, "budget")
    best = outcome.json["best"]
    assert best["value"] > 0.4
    trial = cli("status", "in/study.toml", "--trial", best["trial_id"], "--json").json
    assert Path(trial["log"]).read_text().count("==> ") > 1
    assert (Path(best["checkpoint"]) / "state").exists()
    options = [f"--{name}={value}" for name, value in best["config"].items()]
    alone = subprocess.check_output(["sh", "in/reactor.sh", *options], text=True).splitlines()
    for step, value in trial["trace"].items():
        assert alone[int(step) - 1].startswith(f"raybo: value={value:.6f} step={step} ")


def test_a_function_runs_from_shipped_files_and_the_same_command_resumes(cli, here, local_ray):
    folder = here / "project"
    folder.mkdir()
    (folder / "train.py").write_text(TRAIN)
    (folder / "helpers.py").write_text("def square(x):\n    return x * x\n")
    (folder / "offset.txt").write_text("10")
    keys = 'function = "train.py:train"\nfiles = ["*.txt"]\ndata.more = 5\nmode = "max"'
    (folder / "study.toml").write_text(f"{keys}\ninitial_configs = [{{ x = 1 }}]\n{X}")
    first = cli("run", "project/study.toml", "--max-trials=1", "--json").json
    assert (first["trials"], first["best"]["value"]) == (1, 16)

    # Now the workers have no such folder, as on another node.
    file = StudyFile.read(folder / "study.toml")
    function = objective(file)
    folder.rename(here / "moved")
    options = {"max_trials": 2, "workers": 1, "data": {"more": 5}, "progress": False}
    storage = here / "moved/raybo-runs/study"
    _, second = raybo.maximize(function, file.problem.space, storage=storage, **options).trials
    assert second.trace[1] == pytest.approx(15 + second.config["x"] ** 2)


@pytest.fixture
def hanging(here):
    """A study whose second trial starts a family of processes, and never reports."""
    (here / "hang.sh").write_text(HANGS)
    (here / "study.toml").write_text(
        f'command = ["sh", "hang.sh"]\nmax_trials = 2\nworkers = 1\n{X}'
    )
    yield here
    wait_until(lambda: not survivors(here))
    wait_until(lambda: not list(here.glob("raybo-runs/study/logs/.saving-*")))


def test_a_worker_that_is_killed_for_silence_takes_its_processes_along(cli, hanging, local_ray):
    assert cli("run", "study.toml", "--trial-timeout=2", "-q").status == 0
    assert "trial_timeout=2" in cli("status", "study.toml", "--trial=1").out


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_signal_ends_the_run_and_all_its_processes(cli, hanging, local_ray, number):
    address = local_ray.get_runtime_context().gcs_address
    command = [sys.executable, "-m", "raybo", "run", "study.toml", "--json", "--address", address]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as driver:
        try:
            wait_until((hanging / "ready.1").exists)
            assert len(survivors(hanging)) == 4
            assert cli("status", "study.toml", "--json").json["running"][0]["trial_id"] == 1
            assert "another driver" in cli("run", "study.toml").err
            driver.send_signal(number)
            if number == signal.SIGINT:
                assert any("Ctrl-C again" in line for line in driver.stderr)
                driver.send_signal(number)
                answer = json.loads(driver.communicate()[0])
                assert (driver.returncode, answer["stop_reason"]) == (130, "interrupted")
        finally:
            driver.kill()
