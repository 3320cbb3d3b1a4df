"""Bayesian quadrature optimization (`average_over=`) beside KG and EI that draw w at random.

Every tuner gets 60 evaluations of F(x, w), its first design included. Regret is that of
recommend() on the exact average, as a share of the regret of a random x. The paper maximises the
Branin product, whose top is a corner; "branin-min" minimises it, and runs only when named.

"multitask" is the thesis's rival, on the problems where the thesis has it. "true-bqo" and "true-kg"
know the process that drew the problem; they are quick, so they get --true-seeds.
"""

import argparse
import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

import raybo
from benchmarks.harness.cells import Cell, Result, Results, collect
from benchmarks.harness.labels import label
from benchmarks.harness.names import choose_problems, choose_tuners, parse_tuner
from benchmarks.harness.options import make_parser, positive
from benchmarks.harness.progress_plot import plot_progress
from benchmarks.harness.regrets import Ratio, print_ratios, print_regrets, regrets
from benchmarks.harness.summary import Estimate, print_table
from benchmarks.papers import averages_true
from benchmarks.papers.averages_problems import BETAS, PROBLEMS, STANDARD, Config, Problem, Table

BASELINE = "kg"
PEERS = (BASELINE, "ei")
RIVAL, RIVALS_PROBLEMS = "multitask", ("newsvendor", "branin", "branin-min")
TRUE = ("true-bqo", "true-kg")
EVALUATIONS, EVERY = 60, 10
LABELS = {
    "raybo": "BQO",
    BASELINE: "KG",
    "ei": "EI",
    RIVAL: "multi-task",
    "true-bqo": "BQO, true model",
    "true-kg": "KG, true model",
    "branin": "Branin product",
    **{name: f"β = {beta}" for name, beta in BETAS.items()},
}
SOLVED = 1e-4
"""Mean regrets below this count as this in a ratio, since an optimum on an edge can give 0."""


def make_study(tuner: str, problem: Problem, evaluations: int, seed: int) -> raybo.Study:
    kind, options = parse_tuner(tuner)
    if kind in PEERS:
        options["acquisition"] = kind
    elif isinstance(w := problem.environment, Table):
        options["average_over"] = {"w": raybo.Weighted(w.points, w.weights.tolist(), metric=True)}
    else:
        options["average_over"] = {"w": w}
    return raybo.Study(problem.space, mode="max", max_trials=evaluations, seed=seed, **options)


def study_picks(problem: Problem, cell: Cell, rng: np.random.Generator) -> Iterator[Config]:
    study = make_study(cell.tuner, problem, cell.setting, cell.seed)
    for count in range(1, cell.setting + 1):
        if (job := study.ask()) is None:
            raise RuntimeError(f"{cell}: stopped after {count - 1} evaluations")
        drawn = {"w": np.squeeze(problem.environment.rvs(random_state=rng)).tolist()}
        study.tell(job, problem.observe(drawn | job.config, rng))
        if count % EVERY == 0 and (pick := study.recommend()):
            yield pick.config


