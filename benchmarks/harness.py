"""Runs a benchmark's cells in worker processes, and keeps each result as it finishes."""

import argparse
import json
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

Result = dict[str, Any]


@dataclass(frozen=True)
class Cell:
    """One run. `setting` is the number a benchmark varies: a budget, a batch size."""

    tuner: str
    problem: str
    setting: int
    seed: int


Results = dict[Cell, Result]


class Store:
    """Finished cells, as one file of JSON lines for each tuner."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def load(self, tuners: Iterable[str]) -> Results:
        results = {}
        for path in filter(Path.exists, map(self._path, tuners)):
            for line in path.read_text().splitlines():
                record = json.loads(line)
                results[Cell(**record["cell"])] = record["result"]
        return results

    def add(self, cell: Cell, result: Result) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with self._path(cell.tuner).open("a") as file:
            file.write(json.dumps({"cell": asdict(cell), "result": result}) + "\n")

    def forget(self, tuner: str) -> None:
        self._path(tuner).unlink(missing_ok=True)

    def _path(self, tuner: str) -> Path:
        return self.folder / f"{quote(tuner, safe='=,@')}.jsonl"


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected 1 or more, got {text}")
    return int(text)


def make_parser(description: str | None, *, seeds: int) -> argparse.ArgumentParser:
    """The options that every benchmark with seeds takes."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--tuners", nargs="+", help="peers by name, and raybo as raybo[:OPTION=VALUE,...][@LABEL]")
    add("--problems", nargs="+", help="names, or patterns such as 'hartmann*'")
    add("--seeds", type=positive, default=seeds, help="how many seeds (default: %(default)s)")
    add("--first-seed", type=int, default=0)
    add("--jobs", type=positive, default=1, help="worker processes, of one thread each")
    add("--out", type=Path, default=Path(__file__).parent / "results", help="folder of results")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--fresh", action="store_true", help="drop all results of --tuners first")
    mode.add_argument("--report", action="store_true", help="print stored results; run nothing")
    return parser


def workers(count: int) -> ProcessPoolExecutor:
    """New processes, whose numerical libraries start with one thread."""
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    return ProcessPoolExecutor(count, mp_context=multiprocessing.get_context("spawn"))


def collect(
    name: str,
    run: Callable[[Cell], Result],
    args: argparse.Namespace,
    *,
    tuners: Sequence[str],
    problems: Sequence[str],
    settings: Sequence[int],
) -> Results:
    """The results of the chosen cells, after running those that aren't stored."""
    store = Store(args.out / name)
    if args.fresh:
        if not args.tuners:
            raise SystemExit("--fresh drops stored results: say whose with --tuners")
        for tuner in tuners:
            store.forget(tuner)
    # Seeds vary slowest, so that an interrupted run leaves whole seeds.
    cells = [
        Cell(tuner, problem, setting, seed)
        for seed in range(args.first_seed, args.first_seed + args.seeds)
        for tuner in tuners
        for setting in settings
        for problem in problems
    ]
    stored = store.load(tuners)
    if not args.report:
        _run_cells(run, [cell for cell in cells if cell not in stored], store, args.jobs)
        stored = store.load(tuners)
    return {cell: stored[cell] for cell in cells if cell in stored}


def _run_cells(run: Callable[[Cell], Result], cells: list[Cell], store: Store, jobs: int) -> None:
    pool = workers(jobs)
    try:
        futures = {pool.submit(_timed, run, cell): cell for cell in cells}
        for count, future in enumerate(as_completed(futures), start=1):
            cell = futures[future]
            print(f"[{count}/{len(cells)}] {cell}", file=sys.stderr, flush=True)
            store.add(cell, future.result())
    finally:
        pool.shutdown(cancel_futures=True)


def _timed(run: Callable[[Cell], Result], cell: Cell) -> Result:
    start = time.process_time()
    result = run(cell)
    return {**result, "seconds": time.process_time() - start}
