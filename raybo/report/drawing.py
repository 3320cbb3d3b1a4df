"""What all figures share. A figure is plotly's JSON, as plain dicts and lists."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

import numpy as np

Json: TypeAlias = dict[str, Any]
T = TypeVar("T")

INK, MUTED, FAINT, GRID = "#1c2433", "#5f6b7e", "#b4bdcb", "#edf0f5"
BLUE, WASH, ORANGE, RED = "#2f5fe0", "rgba(47,95,224,0.14)", "#e8820c", "#d23c4b"
GREEN, PURPLE, TEAL, PINK = "#14996b", "#8b52d6", "#17a2c4", "#d6569b"
SERIES = (BLUE, ORANGE, GREEN, PURPLE, TEAL, PINK)
_FONT = 'system-ui, -apple-system, "Segoe UI", Roboto, Helvetica, Arial, sans-serif'
# plotly reads tags, entities, %{templates} and $TeX$ in any text.
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "%": "&#37;", "$": "&#36;"})


@dataclass
class Chart:
    """A figure with its words, which are plain text.

    Attributes:
        finding: What it says about this study.
        guide: How to read it.
        omitted: What was thinned, aggregated or cut off.
        widget: The script that the page draws it with, and its data, if that isn't the figure.
    """

    figure: Json
    finding: str
    guide: list[str]
    omitted: list[str] = field(default_factory=list)
    widget: tuple[str, Json] | None = None


def inert(*lines: str) -> str:
    """Text that plotly shows as it is."""
    return "<br>".join(line.translate(_ENTITIES) for line in lines)


def hover(labels: Iterable[Sequence[str]]) -> Json:
    return {"hoverinfo": "text", "hovertext": [inert(*lines) for lines in labels]}


def scatter(x: Iterable[Any], y: Iterable[Any], name: str | None, **style: Any) -> Json:
    """Only a trace with a name is in the legend. None in `x` or `y` breaks a line."""
    x, y = (v.tolist() if isinstance(v, np.ndarray) else list(v) for v in (x, y))
    trace = {"type": "scatter", "x": x, "y": y, "hoverinfo": "skip", "showlegend": bool(name)}
    return trace | {"name": inert(name or "")} | style


def line(x: Any, y: Any, colour: str, name: str | None = None, **style: Any) -> Json:
    return scatter(x, y, name, mode="lines", line={"color": colour, "width": 2.2} | style)


def dots(x: Any, y: Any, colour: Any, name: str | None = None, **style: Any) -> Json:
    marker = {"color": colour, "size": 7} | style
    return scatter(x, y, name, mode="markers", marker=marker, cliponaxis=True)


def ribbon(x: Sequence[float], low: Any, high: Any, name: str | None = None) -> Json:
    outline = line([*x, *x[::-1]], np.concatenate([high, low[::-1]]), WASH, name, width=0)
    return outline | {"fill": "toself", "fillcolor": WASH}


def whiskers(low: Any, middle: Any, high: Any, colour: str, thickness: float = 1.5) -> Json:
    sizes = {
        "array": np.subtract(high, middle).tolist(),
        "arrayminus": np.subtract(middle, low).tolist(),
    }
    return {"error_y": {**sizes, "color": colour, "thickness": thickness, "width": 0}}


def axis(title: str = "", **style: Any) -> Json:
    return {
        "title": {"text": inert(title), "standoff": 8},
        "type": "linear",
        "gridcolor": GRID,
        "linecolor": FAINT,
        "zeroline": False,
        "automargin": True,
        "exponentformat": "e",
        "minexponent": 5,
        "separatethousands": True,
    } | style


def whole_ticks(span: float) -> Json:
    """For an axis that counts."""
    return {"dtick": 1} if span < 8 else {}


def figure(traces: Iterable[Json], height: int = 360, **layout: Any) -> Json:
    shared = {
        "height": height,
        "font": {"family": _FONT, "size": 12, "color": MUTED},
        "margin": {"l": 56, "r": 14, "t": 12, "b": 44},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "hovermode": "closest",
        "hoverlabel": {"bgcolor": INK, "bordercolor": INK, "font": {"color": "white"}},
        "showlegend": True,
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
    }
    return {"data": [trace for trace in traces if trace.get("x", True)], "layout": shared | layout}


def thinned(items: Sequence[T], most: int) -> list[T]:
    """Evenly spaced, with the first and the last."""
    if len(items) <= most:
        return list(items)
    return [items[index] for index in np.linspace(0, len(items) - 1, most).round().astype(int)]
