"""`multistart` as its users call it."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import raybo
from raybo.sgd.descent import MODELLED
from tests.runtime.support import once

ROOT = Path(__file__).parents[2]
OPTIONS = {"learning_rate": 0.01, "starts": 6, "iterations": 60, "budget": 140, "block": 3}


def wells(x, rng):
    """Minima near -1 and 1, of which the first is lower."""
    return ((x**2 - 1) ** 2 + 0.3 * x).sum(), 4 * x * (x**2 - 1) + 0.3 + 0.1 * rng.normal(size=1)


def anywhere(rng):
    return rng.uniform(-2, 2, 1)


def run(storage, loss=wells, init=anywhere, **options):
    defaults = OPTIONS | {"workers": 0, "seed": 0, "progress": False}
    return raybo.multistart(loss, init, storage=storage, **defaults | options)


def traces(result):
    return [start.trace for start in result.starts]


def faulty(call, fault):
    calls = iter(range(1, 10**6))

    def loss(x, rng):
        if next(calls) == call:
            fault()
        return wells(x, rng)

    return loss


def test_the_budget_goes_to_the_lower_well(tmp_path):
    result = run(tmp_path)
    assert (result.stop_reason, result.spent) == ("budget", 138)
    assert result.spent == sum(start.iterations for start in result.starts)
    assert result.parameters == pytest.approx([-1.036], abs=0.02)
    assert result.value == pytest.approx(-0.305, abs=0.002)
    upper = [start for start in result.starts if start.value > 0.25]
    assert upper
    assert {start.iterations for start in upper} == {15}
    low, _, high = result.best.limit
    assert low < -0.3054 < high + 1e-3


def test_a_start_is_plain_projected_sgd(tmp_path):
    target, seen = np.array([[3.0, -3.0], [0.2, 0.1]]), []

    def loss(x, rng):
        seen.append(x)
        return ((x - target) ** 2).sum() / 2, x - target

    options = {"starts": 1, "iterations": 7, "block": 2, "bounds": (-1, [0.5, 1])}
    result = run(
        tmp_path, loss, lambda _: [[2, 0], [0, 0]], learning_rate=lambda n: 0.5 / n, **options
    )
    x = np.array([[0.5, 0], [0, 0]])
    for n in range(1, 8):
        assert seen[n - 1] == pytest.approx(x)
        x = np.clip(x - 0.5 / n * (x - target), -1, [0.5, 1])
    assert result.parameters == pytest.approx(seen[-1])
    assert (result.stop_reason, result.spent) == ("finished", 7)
    assert list(result.best.trace) == [2, 4, 6, 7]


def test_a_large_model_is_forecast_from_a_sample(tmp_path):
    first = np.random.default_rng(0).normal(size=8 * MODELLED)
    result = run(tmp_path, lambda x, _: (x @ x / 2, x), lambda _: first, starts=1, budget=15)
    assert abs(result.best.limit[1]) < 0.1 * result.value


def test_stops_and_faults_leave_the_same_paths(tmp_path):
    whole, storage = run(tmp_path / "whole"), tmp_path / "cut"
    with pytest.raises(ZeroDivisionError):
        run(storage, faulty(23, lambda: 1 / 0))
    stopped = run(storage, faulty(20, lambda: signal.raise_signal(signal.SIGINT)))
    assert (stopped.stop_reason, stopped.spent) == ("interrupted", 42)
    with pytest.raises(KeyboardInterrupt):
        run(storage, faulty(1, lambda: [signal.raise_signal(signal.SIGINT) for _ in range(2)]))
    assert run(storage, timeout=1e-9).stop_reason == "timeout"
    run(storage, budget=100)
    for folder in (storage / "checkpoints").iterdir():
        shutil.rmtree(folder)
    resumed = run(storage)
    assert (traces(resumed), resumed.spent) == (traces(whole), whole.spent)

    assert len(run(storage, starts=8, budget=200).starts) == 8
    with pytest.raises(ValueError, match="iterations: the stored study has 60, but got 59"):
        run(storage, iterations=59)


def test_starts_beyond_the_checkpoint_cap_are_stopped(tmp_path):
    result = run(tmp_path, max_checkpoints=3)
    assert len(list((tmp_path / "checkpoints").iterdir())) == 3
    assert sum(start.state == "stopped" for start in result.starts) >= 3
    assert result.value == pytest.approx(-0.305, abs=0.002)


def test_a_start_that_diverges_fails_alone(tmp_path):
    result = run(tmp_path / "some", init=lambda rng: rng.uniform(-15, 15, 1))
    assert {start.state for start in result.starts} > {"failed"}
    assert result.value < 0.3
    with pytest.raises(RuntimeError, match="every start failed; try a lower learning_rate"):
        run(tmp_path / "all", learning_rate=100)


def test_torch_takes_the_path_of_numpy(tmp_path):
    import torch

    def loss(x, rng):
        noise = torch.tensor(0.1 * rng.normal(size=1))
        return ((x**2 - 1) ** 2 + 0.3 * x + noise * (x - x.detach())).sum()

    bounds = (-0.9, 2)
    ours = run(tmp_path / "torch", loss, lambda rng: torch.tensor(anywhere(rng)), bounds=bounds)
    theirs = run(tmp_path / "numpy", bounds=bounds)
    assert traces(ours) == [pytest.approx(trace) for trace in traces(theirs)]
    assert ours.parameters.item() == pytest.approx(theirs.parameters.item())
    with pytest.raises(TypeError, match="without calling backward, detach or item"):
        run(tmp_path / "item", lambda x, _: x.item(), lambda _: torch.ones(1))


def test_a_module_resumes_exactly_and_leaves_torchs_generator_alone(tmp_path):
    import torch
    from torch import nn

    def init(_rng):
        network = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 1))
        network[0].bias.requires_grad_(False)
        network.unused = nn.Parameter(torch.ones(1))
        return network

    def loss(network, _rng):
        inputs = torch.randn(8, 2)
        return (network(inputs) - inputs[:, :1]).square().mean()

    state, options = torch.get_rng_state(), {"starts": 2, "budget": 60}
    whole = run(tmp_path / "whole", loss, init, **options)
    run(tmp_path / "cut", loss, init, starts=2, budget=36)
    resumed = run(tmp_path / "cut", loss, init, **options)
    assert traces(resumed) == traces(whole)
    assert whole.starts[0].trace[3] != whole.starts[1].trace[3]
    torch.testing.assert_close(resumed.parameters.state_dict(), whole.parameters.state_dict())
    assert resumed.best.trace[int(resumed.parameters[1].num_batches_tracked)] == resumed.value
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": 0}, "starts: expected a whole number of 1 or more, got 0"),
        ({"iterations": None}, "iterations: expected a whole number, got None"),
        ({"budget": 89}, "budget: 6 starts need 15 iterations each"),
        ({"block": 0.5}, "block: expected a whole number"),
        ({"margin": -1}, "margin: expected a number of 0 or more"),
        ({"learning_rate": lambda n: 5 - n}, "learning_rate: .* got 0 for iteration 5"),
        ({"workers": -1}, "workers: expected a whole number of 0 or more"),
        ({"resources": {"gpu": 1}}, "resources: needs Ray, but workers=0"),
        ({"bounds": (1, 0)}, "bounds: expected low <= high"),
        ({"bounds": [(0, 1)] * 3}, r"bounds: expected \(low, high\)"),
        ({"init": np.ones(1)}, "init: expected a function"),
        ({"init": lambda _: None}, "init: expected it to return an array"),
        ({"loss": lambda x, _: 1.0}, r"loss: .* \(value, gradient\), got 1.0"),
        ({"loss": lambda x, _: (1.0, [1, 2])}, r"loss: expected a gradient of shape \(1,\)"),
    ],
)
def test_bad_input_is_named(tmp_path, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(tmp_path, **options)


def test_the_manuals_first_example_runs_without_ray_or_torch(tmp_path):
    source = re.search(r"```python\n(.*?)```", (ROOT / "docs/multistart.md").read_text(), re.S)[1]
    source += "import sys; assert result.value < -1.48 and not {'ray', 'torch'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", source], cwd=tmp_path, check=True)


@pytest.mark.slow
def test_on_ray_starts_outlive_a_worker_and_resume_anywhere(local_ray, tmp_path, capsys):
    calls = []

    def loss(x, rng):
        calls.append(None)
        with (tmp_path / "pids").open("a") as file:
            print(os.getpid(), file=file)
        if len(calls) == 20 and once(tmp_path / "killed"):
            os._exit(1)
        return wells(x, rng)

    storage = tmp_path / "study"
    first = run(storage, loss, workers=2, budget=150)
    assert (first.stop_reason, first.spent) == ("budget", 150)
    assert (tmp_path / "killed").exists()
    assert len(set((tmp_path / "pids").read_text().split())) <= 3
    assert run(storage, budget=210).spent == 210
    last = run(storage, loss, workers=1, budget=1000, progress=True)
    whole = run(tmp_path / "whole", budget=1000, progress=True)
    assert (last.stop_reason, last.spent) == ("finished", 360)
    assert re.findall(r"stopped: (\w+)", capsys.readouterr().err) == ["finished"] * 2
    assert traces(last) == traces(whole)
    assert last.parameters == whole.parameters


@pytest.mark.slow
def test_the_example_runs_on_ray(local_ray, tmp_path, monkeypatch, capsys):
    from examples.multistart import main

    arguments = ["--storage", str(tmp_path), "--budget", "2200", "--workers", "1"]
    monkeypatch.setattr(sys, "argv", ["multistart", *arguments])
    main()
    assert float(re.search(r"fits ([\d.]+)%", capsys.readouterr().out)[1]) > 65
