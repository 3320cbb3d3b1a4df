"""How often SGD-GP's 95% intervals hold the truth, and the thesis's dense form of the model.

The loss that a start converges to is found by SGD to iteration 5,000, and then exact descent.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import softmax, stdtr

from benchmarks.harness.labels import label
from benchmarks.harness.summary import print_table
from benchmarks.sgd.problems import LABELS, LANDSCAPES, Landscape, Paths
from raybo.sgd.model import Array, DescentModel, Moments, Quantiles

LENGTHS = (5, 10, 20, 50, 100)
SEEDS = 100
STARTS = 10
"""Of each seed's starts, those that are followed to their limits."""


def condition(x: Array, kernel: Array) -> tuple[Array, Array, Array]:
    """Sections 4.2.1 and 4.2.2 for paths x [n, runs], if M(n) = √n (x[n] - x∞) has this kernel.

    The kernel's scale is marginalised. Returns the centre and scale of a Student's t for x∞, with
    n - 1 degrees of freedom, and the kernel's log likelihood.
    """
    n = len(x)
    root = np.sqrt(np.arange(1, n + 1))
    difference = np.eye(n)[:-1] - np.eye(n)[1:]
    observe = root[:-1, None] * difference / root  # from M to the scaled differences
    scaled = root[:-1, None] * (difference @ x)
    covariance, cross = observe @ kernel @ observe.T, observe @ kernel[-1]
    weights = np.linalg.solve(covariance, cross)
    squares = (scaled * np.linalg.solve(covariance, scaled)).sum(0)
    variance = (kernel[-1, -1] - cross @ weights) * squares / (n - 1)
    likelihood = -(np.linalg.slogdet(covariance)[1] + (n - 1) * np.log(squares)) / 2
    return x[-1] - weights @ scaled / root[-1], np.sqrt(variance / n), likelihood


def clock_coverage(x: Array, clock: Array) -> float:
    """The share of intervals that hold x∞ = 0, if M is Ornstein-Uhlenbeck in this clock."""
    gaps = np.abs(clock[:, None] - clock)
    fits = [condition(x, np.exp(-theta * gaps)) for theta in np.geomspace(0.01, 10, 25)]
    centre, scale, likelihood = np.moveaxis(np.array(fits), 1, 0)
    rank = (softmax(likelihood, axis=0) * stdtr(len(x) - 1, -centre / scale)).sum(0)
    return float(np.mean(np.abs(rank - 0.5) < 0.475))


def limit_coverage(landscape: Landscape) -> list[str]:
    paths = landscape.paths(range(SEEDS), max(LENGTHS)).first(STARTS)
    limits, model = landscape.limits(paths), landscape.model(max(LENGTHS))
    return [_held(forecast.limit, limits) for _, forecast in _forecasts(model, paths)]


def ahead_coverage(landscape: Landscape) -> list[str]:
    iterations = 2 * max(LENGTHS)
    paths = landscape.paths(range(SEEDS), iterations).first(STARTS)
    return [
        _held(forecast.ahead, paths.true[2 * n - 1])
        for n, forecast in _forecasts(landscape.model(iterations), paths)
    ]


def _forecasts(model: DescentModel, paths: Paths) -> Iterator[tuple[int, Quantiles]]:
    path = Moments.empty()
    for n, (x, g, value) in enumerate(zip(paths.x, paths.g, paths.observed, strict=True), start=1):
        path = path.add(x, g, value)
        if n in LENGTHS:
            yield n, model.forecast(path, x, value)


def _held(intervals: Array, truth: Array) -> str:
    """The share of the intervals that hold the truth, and their median width."""
    low, _, high = np.moveaxis(intervals, -1, 0)
    held = (low - 1e-9 <= truth) & (truth <= high + 1e-9)
    width = float(f"{np.median(high - low):.2g}")
    return f"{held.mean():.0%} ({width:,.10g})"


def report_coverage(problems: Sequence[str]) -> None:
    header = [f"n = {n}" for n in LENGTHS]
    print_table(
        "95% intervals that hold the limiting value (median width)",
        ["problem", *header],
        ([label(name, LABELS), *limit_coverage(LANDSCAPES[name])] for name in problems),
        doc="sgd-limit",
    )
    print_table(
        "95% intervals that hold the value at iteration 2n (median width)",
        ["problem", *header],
        ([label(name, LABELS), *ahead_coverage(LANDSCAPES[name])] for name in problems),
    )
    x = LANDSCAPES["concave-alike"].paths(range(SEEDS), max(LENGTHS) + 1).x[1:]
    x, steps = x.reshape(len(x), -1), np.arange(1.0, len(x) + 1)  # the first step forgets the start
    print_table(
        f"The thesis's dense model: 95% intervals that hold x∞, of {x.shape[1]} concave starts",
        ["clock", *header],
        (
            [name, *(f"{clock_coverage(x[:n], clock[:n]):.0%}" for n in LENGTHS)]
            for name, clock in (("n", steps), ("log n", np.log(steps)))
        ),
    )
