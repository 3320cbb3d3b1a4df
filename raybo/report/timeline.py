"""What the workers ran, and when. The log has only the times, from which the lanes are made."""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from raybo.report import drawing
from raybo.report.drawing import Chart, Json, axis, hover, inert
from raybo.report.facts import Facts, Inapplicable
from raybo.report.jobs import Span
from raybo.report.reasons import reason_of
from raybo.report.words import count, duration, percent, time_unit
from raybo.space.parameters import Array

_MOST_BARS, _MOST_LANES, _BINS = 1000, 40, 120
_LEAST_BREAK = 60.0


def lanes(spans: Sequence[Span]) -> list[int]:
    """A worker for each, in order of starting, and as few workers as can be.

    A trial stays with its worker if that has run nothing since. Any other job goes to the one
    that has waited longest.
    """
    busy: list[tuple[float, int, int]] = []
    free: dict[int, int] = {}  # each waiting worker's last trial, the longest wait first
    taken = []
    for span in spans:
        while busy and busy[0][0] <= span.began:
            _, lane, trial = heapq.heappop(busy)
            free[lane] = trial
        own = (lane for lane, trial in free.items() if trial == span.trial)
        taken.append(next(own, next(iter(free), len(busy))))
        free.pop(taken[-1], None)
        heapq.heappush(busy, (span.ended, taken[-1], span.trial))
    return taken


def without_breaks(spans: Sequence[Span]) -> tuple[list[Span], list[float]]:
    """Timed from the first start, less each long time when nothing ran; and those times."""
    spans = sorted(spans, key=lambda span: span.began)
    began, ended = np.array([(span.began, max(span.began, span.ended)) for span in spans]).T
    gaps = np.append(0, began[1:] - np.maximum.accumulate(ended)[:-1]).clip(0)
    active = ended.max() - began[0] - gaps.sum()
    breaks = np.where(gaps > max(_LEAST_BREAK, active / 4), gaps, 0)
    shifts = began[0] + breaks.cumsum()
    times = zip(spans, (began - shifts).tolist(), (ended - shifts).tolist(), strict=True)
    return [replace(s, began=a, ended=b) for s, a, b in times], breaks[breaks > 0].tolist()


def timeline(facts: Facts) -> Chart:
    if not facts.jobs.spans:
        raise Inapplicable("This study has run no job of its own.")
    spans, breaks = without_breaks(facts.jobs.spans)
    taken, total = lanes(spans), max(*(span.ended for span in spans), 1e-3)
    width, (unit, size) = max(taken) + 1, time_unit(total)
    kinds: dict[tuple[str, str], list[int]] = defaultdict(list)
    for index, span in enumerate(spans):
        reason = reason_of(span)
        broke = span.outcome in ("failed", "lost")
        kinds[("Failed or lost", drawing.RED) if broke else (reason.name, reason.colour)].append(
            index
        )
    omitted = []
    layout: Json
    if len(spans) <= _MOST_BARS and width <= _MOST_LANES:
        bars = [
            _bars(facts, [spans[i] for i in own], [taken[i] for i in own], size)
            for own in kinds.values()
        ]
        step = 1 + width // 12
        yaxis = axis("worker", range=[width + 0.6, 0.4], showgrid=False, tick0=1, dtick=step)
        layout = {"barmode": "overlay", "height": min(130 + 26 * width, 520)}
        guide = [
            "Each bar is a job, coloured by why it was chosen; a gap is a worker's wait. A study "
            "records times and not workers, so each job is put with one that was free for it."
        ]
    else:
        edges = np.linspace(0, total, _BINS + 1)
        bars = [_load([spans[i] for i in own], edges, size) for own in kinds.values()]
        yaxis, layout = axis("jobs running"), {"barmode": "stack", "height": 280}
        guide = ["The height is how many jobs ran at once, coloured by why they were chosen."]
        omitted.append(
            f"The {len(spans):,} jobs are averaged over {_BINS} equal stretches of time."
        )
    if breaks:
        idle = f"{count(len(breaks), 'break')} when nothing ran"
        omitted.append(f"Cut out: {idle}, {duration(sum(breaks))} in all.")
    busy = sum(span.ended - span.began for span in spans) / (total * width)
    finding = (
        f"{count(len(spans), 'job')} in {duration(total)}, at most {width:,} at once. "
        f"Workers were busy {percent(busy)} of the time."
    )
    xaxis = axis(f"{unit} since the first job", range=[0, total / size])
    figure = drawing.figure(_named(bars, list(kinds)), xaxis=xaxis, yaxis=yaxis, **layout)
    figure["layout"]["legend"]["traceorder"] = "normal"
    return Chart(figure, finding, guide, omitted)


def _named(bars: list[Json], kinds: list[tuple[str, str]]) -> Iterator[Json]:
    for bar, (name, colour) in zip(bars, kinds, strict=True):
        # An edge parts neighbours, but in white it would hide a short job.
        marker = {"color": colour, "opacity": 0.85, "line": {"color": colour, "width": 0.6}}
        yield bar | {"type": "bar", "name": inert(name), "marker": marker}


def _bars(facts: Facts, spans: list[Span], taken: list[int], size: int) -> Json:
    def label(span: Span) -> list[str]:
        steps = f", steps {span.start + 1} to {span.stop}" if facts.problem.steps > 1 else ""
        took = f"{span.outcome}, {duration(span.ended - span.began)}"
        return [f"Job {span.id}: trial {span.trial}{steps}", reason_of(span).name, took]

    return hover(map(label, spans)) | {
        "orientation": "h",
        "base": [span.began / size for span in spans],
        "x": [(span.ended - span.began) / size for span in spans],
        "y": [lane + 1 for lane in taken],
        "width": 0.7,
    }


def _load(spans: list[Span], edges: Array, size: int) -> Json:
    began, ended = np.array([(span.began, span.ended) for span in spans]).T
    worked = [(np.clip(edge, began, ended) - began).sum() for edge in edges]
    running = (np.diff(worked) / edges[1]).tolist()
    x = ((edges[1:] - edges[1] / 2) / size).tolist()
    return {"x": x, "y": running, "width": float(edges[1] / size), "hoverinfo": "y+name"}
