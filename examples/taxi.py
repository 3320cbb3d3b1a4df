"""Tune a nearest-neighbour predictor of taxi trips' durations (Wu et al. 2017, section 4.2).

    python -m examples.taxi --data FOLDER

A trip's prediction is a weighted mean over earlier trips that began within `window` minutes of its
time of day. A weight is one over a squared distance in time, pick-up and drop-off, each part
divided by its scale. The error has derivatives in the five scales, and none in the window.

The data is the New York City Taxi and Limousine Commission's yellow cab trip records, from when
they had coordinates, such as the January 2016 sample in the R package nyctaxi. The columns are
pickup_datetime, dropoff_datetime, pickup_longitude, pickup_latitude, dropoff_longitude and
dropoff_latitude; a prefix such as tpep_ is fine.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import raybo
from examples.tables import moment, number, read_columns

FILE = "nyc_taxi_yellow_2016_01.csv"
PLACES = ["pickup_longitude", "pickup_latitude", "dropoff_longitude", "dropoff_latitude"]
SCALES = {"time": raybo.Float(1e1, 1e8, log=True)}
SCALES |= dict.fromkeys(PLACES, raybo.Float(1e-8, 1e-1, log=True))
SPACE = {"window": raybo.Float(30, 200), **SCALES}
DAY = 24 * 60


@dataclass(frozen=True)
class Trips:
    features: NDArray[np.float64]
    """[count, 5]: the minute of the day, then `PLACES`."""
    minutes: NDArray[np.float64]


def load(path: Path, limit: int) -> tuple[Trips, Trips]:
    """A sample of the plausible trips: the last tenth is for validation, the rest for training."""
    columns = {"pickup_datetime": moment, "dropoff_datetime": moment}
    rows = read_columns(path, columns | dict.fromkeys(PLACES, number))
    trips = []
    for start, end, *places in sorted(row for row in rows if None not in row):
        minutes = (end - start).total_seconds() / 60
        # Lost GPS fixes are recorded as (0, 0), and some meters run all day.
        in_town = np.abs(np.reshape(places, (2, 2)) - (-73.95, 40.75)).max() < 0.5
        if in_town and 1 <= minutes <= 180:
            trips.append([60 * start.hour + start.minute + start.second / 60, *places, minutes])
    if len(trips) < 20:
        raise ValueError(
            f"{path}: expected 20 or more trips in New York of 1 to 180 minutes, "
            f"got {len(trips)} in {len(rows)} rows"
        )
    table = np.array(trips)[np.sort(np.random.default_rng(0).permutation(len(trips))[:limit])]
    train, validation = np.split(table, [len(table) * 9 // 10])
    return Trips(train[:, :-1], train[:, -1]), Trips(validation[:, :-1], validation[:, -1])


def error(
    config: dict[str, Any], train: Trips, validation: Trips
) -> tuple[float, dict[str, float]]:
    """The root mean squared error in minutes, and its derivatives in the scales."""
    scales = np.array([config[name] for name in SCALES])
    # A trip with no neighbour gets the overall mean, whatever the scales.
    predictions = np.full(len(validation.minutes), train.minutes.mean())
    slopes = np.zeros_like(validation.features)
    for i, trip in enumerate(validation.features):
        apart = np.abs(train.features[:, 0] - trip[0])
        apart = np.minimum(apart, DAY - apart)
        near = np.flatnonzero(apart <= config["window"])
        if len(near):
            squares = np.column_stack([apart[near], train.features[near, 1:] - trip[1:]]) ** 2
            weights = 1 / (squares @ (1 / scales) + 1e-12)
            predictions[i] = np.average(train.minutes[near], weights=weights)
            pulls = weights**2 * (train.minutes[near] - predictions[i]) / weights.sum()
            slopes[i] = pulls @ squares / scales**2
    misses = predictions - validation.minutes
    rmse = float(np.sqrt(np.mean(misses**2)))
    gradient = misses @ slopes / (len(misses) * rmse)
    return rmse, dict(zip(SCALES, gradient.tolist(), strict=True))


def objective(config: dict[str, Any], trial: raybo.RunningTrial) -> tuple[float, dict[str, float]]:
    return error(config, *trial.data)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, required=True, help=f"a CSV, or a folder with {FILE}")
    parser.add_argument("--trips", type=int, default=11_000, help="the most to use")
    parser.add_argument("--trials", type=int, default=40)
    parser.add_argument("--storage", help="a folder to keep the study in (default: a new one)")
    args = parser.parse_args()
    if args.trips < 20:
        parser.error(f"--trips: expected 20 or more, got {args.trips}")
    try:
        train, validation = load(args.data / FILE if args.data.is_dir() else args.data, args.trips)
    except ValueError as problem:
        parser.error(str(problem))
    print(f"{len(train.minutes)} trips for training, {len(validation.minutes)} for validation")

    result = raybo.minimize(
        objective,
        SPACE,
        gradients=list(SCALES),
        max_trials=args.trials,
        data=(train, validation),
        storage=args.storage,
        seed=0,
    )
    if result.best is None:
        raise SystemExit("No trial finished.")
    plain = np.sqrt(np.mean((validation.minutes - train.minutes.mean()) ** 2))
    print(f"Best configuration: {result.best.config}")
    print(f"Validation error: {result.best.value:.2f} minutes; the mean duration's is {plain:.2f}")


if __name__ == "__main__":
    main()
