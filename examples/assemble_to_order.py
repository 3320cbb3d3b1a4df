"""Set stock targets for warehouses of any demand: `python -m examples.assemble_to_order`.

Five products are assembled from eight items. An order is lost if one of its key items is out of
stock, and each item sold is made again on that item's own machine. With a warehouse's level of
demand as the `context`, one study learns the targets for every level.

The system and its figures are Hong and Nelson's (2006), as SimOpt lists them. The range of demand
and the month, which here starts with full shelves, are from Pearce et al., "Practical Bayesian
optimization of objectives with conditioning variables".
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import raybo
from examples.arguments import parse_arguments

Array = NDArray[np.float64]

DAYS, CAPACITY, HOLDING_COST = 30, 20, 2
ORDERS_A_DAY = np.array([3.6, 3.0, 2.4, 1.8, 1.2])
NEEDS = np.array(
    [
        [1, 0, 0, 1, 0, 1, 1, 0],
        [1, 0, 0, 0, 1, 1, 1, 0],
        [0, 1, 0, 1, 0, 1, 0, 0],
        [0, 0, 1, 1, 0, 1, 0, 1],
        [0, 0, 1, 0, 1, 1, 1, 0],
    ],
    dtype=bool,
)
KEY_ITEMS = 6  # the first six; the others are sold if they are there
MARGINS = np.arange(1, 9)
DAYS_TO_MAKE, SPREAD = np.array([0.15, 0.40, 0.25, 0.15, 0.25, 0.08, 0.13, 0.40]), 0.15

SPACE = {f"item{item}": raybo.Int(0, CAPACITY) for item in range(1, 9)}
CONTEXT = {"demand": raybo.Float(0.5, 1.5)}


def daily_profits(demands: Array, targets: Array, rng: np.random.Generator) -> Array:
    """The mean profit of a day in each month, for `demands` [months, 1], `targets` [months, 8]."""
    months, rate = len(targets), ORDERS_A_DAY.sum()
    # Each item's units, on the shelf or being made, are a ring of the times when they are ready.
    ready = np.where(np.arange(CAPACITY) < targets[..., None], 0.0, np.inf)
    rings = CAPACITY * np.arange(targets.size).reshape(targets.shape)
    sizes = np.maximum(targets, 1).astype(int)
    sold, machine_free, held = np.zeros_like(sizes), np.zeros(sizes.shape), np.zeros(sizes.shape)
    now = np.zeros((months, 1))
    shares = ORDERS_A_DAY.cumsum()
    while (now := now + rng.exponential(1 / rate, now.shape) / demands).min() < DAYS:
        needs = NEEDS[shares.searchsorted(rng.uniform(0, rate, months))] & (now < DAYS)
        oldest = rings + sold % sizes
        since = ready.take(oldest)
        lost = (needs & (since > now))[:, :KEY_ITEMS].any(1, keepdims=True)
        sells = needs & (since <= now) & ~lost
        making = DAYS_TO_MAKE * np.maximum(rng.normal(1, SPREAD, sizes.shape), 0)
        machine_free = np.where(sells, np.maximum(machine_free, now) + making, machine_free)
        ready.put(oldest[sells], machine_free[sells])
        held += np.where(sells, now - since, 0)
        sold += sells
    held += np.maximum(DAYS - ready, 0).sum(2)
    return (sold @ MARGINS - HOLDING_COST * held.sum(1)) / DAYS


def simulate(config: dict[str, Any], seed: int, months: int = 1) -> float:
    demands = np.full((months, 1), config["demand"])
    targets = np.tile([config[name] for name in SPACE], (months, 1))
    return float(daily_profits(demands, targets, np.random.default_rng(seed)).mean())


def objective(config: dict[str, Any], trial: raybo.RunningTrial) -> float:
    return simulate(config, trial.seed, months=12)


def main() -> None:
    args = parse_arguments(__doc__, budget=80, unit="simulated years")
    result = raybo.maximize(
        objective,
        SPACE,
        context=CONTEXT,
        max_trials=args.budget,
        workers=args.workers,
        storage=args.storage,
        seed=0,
    )
    for demand in (0.6, 1.0, 1.4):
        if (pick := result.recommend(context={"demand": demand})) is None:
            raise SystemExit("No trial finished.")
        really = simulate(pick.config | {"demand": demand}, seed=0, months=200)
        print(f"Demand {demand}: targets {[pick.config[name] for name in SPACE]}")
        print(f"  profit a day: predicted {pick.mean:.0f} ± {pick.std:.0f}, really {really:.0f}")


if __name__ == "__main__":
    main()
