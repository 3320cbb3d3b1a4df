"""Regret on standard functions, with and without noise.

"Best" is the trial with the best measured value. "Pick" is raybo's recommend(), and for a peer the
optimum of a default BoTorch GP's mean on its data. Regret is the noise-free gap to the optimum,
floored at 1e-5. Hartmann-3, Levy-4 and Styblinski-Tang-3 run only when named by --problems.
"""

import math
import statistics
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.harness.cells import Cell, Result, Results, collect
from benchmarks.harness.checkouts import with_checkouts
from benchmarks.harness.labels import label
from benchmarks.harness.names import choose_problems, choose_tuners
from benchmarks.harness.objectives import OBJECTIVES, Array, Objective
from benchmarks.harness.options import add_against, make_parser, positive
from benchmarks.harness.regrets import Ratio
from benchmarks.harness.summary import estimate, log_regret, print_table
from benchmarks.points.tuners import PointTuner, make_point_tuner

BASELINE = "optuna-gp"
KEYS = ("best", "pick")
TUNERS = (BASELINE, "qlognei", "raybo")


@dataclass(frozen=True)
class Problem:
    objective: Objective
    noise: float
    trials: int


def _problems(**noise_and_trials: tuple[float, int]) -> dict[str, Problem]:
    return {
        name + suffix: Problem(OBJECTIVES[name], noise if suffix else 0.0, trials)
        for suffix in ("-noisy", "")
        for name, (noise, trials) in noise_and_trials.items()
    }


STANDARD = _problems(branin=(0.5, 35), ackley5=(0.5, 60), hartmann6=(0.2, 60))
PROBLEMS = STANDARD | _problems(hartmann3=(0.2, 40), levy4=(0.5, 60), styblinski3=(2.0, 50))


def tune(tuner: PointTuner, problem: Problem, running: int, seed: int) -> list[tuple[Array, float]]:
    """The measured trials, with `running` of them in flight: first in, first told."""
    noise = np.random.default_rng([seed, 1])  # not the stream of a tuner with the same seed
    flight: deque[tuple[Any, Array]] = deque()
    told: list[tuple[Array, float]] = []
    while len(told) < problem.trials:
        while len(flight) < min(running, problem.trials - len(told)) and (asked := tuner.ask()):
            flight.append(asked)
        if not flight:
            raise RuntimeError(f"the tuner stopped after {len(told)} of {problem.trials} trials")
        handle, point = flight.popleft()
        value = problem.objective.function(point) + problem.noise * noise.standard_normal()
        tuner.tell(handle, value)
        told.append((point, value))
    return told


def run(cell: Cell) -> Result:
    problem = PROBLEMS[cell.problem]
    objective = problem.objective
    tuner = make_point_tuner(
        cell.tuner, objective.dim, cell.seed, trials=problem.trials, noisy=problem.noise > 0
    )
    best, _ = min(tune(tuner, problem, cell.setting, cell.seed), key=lambda trial: trial[1])
    return {
        "best": log_regret(objective.regret(best)),
        "pick": log_regret(objective.regret(tuner.recommend())),
    }


def ratio(results: Results, key: str, tuner: str, problems: Sequence[str], running: int) -> str:
    """Regret over that of the baseline's better choice, as a geometric mean over problems."""
    gaps, variances = [], []
    for problem in problems:
        ours = estimate(results, key, tuner, [problem], running)
        both = [estimate(results, k, BASELINE, [problem], running) for k in ("best", "pick")]
        theirs = min(both, key=lambda choice: choice.mean)
        gaps.append(ours.mean - theirs.mean)
        variances.append(ours.error**2 + theirs.error**2)
    if not gaps or math.isnan(gap := statistics.fmean(gaps)):
        return ""
    error = math.sqrt(sum(variances)) / len(problems)
    spread = (
        "" if math.isnan(error) else f" ({10 ** (gap - error):.2f} to {10 ** (gap + error):.2f})"
    )
    return f"{10**gap:.2f}{spread}"


