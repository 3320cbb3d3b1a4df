"""Conditional Bayesian optimization (`context=`) beside random, EI and separate studies.

Regret is the policy's mean gap to the optimum over 16 equally likely contexts. "random" draws s
from its distribution and x uniformly, and "ei" treats s as one more parameter. Both only collect
evaluations, and a `context=` study reads a policy from them. Their evaluations are kept apart,
so --fresh or a new @LABEL only scores them again. "knn" reads random's evaluations with no model:
its policy is the best x among those of the 10 nearest contexts.

"separate-N" cuts the contexts into N equally likely cells. Each gets a plain KG study at its
median, with an equal share of the evaluations, whose recommendation serves the whole cell.

"true-conbo" runs only on the ambulances: ConBO with hyperparameters that were learned beforehand.
So does "one-context", a plain KG study that spends every evaluation on one context, and is scored
there alone. It shows what is left even with no policy to learn.

With --batches, raybo also asks for that many jobs before any is told, with pending="penalize".
"""

import argparse
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import raybo
from benchmarks.harness.cells import Cell, Result, Results, Store, collect
from benchmarks.harness.labels import label
from benchmarks.harness.names import choose_problems, choose_tuners, parse_tuner
from benchmarks.harness.objectives import Array
from benchmarks.harness.options import make_parser
from benchmarks.harness.progress_plot import Curves, plot_progress
from benchmarks.harness.references import reference
from benchmarks.harness.regrets import Ratio, print_ratios, print_regrets, regrets
from benchmarks.harness.summary import Estimate, print_table
from benchmarks.papers.contexts_problems import PROBLEMS, TEST_CONTEXTS, Config, Problem
from benchmarks.papers.contexts_true import known_model

COLLECTORS = ("random", "ei")
NEIGHBOURS = 10
TRUE, ALONE = "true-conbo", "one-context"
BOUNDS = {TRUE: "true model", ALONE: "one city alone"}
SEPARATE = {f"separate-{cells}": cells for cells in (2, 4, 8)}
LABELS = {"raybo": "ConBO", "ei": "EI over (s, x)", "knn": "KNN", **BOUNDS}
EVALUATIONS = "contexts/evaluations"

Policy = Callable[[Config], Config]
"""From a context to its x."""


def kind_of(tuner: str) -> str:
    return parse_tuner(tuner)[0]


def evaluate(
    study: raybo.Study, count: int, observe: Callable[[Config], float], batch: int = 1
) -> None:
    """Run `count` more trials, in batches that are each asked for whole and then told."""
    for done in range(0, count, batch):
        for job in [study.ask() for _ in range(min(batch, count - done))]:
            if job is None:
                raise RuntimeError(f"the study stopped after {len(study.trials)} trials")
            study.tell(job, observe(job.config))


def observer(problem: Problem, seed: int) -> Callable[[Config], float]:
    return partial(problem.observe, rng=np.random.default_rng([seed, 1]))


def gather(cell: Cell) -> Result:
    """The evaluations that "random" or "ei" makes, in order."""
    problem = PROBLEMS[cell.problem]
    budget, observe = problem.checkpoints[-1], observer(problem, cell.seed)
    if cell.tuner == "ei":
        ranges = {
            name: raybo.Float(*map(float, d.support())) for name, d in problem.context.items()
        }
        study = raybo.Study(
            {**problem.space, **ranges}, acquisition="ei", max_trials=budget, seed=cell.seed
        )
        evaluate(study, budget, observe)
        return {"evaluations": [(trial.config, trial.trace[1]) for trial in study.trials]}
    rng = np.random.default_rng([cell.seed, 2])
    configs = [random_config(problem, rng) for _ in range(budget)]
    return {"evaluations": [(config, observe(config)) for config in configs]}


def gathered(out: Path, collector: str, cell: Cell) -> Sequence[Any]:
    stored = Store(out / EVALUATIONS).load([collector])
    return stored[replace(cell, tuner=collector)]["evaluations"]


def random_config(problem: Problem, rng: np.random.Generator) -> Config:
    config: Config = {name: float(d.rvs(random_state=rng)) for name, d in problem.context.items()}
    for name, bounds in problem.space.items():
        if isinstance(bounds, raybo.Int):
            config[name] = int(rng.integers(int(bounds.low), int(bounds.high) + 1))
        else:
            config[name] = rng.uniform(bounds.low, bounds.high)
    return config


