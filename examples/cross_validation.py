"""Cross-validate one fold at a time: `python -m examples.cross_validation`.

Gradient boosting is tuned on scikit-learn's diabetes data. A trial fits one fold, and a step adds
ten trees. So a poor configuration costs a few trees on one fold, and not every tree on all five.
"""

from typing import Any

import joblib
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import KFold

import raybo
from examples.arguments import parse_arguments

FOLDS, STEPS, TREES_A_STEP = 5, 10, 10
SPACE = {
    "model": {
        "loss": raybo.Choice(["squared_error", "absolute_error", "huber"]),
        "learning_rate": raybo.Float(0.005, 0.5, log=True),
        "max_depth": raybo.Int(1, 6),
        "max_features": raybo.Float(0.1, 1),
    }
}


def new_model(config: dict[str, Any]) -> GradientBoostingRegressor:
    return GradientBoostingRegressor(**config["model"], warm_start=True, random_state=0)


def grow(model: GradientBoostingRegressor, data: Any, fold: int, step: int) -> float:
    """Add trees up to those of `step`, and return the error on the fold that is held out."""
    features, targets = data
    train, held_out = list(KFold(FOLDS, shuffle=True, random_state=0).split(features))[fold]
    model.set_params(n_estimators=step * TREES_A_STEP).fit(features[train], targets[train])
    return float(root_mean_squared_error(targets[held_out], model.predict(features[held_out])))


def train(config: dict[str, Any], trial: raybo.RunningTrial) -> None:
    model = joblib.load(trial.checkpoint / "model") if trial.checkpoint else new_model(config)
    for step in trial.steps():
        trial.report(grow(model, trial.data, config["fold"], step))
        if trial.should_checkpoint:
            with trial.new_checkpoint() as folder:
                joblib.dump(model, folder / "model")


def cross_validate(config: dict[str, Any], data: Any) -> str:
    """The lowest mean error over all folds, and when it is reached."""
    models = [new_model(config) for _ in range(FOLDS)]
    errors = [
        np.mean([grow(model, data, fold, step) for fold, model in enumerate(models)])
        for step in range(1, STEPS + 1)
    ]
    return f"{min(errors):.1f}, with {TREES_A_STEP * (np.argmin(errors) + 1)} trees"


def main() -> None:
    args = parse_arguments(__doc__, budget=250, unit="steps over all trials")
    data = load_diabetes(return_X_y=True)
    result = raybo.minimize(
        train,
        SPACE,
        average_over={"fold": raybo.Choice(range(FOLDS))},
        max_steps=STEPS,
        budget=args.budget,
        data=data,
        workers=args.workers,
        storage=args.storage,
        seed=0,
    )
    if (pick := result.recommend()) is None:
        raise SystemExit("No trial finished.")
    whole = result.spent / (FOLDS * STEPS)
    print(f"{len(result.trials)} trials, for the cost of {whole:.1f} whole cross-validations.")
    print(f"Recommended: {pick.config['model']}")
    print(f"Root mean squared error: predicted {pick.mean:.1f} ± {pick.std:.1f}")
    print(f"  really, on all folds:         {cross_validate(pick.config, data)}")
    print(f"  with scikit-learn's defaults: {cross_validate({'model': {}}, data)}")


if __name__ == "__main__":
    main()
