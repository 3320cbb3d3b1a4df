"""Hypervolume regret with two objectives, beside Optuna and BoTorch; and the time to suggest.

Regret is 1 less the share of the most hypervolume that the true values of the trials have.

  finals     --data holds tables as for `curves`, with one step, `objectives` [N, k] and
             `objective_names`. The first two count, and lower is better.
             The reference is the table's median, and no tuner is told it.
  steps      --data holds lcbench_*.npz. The loss is set against the log of the network's size,
             num_layers * max_units². raybo has the steps of 10 whole runs, and Optuna runs 30.
  functions  Branin-Currin, DTLZ2 and ZDT1, with and without noise.
  speed      Seconds for an ask and a tell on DTLZ2, after so many random trials.
"""

import argparse
import statistics
import time
import zlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness.cells import Cell, Result, Results, collect, collect_cells
from benchmarks.harness.labels import label
from benchmarks.harness.names import choose_problems, choose_tuners
from benchmarks.harness.objectives import Array
from benchmarks.harness.options import make_parser
from benchmarks.harness.studies import quiet_optuna
from benchmarks.harness.summary import estimate, print_table
from benchmarks.pareto import problems
from benchmarks.pareto.tuners import NAMES, OPTUNA, Optuna, Raybo, make_front_tuner
from benchmarks.steps.scores import group_by_family

LABELS = {"optuna-nsga2": "Optuna NSGA-II", "qlognehvi": "BoTorch qLogNEHVI"}
TIMED = 8
"""Suggestions whose mean time is taken, so that an occasional refit counts."""


