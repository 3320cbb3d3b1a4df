"""Share out a city's bikes before the morning rush: `python -m examples.bike_share`.

A trip is spoilt if it finds no bike at its start or no dock at its end. The number of trips varies
widely between mornings, and decides most of the outcome. `average_over` lets raybo choose that
number for each simulation, and minimise the average over its distribution.

The rules are those of the Citi Bike problem in Toscano-Palmerin and Frazier, "Bayesian
optimization with expensive integrands". The city, its demand and its riding times are made up.
"""

import heapq
from typing import Any

import numpy as np
from scipy import stats
from scipy.spatial import distance_matrix

import raybo
from examples.arguments import parse_arguments

# A district's middle in km, and its shares of the morning's departures and arrivals.
DISTRICTS = {
    "suburb": ((0.0, 3.0), 0.32, 0.14),
    "station": ((2.0, 0.0), 0.30, 0.22),
    "campus": ((4.0, 3.0), 0.20, 0.26),
    "downtown": ((2.0, 2.0), 0.18, 0.38),
}
STATIONS_EACH, DOCKS, BIKES = 10, 30, 600
RUSH, MINUTES_A_KM = 240, 5
TRIPS = stats.nbinom(9, 9 / (9 + 1200))  # a Poisson of uncertain rate: 1200 ± 400

_middles, _leaving, _arriving = (
    np.repeat(column, STATIONS_EACH, axis=0) for column in zip(*DISTRICTS.values(), strict=True)
)
_places = np.random.default_rng(0).normal(_middles, 0.5)
KM = distance_matrix(_places, _places, p=1)
NEAREST = KM.argsort(1).tolist()

SPACE = {name: raybo.Float(0, 1) for name in list(DISTRICTS)[:-1]}


def allocate(config: dict[str, Any]) -> dict[str, int]:
    """Each district in turn takes between the fewest bikes that it must and the most it can."""
    room, left, bikes = STATIONS_EACH * DOCKS, BIKES, {}
    for index, name in enumerate(DISTRICTS):
        fewest, most = max(left - room * (len(DISTRICTS) - 1 - index), 0), min(left, room)
        bikes[name] = round(fewest + config.get(name, 0) * (most - fewest))
        left -= bikes[name]
    return bikes


def spoilt_trips(allocation: dict[str, int], trips: int, rng: np.random.Generator) -> int:
    bikes = [(n + i) // STATIONS_EACH for n in allocation.values() for i in range(STATIONS_EACH)]
    starts, ends = (rng.choice(len(bikes), trips, p=p / p.sum()) for p in (_leaving, _arriving))
    departures = np.sort(rng.uniform(0, RUSH, trips))
    arrivals = departures + rng.exponential(2 + MINUTES_A_KM * KM[starts, ends])
    riding: list[tuple[float, int]] = []
    spoilt = 0

    def dock(until: float) -> int:
        """End the rides that arrive by then, and count those that must go on to a free dock."""
        diverted = 0
        while riding and riding[0][0] <= until:
            _, wanted = heapq.heappop(riding)
            station = next(near for near in NEAREST[wanted] if bikes[near] < DOCKS)
            bikes[station] += 1
            diverted += station != wanted
        return diverted

    for departure, start, arrival, end in zip(departures, starts, arrivals, ends, strict=True):
        spoilt += dock(departure)
        if bikes[start]:
            bikes[start] -= 1
            heapq.heappush(riding, (arrival, end))
        else:
            spoilt += 1
    return int(spoilt + dock(np.inf))


def objective(config: dict[str, Any], trial: raybo.RunningTrial) -> float:
    return spoilt_trips(allocate(config), config["trips"], np.random.default_rng(trial.seed))


def long_run(allocation: dict[str, int], mornings: int = 300) -> str:
    rng = np.random.default_rng(0)
    counts = [
        spoilt_trips(allocation, trips, rng) for trips in TRIPS.rvs(mornings, random_state=rng)
    ]
    return f"{np.mean(counts):.0f} ± {stats.sem(counts):.0f}"


def main() -> None:
    args = parse_arguments(__doc__, budget=60, unit="simulated mornings")
    result = raybo.minimize(
        objective,
        SPACE,
        average_over={"trips": TRIPS},
        max_trials=args.budget,
        workers=args.workers,
        storage=args.storage,
        seed=0,
    )
    if (pick := result.recommend()) is None:
        raise SystemExit("No trial finished.")
    bikes, even = allocate(pick.config), dict.fromkeys(DISTRICTS, BIKES // len(DISTRICTS))
    print(f"Bikes at dawn: {bikes}")
    print(f"Spoilt trips:  predicted {pick.mean:.0f} ± {pick.std:.0f}, really {long_run(bikes)}")
    print(f"  with the bikes spread evenly: {long_run(even)}")


if __name__ == "__main__":
    main()
