"""What figures over parameters share: their axes, and the trials that they mark."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from raybo.core.history import Record
from raybo.report import drawing
from raybo.report.drawing import Json, axis, inert, thinned
from raybo.report.facts import Facts
from raybo.report.scale import log_axis
from raybo.report.words import number, setting, short
from raybo.space import Choice
from raybo.space.parameters import Array, Parameter

MOST_TICKS = 12


class Marking(NamedTuple):
    name: str
    symbol: str


@dataclass(frozen=True)
class Trials:
    """The trials to set beside a model of how trials end.

    Attributes:
        kinds: Those that ran to their end, and the short ones.
        values: Each one's best value, or for a short one its predicted end if there is one.
    """

    facts: Facts
    kinds: dict[Marking, list[Record]]
    values: dict[int, float]
    ends: dict[int, float]
    omitted: list[str]

    @classmethod
    def of(cls, facts: Facts, most: int) -> Self:
        real = [record for record in facts.ranked if facts.counts(record)]
        real = [r for r in real if not (r.state == "failed" and facts.is_short(r))]
        if facts.insight and facts.problem.contexts.size < math.inf:
            real = [r for r in real if facts.insight.context.items() <= r.values.items()]
        whole, cut = ([r for r in real if facts.is_short(r) == kind] for kind in (False, True))
        whole = thinned(whole, max(most // 2, most - len(cut)))
        cut = thinned(cut, most - len(whole))
        ends, shown = facts.ends(cut), len(whole) + len(cut)
        kinds = {
            Marking("short trial" + ", at its predicted end" * bool(ends), "circle-open"): cut,
            Marking("whole trial" if facts.problem.steps > 1 else "trial", "circle"): whole,
        }
        values = {record.id: facts.peaks[record.id][1] for record in whole + cut} | ends
        omitted = [f"The dots are {shown:,} of {len(real):,} trials."] * (shown < len(real))
        return cls(facts, kinds, values, ends, omitted)

    @property
    def guide(self) -> list[str]:
        if not any(map(self.facts.is_short, (self.facts.records[trial] for trial in self.values))):
            return []
        at = "predicted end, which is the model's guess" if self.ends else "best so far"
        return [f"A ring is a short trial, which has not run to the end. It is at its {at}."]

    def label(self, record: Record, *, settings: bool = True) -> list[str]:
        lines = self.facts.describe(record, settings=settings)
        if record.id in self.ends:
            lines.insert(2, f"predicted end {number(self.ends[record.id])}")
        return lines


def spread(parameter: Parameter, raws: Sequence[float], seed: int = 0) -> Array:
    """Where to draw trials. Those of one option are moved apart, or they would hide each other."""
    at = np.array(raws, dtype=float)
    if isinstance(parameter, Choice):
        at += np.random.default_rng(seed).uniform(-0.2, 0.2, len(at))
    return at


def option_ticks(parameter: Choice) -> Json:
    raws = thinned(parameter.raws(), MOST_TICKS)
    return {"tickvals": raws, "ticktext": [inert(short(setting(parameter, r), 14)) for r in raws]}


def parameter_axis(parameter: Parameter, title: str, margin: float = 0.04) -> Json:
    """Over its whole range, with a `margin` at each end as a share of that."""
    style: Json = {"nticks": 6}
    if isinstance(parameter, Choice):
        style = option_ticks(parameter) | {"range": [-0.6, parameter.size - 0.4], "showgrid": False}
    else:
        low, high = (np.log10 if parameter.log else np.array)([parameter.low, parameter.high])
        low, high = float(low - margin * (high - low)), float(high + margin * (high - low))
        style["range"] = [low, high]
        if parameter.log:
            style |= log_axis(low, high, 5)
        elif parameter.size <= 6:
            style["tickvals"] = parameter.raws()
    styled = axis(title, **style)
    styled["title"]["font"] = {"color": drawing.INK, "size": 13}
    return styled
