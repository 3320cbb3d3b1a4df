"""The posterior along each parameter, one panel for each."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from raybo.core.history import Record
from raybo.report import drawing
from raybo.report.drawing import Chart, Json, dots, hover, line, thinned
from raybo.report.facts import Facts, Inapplicable
from raybo.report.marks import Trials, parameter_axis, spread
from raybo.report.scale import Scale
from raybo.report.words import number, setting, short
from raybo.space import Choice

if TYPE_CHECKING:
    from raybo.analysis.slices import Slice

_MOST_PANELS, _MOST_DOTS = 32, 5000
_ROW, _GAP = 170, 72
"""Pixels."""


def slices(facts: Facts) -> Chart:
    insight, omitted = facts.model(2), []
    names = facts.by_importance()
    if len(names) > _MOST_PANELS:
        omitted.append(f"These are the {_MOST_PANELS} of {len(names)} that matter most.")
    cuts = {name: insight.slice(name) for name in names[:_MOST_PANELS]}
    if never := [short(name) for name, cut in cuts.items() if cut is None]:
        omitted.append(f"Never active in a trial with a result: {', '.join(never)}.")
    if not (panels := {name: cut for name, cut in cuts.items() if cut}):
        raise Inapplicable("No parameter varies.")
    trials = Trials.of(facts, min(_MOST_DOTS // len(panels), 600))
    omitted += trials.omitted
    values = list(trials.values.values())
    bands = np.hstack([cut.band for cut in panels.values()])
    scale = Scale.of([*values, *thinned(np.sort(bands[1]).tolist(), 5)], facts.problem.mode)
    scale = scale.including(bands, 0.5)
    doubts = ["A dotted line or hollow mark would probably fail or break a constraint."]
    doubts *= not all(cut.usable.all() for cut in panels.values())
    if facts.problem.steps > 1:
        long = [r for r in facts.ranked if facts.counts(r) and 3 * r.step >= facts.problem.steps]
        panels = {name: _supported(facts, name, cut, long) for name, cut in panels.items()}
        doubts.append(
            "Beyond the trials that ran a third of the way the line is dotted: it is a guess from "
            "first steps, and can be far off whatever its band says."
        )
    figure = _grid(facts, panels, trials, scale)
    centre = "the model's pick" if insight.pick else "the most promising configuration"
    guide = [
        f"Each panel varies one parameter and holds the others at {centre}. Grey dots are trials, "
        "whose other parameters differ, so they need not lie on the line.",
        *facts.scope(),
        *trials.guide,
        *doubts,
    ]
    if any(cut.borrowed for cut in panels.values()):
        guide.append(
            "A parameter marked “when active” is inactive in the pick. Its panel goes through "
            "the best trial that used it."
        )
    finding = f"{facts.better.capitalize()}. " + (
        "Where the band is wide, the model has seen too little to be sure." + facts.caveat
    )
    return Chart(figure, finding, guide, omitted + scale.omitted(values))


def _supported(facts: Facts, name: str, cut: "Slice", long: list[Record]) -> "Slice":
    """The model takes every configuration to improve as the long trials did, which most don't."""
    seen = [record.values[name] for record in long if facts.is_active(name, record.values)]
    if seen and facts.parameters[name].ordered:
        near = (min(seen) <= cut.raws) & (cut.raws <= max(seen))
    else:
        near = np.isin(cut.raws, seen)
    return cut._replace(usable=cut.usable & near)


def _grid(facts: Facts, panels: dict[str, "Slice"], trials: Trials, scale: Scale) -> Json:
    columns = len(panels) if len(panels) <= 4 else 3 if len(panels) in (5, 6, 9) else 4
    rows = math.ceil(len(panels) / columns)
    tall = _ROW * (1.5 if rows == 1 else 1)
    height = rows * (tall + _GAP) - _GAP
    traces, layout, named = [], {}, {""}
    for index, (name, cut) in enumerate(panels.items()):
        (row, column), tag = divmod(index, columns), str(index + 1) if index else ""
        for trace in _panel(facts, name, cut, trials, scale):
            legend = {"showlegend": trace["name"] not in named, "legendgroup": trace["name"]}
            traces.append(trace | legend | {"xaxis": f"x{tag}", "yaxis": f"y{tag}"})
            named |= {trace["name"]} if trace["x"] else set()
        left, top = column / columns, 1 - row * (tall + _GAP) / height
        title = short(name, 30) + (" (when active)" if cut.borrowed else "")
        across = {"domain": [left, left + 1 / columns - 0.025], "anchor": f"y{tag}"}
        layout[f"xaxis{tag}"] = parameter_axis(facts.parameters[name], title) | across
        down = {"domain": [max(top - tall / height, 0), top], "anchor": f"x{tag}"}
        title = "" if column else short(facts.value_name, 22)
        layout[f"yaxis{tag}"] = scale.axis(title, showticklabels=not column, **down)
    figure = drawing.figure(traces, round(height) + 90, **layout)
    figure["layout"]["legend"]["y"] = 1 + 6 / height
    return figure


def _panel(facts: Facts, name: str, cut: "Slice", trials: Trials, scale: Scale) -> Iterator[Json]:
    parameter, x = facts.parameters[name], cut.raws
    for kind, records in trials.kinds.items():
        records = [record for record in records if facts.is_active(name, record.values)]
        at = spread(parameter, [record.values[name] for record in records])
        y = [trials.values[record.id] for record in records]
        style = {"size": 6 if len(y) < 200 else 3, "symbol": scale.symbols(y, kind.symbol)}
        colour = (
            drawing.MUTED if kind.symbol == "circle" and facts.problem.steps > 1 else drawing.FAINT
        )
        marks = dots(at, scale.pin(y), colour, kind.name, **style)
        yield marks | hover(trials.label(record, settings=False) for record in records)
    low, middle, high = map(scale.bound, cut.band)
    labels = hover(
        [
            f"{short(name)} = {setting(parameter, raw)}",
            f"expected {number(b)}",
            f"95%: {number(a)} to {number(c)}",
        ]
        for raw, a, b, c in zip(x, *cut.band, strict=True)
    )
    if isinstance(parameter, Choice):
        if parameter.ordered:
            yield line(x, middle, drawing.BLUE, width=1)
        symbols = np.where(cut.usable, "circle", "circle-open").tolist()
        bars = drawing.whiskers(low, middle, high, "rgba(47,95,224,0.3)", 7)
        yield dots(x, middle, drawing.BLUE, size=9, symbol=symbols) | bars | labels
    else:
        yield drawing.ribbon(x.tolist(), low, high, "95% interval")
        yield line(x, middle, drawing.BLUE, width=1.2, dash="dot") | labels
        solid = [
            y if usable else None for y, usable in zip(middle.tolist(), cut.usable, strict=True)
        ]
        yield line(
            x, solid, drawing.BLUE, "predicted end" if facts.problem.steps > 1 else "expected value"
        )
    if (pick := facts.model(2).pick) and not cut.borrowed:
        here = x == pick.values[name]
        edge = {"color": "white", "width": 1.5}
        yield dots(x[here], middle[here], drawing.ORANGE, "the model's pick", size=11, line=edge)