def run(data: Path | None, cell: Cell) -> Result:
    """`cell.setting` is the budget, in whole runs."""
    name = cell.problem
    problem = problems.table(data / f"{name}.npz") if data else problems.function(name)
    seed = zlib.crc32(f"{name} {cell.seed}".encode()) % 2**31
    tuner, rng = (
        make_front_tuner(cell.tuner, problem, seed, cell.setting),
        np.random.default_rng(seed),
    )
    budget, curves = cell.setting * problem.steps, {}
    seen: list[Array] = []
    points = set()
    while len(seen) < budget and (job := tuner.ask()):
        if job.trial not in curves:
            curves[job.trial] = problem.run(job.point)
            points.add(job.point.round(3).tobytes())
        values = curves[job.trial][job.start : job.stop]
        tuner.tell(job, values + problem.noise * rng.standard_normal(values.shape))
        stop = tuner.steps_run(job) if isinstance(tuner, Raybo) else job.stop
        seen.extend(values[: stop - job.start])
    half, whole = (problem.regret(np.array(seen[:steps])) for steps in (budget // 2, budget))
    return {"half": half, "regret": whole, "repeats": 1 - len(points) / len(curves)}


def time_suggestions(cell: Cell) -> Result:
    """`cell.setting` is the number of results that the tuner starts with."""
    problem, rng = problems.function(cell.problem), np.random.default_rng(cell.seed)
    tuner = make_front_tuner(cell.tuner, problem, cell.seed, 2 * cell.setting)
    for point in rng.random((cell.setting - 1, problem.dim)):
        config, values = {f"x{i}": x for i, x in enumerate(point)}, problem.run(point)[0].tolist()
        if isinstance(tuner, Raybo):
            tuner.study.add(config, dict(zip(NAMES, values, strict=True)))
        elif isinstance(tuner, Optuna):
            optuna = quiet_optuna()
            spaces = dict.fromkeys(config, optuna.distributions.FloatDistribution(0, 1))
            trial = optuna.trial.create_trial(params=config, distributions=spaces, values=values)
            tuner.study.add_trial(trial)
    seconds = []
    for _ in range(1 + TIMED):
        start, job = time.process_time(), tuner.ask()
        assert job is not None
        tuner.tell(job, problem.run(job.point))
        seconds.append(time.process_time() - start)
    return {"suggestion": statistics.fmean(seconds[1:])}  # the first also loads and fits afresh


def tables(args: argparse.Namespace, pattern: str) -> list[str]:
    known = sorted(path.stem for path in args.data.glob(pattern)) if args.data else []
    if args.suite == "finals":
        known = [name for name in known if _objectives_in(args.data / f"{name}.npz") > 1]
    if not known:
        raise SystemExit(f"--data: expected a folder of {pattern} with two objectives")
    return choose_problems(args.problems, known)


def _objectives_in(path: Path) -> int:
    with np.load(path) as file:
        return len(file.get("objective_names", ()))


def finals(args: argparse.Namespace) -> None:
    tuners, names = choose_tuners(args.tuners, ["raybo", *OPTUNA]), tables(args, "*.npz")
    play, families = partial(run, args.data), group_by_family(names)
    results = collect("fronts/finals", play, args, tuners=tuners, problems=names, settings=[50])
    for key, trials, doc in (("half", 25, None), ("regret", 50, "fronts-finals")):
        found = {
            t: [estimate(results, key, t, each, 50) for each in families.values()] for t in tuners
        }
        peers = [[e.mean for e in found[tuner]] for tuner in tuners if tuner in OPTUNA]
        best = np.fmin.reduce(peers) if peers else np.nan
        rows = [
            [
                label(tuner, LABELS),
                *(f"{e:.3f}" for e in row),
                f"{np.exp(np.log(np.divide([e.mean for e in row], best)).mean()):.2f}",
                f"{estimate(results, 'repeats', tuner, names, 50).mean:.0%}",
                min(e.seeds for e in row),
            ]
            for tuner, row in found.items()
        ]
        header = ["tuner", *families, "over the best peer", "repeats", "seeds"]
        print_table(f"Regret after {trials} trials", header, rows, doc=doc)


def steps(args: argparse.Namespace) -> None:
    tuners, names = choose_tuners(args.tuners, ["raybo", *OPTUNA]), tables(args, "lcbench_*.npz")
    runs = {tuner: 30 if tuner in OPTUNA else 10 for tuner in tuners}
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    cells = [Cell(t, name, runs[t], seed) for seed in seeds for t in tuners for name in names]
    results, rows = collect_cells("fronts/steps", partial(run, args.data), args, cells), []
    for tuner in tuners:
        half, whole = (estimate(results, k, tuner, names, runs[tuner]) for k in ("half", "regret"))
        rows.append([label(tuner, LABELS), runs[tuner], f"{half:.3f}", f"{whole:.3f}", whole.seeds])
    header = ["tuner", "whole runs", "regret halfway", "at the end", "seeds"]
    print_table("Loss against size", header, rows, doc="fronts-steps")


def functions(args: argparse.Namespace) -> None:
    tuners = choose_tuners(args.tuners, ["raybo", "qlognehvi"], OPTUNA)
    known = [name + noisy for noisy in ("", "-noisy") for name in problems.FUNCTIONS]
    names, play = choose_problems(args.problems, known), partial(run, None)
    results = collect("fronts/functions", play, args, tuners=tuners, problems=names, settings=[40])
    rows = [[name, *_row(results, "regret", tuners, name, 40, ".4f")] for name in names]
    header = ["function", *(label(tuner, LABELS) for tuner in tuners)]
    print_table("Regret after 40 trials", header, rows, doc="fronts-functions")


def speed(args: argparse.Namespace) -> None:
    tuners, sizes = choose_tuners(args.tuners, ["raybo", "optuna-gp"], OPTUNA), [50, 200]
    results = collect(
        "fronts/speed", time_suggestions, args, tuners=tuners, problems=["dtlz2"], settings=sizes
    )
    rows = [[size, *_row(results, "suggestion", tuners, "dtlz2", size, ".3f")] for size in sizes]
    header = ["results", *(label(tuner, LABELS) for tuner in tuners)]
    print_table("Seconds a suggestion", header, rows, doc="fronts-speed")


def _row(
    results: Results, key: str, tuners: Sequence[str], name: str, setting: int, spec: str
) -> list[str]:
    return [format(estimate(results, key, tuner, [name], setting), spec) for tuner in tuners]


SUITES = {suite.__name__: suite for suite in (finals, steps, functions, speed)}


def main() -> None:
    parser = make_parser(__doc__, seeds=4)
    parser.add_argument("suite", choices=SUITES, nargs="?", default="finals")
    parser.add_argument("--data", type=Path, help="folder of .npz tables")
    args = parser.parse_args()
    SUITES[args.suite](args)