def read_policies(problem: Problem, seed: int, evaluations: Sequence[Any]) -> Iterator[Policy]:
    study = raybo.Study(problem.space, context=problem.context, seed=seed)
    for start, stop in itertools.pairwise((0, *problem.checkpoints)):
        for config, value in evaluations[start:stop]:
            study.add(config, value)
        yield partial(recommended, study)


def nearest_policies(problem: Problem, evaluations: Sequence[Any]) -> Iterator[Policy]:
    contexts = np.array([[config[name] for name in problem.context] for config, _ in evaluations])

    def policy(count: int, context: Config) -> Config:
        away = np.linalg.norm(
            contexts[:count] - [context[name] for name in problem.context], axis=1
        )
        return min((evaluations[i] for i in away.argsort()[:NEIGHBOURS]), key=lambda e: e[1])[0]

    return (partial(policy, count) for count in problem.checkpoints)


def recommended(study: raybo.Study, context: Config | None = None) -> Config:
    if (pick := study.recommend(context=context)) is None:
        raise RuntimeError(f"no recommendation after {len(study.trials)} trials")
    return pick.config


def conditional_policies(problem: Problem, cell: Cell) -> Iterator[Policy]:
    _, options = parse_tuner(cell.tuner)
    if cell.setting > 1:
        options.setdefault("pending", "penalize")
    budget, observe = problem.checkpoints[-1], observer(problem, cell.seed)
    study = raybo.Study(
        problem.space, context=problem.context, max_trials=budget, seed=cell.seed, **options
    )
    for start, stop in itertools.pairwise((0, *problem.checkpoints)):
        evaluate(study, stop - start, observe, batch=cell.setting)
        yield partial(recommended, study)


def separate_policies(problem: Problem, seed: int, cells: int) -> Iterator[Policy]:
    def share(evaluations: int, index: int) -> int:
        return len(range(index, evaluations, cells))

    budget, observe = problem.checkpoints[-1], observer(problem, seed)
    studies = [
        raybo.Study({**problem.space, **median}, max_trials=share(budget, i), seed=seed * cells + i)
        for i, median in enumerate(problem.medians(cells))
    ]
    picks: list[Config] = []
    for checkpoint in problem.checkpoints:
        for index, study in enumerate(studies):
            evaluate(study, share(checkpoint, index) - len(study.trials), observe)
        picks[:] = map(recommended, studies)
        yield lambda context: picks[problem.cell_of(context, cells)]


def lowest_losses(name: str, out: Path) -> Array:
    """In each test context."""
    problem = PROBLEMS[name]
    return problem.true_losses(reference(out, name, lambda: problem.solve(problem)))


def regrets_alone(problem: Problem, seed: int, lowest: Array) -> Iterator[float]:
    """In the test context whose turn this seed is."""
    turn, observe = seed % TEST_CONTEXTS, observer(problem, seed)
    space = {**problem.space, **problem.medians(TEST_CONTEXTS)[turn]}
    study = raybo.Study(space, max_trials=problem.checkpoints[-1], seed=seed)
    for checkpoint in problem.checkpoints:
        evaluate(study, checkpoint - len(study.trials), observe)
        x = recommended(study)
        everywhere = np.tile([x[name] for name in problem.space], (TEST_CONTEXTS, 1))
        yield float(problem.true_losses(everywhere)[turn] - lowest[turn])


def true_loss(problem: Problem, policy: Policy) -> float:
    rows = [
        [x[name] for name in problem.space] for x in map(policy, problem.medians(TEST_CONTEXTS))
    ]
    return float(problem.true_losses(np.array(rows)).mean())


def run(out: Path, cell: Cell) -> Result:
    problem, kind = PROBLEMS[cell.problem], kind_of(cell.tuner)
    lowest = lowest_losses(cell.problem, out)
    if kind == ALONE:
        return {"regrets": list(regrets_alone(problem, cell.seed, lowest))}
    if kind in SEPARATE:
        policies = separate_policies(problem, cell.seed, SEPARATE[kind])
    elif kind in COLLECTORS:
        policies = read_policies(problem, cell.seed, gathered(out, kind, cell))
    elif kind == "knn":
        policies = nearest_policies(problem, gathered(out, "random", cell))
    else:
        policies = conditional_policies(problem, cell)
    with known_model() if kind == TRUE else nullcontext():
        return {"regrets": [true_loss(problem, policy) - lowest.mean() for policy in policies]}


def final_ratio(results: Results, tuner: str, peers: Sequence[str], problem: str) -> Ratio:
    """A tuner's final mean regret over that of the best of `peers` on this problem."""
    ours, *theirs = ([run[-1] for run in regrets(results, t, problem, 1)] for t in (tuner, *peers))
    return Ratio.of(ours, min(filter(None, theirs), key=np.mean, default=[]))


