"""Tune a warehouse's ordering rule on a noisy simulation: `python -m examples.simulator`.

When stock, counting what is on its way, falls below `reorder_at`, the warehouse orders enough to
be `headroom` above it. Demand and delivery times are random, so the best measured trial is partly
just the luckiest. `recommend()` pools all trials instead. Fresh simulations then judge both.
"""

import argparse
from collections import Counter
from typing import Any

import numpy as np

import raybo

SPACE = {"reorder_at": raybo.Int(0, 1500), "headroom": raybo.Int(10, 1500)}
DAYS = 100
ORDER_COST, HOLDING_COST, LOST_SALE_COST = 300, 0.5, 8


def simulate(config: dict[str, Any], seed: int) -> float:
    """The mean cost of a day."""
    rng = np.random.default_rng(seed)
    target = config["reorder_at"] + config["headroom"]
    stock, cost = target, 0.0
    arriving: Counter[int] = Counter()  # units, by day
    for day in range(DAYS):
        stock += arriving.pop(day, 0)
        demand = rng.geometric(1 / 100)
        sold = min(demand, stock)
        stock -= sold
        cost += HOLDING_COST * stock + LOST_SALE_COST * (demand - sold)
        if (position := stock + arriving.total()) < config["reorder_at"]:
            arriving[day + 1 + rng.poisson(4)] += target - position
            cost += ORDER_COST
    return cost / DAYS


def objective(config: dict[str, Any], trial: raybo.RunningTrial) -> float:
    return simulate(config, trial.seed)


def long_run_cost(config: dict[str, Any], runs: int = 1000) -> str:
    costs = np.array([simulate(config, seed) for seed in range(runs)])
    return f"{costs.mean():.0f} ± {costs.std() / runs**0.5:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=60)
    parser.add_argument("--storage", help="a folder to keep the study in (default: a new one)")
    args = parser.parse_args()

    result = raybo.minimize(objective, SPACE, max_trials=args.trials, storage=args.storage, seed=0)

    best, pick = result.best, result.recommend()
    if best is None or pick is None:
        raise SystemExit("No trial finished.")
    print(f"best         {best.config}")
    print(f"  measured {best.value:.0f}, really {long_run_cost(best.config)}")
    print(f"recommend()  {pick.config}")
    print(f"  predicted {pick.mean:.0f} ± {pick.std:.0f}, really {long_run_cost(pick.config)}")


if __name__ == "__main__":
    main()
