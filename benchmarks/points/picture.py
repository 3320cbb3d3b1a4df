"""Draw the manual's picture of the knowledge gradient, from raybo's model of a few trials."""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import raybo
from benchmarks.harness import manual
from raybo.acquisition.envelope import log_gain
from raybo.core.problem import Problem
from raybo.planner.assemble import assemble
from raybo.space.parameters import Array
from raybo.study.engine import Engine
from raybo.surrogate.model import Model

TRIED = np.array([0.03, 0.2, 0.36, 0.5, 0.78, 0.97])
NOISE = 0.1
SURPRISES = (-1.5, 0.75, 1.5)


def fitted(values: Array) -> Model:
    engine = Engine(Problem(space={"x": raybo.Float(0, 1)}, mode="max", noise=NOISE))
    for x, value in zip(TRIED, values, strict=True):
        engine.add({"x": x}, {1: value})
    planner, history = assemble(engine.problem, seed=0).serving(engine.history())
    search = planner.search(history, np.random.default_rng(0), planning=False)
    assert search
    return search.model


@torch.no_grad()
def draw(model: Model, values: Array) -> Figure:
    """KG is exact over a grid of picks."""
    grid = torch.linspace(0, 1, 201, dtype=torch.float64)[:, None]
    means, slopes = model.posterior.update(grid[:, None], grid[:, None][:, :0], grid)
    mean, slopes = means[0, :, 0], slopes[..., 0, 0]
    gains = torch.stack([log_gain(mean, slope).exp() for slope in slopes])
    x, chosen, spread = grid[:, 0], gains.argmax(), 2 * model.posterior.variance(grid).sqrt()

    figure = Figure(figsize=(8, 5), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(5, 2))
    above.fill_between(x, mean - spread, mean + spread, alpha=0.12, label="two standard deviations")
    above.plot(x, mean, linewidth=2, label="the mean, and its peak")
    above.plot(x[mean.argmax()], mean.max(), "^", color="C0")
    above.plot(TRIED, model.warp(values), "o", color="black", label="trials")
    for surprise in SURPRISES:
        moved = mean + slopes[chosen] * surprise
        (line,) = above.plot(x, moved, color="C1", linewidth=1)
        above.plot(x[moved.argmax()], moved.max(), "^", color="C1")
    line.set_label("possible means after measuring at z")
    above.set_ylabel("value, standardised")
    above.legend(fontsize=9)
    below.plot(x, gains, color="C2")
    below.set(xlabel="the parameter", ylabel="KG", xlim=(0, 1), ylim=(0, None))
    below.annotate(" z", (x[chosen], 0), va="bottom")
    for axis in (above, below):
        axis.axvline(x[chosen], color="grey", linestyle=":")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=manual.DOCS / "images/method.png")
    path = parser.parse_args().plot
    values = TRIED * np.sin(3.7 * TRIED) + 0.3 * np.sin(11 * TRIED)
    values += np.random.default_rng(0).normal(0, NOISE, len(TRIED))
    draw(fitted(values), values).savefig(path, dpi=110)
    print(f"Wrote {path}")
