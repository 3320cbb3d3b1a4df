"""Writes the samples beside it with the real Optuna and Ray Tune."""

import tempfile
from pathlib import Path

import optuna
import pandas as pd
import ray
from ray import tune

HERE = Path(__file__).parent


def objective(trial):
    loss = trial.suggest_float("lr", 1e-4, 1e-1, log=True) + trial.suggest_int("layers", 1, 4)
    if trial.suggest_categorical("optimizer", ["adam", "sgd"]) == "sgd":
        loss += trial.suggest_float("momentum", 0, 0.99)
    trial.set_user_attr("latency", 10.5 * trial.number)
    if trial.number == 2:
        raise MemoryError
    trial.report(loss + 1, 0)
    if trial.number == 3:
        raise optuna.TrialPruned
    return loss


def train(config):
    for epoch in range(1, 2 if config["net"]["act"] == "tanh" else 4):
        loss = config["lr"] + sum(config["net"]["widths"]) / 100 / epoch
        tune.report({"loss": loss, "accuracy": 1 - loss / 10})


def write_optuna():
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(objective, n_trials=6, catch=[MemoryError])
    study.ask()
    study.trials_dataframe().to_csv(HERE / "optuna.csv")


def write_tune():
    net = {"act": tune.grid_search(["relu", "tanh", None]), "widths": [tune.randint(8, 65)] * 2}
    space = {"lr": tune.loguniform(1e-4, 1e-1), "net": net, "epochs": 3}
    ray.init(address="local", num_cpus=1, include_dashboard=False)
    with tempfile.TemporaryDirectory() as folder:
        results = tune.Tuner(
            train,
            param_space=space,
            tune_config=tune.TuneConfig(reuse_actors=True),
            run_config=tune.RunConfig(storage_path=folder, verbose=0),
        ).fit()
        steps = pd.concat([result.metrics_dataframe for result in results])
        for name, frame in (("tune", results.get_dataframe()), ("tune-steps", steps)):
            frame.assign(hostname="host", node_ip="127.0.0.1").to_csv(HERE / f"{name}.csv")


if __name__ == "__main__":
    write_optuna()
    write_tune()
