"""Regret with a good `guess=` and with the worst, after 10 and 50 trials.

On a test function, the good guess is its optimum plus normal noise of a tenth of each range, as in
Hvarfner et al. 2022, and the worst is its maximum. On a table they are a random row of the best
twentieth, and the worst row. A function's regret is over that of its median.
"""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from benchmarks.harness.cells import Cell, Result, collect
from benchmarks.harness.names import choose_tuners, parse_tuner
from benchmarks.harness.objectives import OBJECTIVES, Array
from benchmarks.harness.studies import raybo_study
from benchmarks.transfer import families
from benchmarks.transfer.families import best_so_far, find_families, load, lowest, seed_of

TRIALS = 50
COLUMNS = {
    "cold, 10": ("raybo", "10"),
    "good guess, 10": ("raybo-good", "10"),
    "cold, 50": ("raybo", "50"),
    "worst guess, 50": ("raybo-worst", "50"),
}


@cache
def extremes(name: str) -> tuple[Array, Array, float]:
    """Where a test function is lowest and highest, and its median."""
    objective = OBJECTIVES[name]
    points = np.random.default_rng(0).random((2000, objective.dim))
    values = np.array([objective.function(point) for point in points])
    starts, bounds = points[np.argsort(values)[:10]], [(0, 1)] * objective.dim
    best = min(
        (minimize(objective.function, x, bounds=bounds) for x in starts), key=lambda r: r.fun
    )
    return best.x, points[values.argmax()], float(np.median(values))


def run(data: Path, cell: Cell) -> Result:
    (kind, options), rng = parse_tuner(cell.tuner), np.random.default_rng(seed_of(cell))
    function: Callable[[Array], float]
    regret: Callable[[float], float]
    if objective := OBJECTIVES.get(cell.problem):
        best, worst, median = extremes(cell.problem)
        good, least = best + 0.1 * rng.standard_normal(len(best)), objective.minimum
        function, regret = objective.function, lambda value: (value - least) / (median - least)
    else:
        table = load(data, cell.problem)
        ranked, deal = table.points[np.argsort(list(map(lowest, table.loss)))], table.dealer()
        good, worst = ranked[rng.integers(len(ranked) // 20)], ranked[-1]
        function, regret = lambda point: lowest(deal(point).loss), table.regret
    guess = {"raybo-good": good.clip(0, 1), "raybo-worst": worst.clip(0, 1)}.get(kind)
    study = raybo_study(len(good), seed_of(cell), guess=guess, max_trials=TRIALS, **options)
    bests = best_so_far(study, len(good), function, 10 if kind == "raybo-good" else TRIALS)
    return {str(count): regret(bests[count - 1]) for count in (10, TRIALS) if count <= len(bests)}


def main() -> None:
    args = families.parser_for(__doc__, seeds=4).parse_args()
    known = find_families(args.data) | {name: [name] for name in OBJECTIVES}
    chosen = families.choose_families(known, args.problems or [*OBJECTIVES, "deepar", "xgboost"])
    results = collect(
        "guesses",
        partial(run, args.data),
        args,
        tuners=choose_tuners(args.tuners, [tuner for tuner, _ in COLUMNS.values()]),
        problems=[problem for problems in chosen.values() for problem in problems],
        settings=[0],
    )
    families.print_regrets("Regret", results, chosen, COLUMNS, "guesses", digits=".2g")
