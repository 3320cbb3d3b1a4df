"""Design a wing for 48 flight conditions: `python -m examples.fuel_burn`.

The aim is the least fuel on average over six heights and eight Mach numbers. A trial flies only
one condition. Near conditions are alike (`metric=True`), so the whole study costs little more than
flying one design through them all.

The conditions, and a design of three thicknesses and five twists, are from Toscano-Palmerin and
Frazier, "Bayesian optimization with expensive integrands". The aircraft is made up, and textbook
physics stands in for their solver: a lifting line on a beam, Korn's wave drag, Breguet's range.
"""

import itertools
from statistics import fmean
from typing import Any

import numpy as np
from numpy.typing import NDArray

import raybo
from examples.arguments import parse_arguments

Array = NDArray[np.float64]

FEET = (7000, 10000, 20000, 30000, 40000, 50000)
MACH = (0.832, 0.834, 0.837, 0.839, 0.841, 0.843, 0.846, 0.847)
CONDITIONS = list(itertools.product(FEET, MACH))
SPACE = {
    "skin_mm": [raybo.Float(2, 40, log=True) for _root_middle_tip in range(3)],
    "twist_degrees": [raybo.Float(-5, 5) for _outwards in range(5)],
}

# SI units throughout.
GRAVITY, RANGE, FUEL_PER_IMPULSE = 9.81, 5e6, 1.6e-5
BODY_MASS, BODY_DRAG_AREA = 150e3, 3.5
HALF_SPAN, SWEEP, THICKNESS = 30.0, np.radians(35), 0.11
METAL_DENSITY, STIFFNESS, STRENGTH = 2800, 70e9, 300e6

# One wing as strips, closer towards the tip. Its box is two skins of half a chord.
EDGES = HALF_SPAN * np.sin(np.linspace(0, np.pi / 2, 21))
Y = HALF_SPAN * np.sin(np.linspace(0, np.pi / 2, 41)[1::2])
WIDTH, CHORD = np.diff(EDGES), np.interp(Y, [0, HALF_SPAN], [10.5, 2.5])
BOX, DEPTH = CHORD / 2, THICKNESS * CHORD
LEVERS = np.maximum(Y - Y[:, None], 0) * WIDTH  # bending moments, from lift per metre
# The downwash at each strip from each strip's trailing vortices, on both wings.
DOWNWASH = np.diff(EDGES / (EDGES**2 - Y[:, None] ** 2), axis=1) / (2 * np.pi)


def atmosphere(feet: float) -> tuple[float, float]:
    """The standard density and speed of sound."""
    metres = 0.3048 * feet
    kelvin = 288.15 - 0.0065 * min(metres, 11000)
    density = 1.225 * (kelvin / 288.15) ** 4.256 * np.exp(-max(metres - 11000, 0) / 6342)
    return density, np.sqrt(1.4 * 287.05 * kelvin)


def along_span(values: list[float]) -> Array:
    return np.interp(Y, np.linspace(0, HALF_SPAN, len(values)), values)


def lift_per_metre(twist: Array, skin: Array, weight: float, pressure: float, mach: float) -> Array:
    """The load on the bent wing, at the angle of attack that carries the weight."""
    lift_slope = 2 * np.pi * np.cos(SWEEP) / np.sqrt(1 - (mach * np.cos(SWEEP)) ** 2)
    curvatures = LEVERS / (STIFFNESS * BOX * skin * DEPTH**2 / 2)[:, None]
    washout = np.sin(SWEEP) * (curvatures * WIDTH[:, None]).cumsum(0)
    angles = np.diag(1 / (pressure * CHORD * lift_slope)) + DOWNWASH / (2 * pressure) + washout
    twisted, per_radian = np.linalg.solve(angles, np.stack([twist, np.ones(len(Y))], axis=1)).T
    return twisted + per_radian * (weight / 2 - twisted @ WIDTH) / (per_radian @ WIDTH)


def fuel_burn(config: dict[str, Any]) -> float:
    """Tonnes of fuel for a flight at `config["flight"]`."""
    feet, mach = config["flight"]
    density, sound = atmosphere(feet)
    speed = mach * sound
    pressure = density * speed**2 / 2
    skin = along_span(config["skin_mm"]) / 1000
    twist = np.radians(along_span([0, *config["twist_degrees"]]))

    # Skin too thin for an elliptic load at 2.5 g is patched, at three times the missing mass.
    pull_up = 2.5 * BODY_MASS * GRAVITY * 2 / np.pi * np.sqrt(HALF_SPAN**2 - Y**2) / HALF_SPAN**2
    patches = 3 * np.maximum(LEVERS @ pull_up / (STRENGTH * BOX * DEPTH) - skin, 0)
    mass = BODY_MASS + 4 * METAL_DENSITY * (BOX * (skin + patches)) @ WIDTH / np.cos(SWEEP)

    lift = lift_per_metre(twist, skin, mass * GRAVITY, pressure, mach)
    cl, cos = lift / (pressure * CHORD), np.cos(SWEEP)
    critical_mach = 0.95 / cos - THICKNESS / cos**2 - np.abs(cl) / (10 * cos**3) - 0.108
    cd = 0.006 + 0.005 * cl**2 + 20 * np.maximum(mach - critical_mach, 0) ** 4
    induced = lift * (DOWNWASH @ lift) / (2 * pressure)
    drag = 2 * (pressure * CHORD * cd + induced) @ WIDTH + pressure * BODY_DRAG_AREA
    return float(mass * np.expm1(RANGE / speed * FUEL_PER_IMPULSE * drag / mass)) / 1000


def mean_fuel_burn(design: dict[str, Any]) -> float:
    return fmean(fuel_burn(design | {"flight": flight}) for flight in CONDITIONS)


def main() -> None:
    args = parse_arguments(__doc__, budget=70, unit="flights")
    result = raybo.minimize(
        fuel_burn,
        SPACE,
        average_over={"flight": raybo.Weighted(CONDITIONS, [1] * len(CONDITIONS), metric=True)},
        max_trials=args.budget,
        workers=args.workers,
        storage=args.storage,
        seed=0,
    )
    if (pick := result.recommend()) is None:
        raise SystemExit("No trial finished.")
    for name, values in pick.config.items():
        print(f"{name}, root to tip: {np.round(values, 1).tolist()}")
    really = mean_fuel_burn(pick.config)
    plain = mean_fuel_burn({"skin_mm": [20] * 3, "twist_degrees": [0] * 5})
    print(f"Mean tonnes of fuel: predicted {pick.mean:.1f} ± {pick.std:.1f}, really {really:.1f}")
    print(f"  with an untwisted wing of even 20 mm skin: {plain:.1f}")


if __name__ == "__main__":
    main()
