"""Hybrid KG beside discrete and Monte Carlo KG. Pearce et al. 2020, appendix E.

Only the estimate of KG differs: all share raybo's model, search and planner. `discrete-N` is over
N uniform points and the candidate. `sampled-N` averages N quasi-random surprises, in mirrored
pairs, each with a maximiser of its own. Thompson sampling is the paper's baseline. The paper gives
no budgets or noise; here values are exact. Regret is that of recommend(), floored at 1e-5.
"""

from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.harness.cells import Cell, Result, Results, collect
from benchmarks.harness.labels import label
from benchmarks.harness.names import choose_problems, choose_tuners
from benchmarks.harness.objectives import OBJECTIVES, Array
from benchmarks.harness.options import make_parser
from benchmarks.harness.progress_plot import Curves, plot_progress
from benchmarks.harness.regrets import regrets
from benchmarks.harness.summary import estimate, log_regret, print_table
from benchmarks.points.acquisitions import Timed
from benchmarks.points.functions import Problem, tune
from raybo.acquisition import knowledge
from raybo.acquisition.candidates import Acquisition, Candidates
from raybo.acquisition.discrete import DiscreteKG
from raybo.acquisition.method import Method, method_named
from raybo.acquisition.sampled import SampledKG
from raybo.acquisition.state import SearchState

PROBLEMS = {
    name: Problem(OBJECTIVES[name], 0.0, trials)
    for name, trials in (("branin", 25), ("rosenbrock3", 30), ("hartmann6", 40))
}
_EVERY = 5


def discrete(count: int, state: SearchState, _: Candidates) -> Acquisition:
    return DiscreteKG(state.posterior, state.rows(state.sampler.uniform(count)))


def sampled(count: int, state: SearchState, like: Candidates) -> Acquisition:
    return SampledKG.of(state.posterior, state.target, like, state.rng, count // 2)


LABELS = {
    "discrete-50": "discrete, 50 points",
    "discrete-1000": "discrete, 1,000 points",
    "sampled-6": "Monte Carlo, 6 samples",
    "sampled-50": "Monte Carlo, 50 samples",
    "thompson": "Thompson sampling",
}
RIVALS = {
    "hybrid": method_named("kg"),
    "discrete-50": Method(partial(discrete, 50)),
    "discrete-1000": Method(partial(discrete, 1000)),
    "sampled-6": Method(partial(sampled, 6)),
    "sampled-50": Method(partial(sampled, 50)),
    "thompson": method_named("thompson"),
}


def checkpoints(problem: str) -> range:
    return range(2 * _EVERY, PROBLEMS[problem].trials + 1, _EVERY)


class Watched(Timed):
    """Notes its pick at the checkpoints: after the ask, which so still pays for the fit."""

    def __init__(self, problem: str, seed: int) -> None:
        super().__init__(OBJECTIVES[problem].dim, seed, max_trials=PROBLEMS[problem].trials)
        self.due = checkpoints(problem)
        self.picks: list[Array] = []

    def ask(self) -> tuple[Any, Array] | None:
        asked = super().ask()
        if len(self.times) - 1 in self.due:
            self.picks.append(self.recommend())
        return asked


def run(cell: Cell) -> Result:
    problem, tuner = PROBLEMS[cell.problem], Watched(cell.problem, cell.seed)
    with patch.object(knowledge, "KG", RIVALS[cell.tuner]):
        tune(tuner, problem, cell.setting, cell.seed)
    logs = [log_regret(problem.objective.regret(p)) for p in (*tuner.picks, tuner.recommend())]
    return {"regrets": logs, "pick": logs[-1], "suggestion": tuner.seconds}


def curves(results: Results, tuners: list[str], problem: str) -> Curves:
    runs = {tuner: regrets(results, tuner, problem, 1) for tuner in tuners}
    return {tuner: (checkpoints(problem), np.array(logs)) for tuner, logs in runs.items() if logs}


def main() -> None:
    args = make_parser(__doc__, seeds=10).parse_args()
    tuners = choose_tuners(args.tuners, list(RIVALS))
    problems = choose_problems(args.problems, PROBLEMS)
    results = collect("hybrid", run, args, tuners=tuners, problems=problems, settings=[1])
    rows = []
    for tuner in tuners:
        groups = (*([problem] for problem in problems), problems)
        picks = (f"{estimate(results, 'pick', tuner, group, 1):.2f}" for group in groups)
        seconds = estimate(results, "suggestion", tuner, problems, 1)
        rows.append([label(tuner, LABELS), seconds.seeds, *picks, f"{seconds.mean:.3f}"])
    header = ["tuner", "seeds", *map(label, problems), "mean", "seconds a suggestion"]
    doc = "hybrid" if set(problems) == set(PROBLEMS) else None
    print_table("Mean log10 regret at the end, and CPU time per suggestion", header, rows, doc=doc)
    panels = {problem: curves(results, tuners, problem) for problem in problems}
    plot_progress(args.out / "hybrid" / "regret.png", panels, "evaluations", "log10 regret")
