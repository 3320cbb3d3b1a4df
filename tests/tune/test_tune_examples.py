import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name, budget, storage):
    main = runpy.run_path(str(EXAMPLES / name))["main"]
    results = main(["--budget", str(budget), "--workers", "1", "--storage", str(storage)])
    assert results.num_errors == 0
    ends = [result.metrics for result in results]
    assert sum(end["training_iteration"] for end in ends) == budget
    assert any(end["iterations_since_restore"] < end["training_iteration"] for end in ends)
    assert min(end["loss"] for end in ends) < 1  # chance is 2.3
    return ends


@pytest.mark.slow
def test_pytorch(local_ray, tmp_path):
    run("tune_pytorch.py", 90, tmp_path)


@pytest.mark.slow
def test_lightning(local_ray, tmp_path):
    for end in run("tune_lightning.py", 90, tmp_path):
        assert end["epoch"] == end["training_iteration"]
