"""CPU time for one suggestion on Hartmann-6, refit included.

Each tuner gets a process and a thread of its own, and n uniform random observations. After one
warm-up, each round of ask and tell is timed. Times vary between runs, so nothing is stored: compare
the ratios within a run.
"""

import argparse
import math
import resource
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.harness import positive, workers
from benchmarks.names import choose_tuners
from benchmarks.objectives import OBJECTIVES
from benchmarks.point_tuners import make_point_tuner
from benchmarks.summary import print_table

TUNERS = ("raybo", "optuna-gp", "qlognei", "qkg")


@dataclass(frozen=True)
class Timing:
    rounds: list[float]
    peak_bytes: int

    @property
    def mean(self) -> float:
        return statistics.fmean(self.rounds)


def measure(name: str, observations: int, rounds: int, patience: float, seed: int) -> Timing:
    """Time `rounds` rounds. A peer stops early once its rounds have taken `patience` seconds."""
    objective = OBJECTIVES["hartmann6"]
    # Every tuner keeps its defaults, and so learns the noise; none is told of a last trial.
    tuner = make_point_tuner(name, objective.dim, seed, trials=None, noisy=True)
    for point in np.random.default_rng(seed).random((observations, objective.dim)):
        tuner.add(point, objective.function(point))

    def one_round() -> None:
        if (asked := tuner.ask()) is None:
            raise RuntimeError(f"{name} gave no suggestion")
        tuner.tell(asked[0], objective.function(asked[1]))

    return time_rounds(one_round, rounds, math.inf if name.startswith("raybo") else patience)


def time_rounds(one_round: Callable[[], None], rounds: int, patience: float = math.inf) -> Timing:
    one_round()
    times: list[float] = []
    while len(times) < rounds and sum(times) < patience:
        start = time.process_time()
        one_round()
        times.append(time.process_time() - start)
    unit = 1 if sys.platform == "darwin" else 1024
    return Timing(times, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit)


def report(observations: int, timings: dict[str, Timing]) -> None:
    first, reference = next(iter(timings.items()))
    rows = [
        [
            name,
            len(timing.rounds),
            f"{timing.mean:.3f}",
            f"{max(timing.rounds):.3f}",
            f"{timing.mean / reference.mean:.2f}",
            f"{timing.peak_bytes / 1e9:.2f}",
        ]
        for name, timing in timings.items()
    ]
    header = ["tuner", "rounds", "mean (s)", "slowest (s)", f"mean over {first}'s", "peak RSS (GB)"]
    print_table(f"One suggestion at {observations} observations", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--tuners", nargs="+", help=f"default: {' '.join(TUNERS)}")
    parser.add_argument("--observations", type=positive, nargs="+", default=[50])
    parser.add_argument("--rounds", type=positive, default=30)
    parser.add_argument("--patience", type=float, default=60, help="seconds to time a slow peer")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    tuners = choose_tuners(args.tuners, TUNERS)
    for observations in args.observations:
        timings = {}
        for name in tuners:
            print(f"{name} at {observations} observations", file=sys.stderr, flush=True)
            with workers(1) as pool:
                timings[name] = pool.submit(
                    measure, name, observations, args.rounds, args.patience, args.seed
                ).result()
        report(observations, timings)


if __name__ == "__main__":
    main()
