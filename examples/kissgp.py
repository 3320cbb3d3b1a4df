"""Learn a KISS-GP's kernel from gradients and cheap fidelities: `python -m examples.kissgp`.

A trial gives the negative log marginal likelihood for each point, and its gradient. It may use
fewer training points, and fewer inducing points, than the real task. The data is made up, as in
GPML's one-dimensional demo: 0.3 x + 1.2 + sin x, with noise of variance 0.25.
"""

import argparse
from typing import Any

import numpy as np

import raybo
from examples.ski import Array, negative_log_likelihood, put_on_grid

POINTS, INDUCING = 1_000_000, 1000
SPACE = {
    "variance": raybo.Float(0.01, 100, log=True),
    "lengthscale": raybo.Float(0.1, 10, log=True),
    "noise": raybo.Float(0.01, 10, log=True),
}


def make_data(count: int) -> tuple[Array, Array]:
    """Inputs on [-4, 0] and [2, 6], in random order, and their noisy values."""
    rng = np.random.default_rng(0)
    side = rng.uniform(-1, 1, count)
    x = 1 + 4 * side + np.sign(side)
    return x, 0.3 * x + 1.2 + np.sin(x) + rng.normal(0, 0.5, count)


def objective(config: dict[str, Any], trial: raybo.RunningTrial) -> tuple[float, dict[str, float]]:
    x, y = (column[: config["points"]] for column in trial.data)
    data = put_on_grid(x, y, config["inducing"])
    return negative_log_likelihood(data, **{name: config[name] for name in SPACE})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=40)
    parser.add_argument("--budget", type=float, default=6, help="in trials of the real task")
    parser.add_argument("--points", type=int, default=POINTS, help="of the real task")
    parser.add_argument("--storage", help="a folder to keep the study in (default: a new one)")
    args = parser.parse_args()
    if args.points < 1000:
        parser.error(f"--points: expected 1000 or more, got {args.points}")

    result = raybo.minimize(
        objective,
        SPACE,
        gradients=list(SPACE),
        fidelities={
            "points": raybo.Int(args.points // 100, args.points),
            "inducing": raybo.Int(INDUCING // 100, INDUCING),
        },
        budget=args.budget,
        max_trials=args.trials,
        data=make_data(args.points),
        storage=args.storage,
        seed=0,
    )
    if result.best is None:
        raise SystemExit("No trial of the real task finished. Run with a larger --budget.")
    print(f"Best configuration: {result.best.config}")
    print(f"Negative log likelihood for each point: {result.best.value:.4f}")


if __name__ == "__main__":
    main()
