"""Place three ambulance bases in each of a range of cities: `python -m examples.ambulances`.

A city is a 30 km square, and cities differ in where most of their people live. With that as the
`context`, one study learns where the bases belong in any of them.

The problem is that of Pearce et al., "Practical Bayesian optimization of objectives with
conditioning variables", and the rates and speeds are those of SimOpt's "ambulances in a square".
The population is made up: along each axis its density is a triangle that peaks at the centre.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import raybo
from examples.arguments import parse_arguments

Array = NDArray[np.float64]

SIDE = 30.0
DAY, CALL_GAP = 24 * 60, 60  # minutes
MOST_CALLS = 50  # a day has more about once in a million
FAST, SLOW = 60 / 60, 40 / 60  # km a minute: to a call, and back to base
SCENE_SHAPE, SCENE_SCALE = 9, 5  # a gamma time of 45 ± 15 minutes with the patient

SPACE = {f"{axis}{base}": raybo.Float(0, SIDE) for base in range(3) for axis in "xy"}
CONTEXT = dict.fromkeys(("east", "north"), stats.truncnorm(-2, 2, loc=SIDE / 2, scale=SIDE / 4))


def journey_times(centres: Array, bases: Array, rng: np.random.Generator) -> Array:
    """The mean minutes to a call on each day, for `centres` [days, 2] and `bases` [days, 6].

    The nearest free ambulance goes, even from its way home, or else the first to be free.
    """
    days = np.arange(len(centres))
    homes = bases.reshape(-1, 3, 2).T  # [axis, ambulance, day]
    scenes, free_at = homes.copy(), np.zeros(homes.shape[1:])
    now, minutes, calls = np.zeros((3, len(days)))
    for index in range(MOST_CALLS):
        now += rng.exponential(CALL_GAP, len(days))
        call = rng.triangular(0, centres.T, SIDE)
        places = on_the_way(scenes, homes, SLOW * np.maximum(now - free_at, 0))
        drives = np.abs(places - call[:, None]).sum(0) / FAST
        nearest = np.where(free_at <= now, drives, np.inf).argmin(0)
        sent = np.where(free_at.min(0) <= now, nearest, free_at.argmin(0))
        drive, scene = drives[sent, days], rng.gamma(SCENE_SHAPE, SCENE_SCALE, len(days))
        free_at[sent, days] = np.maximum(free_at[sent, days], now) + drive + scene
        scenes[:, sent, days] = call
        today = (now < DAY) | (index == 0)
        if not today.any():
            break
        minutes += today * drive
        calls += today
    return minutes / calls


def on_the_way(start: Array, end: Array, km: Array) -> Array:
    """Where a drive has got to after `km`, on a street grid: north or south first."""
    north = np.clip(end[1] - start[1], -km, km)
    left = km - np.abs(north)
    return start + np.stack([np.clip(end[0] - start[0], -left, left), north])


def simulate(config: dict[str, Any], seed: int, days: int = 1) -> float:
    centres, bases = (np.tile([config[n] for n in names], (days, 1)) for names in (CONTEXT, SPACE))
    return float(journey_times(centres, bases, np.random.default_rng(seed)).mean())


def objective(config: dict[str, Any], trial: raybo.RunningTrial) -> float:
    return simulate(config, trial.seed, days=30)


def main() -> None:
    args = parse_arguments(__doc__, budget=80, unit="simulated months")
    result = raybo.minimize(
        objective,
        SPACE,
        context=CONTEXT,
        max_trials=args.budget,
        workers=args.workers,
        storage=args.storage,
        seed=0,
    )
    for east, north in [(15.0, 15.0), (7.0, 7.0), (23.0, 7.0), (15.0, 25.0)]:
        city = {"east": east, "north": north}
        if (pick := result.recommend(context=city)) is None:
            raise SystemExit("No trial finished.")
        bases = ", ".join(
            f"({pick.config[f'x{i}']:.0f}, {pick.config[f'y{i}']:.0f})" for i in range(3)
        )
        really = simulate(pick.config | city, seed=0, days=2000)
        print(f"City centred on ({east:.0f}, {north:.0f}): bases at {bases}")
        print(
            f"  minutes to a call: predicted {pick.mean:.1f} ± {pick.std:.1f}, really {really:.1f}"
        )


if __name__ == "__main__":
    main()
