"""Learn a spectral mixture kernel for airline passengers (Wu et al. 2017, section 4.2).

    python -m examples.airline --data FOLDER

The kernel's spectrum is two Gaussians, each with a weight, a frequency and a variance. The marginal
likelihood has many local optima, and autograd gives its gradient. The model sees the logarithms
of the first two thirds of the months, less a straight line, and then forecasts the rest.

The data is Box and Jenkins's monthly totals for 1949 to 1960, as in sktime: a CSV with the columns
Date (1949-01) and Passengers.
"""

import argparse
import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import raybo
from examples.tables import moment, number, read_columns

FILE = "airline_passengers.csv"
COMPONENT = {
    "weight": raybo.Float(0.01, 2, log=True),
    "frequency": raybo.Float(0, 3),  # cycles a year
    "variance": raybo.Float(1e-4, 1, log=True),
}
SPACE = {f"{name}{i}": parameter for i in (1, 2) for name, parameter in COMPONENT.items()}
NOISE = 0.15
"""Like the weights, a share of the variance that the line leaves."""


def load(path: Path) -> tuple[Tensor, Tensor]:
    """Times in years, in order, and the logarithms of the passengers."""
    rows = read_columns(path, {"date": moment, "passengers": number})
    rows = sorted(row for row in rows if None not in row)
    if len(rows) < 12:
        raise ValueError(f"{path}: expected 12 or more months with passengers, got {len(rows)}")
    for date, passengers in rows:
        if passengers <= 0:
            raise ValueError(
                f"{path}: expected passengers above 0, got {passengers} in {date:%Y-%m}"
            )
    table = [(date.year + (date.month - 1) / 12, math.log(count)) for date, count in rows]
    years, logs = torch.tensor(table, dtype=torch.float64).T
    return years, logs


def trend(years: Tensor, logs: Tensor, at: Tensor) -> Tensor:
    """The least-squares line."""
    centred = years - years.mean()
    return logs.mean() + (at - years.mean()) * (centred @ logs) / (centred @ centred)


def kernel(config: dict[str, Any], left: Tensor, right: Tensor) -> Tensor:
    """Wilson and Adams 2013: the Fourier transform of the two Gaussians."""
    angle = 2 * math.pi * (left[:, None] - right)
    first, second = (
        config[f"weight{i}"]
        * torch.exp(-config[f"variance{i}"] * angle**2 / 2)
        * torch.cos(config[f"frequency{i}"] * angle)
        for i in (1, 2)
    )
    return first + second


def covariance(config: dict[str, Any], years: Tensor) -> Tensor:
    return kernel(config, years, years) + NOISE * torch.eye(len(years), dtype=years.dtype)


def negative_log_likelihood(
    config: dict[str, Any], years: Tensor, logs: Tensor
) -> tuple[float, dict[str, float]]:
    """For each month, with its gradient."""
    values = torch.tensor([config[name] for name in SPACE], dtype=years.dtype, requires_grad=True)
    matrix = covariance(dict(zip(SPACE, values, strict=True)), years)
    prior = torch.distributions.MultivariateNormal(torch.zeros_like(years), matrix)
    residuals = logs - trend(years, logs, years)
    loss = -prior.log_prob(residuals / residuals.std()) / len(years)
    (gradient,) = torch.autograd.grad(loss, values)
    return loss.item(), dict(zip(SPACE, gradient.tolist(), strict=True))


def forecast(config: dict[str, Any], years: Tensor, logs: Tensor, future: Tensor) -> Tensor:
    weights = torch.linalg.solve(covariance(config, years), logs - trend(years, logs, years))
    return trend(years, logs, future) + kernel(config, future, years) @ weights


def objective(config: dict[str, Any], trial: raybo.RunningTrial) -> tuple[float, dict[str, float]]:
    return negative_log_likelihood(config, *trial.data)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, required=True, help=f"a CSV, or a folder with {FILE}")
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--storage", help="a folder to keep the study in (default: a new one)")
    args = parser.parse_args()
    try:
        years, logs = load(args.data / FILE if args.data.is_dir() else args.data)
    except ValueError as problem:
        parser.error(str(problem))
    seen = len(years) * 2 // 3

    result = raybo.minimize(
        objective,
        SPACE,
        gradients=list(SPACE),
        max_trials=args.trials,
        data=(years[:seen], logs[:seen]),
        storage=args.storage,
        seed=0,
    )
    if result.best is None:
        raise SystemExit("No trial finished.")
    predicted = forecast(result.best.config, years[:seen], logs[:seen], years[seen:])
    miss = (predicted - logs[seen:]).expm1().abs().mean()
    print(f"Best configuration: {result.best.config}")
    print(f"Negative log likelihood for each month: {result.best.value:.3f}")
    print(f"Mean error of the forecast for {len(predicted)} months: {miss:.1%}")


if __name__ == "__main__":
    main()
