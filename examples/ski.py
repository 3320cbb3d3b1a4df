"""The marginal likelihood of a one-dimensional KISS-GP (Wilson and Nickisch 2015).

The covariance of n points is W K W' + noise I, where K is an RBF kernel on a grid of m inducing
points and W [n, m] interpolates from the grid. Only W'W, W'y and y'y depend on the data.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Gridded:
    """All that the likelihood needs of the data."""

    grid: Array
    gram: sparse.csr_array
    """W'W"""
    projected: Array
    """W'y"""
    squares: float
    """y'y"""
    count: int


def put_on_grid(x: Array, y: Array, inducing: int) -> Gridded:
    """Cubic interpolation (Keys 1981) from a grid with a spare point beyond each end of `x`."""
    spacing = np.ptp(x) / (inducing - 3)
    position = (x - x.min()) / spacing
    cell = np.minimum(position.astype(int), inducing - 4)
    t = position - cell
    s = 1 - t
    weights = [
        -t * s * s / 2,
        1 + t * t * (1.5 * t - 2.5),
        1 + s * s * (1.5 * s - 2.5),
        -s * t * t / 2,
    ]
    columns = cell[:, None] + np.arange(4)
    w = sparse.csr_array(
        (np.column_stack(weights).ravel(), columns.ravel(), 4 * np.arange(len(x) + 1)),
        shape=(len(x), inducing),
    )
    grid = x.min() + spacing * (np.arange(inducing) - 1)
    return Gridded(grid, (w.T @ w).tocsr(), w.T @ y, float(y @ y), len(x))


def negative_log_likelihood(
    data: Gridded, variance: float, lengthscale: float, noise: float
) -> tuple[float, dict[str, float]]:
    """For each point, with its gradient. `variance` and `noise` are variances.

    K = F F' for the r Fourier features F [m, r] of the kernel, so all matrices are r x r.
    """
    # Beyond 8 standard deviations, the kernel and its spectrum are under 1e-13 of their peaks.
    period = np.ptp(data.grid) + 8 * lengthscale
    spacing = 2 * np.pi / period
    frequencies = np.arange(spacing / 2, 8 / lengthscale, spacing)
    decay = np.tile((frequencies * lengthscale) ** 2, 2)
    power = variance * lengthscale * spacing * np.sqrt(2 / np.pi) * np.exp(-decay / 2)
    angles = np.outer(data.grid, frequencies)
    features = np.hstack([np.cos(angles), np.sin(angles)]) * np.sqrt(power)

    # Bayesian linear regression on the features, whose weights have a standard normal prior.
    identity = np.eye(len(power))
    factor = linalg.cholesky(identity + features.T @ (data.gram @ features) / noise)
    covariance = linalg.cho_solve((factor, False), identity)
    evidence = features.T @ data.projected / noise
    mean = covariance @ evidence
    misfit = data.squares / noise - evidence @ mean
    value = (misfit + data.count * np.log(2 * np.pi * noise)) / 2 + np.log(factor.diagonal()).sum()

    by_log_power = (1 - mean**2 - covariance.diagonal()) / 2
    gradient = {
        "variance": by_log_power.sum() / variance,
        "lengthscale": by_log_power @ (1 - decay) / lengthscale,
        # Scaling both variances scales the whole covariance.
        "noise": ((data.count - misfit) / 2 - by_log_power.sum()) / noise,
    }
    return float(value / data.count), {k: float(v / data.count) for k, v in gradient.items()}
