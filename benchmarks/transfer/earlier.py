"""Regret with `learn_from`, where each other table of a family is an earlier study of 50 rows.

Without --steps, a row's value is its lowest loss, and a study has 30 trials. "bests" starts with
the best configurations of up to five earlier studies, and "reversed" learns from negated losses.
With --steps it is the replay of `curves`, with 10 whole runs, or for "half" with 5.
"""

import logging
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness.cells import Cell, Result, collect
from benchmarks.harness.names import choose_tuners, parse_tuner
from benchmarks.harness.objectives import Array, to_config
from benchmarks.harness.studies import raybo_study
from benchmarks.steps.replay import lowest_loss, replay_in_turns
from benchmarks.steps.tuners import Raybo
from benchmarks.transfer import families
from benchmarks.transfer.families import best_so_far, find_families, load, lowest, seed_of

ROWS, TRIALS, RUNS, WORKERS = 50, 30, 10, 4
COLUMNS = {
    "cold, 10": ("raybo", "10"),
    "bests first, 10": ("raybo-bests", "10"),
    "`learn_from`, 10": ("raybo-learn", "10"),
    "cold, 30": ("raybo", "30"),
    "bests first, 30": ("raybo-bests", "30"),
    "`learn_from`, 30": ("raybo-learn", "30"),
    "reversed, 30": ("raybo-reversed", "30"),
}
STEP_COLUMNS = {
    "cold, 10 runs": ("raybo", "regret"),
    "cold, 5 runs": ("raybo-cold-half", "regret"),
    "`learn_from`, 5 runs": ("raybo-half", "regret"),
}


def earlier_rows(data: Path, cell: Cell) -> list[tuple[Array, Array]]:
    """The points and curves of each earlier study, in a random order. All tuners get the same."""
    rng = np.random.default_rng(seed_of(cell))
    family = next(tables for tables in find_families(data).values() if cell.problem in tables)
    others = [load(data, name) for name in rng.permutation(family) if name != cell.problem]
    drawn = ((table, rng.choice(len(table.loss), ROWS, replace=False)) for table in others)
    return [(table.points[rows].clip(0, 1), table.loss[rows]) for table, rows in drawn]


def as_study(points: Array, curves: Array) -> Any:
    logging.getLogger("raybo").setLevel(logging.ERROR)  # or each run would say what it matched
    steps = curves.shape[1]
    study = raybo_study(points.shape[1], 0, max_steps=steps if steps > 1 else None)
    for point, curve in zip(points, curves, strict=True):
        study._engine.add(to_config(point), dict(enumerate(curve.tolist(), 1)))
    return study


def run(data: Path, cell: Cell) -> Result:
    table, (kind, options) = load(data, cell.problem), parse_tuner(cell.tuner)
    ends = [
        (at, np.array([[lowest(c)] for c in curves])) for at, curves in earlier_rows(data, cell)
    ]
    if kind == "raybo-bests":
        options["initial_configs"] = [to_config(at[np.nanargmin(loss)]) for at, loss in ends[:5]]
    elif kind != "raybo":
        sign = -1 if kind == "raybo-reversed" else 1
        options["learn_from"] = [as_study(at, sign * loss) for at, loss in ends]
    dim, deal = table.points.shape[1], table.dealer()
    study = raybo_study(dim, seed_of(cell), max_trials=TRIALS, **options)
    bests = best_so_far(study, dim, lambda point: lowest(deal(point).loss), TRIALS)
    return {str(trials): table.regret(bests[trials - 1]) for trials in (5, 10, TRIALS)}


def run_steps(data: Path, cell: Cell) -> Result:
    table, (kind, options) = load(data, cell.problem), parse_tuner(cell.tuner)
    if kind == "raybo-half":
        options["learn_from"] = [as_study(*rows) for rows in earlier_rows(data, cell)]
    steps = table.loss.shape[1]
    budget = steps * (RUNS if kind == "raybo" else RUNS // 2)
    tuner = Raybo(table.points.shape[1], seed_of(cell), max_steps=steps, budget=budget, **options)
    trials = replay_in_turns(tuner, table.dealer(), budget=budget, workers=WORKERS)
    return {"regret": table.regret(lowest_loss(trials))}


def main() -> None:
    parser = families.parser_for(__doc__, seeds=8)
    parser.add_argument("--steps", action="store_true", help="replay the curves")
    args = parser.parse_args()
    known = {name: tables for name, tables in find_families(args.data).items() if len(tables) > 1}
    usual = ["lcbench", "dqn", "sac"] if args.steps else ["deepar", "xgboost", "nmthpo", "fcnet"]
    chosen = families.choose_families(known, args.problems or usual)
    columns = STEP_COLUMNS if args.steps else COLUMNS
    name = "earlier-steps" if args.steps else "earlier"
    results = collect(
        name,
        partial(run_steps if args.steps else run, args.data),
        args,
        tuners=choose_tuners(args.tuners, [tuner for tuner, _ in columns.values()]),
        problems=[table for tables in chosen.values() for table in tables],
        settings=[0],
    )
    families.print_regrets("Regret", results, chosen, columns, None if args.problems else name)