def print_summary(results: Results, tuners: Sequence[str], problems: Sequence[str]) -> None:
    def final(tuner: str, problem: str) -> Estimate:
        return Estimate.of([run[-1] for run in regrets(results, tuner, problem, 1)])

    separate = [tuner for tuner in tuners if tuner in SEPARATE]
    rows = []
    for problem in problems:
        means = [final(tuner, problem) for tuner in ("raybo", *COLLECTORS, "knn")]
        measured = [mean for tuner in separate if (mean := final(tuner, problem)).seeds]
        means.append(min(measured, key=lambda mean: mean.mean, default=Estimate.of([])))
        name = re.sub(r"(\w+)-(uniform|triangular)", lambda m: f"{m[1].title()}, {m[2]}", problem)
        ratio = final_ratio(results, "raybo", separate, problem)
        budget = PROBLEMS[problem].checkpoints[-1]
        rows.append([name, budget, means[0].seeds or "", *(f"{m:.2g}" for m in means), ratio])
        for tuner, how in BOUNDS.items():
            if (bound := final(tuner, problem)).seeds:
                figures = f"{bound:.2g}", *[""] * (len(means) - 1)
                ratio = final_ratio(results, tuner, separate, problem)
                rows.append([f"{name}, {how}", budget, bound.seeds, *figures, ratio])
    names = "ConBO", "random", "EI over (s, x)", "KNN", "separate", "ConBO over separate"
    header = ["problem", "evaluations", "seeds", *names]
    print_table("Mean final regret", header, rows, doc="contexts", keys=2)


def report(results: Results, tuners: Sequence[str], problems: Sequence[str], out: Path) -> None:
    def panels(rows: dict[str, tuple[str, int]]) -> dict[str, Curves]:
        return {
            problem: {
                name: (PROBLEMS[problem].checkpoints, np.array(runs))
                for name, (tuner, batch) in rows.items()
                if (runs := regrets(results, tuner, problem, batch))
            }
            for problem in problems
        }

    def show(title: str, file: str, rows: dict[str, tuple[str, int]]) -> None:
        print_regrets(title, panels(rows))
        plot_progress(out / "contexts" / file, panels(rows), "evaluations", "regret", log=True)

    show("Mean regret of the policy", "regret.png", {label(t, LABELS): (t, 1) for t in tuners})
    ours = [tuner for tuner in tuners if kind_of(tuner) == "raybo"]
    for title, kinds in [("peer", (*COLLECTORS, "knn", *SEPARATE)), ("separate studies", SEPARATE)]:
        if peers := [tuner for tuner in tuners if kind_of(tuner) in kinds]:
            print_ratios(
                f"Final regret over that of each problem's best {title}",
                {t: {p: final_ratio(results, t, peers, p) for p in problems} for t in ours},
            )
    print_summary(results, tuners, problems)
    if (batches := sorted({cell.setting for cell in results})) not in ([], [1]):
        rows = {f"{tuner}, batches of {q}": (tuner, q) for tuner in ours for q in batches}
        show("Mean regret of the policy, by batch size", "batches.png", rows)


def main() -> None:
    parser = make_parser(__doc__, seeds=10)
    parser.add_argument("--batches", type=int, nargs="+", default=[1], choices=[1, 2, 4, 8])
    args = parser.parse_args()
    tuners = choose_tuners(args.tuners, ("raybo", *COLLECTORS, "knn", *SEPARATE, *BOUNDS))
    problems = choose_problems(args.problems, PROBLEMS)
    keep = argparse.Namespace(**vars(args) | {"fresh": False})
    kinds = {"random" if kind == "knn" else kind for kind in map(kind_of, tuners)}
    collectors = [kind for kind in COLLECTORS if kind in kinds]
    collect(EVALUATIONS, gather, keep, tuners=collectors, problems=problems, settings=[1])

    task = partial(run, args.out)
    results: Results = {}
    for served, batches, group in (
        (problems, [1], (*COLLECTORS, "knn", *SEPARATE)),
        (problems, args.batches, ("raybo",)),
        ([problem for problem in problems if problem == "ambulances"], [1], tuple(BOUNDS)),
    ):
        chosen = [tuner for tuner in tuners if kind_of(tuner) in group]
        own = argparse.Namespace(**vars(args) | {"tuners": args.tuners and chosen})
        if chosen:
            results |= collect(
                "contexts", task, own, tuners=chosen, problems=served, settings=batches
            )
    report(results, tuners, problems, args.out)
