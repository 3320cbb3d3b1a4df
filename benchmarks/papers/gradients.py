"""Regret with noisy derivatives, on the six functions of Wu et al. 2017, section 4.1.

An evaluation is a value with its observed partial derivatives, each with noise of 0.5. Regret is
that of the recommendation, floored at 1e-5. raybo is d-KG, or with acquisition= d-EI or d-UCB-PE,
and raybo-values is told no derivatives. Both ask in the paper's batches. lbfgsb is sequential, and
runs only where the full gradient is seen. The plot is written to --out.
"""

import math
import statistics
from collections.abc import Sequence

import numpy as np

from benchmarks.harness.cells import Cell, Result, Results, collect_cells
from benchmarks.harness.labels import label
from benchmarks.harness.names import choose_problems, choose_tuners, parse_tuner
from benchmarks.harness.objectives import Array
from benchmarks.harness.options import make_parser
from benchmarks.harness.progress_plot import plot_progress
from benchmarks.harness.summary import Estimate, estimate, log_regret, print_table
from benchmarks.papers.gradients_problems import PROBLEMS
from benchmarks.papers.gradients_tuners import lbfgsb_picks, raybo_picks

EVALUATIONS = 100
CHECKPOINTS = (24, 48, 72, EVALUATIONS)
TABLES = {48: ", at 48", EVALUATIONS: ""}
"""With what their headings end in. The paper compares at about 50, and has KG catch up after 75."""
TUNERS = (
    "raybo",
    "raybo:derivatives=one",
    "raybo:acquisition=ei",
    "raybo:acquisition=ucb_pe",
    "raybo-values",
    "raybo-values:acquisition=ei",
    "raybo-values:acquisition=ucb_pe",
    "lbfgsb",
)
BASELINE = "raybo-values"
LABELS = {
    "raybo": "d-KG",
    "raybo:derivatives=one": "d-KG, one direction",
    "raybo:acquisition=ei": "d-EI",
    "raybo:acquisition=ucb_pe": "d-UCB-PE",
    BASELINE: "KG",
    "raybo-values:acquisition=ei": "EI",
    "raybo-values:acquisition=ucb_pe": "UCB-PE",
}


def run(cell: Cell) -> Result:
    problem = PROBLEMS[cell.problem]
    kind, options = parse_tuner(cell.tuner)
    if kind == "lbfgsb":
        picks = lbfgsb_picks(problem, cell.seed, CHECKPOINTS)
    else:
        picks = raybo_picks(problem, cell.seed, CHECKPOINTS, gradients=kind == "raybo", **options)
    regrets = [log_regret(problem.regret(pick)) for pick in picks]
    return {"regrets": regrets, "regret": regrets[-1]}


def curves(results: Results, tuner: str, problem: str, setting: int) -> Array:
    """The log regrets, [seeds, checkpoints]."""
    wanted = tuner, problem, setting
    return np.array(
        [r["regrets"] for c, r in results.items() if (c.tuner, c.problem, c.setting) == wanted]
    )


def ratio(
    results: Results, tuner: str, baseline: str, problems: Sequence[str], setting: int
) -> str:
    """Regret over the baseline's, as a geometric mean over problems and the seeds of both."""
    gaps = []
    for seed in {cell.seed for cell in results}:
        pairs = [
            [results.get(Cell(name, problem, setting, seed), {}) for name in (tuner, baseline)]
            for problem in problems
        ]
        if pairs and all(map(all, pairs)):
            gaps.append(statistics.fmean(a["regret"] - b["regret"] for a, b in pairs))
    gap = Estimate.of(gaps)
    if math.isnan(gap.error):
        return f"{10**gap.mean:.2f}" if gaps else ""
    low, high = 10 ** (gap.mean - gap.error), 10 ** (gap.mean + gap.error)
    return f"{10**gap.mean:.2f} ({low:.2f} to {high:.2f})"


def report(results: Results, tuners: Sequence[str], problems: Sequence[str], count: int) -> None:
    """The table after `count` evaluations."""
    at = CHECKPOINTS.index(count)
    results = {cell: run | {"regret": run["regrets"][at]} for cell, run in results.items()}
    full = [name for name, problem in PROBLEMS.items() if problem.full_gradient]
    groups = full, [name for name in PROBLEMS if name not in full]
    rows = []
    for tuner in tuners:
        regrets = [estimate(results, "regret", tuner, [name], EVALUATIONS) for name in problems]
        ratios = [ratio(results, tuner, BASELINE, group, EVALUATIONS) for group in groups]
        seconds = [result["seconds"] for cell, result in results.items() if cell.tuner == tuner]
        rows.append(
            [
                label(tuner, LABELS),
                max(regret.seeds for regret in regrets),
                *(f"{regret:.2f}" for regret in regrets),
                *(["1", "1"] if tuner == BASELINE else ratios),
                f"{statistics.fmean(seconds):.1f}" if seconds else "",
            ]
        )
    over = "over KG: full gradient", "over KG: partials"
    figures = (name + TABLES[count] for name in (*map(label, problems), *over))
    header = ["tuner", "seeds", *figures, "CPU seconds"]
    print_table(f"Mean log10 regret at {count} evaluations", header, rows, doc="gradients")


def main() -> None:
    args = make_parser(__doc__, seeds=10).parse_args()
    tuners = choose_tuners(args.tuners, TUNERS)
    problems = choose_problems(args.problems, PROBLEMS)
    cells = [
        Cell(tuner, problem, EVALUATIONS, seed)
        for seed in range(args.first_seed, args.first_seed + args.seeds)
        for tuner in tuners
        for problem in problems
        if tuner != "lbfgsb" or PROBLEMS[problem].full_gradient
    ]
    results = collect_cells("gradients", run, args, cells)
    for count in TABLES:
        report(results, tuners, problems, count)
    panels = {
        label(problem): {
            label(tuner, LABELS): (CHECKPOINTS, regrets)
            for tuner in tuners
            if len(regrets := curves(results, tuner, problem, EVALUATIONS))
        }
        for problem in problems
    }
    plot_progress(args.out / "gradients" / "regret.png", panels, "evaluations", "log10 regret")