def report(results: Results, tuners: Sequence[str], problems: Sequence[str], running: int) -> None:
    rows = []
    for problem in problems:
        for tuner in tuners:
            best, pick, seconds = (
                estimate(results, key, tuner, [problem], running)
                for key in ("best", "pick", "seconds")
            )
            if best.seeds:
                figures = [f"{best:.2f}", f"{pick:.2f}", f"{seconds.mean:.1f}"]
                rows.append([problem, tuner, best.seeds, *figures])
    header = ["problem", "tuner", "seeds", "best", "pick", "CPU seconds"]
    print_table(f"Mean log10 regret, {running} running", header, rows)

    others = [tuner for tuner in tuners if tuner != BASELINE]
    if BASELINE in tuners and others:
        noisy = [name for name in problems if PROBLEMS[name].noise]
        exact = [name for name in problems if name not in noisy]
        columns = [(group, key) for group in (noisy, exact) for key in ("best", "pick")]
        print_table(
            "Regret over the better of Optuna GP's two: geometric mean (one standard error)",
            ["tuner", "noisy: best", "noisy: pick", "noise-free: best", "noise-free: pick"],
            [[t, *(ratio(results, key, t, g, running) for g, key in columns)] for t in others],
        )


def report_by_function(results: Results, tuners: Sequence[str], problems: Sequence[str]) -> None:
    rows = []
    for name in problems:
        problem = PROBLEMS[name]
        means = ([estimate(results, k, t, [name], 1).mean for k in KEYS] for t in tuners)
        figures = [f"{best:.2f}, {pick:.2f}" for best, pick in means]
        function = label(name.removesuffix("-noisy"))
        rows.append([function, f"{problem.noise:g}", problem.trials, *figures])
    header = ["function", "noise", "trials", *(f"{label(t)}: best, pick" for t in tuners)]
    print_table("Mean log10 regret, one at a time", header, rows, doc="functions", keys=3)


def report_in_flight(results: Results) -> None:
    """What raybo loses on the standard functions when 8 trials run at once."""
    rows = []
    for values, noisy in (("noisy", True), ("exact", False)):
        problems = [name for name in STANDARD if bool(STANDARD[name].noise) == noisy]
        for key in KEYS:
            one, eight = (estimate(results, key, "raybo", problems, count) for count in (1, 8))
            gap, error = eight.mean - one.mean, math.hypot(one.error, eight.error)
            times = Ratio(gap * math.log(10), error * math.log(10))
            rows.append([values, key, f"{one:.2f}", f"{eight:.2f}", times])
    header = ["values", "measure", "one at a time", "8 at a time", "regret, times as large"]
    print_table("raybo's mean log10 regret", header, rows, doc="running", keys=2)


def report_pending(results: Results, tuners: Sequence[str]) -> None:
    rows = []
    for tuner in tuners:
        if tuner == "raybo" or tuner.startswith("raybo:pending="):
            *means, cpu = (estimate(results, k, tuner, [*STANDARD], 8) for k in (*KEYS, "seconds"))
            name = f'`"{tuner.partition("=")[2] or "constant_liar"}"`'
            rows.append([name, *(f"{mean:.2f}" for mean in means), f"{cpu.mean:.1f}"])
    if len(rows) > 1:
        header = ["`pending`", *KEYS, "CPU seconds a study"]
        print_table("Mean log10 regret, 8 running", header, rows, doc="pending")


def main() -> None:
    parser = make_parser(__doc__, seeds=20)
    parser.add_argument("--running", type=positive, nargs="+", default=[1], help="trials in flight")
    add_against(parser)
    args = parser.parse_args()
    tuners = with_checkouts(choose_tuners(args.tuners, TUNERS), args.against)
    problems = choose_problems(args.problems, PROBLEMS, list(STANDARD))
    results = collect(
        "functions", run, args, tuners=tuners, problems=problems, settings=args.running
    )
    for running in args.running:
        report(results, tuners, problems, running)
    if 1 in args.running:
        report_by_function(results, tuners, problems)
    # These compare runs, so the manual must not get one side without the other.
    if {1, 8} <= set(args.running):
        report_in_flight(results)
    if 8 in args.running:
        report_pending(results, tuners)
