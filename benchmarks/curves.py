"""Regret on tables of real learning curves, replayed by 4 workers under a budget of steps.

--data holds FAMILY_NAME.npz files, each with `configs` [N, d], `low`, `high`, `log` [d] and `loss`
[N, steps]. A new trial takes the nearest row that no earlier trial took. Regret is 0 at the table's
lowest loss and 1 at the median of its rows' lowest losses.
"""

import zlib
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from benchmarks.curve_table import CurveTable
from benchmarks.harness import Cell, Result, Results, collect, make_parser, positive
from benchmarks.names import choose_problems, choose_tuners
from benchmarks.plots import plot_allocations
from benchmarks.replay import lowest_loss, repeats, replay
from benchmarks.step_tuners import PEERS, make_step_tuner
from benchmarks.summary import estimate, print_table

WORKERS = 4


def run(data: Path, cell: Cell) -> Result:
    table = CurveTable.load(data / f"{cell.problem}.npz")
    dim, max_steps = table.points.shape[1], table.loss.shape[1]
    # Tables can share their configurations, so one first design for all would be one draw of luck.
    seed = zlib.crc32(f"{cell.problem} {cell.seed}".encode()) % 2**31
    tuner = make_step_tuner(cell.tuner, dim, seed, max_steps=max_steps, budget=cell.setting)
    trials = replay(tuner, table.dealer(), budget=cell.setting, workers=WORKERS)
    return {
        "regret": table.regret(lowest_loss(trials)),
        "steps": sum(len(trial.trace) for trial in trials),
        "trials": len(trials),
        "finished": sum(len(trial.trace) == max_steps for trial in trials),
        "repeats": repeats(trials),
        "reasons": Counter(reason for trial in trials for reason in trial.reasons if reason),
        "traces": [[float(f"{loss:.6g}") for loss in trial.trace] for trial in trials],
        "clocks": [trial.clock for trial in trials],
    }


def report_regret(
    results: Results, tuners: Sequence[str], groups: dict[str, list[str]], budgets: Sequence[int]
) -> None:
    rows = []
    for name, tables in groups.items():
        for budget in budgets:
            regrets = [estimate(results, "regret", tuner, tables, budget) for tuner in tuners]
            figures = [
                f"{regret:.3f} ({regret.seeds})" if regret.seeds else "" for regret in regrets
            ]
            rows.append([name, budget, *figures])
    print_table("Mean regret (seeds)", ["tables", "steps", *tuners], rows)


def report_effort(
    results: Results, tuners: Sequence[str], families: dict[str, list[str]], budgets: Sequence[int]
) -> None:
    keys = ("steps", "trials", "finished", "repeats", "seconds")
    rows = []
    for family, tables in families.items():
        for budget in budgets:
            for tuner in tuners:
                means = [estimate(results, key, tuner, tables, budget) for key in keys]
                if means[0].seeds:
                    rows.append([family, budget, tuner, *(f"{m.mean:.1f}" for m in means)])
    header = ["steps run", "trials", "run to the end", "repeated asks", "CPU seconds"]
    print_table("Means for one replay", ["tables", "steps", "tuner", *header], rows)


def main() -> None:
    parser = make_parser(__doc__, seeds=15)
    parser.add_argument("--data", type=Path, required=True, help="folder of .npz tables")
    parser.add_argument("--budgets", type=positive, nargs="+", default=[250, 500])
    parser.add_argument("--per-table", action="store_true", help="also print each table's regret")
    parser.add_argument("--plot", action="store_true", help="draw the first seed's steps, in --out")
    args = parser.parse_args()
    known = sorted(path.stem for path in args.data.glob("*.npz"))
    if not known:
        parser.error(f"--data: no .npz tables in {args.data}")
    tuners = choose_tuners(args.tuners, [*PEERS, "raybo"], ["raybo-full"])
    tables = choose_problems(args.problems, known)
    results = collect(
        "curves",
        partial(run, args.data),
        args,
        tuners=tuners,
        problems=tables,
        settings=args.budgets,
    )

    families: dict[str, list[str]] = {}
    for table in tables:
        families.setdefault(table.partition("_")[0], []).append(table)
    report_regret(results, tuners, families, args.budgets)
    if args.per_table:
        report_regret(results, tuners, {table: [table] for table in tables}, args.budgets)
    report_effort(results, tuners, families, args.budgets)
    if args.plot:
        plot_allocations(results, args.first_seed, args.out / "curves")


if __name__ == "__main__":
    main()