def run(out: Path, cell: Cell) -> Result:
    problem, rng = PROBLEMS[cell.problem](cell.seed, out), np.random.default_rng([cell.seed, 1])
    if cell.tuner in TRUE:
        each = averages_true.picks(problem, BETAS[cell.problem], cell.tuner == "true-bqo", rng)
        picks: Iterator[Config] = itertools.islice(each, EVERY - 1, None, EVERY)
    elif cell.tuner == RIVAL:
        from benchmarks.papers import averages_rival

        picks = averages_rival.picks(problem, cell.seed, EVERY, rng)
    else:
        picks = study_picks(problem, cell, rng)
    return {"regrets": list(map(problem.regret, itertools.islice(picks, cell.setting // EVERY)))}


def after(results: Results, tuner: str, problem: str, count: int = EVALUATIONS) -> Estimate:
    """The mean regret after so many evaluations."""
    runs = regrets(results, tuner, problem, EVALUATIONS)
    return Estimate.of([run[count // EVERY - 1] for run in runs])


def half_over_whole(results: Results, tuner: str, problem: str) -> Ratio:
    """A tuner's mean regret after half of the evaluations, over the baseline's after all."""
    ours = after(results, tuner, problem, EVALUATIONS // 2)
    return Ratio.between(ours, after(results, BASELINE, problem), SOLVED)


def print_summary(results: Results, problems: Sequence[str]) -> None:
    tuners = ("raybo", *PEERS, RIVAL)
    halves = {problem: half_over_whole(results, "raybo", problem) for problem in problems}
    rows: list[list[object]] = []
    for problem in problems:
        means = [after(results, tuner, problem) for tuner in tuners]
        ratios = Ratio.between(means[0], means[1], SOLVED), halves[problem]
        figures = (f"{mean:.2g}" for mean in means)
        rows.append([label(problem, LABELS), means[0].seeds or "", *figures, *ratios])
    if set(problems) == set(STANDARD):
        blanks = [""] * (len(tuners) + 2)
        rows.append(["geometric mean", *blanks, Ratio.geometric_mean(halves.values())])
    header = ["problem", "seeds", *(label(tuner, LABELS) for tuner in tuners), "BQO over KG"]
    header.append(f"BQO at {EVALUATIONS // 2} over KG at {EVALUATIONS}")
    print_table("Mean final regret", header, rows, doc="averages")


def print_true(results: Results, problems: Sequence[str]) -> None:
    rows = []
    for problem in problems:
        ours, theirs = (after(results, tuner, problem) for tuner in TRUE)
        if ours.seeds:
            ratio = Ratio.between(ours, theirs, SOLVED)
            rows.append([label(problem, LABELS), ours.seeds, f"{ours:.2g}", f"{theirs:.2g}", ratio])
    if rows:
        header = ["problem", "seeds", *(label(tuner, LABELS) for tuner in TRUE), "BQO over KG"]
        print_table("Mean final regret with the true model", header, rows, doc="averages-true")


def report(results: Results, tuners: Sequence[str], problems: Sequence[str], out: Path) -> None:
    counts = range(EVERY, EVALUATIONS + 1, EVERY)
    panels = {
        label(problem, LABELS): {
            label(tuner, LABELS): (counts, np.array(runs))
            for tuner in tuners
            if (runs := regrets(results, tuner, problem, EVALUATIONS))
        }
        for problem in problems
    }
    print_regrets("Mean regret, where a random x has 1", panels)
    if BASELINE in tuners:
        everywhere = [tuner for tuner in tuners if tuner not in (RIVAL, *TRUE)]
        print_ratios(
            f"Regret at {EVALUATIONS // 2} evaluations over KG's at {EVALUATIONS}",
            {t: {p: half_over_whole(results, t, p) for p in problems} for t in everywhere},
        )
    print_summary(results, problems)
    print_true(results, problems)
    plot_progress(out / "averages" / "regret.png", panels, "evaluations of F", "regret", log=True)


def main() -> None:
    parser = make_parser(__doc__, seeds=10)
    parser.add_argument("--true-seeds", type=positive, default=200, help="(default: %(default)s)")
    args = parser.parse_args()
    tuners = choose_tuners(args.tuners, ("raybo", *PEERS, RIVAL, *TRUE))
    problems = choose_problems(args.problems, PROBLEMS, list(STANDARD))
    results: Results = {}
    for names, served, seeds in (
        ([tuner for tuner in tuners if tuner not in (RIVAL, *TRUE)], problems, args.seeds),
        ([RIVAL], RIVALS_PROBLEMS, args.seeds),
        (TRUE, BETAS, args.true_seeds),
    ):
        if chosen := [tuner for tuner in tuners if tuner in names]:
            results |= collect(
                "averages",
                partial(run, args.out),
                argparse.Namespace(
                    **vars(args) | {"seeds": seeds, "tuners": args.tuners and chosen}
                ),
                tuners=chosen,
                problems=[problem for problem in problems if problem in served],
                settings=[EVALUATIONS],
            )
    report(results, tuners, problems, args.out)
