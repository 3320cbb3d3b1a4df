"""Rules for sharing SGD iterations between starts, on the thesis's problems (section 4.4).

Every start runs 5 iterations, and a rule then hands out 100 more, one at a time. Regret is that of
the best iterate seen. A speed-up is the iterations that a peer needs to reach its final mean
regret, over those that the rule needs. The best peer is the one of equal allocation, random
allocation and the published rule on the decay model that ends lowest. All rules see the same paths.

    problem              starts                                          learning rate
    concave              9, one in each power of ten from 1e-3 to 1e6    10/n
    multimodal           20, in [0, 1.2]                                 0.003/n
    vanishing gradient   20, in [-10, 10]                                1/n
    Rosenbrock, 20-D     30, in [-3, 3]                                  0.001/n
    concave-alike        9, in [-10, 10]                                 1/n
    multimodal-slow      20, in [0, 1.2]                                 0.001/n

The last two are variants. The thesis gives no rates: where 1/n bounces between the bounds, the rate
is the best one for equal allocation. Its author's scripts have a first stage of 3 iterations.
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.harness.labels import label
from benchmarks.harness.names import choose_problems
from benchmarks.harness.options import RESULTS, positive
from benchmarks.harness.plots import _grid, _save
from benchmarks.harness.summary import Estimate, print_table
from benchmarks.sgd.coverage import report_coverage
from benchmarks.sgd.problems import LABELS, LANDSCAPES, Landscape
from benchmarks.sgd.rules import RULES, replay
from raybo.sgd.model import Array
from raybo.sgd.rule import FIRST_STAGE

BUDGET = 100
BATCH = 50
PEERS = ("equal", "random", "decay, published rule")
DRAWN = ("raybo", "raybo, published rule", *PEERS, "greedy")

Regrets = dict[str, Array]
"""By rule, [seeds, 1 + BUDGET]."""


def run(landscape: Landscape, seeds: range) -> Regrets:
    batches: dict[str, list[Array]] = {name: [] for name in RULES}
    for first in range(0, len(seeds), BATCH):
        paths = landscape.paths(seeds[first : first + BATCH], FIRST_STAGE + BUDGET)
        for name, rule in RULES.items():
            batches[name].append(replay(paths, rule(landscape, paths), BUDGET) - landscape.minimum)
    return {name: np.concatenate(curves) for name, curves in batches.items()}


def speed_up(rule: Array, peer: Array) -> float:
    """From mean regrets. If the rule ends behind, the peer's time to the rule's end is compared."""
    goal = max(rule[-1], peer[-1])
    return max(int(np.argmax(peer <= goal)), 1) / max(int(np.argmax(rule <= goal)), 1)


def show_speed_up(rule: Array, peer: Array) -> str:
    """With a 90% interval, from resampling the seeds."""
    seeds = len(rule)
    shares = np.random.default_rng(0).multinomial(seeds, np.full(seeds, 1 / seeds), 1000) / seeds
    resampled = [speed_up(*means) for means in zip(shares @ rule, shares @ peer, strict=True)]
    low, high = np.quantile(resampled, [0.05, 0.95])
    return f"{speed_up(rule.mean(0), peer.mean(0)):.1f} ({low:.1f} to {high:.1f})"


def logs(regrets: Array) -> Array:
    return np.log10(np.maximum(regrets, 1e-12))


def report(problem: str, regrets: Regrets) -> None:
    """The thesis averages regrets, which a few seeds in the wrong basin can decide; logs don't."""
    in_logs = {name: logs(curves) for name, curves in regrets.items()}
    for measure, curves, digits in (("regret", regrets, ".2g"), ("log10 regret", in_logs, ".2f")):
        ends = {name: Estimate.of(runs[:, -1].tolist()) for name, runs in curves.items()}
        best = min((ends[name].mean, name) for name in PEERS)[1]
        rows = [
            [name, f"{ends[name]:{digits}}"]
            + [show_speed_up(runs, curves[peer]) for peer in ("equal", best)]
            for name, runs in curves.items()
        ]
        header = ["rule", f"mean {measure}", "speed-up over equal", f"over the best peer: {best}"]
        print_table(f"{problem}, {ends[best].seeds} seeds", header, rows)


def report_speed_ups(results: dict[str, Regrets]) -> None:
    def pair(regrets: Regrets, rule: str, peers: Sequence[str]) -> str:
        figures = []
        for scale in (np.asarray, logs):
            ours, *theirs = (scale(regrets[name]).mean(0) for name in (rule, *peers))
            figures.append(f"{speed_up(ours, min(theirs, key=lambda means: means[-1])):.1f}")
        return ", ".join(figures)

    columns = {
        "raybo over equal": ("raybo", ["equal"]),
        "raybo over the best peer": ("raybo", list(PEERS)),
        "published rule over equal": ("raybo, published rule", ["equal"]),
        "random over equal": ("random", ["equal"]),
        "greedy over equal": ("greedy", ["equal"]),
    }
    rows = [
        [label(problem, LABELS), *(pair(regrets, *column) for column in columns.values())]
        for problem, regrets in results.items()
    ]
    title = "Speed-ups, by mean regret and by mean log regret"
    print_table(title, ["problem", *columns], rows, doc="sgd-speed-ups")


def plot(results: dict[str, Regrets], path: Path) -> None:
    title = "Regret of the best iterate: mean over seeds, with one standard error"
    figure, axes = _grid(math.ceil((len(results) + 1) / 3), 3, title)
    at = np.arange(0, BUDGET + 1, 5)
    for axis, (problem, regrets) in zip(axes, results.items(), strict=False):
        for name in DRAWN:
            estimates = [Estimate.of(seeds.tolist()) for seeds in logs(regrets[name]).T[at]]
            means, errors = zip(*((e.mean, e.error) for e in estimates), strict=True)
            axis.errorbar(at, means, errors, label=name, linewidth=1.2, elinewidth=0.5)
        axis.set(title=problem, xlabel="iterations after the first stage", ylabel="log10 regret")
    for axis in axes[len(results) :]:
        axis.set_axis_off()
    axes[len(results)].legend(*axes[0].get_legend_handles_labels(), loc="center")
    path.parent.mkdir(parents=True, exist_ok=True)
    _save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--problems", nargs="+", help="names, or patterns such as 'multi*'")
    parser.add_argument("--seeds", type=positive, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=RESULTS)
    args = parser.parse_args()
    problems = choose_problems(args.problems, LANDSCAPES)
    seeds, results = range(args.first_seed, args.first_seed + args.seeds), {}
    for problem in problems:
        results[problem] = run(LANDSCAPES[problem], seeds)
        report(problem, results[problem])
    report_speed_ups(results)
    report_coverage(problems)
    plot(results, args.out / "multistart.png")
