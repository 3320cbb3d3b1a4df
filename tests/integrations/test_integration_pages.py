"""Each adapter's page, run as it is typed."""

import pytest

from tests.test_docs import examples

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def run(page):
    names = {"__name__": "__main__"}
    exec(examples(f"docs/{page}")[0], names)
    return names


@pytest.mark.parametrize("page", ["boosting.md", "lightning.md", "transformers.md"])
def test_pages_on_ray_spend_their_budgets_and_load_the_best(page, local_ray, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = run(page)["result"]
    assert result.stop_reason == "budget" and max(len(t.trace) for t in result.trials) > 1
    assert result.best.checkpoint_step == result.best.step
    assert sum(len(trial.trace) for trial in result.trials) == result.spent
    assert not [trial.error for trial in result.trials if "Traceback" in (trial.error or "")]


def test_the_pages_without_ray_tune():
    assert run("optuna.md")["study"].best_value < 0.1
    assert run("sklearn.md")["search"].best_score_ > 0.85
