"""Every acquisition on the standard functions: regret, and time per suggestion.

The protocol is that of `functions`. The time is the CPU time of an ask, with the model's
fit, over the last 20 trials of each study.
"""

import statistics
import time
from collections.abc import Sequence
from typing import Any

from benchmarks.harness.cells import Cell, Result, Results, collect
from benchmarks.harness.names import choose_problems, choose_tuners, parse_tuner
from benchmarks.harness.objectives import Array
from benchmarks.harness.options import make_parser
from benchmarks.harness.summary import estimate, log_regret, print_table
from benchmarks.points.functions import PROBLEMS, STANDARD, tune
from benchmarks.points.tuners import Raybo

NAMES = (
    "kg",
    "ei",
    "noisy_ei",
    "kgcp",
    "two_step",
    "es",
    "pes",
    "mes",
    "ucb_pe",
    "thompson",
    "discrete_kg",
)
TUNERS = [f"raybo:acquisition={name}" for name in NAMES]
_TIMED = 20


class Timed(Raybo):
    def __init__(self, dim: int, seed: int, **options: Any) -> None:
        super().__init__(dim, seed, **options)
        self.times: list[float] = []

    def ask(self) -> tuple[Any, Array] | None:
        start = time.process_time()
        asked = super().ask()
        self.times.append(time.process_time() - start)
        return asked

    @property
    def seconds(self) -> float:
        return statistics.fmean(self.times[-_TIMED:])


def run(cell: Cell) -> Result:
    problem, options = PROBLEMS[cell.problem], parse_tuner(cell.tuner)[1]
    objective = problem.objective
    tuner = Timed(objective.dim, cell.seed, max_trials=problem.trials, **options)
    best, _ = min(tune(tuner, problem, cell.setting, cell.seed), key=lambda trial: trial[1])
    return {
        "best": log_regret(objective.regret(best)),
        "pick": log_regret(objective.regret(tuner.recommend())),
        "suggestion": tuner.seconds,
    }


def report(results: Results, tuners: Sequence[str], problems: Sequence[str]) -> None:
    noisy = [name for name in problems if PROBLEMS[name].noise]
    groups = {"noisy": noisy, "noise-free": [name for name in problems if name not in noisy]}
    columns = {
        f"{title}: {key}": (key, group)
        for title, group in groups.items()
        for key in ("best", "pick")
        if group
    }
    summary, details = [], []
    for tuner in tuners:
        name = f'`"{tuner.removeprefix("raybo:acquisition=")}"`'
        seconds = estimate(results, "suggestion", tuner, problems, 1)
        means = (estimate(results, key, tuner, group, 1) for key, group in columns.values())
        summary.append([name, seconds.seeds, *(f"{m:.2f}" for m in means), f"{seconds.mean:.3f}"])
        picks = (estimate(results, "pick", tuner, [problem], 1) for problem in problems)
        details.append([name, *(f"{pick:.2f}" for pick in picks)])
    print_table("Mean log10 regret of the pick", ["acquisition", *problems], details)
    doc = "acquisitions" if set(problems) == set(STANDARD) else None
    header = ["acquisition", "seeds", *columns, "seconds"]
    print_table(
        "Mean log10 regret over problems, and CPU time per suggestion", header, summary, doc=doc
    )


def main() -> None:
    args = make_parser(__doc__, seeds=10).parse_args()
    tuners = choose_tuners(args.tuners, TUNERS)
    problems = choose_problems(args.problems, PROBLEMS, list(STANDARD))
    results = collect("acquisitions", run, args, tuners=tuners, problems=problems, settings=[1])
    report(results, tuners, problems)
