"""Lay out a circuit board with a coarse and a fine solver: `python -m examples.circuit_board`.

Two memory chips go on a board whose frame is kept cool. Near the processor they heat it, and far
from it their wires are long. The heat equation on a coarse grid is cheap but biased, as it smears
the hot spots. With `sources`, raybo learns the bias and pays for the fine grid only where it must.

The board is made up: a uniform square sheet that loses heat only through its edges.
"""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

import raybo
from examples.arguments import parse_arguments

Array = NDArray[np.float64]

SIDE, CHIP_RADIUS, PROCESSOR = 100.0, 3.0, (40.0, 55.0)  # mm
PROCESSOR_WATTS, MEMORY_WATTS, WATTS_A_DEGREE = 8, 6, 0.1
DEGREES_A_MM = 0.5  # what a millimetre of wire is worth

CELLS = {"coarse": 20, "fine": 128}  # along each side
COSTS = {"coarse": 1, "fine": 20}  # about as their times compare
SPACE = {name: [raybo.Float(10, 90), raybo.Float(10, 90)] for name in ("first", "second")}


def temperatures(watts: Array) -> Array:
    """The steady degrees above the frame in each cell of a square grid, by finite volumes."""
    cells = len(watts)
    diagonal = np.full(cells, 2.0)
    diagonal[[0, -1]] = 3  # the frame is half a cell away
    line = sparse.diags([-1.0, diagonal, -1.0], [-1, 0, 1], shape=(cells, cells))
    conduction = WATTS_A_DEGREE * sparse.kronsum(line, line, format="csc")
    return spsolve(conduction, watts.ravel()).reshape(watts.shape)


def footprint(place: Any, cells: int) -> Array:
    """The share of a chip's heat that goes into each cell."""
    edges = np.linspace(0, SIDE, cells + 1)
    return np.outer(*(np.diff(stats.norm.cdf(edges, middle, CHIP_RADIUS)) for middle in place))


def penalty(config: dict[str, Any]) -> float:
    """The hottest point's degrees above the frame, plus the wires' worth."""
    cells, chips = CELLS[config["source"]], [config[name] for name in SPACE]
    watts = PROCESSOR_WATTS * footprint(PROCESSOR, cells)
    watts += MEMORY_WATTS * sum(footprint(chip, cells) for chip in chips)
    wires = np.linalg.norm(np.subtract(chips, PROCESSOR), axis=1).sum()
    return float(temperatures(watts).max() + DEGREES_A_MM * wires)


def main() -> None:
    args = parse_arguments(__doc__, budget=160, unit="cost, in coarse solutions")
    result = raybo.minimize(
        penalty,
        SPACE,
        sources=COSTS,
        truth="fine",
        budget=args.budget,
        workers=args.workers,
        storage=args.storage,
        seed=0,
    )
    if (pick := result.recommend()) is None:
        raise SystemExit("No trial finished.")
    used = Counter(trial.config["source"] for trial in result.trials)
    coarse, fine = (penalty(pick.config | {"source": source}) for source in CELLS)
    print(f"Solved {used['coarse']} coarse grids and {used['fine']} fine ones.")
    places = [pick.config[name] for name in SPACE]
    print("Memory at " + " and ".join(f"({x:.0f}, {y:.0f})" for x, y in places))
    print(f"Penalty: predicted {pick.mean:.1f} ± {pick.std:.1f}, really {fine:.1f}")
    print(f"  on the coarse grid: {coarse:.1f}")


if __name__ == "__main__":
    main()
