"""Stock two products for customers who substitute: `python -m examples.newsvendor`.

A customer whose favourite is sold out may take the other product. Much of the profit's noise is
in how many customers of each kind come. `average_over` lets raybo choose those counts for each
simulation, and maximise the average over them.

The problem is Mahajan and van Ryzin's (2001), with the figures of Toscano-Palmerin and Frazier,
"Bayesian optimization with expensive integrands". The utilities' scale of 1 is a choice made here.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

import raybo
from examples.arguments import parse_arguments

CUSTOMERS = 1000
COSTS, PRICES = np.array([5, 10]), np.array([8, 18])
SPACE = {"cheap": raybo.Int(0, CUSTOMERS), "dear": raybo.Int(0, CUSTOMERS)}

# Five kinds of customer: dear or else cheap, cheap or else dear, only dear, only cheap, neither.
PREFERS = np.array([[0, 1], [1, 0], [0, 1], [1, 0], [0, 0]])
ACCEPTS = np.array([[1, 1], [1, 1], [0, 1], [1, 0], [0, 0]])
# A product is acceptable if its utility, 0.5 plus Gumbel noise of mean 0, is positive.
_YES = stats.gumbel_r(0.5 - np.euler_gamma).sf(0)
SHARES = np.array([_YES**2 / 2] * 2 + [_YES * (1 - _YES)] * 2 + [(1 - _YES) ** 2])
KINDS = stats.multinomial(CUSTOMERS, SHARES)


def profits(stock: ArrayLike, queues: NDArray[np.int64]) -> NDArray[np.float64]:
    """The profit from each of `queues` [days, customers], which lists kinds as they arrive."""
    prefers = PREFERS[queues]
    # Until something sells out, everyone has had their first choice.
    all_in_stock = (prefers.cumsum(1) - prefers < stock).all(2, keepdims=True)
    demand = np.where(all_in_stock, prefers, ACCEPTS[queues]).sum(1)
    return np.minimum(demand, stock) @ PRICES - np.dot(stock, COSTS)


def simulate(config: dict[str, Any], rng: np.random.Generator) -> float:
    """The mean profit over three orders in which the given customers might arrive."""
    customers = np.repeat(np.arange(len(SHARES)), config["kinds"])
    queues = rng.permuted(np.tile(customers, (3, 1)), axis=1)
    return float(profits([config["cheap"], config["dear"]], queues).mean())


def objective(config: dict[str, Any], trial: raybo.RunningTrial) -> float:
    return simulate(config, np.random.default_rng(trial.seed))


def main() -> None:
    args = parse_arguments(__doc__, budget=60, unit="simulations")
    result = raybo.maximize(
        objective,
        SPACE,
        average_over={"kinds": KINDS},
        max_trials=args.budget,
        workers=args.workers,
        storage=args.storage,
        seed=0,
    )
    if (pick := result.recommend()) is None:
        raise SystemExit("No trial finished.")
    queues = np.random.default_rng(0).choice(len(SHARES), (1000, CUSTOMERS), p=SHARES)
    days = profits([pick.config["cheap"], pick.config["dear"]], queues)
    print(f"Stock {pick.config['cheap']} of the cheap product, {pick.config['dear']} of the dear.")
    print(f"Predicted profit:     {pick.mean:.0f} ± {pick.std:.0f}")
    print(f"Over 1000 fresh days: {days.mean():.0f} ± {stats.sem(days):.0f}")


if __name__ == "__main__":
    main()
