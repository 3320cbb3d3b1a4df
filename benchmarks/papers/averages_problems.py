"""Problems of the form: maximise G(x), the average of F(x, w) over w.

They are from Toscano-Palmerin and Frazier, "Bayesian optimization with expensive integrands".
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import raybo
from benchmarks.harness.objectives import Array, branin
from benchmarks.harness.references import reference
from examples import newsvendor

Config = dict[str, Any]


@dataclass(frozen=True)
class Table:
    """A finite distribution over points, which can be drawn from like one of SciPy's."""

    points: list[Any]
    weights: Array

    def rvs(self, random_state: np.random.Generator) -> Any:
        return self.points[random_state.choice(len(self.points), p=self.weights)]


@dataclass(frozen=True)
class Problem:
    space: Config
    environment: Any
    """The distribution of `config["w"]`: a `Table`, or a frozen one of SciPy's."""
    observe: Callable[[Config, np.random.Generator], float]
    """F, with its noise."""
    average: Callable[[Config], float]
    """G, exactly."""
    everywhere: Array
    """G on a fine, even grid over the space."""

    def regret(self, config: Config) -> float:
        """The gap to the optimum, as a share of the mean gap of a random x."""
        best = self.everywhere.max()
        return float(max(best - self.average(config), 0) / (best - self.everywhere.mean()))


def analytic(seed: int, out: Path) -> Problem:
    """z x² + w, for w ~ N(0, 1) and a z ~ N(-1, 1) that the tuner doesn't see."""
    return Problem(
        {"x": raybo.Float(-0.5, 0.5)},
        stats.norm(0, 1),
        lambda config, rng: rng.normal(-1, 1) * config["x"] ** 2 + config["w"],
        lambda config: -(config["x"] ** 2),
        -(np.linspace(-0.5, 0.5, 1001) ** 2),
    )


def expected_profits(customers: int) -> Array:
    """The newsvendor's exact mean profit for every stock [cheap, dear], a customer at a time."""
    first, alone = (newsvendor.SHARES @ buys for buys in (newsvendor.PREFERS, newsvendor.ACCEPTS))
    stock = np.arange(customers + 1)
    # The chance of selling a product depends only on whether the other is sold out.
    cheap, dear = (np.where(stock > 0, first[j], alone[j]) for j in range(2))
    revenue = np.zeros((customers + 1, customers + 1))
    for _ in range(customers):
        from_cheap = (newsvendor.PRICES[0] - np.diff(revenue, axis=0)) * cheap
        from_dear = (newsvendor.PRICES[1] - np.diff(revenue, axis=1)) * dear[:, None]
        revenue[1:] += from_cheap
        revenue[:, 1:] += from_dear
    return revenue - np.add.outer(*np.outer(newsvendor.COSTS, stock))


def substitution(seed: int, out: Path) -> Problem:
    profits = reference(out, "newsvendor", partial(expected_profits, newsvendor.CUSTOMERS))
    return Problem(
        newsvendor.SPACE,
        newsvendor.KINDS,
        lambda config, rng: newsvendor.simulate(config | {"kinds": config["w"]}, rng),
        lambda config: float(profits[config["cheap"], config["dear"]]),
        profits,
    )


def branin_product(sign: int, seed: int, out: Path) -> Problem:
    """Branin(x1, x2) Branin(x3, x4) with w = (x2, x3), from Williams et al. 2000."""
    seconds, thirds = [0.25, 0.5, 0.75], [0.2, 0.4, 0.6, 0.8]
    weights = np.array([0.25, 0.5, 0.25]), np.array([0.15, 0.35, 0.35, 0.15])

    def observe(config: Config, rng: np.random.Generator) -> float:
        x2, x3 = config["w"]
        return sign * branin(np.array([config["x1"], x2])) * branin(np.array([x3, config["x4"]]))

    # x2 and x3 are independent, so the average is a product too.
    def left(x1: float) -> float:
        return float(weights[0] @ [branin(np.array([x1, x2])) for x2 in seconds])

    def right(x4: float) -> float:
        return float(weights[1] @ [branin(np.array([x3, x4])) for x3 in thirds])

    grid = np.linspace(0, 1, 1001)
    return Problem(
        {"x1": raybo.Float(0, 1), "x4": raybo.Float(0, 1)},
        Table([(x2, x3) for x2 in seconds for x3 in thirds], np.outer(*weights).ravel()),
        observe,
        lambda config: sign * left(config["x1"]) * right(config["x4"]),
        sign * np.outer([left(x) for x in grid], [right(x) for x in grid]),
    )


def bumps(points: Any, beta: float) -> Array:
    """Features [..., count] of points in [0, 1], whose products sum to exp(-beta (x - x')²)."""
    spacing = 0.25
    centres = np.arange(-3, beta**0.5 + 3, spacing)
    distances = np.subtract.outer(np.multiply(points, beta**0.5), centres)
    return np.exp(-2 * distances**2) * (2 * spacing / np.pi**0.5) ** 0.5


def prior_draw(beta: float, seed: int, out: Path) -> Problem:
    """For each seed a new draw from a GP, and noise, each with a variance of 1/2."""
    levels = np.linspace(0, 1, 50)
    mean_bumps = bumps(levels, beta).mean(0)
    heights = np.random.default_rng([seed, 2]).normal(0, 0.5**0.5, (len(mean_bumps),) * 2)

    def observe(config: Config, rng: np.random.Generator) -> float:
        value = float(bumps(config["x"], beta) @ heights @ bumps(config["w"], beta))
        return rng.normal(value, 0.5**0.5)

    return Problem(
        {"x": raybo.Float(0, 1)},
        Table(levels.tolist(), np.full(len(levels), 1 / len(levels))),
        observe,
        lambda config: float(bumps(config["x"], beta) @ heights @ mean_bumps),
        bumps(np.linspace(0, 1, 4001), beta) @ (heights @ mean_bumps),
    )


BETAS = {f"gp-{beta}": beta for beta in (1, 64, 1024)}
STANDARD: dict[str, Callable[[int, Path], Problem]] = {
    "analytic": analytic,
    "newsvendor": substitution,
    "branin": partial(branin_product, 1),
    **{name: partial(prior_draw, beta) for name, beta in BETAS.items()},
}
PROBLEMS = STANDARD | {"branin-min": partial(branin_product, -1)}
