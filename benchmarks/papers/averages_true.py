"""BQO and KG with the very process that drew the problem as their model, so that nothing is fitted.

It is written apart from raybo, on the thesis's grid of 50 x by 50 w, and shows how much there is
to gain.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.harness.objectives import Array
from benchmarks.papers.averages_problems import Problem

VARIANCE = 0.5
"""Of the process, and of the noise."""
GRID, FINE = np.linspace(0, 1, 50), np.linspace(0, 1, 401)
_SURPRISES = np.linspace(-4.25, 4.25, 18, dtype=np.float32)
_WEIGHTS = np.exp(-(_SURPRISES**2) / 2) / np.exp(-(_SURPRISES**2) / 2).sum()


def knowledge_gradients(means: Array, slopes: Array) -> Array:
    """E max(means + slopes Z) - max(means), by the midpoint rule. [L], [L, C] -> [C]"""
    behind = (means - means.max()).astype(np.float32)[:, None]
    tilts = (slopes - slopes[means.argmax()]).astype(np.float32)
    gains = _WEIGHTS @ np.array([(behind + tilts * z).max(0) for z in _SURPRISES])
    return gains + 1e-12 * np.abs(tilts).max(0)  # where no surprise of the rule changes the leader


def picks(
    problem: Problem, beta: float, chooses_w: bool, rng: np.random.Generator
) -> Iterator[dict[str, Any]]:
    """The recommendation after each evaluation. Unless it `chooses_w`, w is part of the noise."""

    def kernel(left: Array, right: Array) -> Array:
        return np.exp(-beta * np.subtract.outer(left, right) ** 2)

    over_x, over_w, noise = VARIANCE * kernel(GRID, GRID), kernel(GRID, GRID), VARIANCE
    if not chooses_w:
        over_w, noise = over_w.mean(keepdims=True), noise + VARIANCE * (1 - over_w.mean())
    to_average = over_w.mean(1)
    # `values` is F's mean on the grid, flattened, and `averages` G's on the grid and the fine one.
    between = np.kron(VARIANCE * kernel(np.append(GRID, FINE), GRID), to_average)
    variances = np.kron(over_x.diagonal(), over_w.diagonal())
    values, averages = np.zeros(len(variances)), np.zeros(len(between))
    updates, shifts = np.empty((0, len(values))), np.empty((0, len(averages)))
    coarse = between[: len(GRID)].copy()
    while True:
        slopes = coarse / np.sqrt(variances + noise)
        at = int(knowledge_gradients(averages[: len(GRID)], slopes).argmax())
        x, w = divmod(at, len(over_w))
        level = GRID[w] if chooses_w else problem.environment.rvs(random_state=rng)
        std = np.sqrt(variances[at] + noise)
        surprise = (problem.observe({"x": GRID[x], "w": level}, rng) - values[at]) / std
        update = (np.kron(over_x[x], over_w[w]) - updates[:, at] @ updates) / std
        shift = (between[:, at] - updates[:, at] @ shifts) / std
        values, averages = values + surprise * update, averages + surprise * shift
        variances = variances - update**2
        coarse -= np.outer(shift[: len(GRID)], update)
        updates, shifts = np.vstack([updates, update]), np.vstack([shifts, shift])
        yield {"x": FINE[averages[len(GRID) :].argmax()]}
