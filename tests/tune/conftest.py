import sys
from collections import defaultdict

import pytest
from ray import cloudpickle, tune


class Log(tune.Callback):
    """What Tune saw: each trial's results and starts, and the most trials that ran at once."""

    def __init__(self):
        self.results = defaultdict(list)
        self.starts = defaultdict(int)
        self.most_running = 0

    def on_trial_start(self, iteration, trials, trial, **info):
        self.starts[trial.trial_id] += 1

    def on_trial_result(self, iteration, trials, trial, result, **info):
        self.results[trial.trial_id].append(dict(result))
        training = sum(t.status == "RUNNING" and not t.is_saving for t in trials)
        self.most_running = max(self.most_running, training)

    def column(self, key):
        return [[result[key] for result in results] for results in self.results.values()]


@pytest.fixture
def fit(local_ray, tmp_path, request, monkeypatch):
    """Runs a real Tuner, by default on two reused actors. Gives its results and a Log."""
    monkeypatch.setenv("TUNE_DISABLE_AUTO_CALLBACK_LOGGERS", "1")
    # Workers can't import test modules.
    module = sys.modules[request.module.__name__]
    cloudpickle.register_pickle_by_value(module)

    def run(trainable, space, *, name="run", run_config=None, callbacks=(), **options):
        log = Log()
        defaults = {"metric": "loss", "mode": "min", "reuse_actors": True}
        results = tune.Tuner(
            trainable,
            param_space=space,
            tune_config=tune.TuneConfig(**defaults | {"max_concurrent_trials": 2} | options),
            run_config=tune.RunConfig(
                name=name,
                storage_path=str(tmp_path),
                verbose=0,
                callbacks=[log, *callbacks],
                **run_config or {},
            ),
        ).fit()
        return results, log

    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    yield run
    cloudpickle.unregister_pickle_by_value(module)
