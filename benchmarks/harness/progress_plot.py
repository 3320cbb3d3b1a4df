"""Figures of regret against evaluations."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from benchmarks.harness.objectives import Array
from benchmarks.harness.plots import _grid, _save
from benchmarks.harness.summary import Estimate

Curves = Mapping[str, tuple[Sequence[float], Array]]


def plot_progress(
    path: Path, panels: Mapping[str, Curves], xlabel: str, ylabel: str, *, log: bool = False
) -> None:
    """Each tuner's mean over seeds, with bars of one standard error.

    `panels` maps a title to tuners, and a tuner to its `xs` and values `[seeds, len(xs)]`.
    """
    panels = {title: curves for title, curves in panels.items() if curves}
    if not panels:
        return
    names = list(dict.fromkeys(tuner for curves in panels.values() for tuner in curves))
    columns = 2 if len(panels) == 4 else min(3, len(panels))
    figure, axes = _grid(
        math.ceil(len(panels) / columns), columns, "Mean over seeds, with one standard error"
    )
    bars = {}
    for axis, (title, curves) in zip(axes, panels.items(), strict=False):
        for tuner, (xs, values) in curves.items():
            estimates = [Estimate.of(seeds.tolist()) for seeds in np.asarray(values, float).T]
            bars[tuner] = axis.errorbar(
                xs,
                [estimate.mean for estimate in estimates],
                [estimate.error for estimate in estimates],
                color=f"C{names.index(tuner) % 10}",
                marker=".",
                capsize=2,
            )
        axis.set(title=title, xlabel=xlabel, ylabel=ylabel, yscale="log" if log else "linear")
    figure.legend(bars.values(), bars, loc="outside right center", fontsize=8)
    for axis in axes[len(panels) :]:
        axis.set_visible(False)
    _save(figure, path)
